"""Removing batch effects within one data set, with the correction that maps a query, and measuring how batches mix."""

from __future__ import annotations

from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..runtime import Context
from .batch_effect import MAX_CELLS_FITTED, Clusters, Correction, fit_correction

_VALUES_PER_CHUNK = 2**17
# In radii of the widest batch. Cells that were sorted by type lie farther from it than most batch effects take them.
_MAX_OFFSET = 0.8
_CELLS_TO_COMPARE = 1_000  # a smaller batch is less likely to be taken as the widest
_CELLS_PER_BATCH, _MAX_CELLS_MIXED, _MIXING_NEIGHBORS = 200, 20_000, 15


class Integration(NamedTuple):
    """The corrected points, and masks of the batches whose correction is in doubt."""

    points: np.ndarray
    is_far: np.ndarray
    #: Far, and with few populations. These may be other cell types, and are left as they are.
    is_left: np.ndarray


def integrate_batches(points: np.ndarray, batches: np.ndarray, context: Context) -> Integration:
    """Correct the points for their batches, which are numbered from 0.

    The batches are first scaled and shifted onto the widest, and pooled. Each is then corrected toward that pool. A
    population that only one batch has is in the pool too, and so it is not drawn onto another.
    """
    workers, order = context.workers, context.rng("batches").permutation(len(points))
    center, sizes = points.mean(axis=0, dtype=np.float64), np.bincount(batches)
    members = np.split(order[np.argsort(batches[order], kind="stable")], np.cumsum(sizes)[:-1])
    samples = [(points[rows[:MAX_CELLS_FITTED]] - center).astype(np.float32) for rows in members]

    def fit_to(reference: np.ndarray) -> list[Correction]:
        clusters = Clusters.fit(reference)
        return workers.run([partial(fit_correction, clusters, sample) for sample in samples])

    context.begin("matching")
    variances = np.array([sample.var(axis=0).sum() for sample in samples])
    widest = np.argmax(variances * np.minimum(sizes, _CELLS_TO_COMPARE))
    fits = fit_to(samples[widest])
    moved = [sample * fit.gain - fit.offset for sample, fit in zip(samples, fits, strict=True)]
    offsets = [np.linalg.norm((after - before).mean(axis=0)) for before, after in zip(samples, moved, strict=True)]
    is_far = np.array(offsets) > _MAX_OFFSET * np.sqrt(variances[widest])
    is_left = is_far & [fit.is_narrow for fit in fits]
    fits = fit_to(np.concatenate(list(compress(moved, ~is_left))))

    context.begin("correcting")
    corrected, chunk = points.astype(np.float32), max(_VALUES_PER_CHUNK // points.shape[1], 1)

    def correct(fit: Correction, rows: np.ndarray) -> None:
        corrected[rows] = fit.apply((points[rows] - center).astype(np.float32)) + center

    blocks = [np.split(np.sort(rows), np.arange(chunk, len(rows), chunk)) for rows in members]
    workers.run(
        [partial(correct, fit, rows) for fit, own in compress(zip(fits, blocks, strict=True), ~is_left) for rows in own]
    )
    return Integration(corrected, is_far, is_left)


def split_by_mixing(points: np.ndarray, batches: np.ndarray) -> tuple[float, np.ndarray]:
    """Find the two sets of batches that mix least. Return how well they do, from 0 to about 1, and a mask of one set.

    A walk from a cell's batch to that of a neighbour forgets where it began at once if the batches are mixed. How much
    it remembers is the second eigenvalue of its matrix, whose eigenvector has another sign on each side.
    """
    order, n_batches = np.random.default_rng(0).permutation(len(points)), int(batches.max()) + 1
    rows = order[: max(_MAX_CELLS_MIXED, _CELLS_PER_BATCH * n_batches)]
    neighbors = cKDTree(points[rows]).query(points[rows], min(_MIXING_NEIGHBORS + 1, len(rows)))[1][:, 1:]
    links = np.zeros((n_batches, n_batches))
    np.add.at(links, (batches[rows, None], batches[rows][neighbors]), 1)
    links += links.T
    roots = np.sqrt(links.sum(axis=1) / links.sum())
    scaled = links / links.sum() / np.maximum(np.outer(roots, roots), 1e-30) - np.outer(roots, roots)
    values, vectors = np.linalg.eigh(scaled)
    return float(1 - values[-1]), (vectors[:, -1] > 0) == (vectors[0, -1] > 0)
