"""The weighted neighbour graph over all cells that the last stage lays out."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..runtime import Workers, kernel
from .index import Neighbors

#: The length of a cell's list, itself included, unless the user sets it.
N_NEIGHBORS = 16
_MOST_SHARED = 4  # in a real neck two neighbours share about so many others, and where populations merely touch, one
_ENTRIES_PER_CHUNK = 2**17


@dataclass(frozen=True)
class EdgeWeighting:
    """The constants of the edges' weights."""

    #: A neighbour's distance is divided by this power of its own neighbourhood's size. Hubs, which are near to
    #: everything in many dimensions, then no longer draw the cells of other populations.
    hub_correction: float
    #: Weights are divided by this power of both ends' degrees, so that unpopular cells are held and do not drift off.
    degree_correction: float
    #: An edge gains up to this multiple of its weight if its ends list each other and share neighbours, as on a neck.
    mutual_bonus: float


def cell_graph(neighbors: Neighbors, n_neighbors: int, workers: Workers, weighting: EdgeWeighting) -> sparse.csr_array:
    """Weigh the edges to the first `n_neighbors` entries of each list, which starts with its own cell.

    The weights are symmetric, and sum to 1 for the average cell.
    """
    indices, distances = (np.ascontiguousarray(table[:, :n_neighbors]) for table in neighbors)
    n_cells, width = indices.shape
    sizes = distances[:, 1:].mean(axis=1)
    sizes = np.maximum(sizes, np.float32(1e-6) * sizes.mean() + np.float32(1e-15))
    corrections = sizes ** -np.float32(weighting.hub_correction)
    weights = np.empty((n_cells, width - 1), np.float32)
    shared, returns = _overlaps(indices, workers)

    def weigh(start: int, stop: int) -> None:
        excess = np.square(distances[start:stop, 1:] * corrections[indices[start:stop, 1:]], dtype=np.float64)
        excess -= excess.min(axis=1, keepdims=True)
        excess /= excess.mean(axis=1, keepdims=True) + 1e-300
        block = np.exp(-excess, dtype=np.float32) * shared[start:stop]  # an edge that none backs up is probably noise
        others, mutual = _among_others(shared[start:stop], returns[start:stop])
        bonus = mutual * np.minimum(others, _MOST_SHARED) * np.float32(weighting.mutual_bonus / _MOST_SHARED)
        weights[start:stop] = block / block.sum(axis=1, keepdims=True) * (1 + bonus)

    workers.map(weigh, n_cells, _ENTRIES_PER_CHUNK / width)
    return _symmetrize(indices, weights, returns, weighting.degree_correction)


def given_graph(edges: sparse.csr_array, weighting: EdgeWeighting) -> sparse.csr_array:
    """Keep all edges of a symmetric graph and its own weights, and balance those as `cell_graph` does."""
    factors = edges.sum(axis=1) ** -np.float32(weighting.degree_correction)
    values = edges.data * np.repeat(factors, np.diff(edges.indptr)) * factors[edges.indices]
    return _unit_graph(values, edges.indices, edges.indptr)


def list_overlaps(indices: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """For a cell's first neighbours, return how many other cells both list, and whether each lists the other."""
    return _among_others(*_overlaps(np.ascontiguousarray(indices[:, :N_NEIGHBORS]), workers))


def _among_others(shared: np.ndarray, returns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mutual = returns > 0
    return np.maximum(shared - 1 - mutual, 0).astype(np.uint8), mutual


def _overlaps(indices: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """For each neighbour, count the cells that both list, and note where it lists the cell in return, if it does."""
    n_cells, width = indices.shape
    shared, returns = np.empty((2, n_cells, width - 1), np.int16)

    def compare(start: int, stop: int) -> None:
        _compare_lists(indices, start, stop, np.zeros(n_cells, np.uint8), shared, returns)

    workers.map(compare, n_cells, _ENTRIES_PER_CHUNK * N_NEIGHBORS / width**2)
    return shared, returns


def as_graph(indices: np.ndarray, weights: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Return lists of equal length as the rows of a sparse matrix."""
    indptr = np.arange(0, indices.size + 1, indices.shape[1], dtype=np.int32 if indices.size < 2**30 else np.int64)
    return sparse.csr_array((weights.ravel(), indices.flatten(), indptr), shape=(len(indices), n_columns))


def _symmetrize(indices: np.ndarray, weights: np.ndarray, returns: np.ndarray, correction: float) -> sparse.csr_array:
    n_cells = len(indices)
    degrees, counts = np.zeros(n_cells, np.float32), np.zeros(n_cells + 1, np.int64)
    _merge_mutual(indices, weights, returns, degrees, counts[1:])
    indptr = np.cumsum(counts)
    columns, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    _fill_edges(indices, weights, degrees ** -np.float32(correction), indptr[:-1].copy(), columns, values)
    return _unit_graph(values, columns, indptr)


def _unit_graph(values: np.ndarray, columns: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
    n_cells = len(indptr) - 1
    values *= n_cells / values.sum(dtype=np.float64)
    return sparse.csr_array((values, columns, indptr.astype(np.int32)), shape=(n_cells, n_cells))


@kernel
def _compare_lists(
    indices: np.ndarray, start: int, stop: int, marks: np.ndarray, shared: np.ndarray, returns: np.ndarray
) -> None:
    width = indices.shape[1]
    for cell in range(start, stop):
        for place in range(width):
            marks[np.uint32(indices[cell, place])] = 1
        for place in range(1, width):
            other, count, back = np.uint32(indices[cell, place]), 0, 0
            for theirs in range(width):
                count += marks[np.uint32(indices[other, theirs])]
                back = max(back, theirs * (indices[other, theirs] == cell))
            shared[cell, place - 1], returns[cell, place - 1] = count, back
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
