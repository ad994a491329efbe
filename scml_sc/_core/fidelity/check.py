"""Compare an embedding with the neighbours in the data: score each cell, then look for false gaps and contacts."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime import Context, Observer, Workers
from ..search import N_NEIGHBORS, Data, TreeSearch, find_neighbors, list_overlaps
from .findings import Bins, Finding, Side, distant_mutual_pairs, find_contacts, find_gaps, mutual_pairs, to_unit_frame
from .similarity import Microclusters

STAGES = ("preparing", "neighbours", "scores", "findings")
#: A cell with a lower score is marked as doubtful.
DOUBTFUL = 0.5
_MIN_RECALL = 0.25  # a cell below this recall, and below a precision of DOUBTFUL, is left out of the islands
_CROWDED_CELLS = 50_000  # the thresholds of the findings grow with crowding = max(n_cells / _CROWDED_CELLS, 1)
_JITTER, _MAX_COORDINATE = 1e-7, 1e6  # in frames; a KD-tree takes quadratic time among equal points
_PAIRS_PER_CLUSTER = 128
_CELLS_PER_CHUNK = 2**11


class CheckResult(NamedTuple):
    """A score for each row, and the findings, strongest first."""

    scores: np.ndarray
    gaps: list[Finding]
    contacts: list[Finding]


def check_fidelity(embedding: np.ndarray, data: Data, observer: Observer, *, seed: int, n_jobs: int) -> CheckResult:
    """Compare the first two dimensions of a finite embedding with the data."""
    with Workers(n_jobs, observer.heartbeat) as workers:
        return _check(embedding, data, Context(seed, workers, observer))


def _check(embedding: np.ndarray, data: Data, context: Context) -> CheckResult:
    found = find_neighbors(data, 0, N_NEIGHBORS, context)
    origins, indices = found.origins, np.ascontiguousarray(found.neighbors.indices[:, :N_NEIGHBORS])
    del found

    context.begin("scores")
    (n_cells, k), in_data, workers = indices.shape, indices[:, 1:], context.workers
    shared, mutual = list_overlaps(indices, workers)
    wait_for_clusters = workers.start(partial(Microclusters, in_data, shared, mutual))

    # A duplicate row has the same neighbours in the data, but an embedding may put it elsewhere. Such rows come last.
    duplicates = np.flatnonzero(origins.duplicates != np.arange(len(embedding)))
    rows = np.concatenate([origins.rows, duplicates])
    xy = np.clip(to_unit_frame(embedding)[rows], -_MAX_COORDINATE, _MAX_COORDINATE)
    xy += context.rng("ties").uniform(0, _JITTER, xy.shape)
    search = TreeSearch(xy[:n_cells], k, workers)
    in_embedding, distances = search.around(xy[:n_cells])
    adjacent = distant_mutual_pairs(in_embedding, distances[:, -1])
    del distances
    if len(duplicates):
        in_embedding = np.vstack([in_embedding, search(xy[n_cells:]).indices])
        in_data = np.vstack([in_data, in_data[origins.cells()[duplicates]]])
    clusters, scores = wait_for_clusters(), np.empty(len(rows), np.float32)
    recall, precision = _score_cells(xy @ [1, 1j], in_data, in_embedding[:, 1:], clusters, context)
    scores[rows] = recall * precision
    del search, in_embedding

    context.begin("findings")
    crowding, kept = max(n_cells / _CROWDED_CELLS, 1), (recall >= _MIN_RECALL) | (precision >= DOUBTFUL)
    bins = Bins(xy[:n_cells], kept[:n_cells], adjacent, clusters, crowding)
    gaps = find_gaps(bins, mutual_pairs(indices[:, 1:], mutual), clusters, crowding)
    contacts = find_contacts(bins, clusters, crowding)
    return CheckResult(scores, _sorted_with_input_rows(gaps, rows), _sorted_with_input_rows(contacts, rows))


def _score_cells(
    positions: np.ndarray, in_data: np.ndarray, in_embedding: np.ndarray, clusters: Microclusters, context: Context
) -> tuple[np.ndarray, np.ndarray]:
    """Return a soft recall and precision of each cell's neighbours. `positions` are complex numbers, x + iy.

    Recall is the mean of ``1 / (1 + (distance / tolerance)⁴)`` over the neighbours in the data. Precision is the mean
    of ``1 - (1 - similarity)⁴`` over the neighbours in the embedding, which is 1/2 at a similarity of 0.16.
    """
    tolerances = _tolerances(positions[: len(clusters.labels)], clusters.labels, context.rng("widths"))
    recall, precision = np.empty((2, len(positions)), np.float32)

    def score(start: int, stop: int) -> None:
        # The microclusters of a cell's neighbours are used instead of its own, which may straddle two populations.
        labels = clusters.labels[in_data[start:stop]]
        tolerance = np.sort(tolerances[labels], axis=1)[:, labels.shape[1] // 2, None]
        squares = np.square(np.abs(positions[in_data[start:stop]] - positions[start:stop, None]) / tolerance)
        recall[start:stop] = (1 / (1 + np.square(squares))).mean(axis=1)
        similarity = clusters.similarity(labels, clusters.labels[in_embedding[start:stop]])
        precision[start:stop] = 1 - ((1 - similarity) ** 4).mean(axis=1)

    context.workers.map(score, len(positions), _CELLS_PER_CHUNK)
    return recall, precision


def _tolerances(positions: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return ``max(6 * width, 0.05)`` for each microcluster.

    The width is the 30th percentile of the distances between its cells, which is low so that a tear does not raise it.
    """
    sizes = np.bincount(labels)[:, None]
    starts, steps = rng.integers([sizes, np.maximum(sizes - 1, 1)], size=(2, len(sizes), _PAIRS_PER_CLUSTER))
    drawn = np.cumsum(sizes, axis=0) - sizes + [starts, (starts + 1 + steps) % sizes]
    first, second = positions[np.argsort(labels, kind="stable")[drawn]]
    return np.maximum(6 * np.quantile(np.abs(first - second), 0.3, axis=1), 0.05)


def _sorted_with_input_rows(findings: Iterable[Finding], rows: np.ndarray) -> list[Finding]:
    return [
        Finding([Side(int(island), rows[cells], int(rows[anchor])) for island, cells, anchor in sides], strength)
        for sides, strength in sorted(findings, key=lambda finding: -finding.strength)
    ]
