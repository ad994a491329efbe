"""Gaps in a picture that the data do not have."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from .._annotated.scoring import check_spread
from .._core.runtime import Matrix, Seed, as_seed, whole_number
from ._inputs import as_dense, as_matrix_pair
from ._structure import nearest_others, sample_cells

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

MAX_CELLS = 50_000
_NEIGHBORS = 15
_SQUARES_ACROSS = 64
_FEWEST_PAIRS, _PAIRS_PER_ROOT = 10, 1.5


class MutualPairs(NamedTuple):
    """A sample of the cells and, as places in it, each pair that list each other, once."""

    cells: np.ndarray
    first: np.ndarray
    second: np.ndarray


def broken_necks(X: ArrayLike, Y: ArrayLike, *, max_cells: int = MAX_CELLS, random_state: Seed = 0) -> int:
    """Count the necks of the input that an embedding breaks.

    The picture is cut into squares, 64 across its middle 98%, and occupied squares that touch form an island. Two
    islands are linked if at least 10 pairs of mutual 15-neighbours lie across them, and at least 1.5 times the root of
    the smaller one's cells. The count is the number of islands, less the number that joining linked ones would leave.

    Parameters
    ----------
    X
        Input, cells by features; dense or sparse.
    Y
        Its embedding. Only the first two dimensions count, as in a plot.
    max_cells
        With more cells than this, pairs and sizes are counted within a random sample of this many.
    random_state
        Seed of the sample.

    Returns
    -------
    int
        0 if every gap between islands is one in the data too. So is the score of a picture with no gap at all: read
        it together with :func:`knn_accuracy` or a clustering score.

    Examples
    --------
    >>> import numpy as np, scml_sc
    >>> strip = np.random.default_rng(0).uniform(size=(10_000, 2)) * [2, 1]
    >>> torn = strip + (strip[:, :1] > 1) * [0.5, 0]
    >>> scml_sc.metrics.broken_necks(strip, strip), scml_sc.metrics.broken_necks(strip, torn)
    (0, 1)
    """
    X, Y = as_matrix_pair(X, Y)
    whole_number("max_cells", max_cells, 2)
    check_spread(X, "`X`")
    check_spread(Y, "`Y`")
    return count_broken_necks(mutual_pairs(X, max_cells, as_seed(random_state)), as_dense(Y, "`Y`"))


def mutual_pairs(matrix: Matrix, max_cells: int, seed: int) -> MutualPairs:
    """Find the mutual neighbours, exactly, within a sample."""
    cells = sample_cells(matrix.shape[0], max_cells, seed)
    places = np.arange(len(cells))
    lists = nearest_others(matrix[cells], places, min(_NEIGHBORS, len(cells) - 1))
    first, column = np.nonzero((lists[lists] == places[:, None, None]).any(axis=2) & (places[:, None] < lists))
    return MutualPairs(cells, first, lists[first, column])


def count_broken_necks(pairs: MutualPairs, picture: np.ndarray) -> int:
    """Count the joins that the pairs would make among the picture's islands."""
    island = find_islands(picture)[pairs.cells]
    sizes, ends = np.bincount(island), np.sort([island[pairs.first], island[pairs.second]], axis=0)
    (low, high), n_pairs = np.unique(ends, axis=1, return_counts=True)
    linked = n_pairs >= np.maximum(_FEWEST_PAIRS, _PAIRS_PER_ROOT * np.sqrt(np.minimum(sizes[low], sizes[high])))
    return len(sizes) - int(_join(len(sizes), low[linked], high[linked]).max()) - 1


def find_islands(picture: np.ndarray) -> np.ndarray:
    """Return each cell's island. Squares touch at a side or a corner."""
    from scipy.spatial import cKDTree

    plane = picture[:, :2].astype(np.float64)
    low, high = np.quantile(plane, [0.01, 0.99], axis=0)
    side = ((high - low).max() or np.ptp(plane, axis=0).max() or 1) / _SQUARES_ACROSS
    corners = np.floor((plane - low) / side) @ [1, 1j][: plane.shape[1]]  # as one number, which sorts faster than rows
    squares, square_of = np.unique(corners, return_inverse=True)
    touching = cKDTree(np.column_stack([squares.real, squares.imag])).query_pairs(1.5, output_type="ndarray")
    return _join(len(squares), *touching.T)[square_of]


def _join(n_nodes: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    links = sparse.coo_matrix((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]
