"""Gaps in a picture that the data do not have."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from .._core.fidelity import Pairs, count_broken_necks, find_islands, mutual_pairs
from .._core.runtime import Matrix, Seed, as_seed, whole_number
from ._distances import check_spread
from ._inputs import as_dense, as_matrix_pair
from ._structure import nearest_others, sample_cells

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

MAX_CELLS = 50_000
_NEIGHBORS = 15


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
    return SampledPairs.search(X, max_cells, as_seed(random_state)).broken_in(as_dense(Y, "`Y`"))


class SampledPairs(NamedTuple):
    """A sample of the cells and, as places in it, their mutual neighbours."""

    cells: np.ndarray
    pairs: Pairs

    @classmethod
    def search(cls, matrix: Matrix, max_cells: int, seed: int) -> Self:
        """Draw the sample, and search it exactly."""
        cells = sample_cells(matrix.shape[0], max_cells, seed)
        places = np.arange(len(cells))
        lists = nearest_others(matrix[cells], places, min(_NEIGHBORS, len(cells) - 1))
        return cls(cells, mutual_pairs(lists, (lists[lists] == places[:, None, None]).any(axis=2)))

    def broken_in(self, picture: np.ndarray) -> int:
        """Count the necks that a picture of all the cells breaks."""
        return count_broken_necks(find_islands(picture)[self.cells], self.pairs)
