"""Islands of a picture, and the necks between them: many pairs of mutual neighbours across a gap."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..search import connected_groups

_SQUARES_ACROSS = 64
_FEWEST_PAIRS, _PAIRS_PER_ROOT = 10, 1.5


class Pairs(NamedTuple):
    """Cells that belong together two by two."""

    first: np.ndarray
    second: np.ndarray


def mutual_pairs(lists: np.ndarray, mutual: np.ndarray) -> Pairs:
    """Return each pair of cells that list each other, once. `mutual` flags those entries."""
    cells = np.arange(len(lists), dtype=np.int32)
    chosen = mutual & (cells[:, None] < lists)
    return Pairs(np.repeat(cells, chosen.sum(axis=1)), lists[chosen])


def crossings(islands: np.ndarray, pairs: Pairs) -> Iterator[np.ndarray]:
    """Yield the pairs across each two islands that have a few, as two rows of cells, the lower island's first."""
    across = islands[pairs.first] != islands[pairs.second]
    ends = np.array([end[across] for end in pairs])
    ends = np.where(islands[ends[0]] < islands[ends[1]], ends, ends[::-1])
    keys = islands[ends[0]].astype(np.int64) * len(islands) + islands[ends[1]]
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    for start, count in zip(starts[counts >= _FEWEST_PAIRS], counts[counts >= _FEWEST_PAIRS], strict=True):
        yield ends[:, order[start : start + count]]


def neck_strength(n_pairs: int, n_cells: float) -> float:
    """Return the pairs across a gap as a multiple of those that make a neck, for so many cells on its smaller side."""
    return float(n_pairs / max(_FEWEST_PAIRS, _PAIRS_PER_ROOT * np.sqrt(n_cells)))


def count_broken_necks(islands: np.ndarray, pairs: Pairs) -> int:
    """Count the joins that the pairs would make among the islands."""
    sizes = np.bincount(islands)
    links = [(islands[across[:, 0]], across.shape[1]) for across in crossings(islands, pairs)]
    necks = np.array([ends for ends, n_pairs in links if neck_strength(n_pairs, sizes[ends].min()) >= 1], int)
    return len(sizes) - int(connected_groups(len(sizes), *necks.reshape(-1, 2).T).max()) - 1


def in_frame(picture: np.ndarray) -> np.ndarray:
    """Return the first two dimensions, scaled so that the middle 98% of the cells span 0 to 1 along the longer."""
    plane = np.zeros((len(picture), 2))
    plane[:, : picture.shape[1]] = picture[:, :2]
    low, high = np.quantile(plane, [0.01, 0.99], axis=0)
    return (plane - low) / ((high - low).max() or np.ptp(plane, axis=0).max() or 1)


def find_squares(plane: np.ndarray, n_across: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the occupied squares of a grid over the frame, and each cell's square."""
    corners = np.floor(plane * n_across).view(np.complex128)[:, 0]  # as one number, which sorts faster than rows
    squares, square_of = np.unique(corners, return_inverse=True)
    return np.column_stack([squares.real, squares.imag]), square_of


def find_islands(picture: np.ndarray) -> np.ndarray:
    """Return each cell's island. Squares touch at a side or a corner."""
    squares, square_of = find_squares(in_frame(picture), _SQUARES_ACROSS)
    return connected_groups(len(squares), *cKDTree(squares).query_pairs(1.5, output_type="ndarray").T)[square_of]
