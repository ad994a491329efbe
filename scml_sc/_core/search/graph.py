"""The weighted neighbour graph over all cells that the last stage lays out."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime import Workers, kernel
from .index import Neighbors

#: Neighbours of a cell, itself not counted.
N_NEIGHBORS = 15
# A neighbour's distance is divided by this power of its own neighbourhood's size. Hubs, which are near to everything
# in many dimensions, then no longer draw the cells of other populations.
_HUB_CORRECTION = 0.75
# Power of the number of shared neighbours in an edge's weight: an edge that no other backs up is probably noise.
_SHARING_POWER = 1.0
# Weights are divided by this power of both ends' degrees, so that unpopular cells are held and do not drift off.
_DEGREE_CORRECTION = 0.35
_CELLS_PER_CHUNK = 8_192


class CellGraph(NamedTuple):
    """The cells' lists as a graph."""

    #: Symmetric, and summing to 1 for the average cell.
    weights: sparse.csr_array
    #: For each entry of the lists but the first, the number of other cells that both ends list.
    shared: np.ndarray
    #: And whether each lists the other.
    mutual: np.ndarray


def cell_graph(neighbors: Neighbors, workers: Workers) -> CellGraph:
    """Weigh the edges to each cell's nearest. Each list starts with its own cell."""
    indices, distances = (np.ascontiguousarray(table[:, : N_NEIGHBORS + 1]) for table in neighbors)
    n_cells, width = indices.shape
    sizes = distances[:, 1:].mean(axis=1)
    corrections = np.maximum(sizes, np.float32(1e-6) * sizes.mean() + np.float32(1e-15)) ** -np.float32(_HUB_CORRECTION)
    weights = np.empty((n_cells, width - 1), np.float32)
    returns, others = np.zeros((2, n_cells, width - 1), np.uint8)
    sharing = (np.arange(1, width + 1) ** _SHARING_POWER).astype(np.float32)

    def weigh(start: int, stop: int) -> None:
        shared = np.empty((stop - start, width - 1), np.int32)
        _compare_lists(indices, start, np.zeros(n_cells, np.uint8), shared, returns)
        others[start:stop] = np.maximum(shared - 1 - (returns[start:stop] > 0), 0)
        excess = np.square(distances[start:stop, 1:] * corrections[indices[start:stop, 1:]], dtype=np.float64)
        excess -= excess.min(axis=1, keepdims=True)
        excess /= excess.mean(axis=1, keepdims=True) + 1e-300
        block = np.exp(-excess, dtype=np.float32) * sharing[shared - 1]
        weights[start:stop] = block / block.sum(axis=1, keepdims=True)

    workers.map(weigh, n_cells, _CELLS_PER_CHUNK)
    return CellGraph(_symmetrize(indices, weights, returns), others, returns > 0)


def _symmetrize(indices: np.ndarray, weights: np.ndarray, returns: np.ndarray) -> sparse.csr_array:
    n_cells = len(indices)
    degrees, counts = np.zeros(n_cells, np.float32), np.zeros(n_cells + 1, np.int64)
    _merge_mutual(indices, weights, returns, degrees, counts[1:])
    indptr = np.cumsum(counts)
    columns, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    _fill_edges(indices, weights, degrees ** -np.float32(_DEGREE_CORRECTION), indptr[:-1].copy(), columns, values)
    values *= n_cells / values.sum(dtype=np.float64)
    return sparse.csr_array((values, columns, indptr.astype(np.int32)), shape=(n_cells, n_cells))


@kernel
def _compare_lists(indices: np.ndarray, start: int, marks: np.ndarray, shared: np.ndarray, returns: np.ndarray) -> None:
    """For each neighbour, count the cells that both list, and note where it lists the cell in return, if it does."""
    width = indices.shape[1]
    for offset in range(len(shared)):
        cell = start + offset
        for place in range(width):
            marks[np.uint32(indices[cell, place])] = 1
        for place in range(1, width):
            other, count, back = np.uint32(indices[cell, place]), 0, 0
            for theirs in range(width):
                count += marks[np.uint32(indices[other, theirs])]
                back = max(back, theirs * (indices[other, theirs] == cell))
            shared[offset, place - 1], returns[cell, place - 1] = count, back
        for place in range(width):
            marks[np.uint32(indices[cell, place])] = 0


@kernel
def _merge_mutual(
    indices: np.ndarray, weights: np.ndarray, returns: np.ndarray, degrees: np.ndarray, counts: np.ndarray
) -> None:
    """Where two cells list each other, move the later one's weight to the earlier one's entry, and leave -1."""
    for cell in range(len(indices)):
        for place in range(weights.shape[1]):
            other, weight = np.uint32(indices[cell, place + 1]), weights[cell, place]
            degrees[cell] += weight
            degrees[other] += weight
            if returns[cell, place] and other < cell:
                weights[other, returns[cell, place] - 1] += weight
                weights[cell, place] = -1
            else:
                counts[cell] += 1
                counts[other] += 1


@kernel
def _fill_edges(
    indices: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    free: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
) -> None:
    for cell in range(len(indices)):
        for place in range(1, indices.shape[1]):
            if weights[cell, place - 1] >= 0:
                other = np.uint32(indices[cell, place])
                weight = weights[cell, place - 1] * factors[cell] * factors[other]
                columns[free[cell]], values[free[cell]] = other, weight
                free[cell] += 1
                columns[free[other]], values[free[other]] = cell, weight
                free[other] += 1
