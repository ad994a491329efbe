"""Errors to plant in a good picture. Labels are codes, with -1 for none. Nothing here comes from the package."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree
from sklearn.neighbors import NearestNeighbors

_SMALLEST_POPULATION = 100
_SMALLEST_ISLAND = 50
_TOUCHING = 0.005  # of the frame
_MOST_SHARED = 0.005  # of the smaller island's neighbours, between islands that are unrelated


def move_cells(picture: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Put 1% of the cells each beside a random cell of another population, and flag them."""
    planted, labelled = picture.copy(), np.flatnonzero(labels >= 0)
    moved = rng.choice(labelled, len(picture) // 100, replace=False)
    for cell in moved:
        host = rng.choice(labelled[labels[labelled] != labels[cell]])
        planted[cell] = picture[host] + rng.normal(size=2) * 0.002 * _frame(picture)
    return planted, np.isin(np.arange(len(picture)), moved)


def cut_population(picture: np.ndarray, labels: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Cut a random population along a random line, move one half to free space, and return its label too."""
    label = rng.choice(np.flatnonzero(np.bincount(labels[labels >= 0]) >= _SMALLEST_POPULATION))
    members = np.flatnonzero(labels == label)
    along = picture[members] @ _direction(rng)
    half = members[along > np.median(along)]
    staying, step = cKDTree(np.delete(picture, half, axis=0)), 0.02 * _frame(picture) * _direction(rng)
    planted = picture.copy()
    while np.quantile(staying.query(planted[half])[0], 0.02) < 0.05 * _frame(picture):
        planted[half] += step
    return planted, int(label)


def unrelated_islands(matrix: np.ndarray, picture: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Return the cells of each two islands that share next to no neighbours."""
    squares = ((picture - picture.min(axis=0)) / _frame(picture) * 64).astype(int)
    counts = np.zeros((65, 65))
    np.add.at(counts, tuple(squares.T), 1)
    # Threads of single cells do not join islands.
    islands = ndimage.label(counts > len(picture) / 5_000, np.ones((3, 3)))[0][*squares.T]
    sizes = np.bincount(islands)
    shared = np.zeros((len(sizes),) * 2)
    lists = NearestNeighbors(n_neighbors=15, algorithm="brute").fit(matrix).kneighbors(return_distance=False)
    np.add.at(shared, (islands[:, None], islands[lists]), 1 / 15)
    large = [island for island in range(1, len(sizes)) if sizes[island] >= _SMALLEST_ISLAND]
    return [
        (np.flatnonzero(islands == a), np.flatnonzero(islands == b))
        for a in large
        for b in large
        if a != b and max(shared[a, b], shared[b, a]) <= _MOST_SHARED * min(sizes[a], sizes[b])
    ]


def lay_over(picture: np.ndarray, moved: np.ndarray, host: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Move an island so that a random cell of it lies on a random cell of the host."""
    planted = picture.copy()
    planted[moved] += picture[rng.choice(host)] - picture[rng.choice(moved)]
    return planted


def lay_against(picture: np.ndarray, moved: np.ndarray, host: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Slide an island toward the host from a random side, and stop as soon as their nearest cells touch."""
    planted, tree, direction = lay_over(picture, moved, host, rng), cKDTree(picture[host]), _direction(rng)
    planted[moved] += 2 * _frame(picture) * direction
    while (gap := tree.query(planted[moved])[0].min()) > _TOUCHING * _frame(picture):
        planted[moved] -= gap / 2 * direction
    return planted


def _frame(picture: np.ndarray) -> float:
    return float(np.ptp(picture, axis=0).max())


def _direction(rng: np.random.Generator) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])
