"""Step 1: the distinct cells of an input, and the way back to its rows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers
from .graph import EdgeWeighting
from .index import Neighbors
from .spaces import Space
from .working_copy import Scaling, first_twins


@dataclass(frozen=True)
class RowMapping:
    """Where the cells came from. The pipelines drop equal rows and reorder the others."""

    #: The input row of each cell.
    rows: np.ndarray
    #: For each input row, the first row that equals it.
    twins: np.ndarray

    def take(self, order: np.ndarray) -> RowMapping:
        """Follow the cells into a new order."""
        return RowMapping(self.rows[order], self.twins)

    def cells(self) -> np.ndarray:
        """Return the cell of each input row. Equal rows share one."""
        cell_of_row = np.empty(len(self.twins), np.int64)
        cell_of_row[self.rows] = np.arange(len(self.rows))
        return cell_of_row[self.twins]

    def coordinates(self, layout: np.ndarray) -> np.ndarray:
        """Return a place for each input row."""
        return layout[self.cells()]


class NeighborResult(NamedTuple):
    """Cells, and each one's list of neighbours, which starts with itself."""

    cells: Space
    origins: RowMapping
    neighbors: Neighbors
    #: Builds the graph of the last stage.
    graph: Callable[[EdgeWeighting], sparse.csr_array]


def distinct_cells(matrix: Matrix, scaling: Scaling, workers: Workers) -> tuple[Matrix, RowMapping]:
    """Return a scaled working copy without duplicate rows."""
    points = scaling.apply(matrix, workers)
    twins = first_twins(points, workers)
    rows = np.flatnonzero(twins == np.arange(len(twins)))
    if len(rows) < 2:
        raise ValueError(
            f"All {len(twins):,} cells have the same values, and embedding needs at least 2 distinct ones. "
            "Check that the right features were chosen."
        )
    return points[rows] if len(rows) < len(twins) else points, RowMapping(rows, twins)
