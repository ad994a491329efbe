"""Choose the cells that `sample_size` embeds directly, from one block of rows, without losing rare populations.

Most cells are drawn at random, which keeps the proportions of the populations. The rest are the most isolated cells:
their population has so few cells in the sample that their nearest sampled neighbours include a distant, denser one.
"""

from __future__ import annotations

import numpy as np

from ..runtime import Matrix, Workers
from ..search import Scaling, Space, make_space

_RANDOM_SHARE = 0.85
_N_NEIGHBORS, _N_FARTHEST = 16, 4  # a cell's radius is compared with those of the farthest 4 of its 16 neighbours
_ROUNDS = 4  # isolation is measured again in each round, so that one rare population does not fill the whole quota
_CANDIDATE_FACTOR = 8  # after the first round, only this many times the remaining quota are measured
_RECALL = 0.9


def sample_rows(
    matrix: Matrix, size: int, *, minmax: bool, metric: str, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Return `size` row numbers in ascending order. Any `metric` other than cosine is treated as Euclidean."""
    shuffled = rng.permutation(matrix.shape[0])
    n_random = int(_RANDOM_SHARE * size)
    if n_random <= 2 * _N_NEIGHBORS or size >= len(shuffled):  # too few to tell what is rare, or no choice
        return np.sort(shuffled[:size])
    metric = "cosine" if metric == "cosine" else "euclidean"
    points = Scaling.fit(matrix, minmax=minmax, metric=metric).apply(matrix, workers)
    space = make_space(points, metric, "approximate")
    chosen, waiting = shuffled[:n_random], shuffled[n_random:]
    for rounds_left in range(_ROUNDS, 0, -1):
        quota = size - len(chosen)
        ranked = waiting[np.argsort(-_isolation(space, waiting, chosen, rng, workers), kind="stable")]
        n_taken = quota // rounds_left
        chosen = np.concatenate([chosen, ranked[:n_taken]])
        waiting = ranked[n_taken : _CANDIDATE_FACTOR * quota]
    return np.sort(chosen)


def _isolation(
    space: Space, rows: np.ndarray, chosen: np.ndarray, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Return the radius of each row's neighbourhood among `chosen`, over the mean radius of its farthest neighbours."""
    sample = space.take(chosen)
    search = sample.search(_N_NEIGHBORS, _RECALL, rng, workers)
    radii = search(sample.points).distances[:, -1].astype(np.float64)
    indices, distances = search(space.points[rows])
    # Among duplicates both radii are 0, and one more duplicate must not count as isolated.
    return distances[:, -1] / np.maximum(radii[indices[:, -_N_FARTHEST:]].mean(axis=1), 1e-30)
