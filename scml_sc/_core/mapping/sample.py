"""A sample of one range of rows that keeps rare populations, for inputs that are embedded block by block.

Most of it is drawn at random, which keeps the populations' proportions. The rest goes to the points that have too few
of their own kind in the sample: those whose list of nearest sampled points reaches far into some denser population.
"""

from __future__ import annotations

import numpy as np

from ..runtime import Matrix, Workers
from ..search import Scaling, Space, make_space

_RANDOM_SHARE = 0.85
#: A population counts as sampled when it fills a list of this length, all but the last few places.
_LIST_LENGTH, _LAST_PLACES = 16, 4
#: The choice is made in turns, so that one population, once it is sampled, leaves room for the next.
_ROUNDS = 4
_CANDIDATES_PER_PLACE = 8
_RECALL = 0.9


def sample_rows(
    matrix: Matrix, size: int, *, minmax: bool, metric: str, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Return `size` rows, rising. Metrics other than the cosine are stood in for by the Euclidean one."""
    shuffled = rng.permutation(matrix.shape[0])
    n_random = int(_RANDOM_SHARE * size)
    if n_random <= 2 * _LIST_LENGTH or size >= len(shuffled):  # too few to tell what is rare, or no choice
        return np.sort(shuffled[:size])
    metric = "cosine" if metric == "cosine" else "euclidean"
    points = Scaling.fit(matrix, minmax=minmax, metric=metric).apply(matrix, workers)
    space = make_space(points, metric, "approximate")
    chosen, waiting = shuffled[:n_random], shuffled[n_random:]
    for rounds_left in range(_ROUNDS, 0, -1):
        n_places = size - len(chosen)
        ranked = waiting[np.argsort(-_isolation(space, waiting, chosen, rng, workers), kind="stable")]
        n_taken = n_places // rounds_left
        chosen = np.concatenate([chosen, ranked[:n_taken]])
        waiting = ranked[n_taken : _CANDIDATES_PER_PLACE * n_places]
    return np.sort(chosen)


def _isolation(
    space: Space, rows: np.ndarray, chosen: np.ndarray, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Return how far the rows' lists of chosen points reach, against the lists of the last points on them."""
    sample = space.take(chosen)
    search = sample.search(_LIST_LENGTH, _RECALL, rng, workers)
    usual = search(sample.points).distances[:, -1].astype(np.float64)
    indices, distances = search(space.points[rows])
    reach = distances[:, -1]
    # Among copies of one point the usual reach is zero, and a row that is one more copy is not isolated.
    return reach / np.maximum(usual[indices[:, -_LAST_PLACES:]].mean(axis=1), 1e-30)
