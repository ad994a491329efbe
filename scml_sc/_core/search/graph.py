"""Neighbour graphs: the weighted one that the refinement lays out, and UMAP's for scanpy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from ..counts import row_ranges
from ..runtime import Arrays, Workers, kernel
from .index import Neighbors

#: The default number of neighbours of a cell, itself included.
N_NEIGHBORS = 16
_MAX_SHARED = 4  # neighbours share about 4 others in a real transition, and 1 where populations only touch
_ENTRIES_PER_CHUNK = 2**17
# UMAP's constants. Its bisection is used too, since a better solver would differ from scanpy by this tolerance.
_TOLERANCE, _MAX_STEPS = 1e-5, 64
_MIN_BANDWIDTH = 1e-3  # as a fraction of the mean distance


@dataclass(frozen=True)
class EdgeWeighting:
    """The parameters of the edge weights."""

    #: The distance to neighbour j is divided by ``mean_distance[j] ** hub_correction``. This keeps hubs, which are
    #: close to everything in high dimensions, from attracting the cells of other populations.
    hub_correction: float
    #: A weight is divided by ``(degree[i] * degree[j]) ** degree_correction``, so cells of low degree do not drift off.
    degree_correction: float
    #: An edge between mutual neighbours is multiplied by ``1 + mutual_bonus * min(shared neighbours, 4) / 4``.
    mutual_bonus: float


def cell_graph(neighbors: Neighbors, n_neighbors: int, workers: Workers, weighting: EdgeWeighting) -> sparse.csr_array:
    """Return the weighted graph of each cell's first `n_neighbors` neighbours, of which the first is itself.

    The weights are symmetric, and the mean weighted degree is 1.
    """
    indices, distances = (np.ascontiguousarray(table[:, :n_neighbors]) for table in neighbors)
    n_cells, width = indices.shape
    radii = distances[:, 1:].mean(axis=1)
    radii = np.maximum(radii, np.float32(1e-6) * radii.mean() + np.float32(1e-15))
    corrections = radii ** -np.float32(weighting.hub_correction)
    weights = np.empty((n_cells, width - 1), np.float32)
    shared, reverse_ranks = _overlaps(indices, workers)

    def weigh(start: int, stop: int) -> None:
        excess = np.square(distances[start:stop, 1:] * corrections[indices[start:stop, 1:]], dtype=np.float64)
        excess -= excess.min(axis=1, keepdims=True)
        excess /= excess.mean(axis=1, keepdims=True) + 1e-300
        block = np.exp(-excess, dtype=np.float32) * shared[start:stop]  # few shared neighbours suggest noise
        others, mutual = _shared_and_mutual(shared[start:stop], reverse_ranks[start:stop])
        bonus = mutual * np.minimum(others, _MAX_SHARED) * np.float32(weighting.mutual_bonus / _MAX_SHARED)
        weights[start:stop] = block / block.sum(axis=1, keepdims=True) * (1 + bonus)

    workers.map(weigh, n_cells, _ENTRIES_PER_CHUNK / width)

    degrees, counts = np.zeros(n_cells, np.float32), np.zeros(n_cells + 1, np.int64)
    _merge_mutual(indices, weights, reverse_ranks, degrees, counts[1:])
    indptr, factors = np.cumsum(counts), degrees ** -np.float32(weighting.degree_correction)
    columns, values = np.empty(indptr[-1], np.int32), np.empty(indptr[-1], np.float32)
    _fill_edges(indices, weights, factors, (indptr[:-1].copy(), columns, values))
    return _scale_to_unit_degree(values, columns, indptr)


def normalize_graph(edges: sparse.csr_array, weighting: EdgeWeighting) -> sparse.csr_array:
    """Apply the degree correction and scaling of `cell_graph` to the weights of a symmetric graph."""
    factors = edges.sum(axis=1) ** -np.float32(weighting.degree_correction)
    values = edges.data * np.repeat(factors, np.diff(edges.indptr)) * factors[edges.indices]
    return _scale_to_unit_degree(values, edges.indices, edges.indptr)


def list_overlaps(indices: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """For each of a cell's first neighbours, return the number of other shared neighbours, and if it is mutual."""
    return _shared_and_mutual(*_overlaps(np.ascontiguousarray(indices[:, :N_NEIGHBORS]), workers))


def _shared_and_mutual(shared: np.ndarray, reverse_ranks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mutual = reverse_ranks > 0
    return np.maximum(shared - 1 - mutual, 0).astype(np.uint8), mutual


def _overlaps(indices: np.ndarray, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    """For each neighbour, return the number of shared neighbours, and the cell's rank among its neighbours, or 0."""
    n_cells, width = indices.shape
    shared, reverse_ranks = np.empty((2, n_cells, width - 1), np.int16)

    def compare(start: int, stop: int) -> None:
        _compare_lists(indices, start, stop, np.zeros(n_cells, np.uint8), shared, reverse_ranks)

    workers.map(compare, n_cells, _ENTRIES_PER_CHUNK * N_NEIGHBORS / width**2)
    return shared, reverse_ranks


def as_graph(indices: np.ndarray, weights: np.ndarray, n_columns: int) -> sparse.csr_array:
    """Return neighbour indices and their weights as a sparse matrix."""
    indptr = np.arange(0, indices.size + 1, indices.shape[1], dtype=np.int32 if indices.size < 2**30 else np.int64)
    return sparse.csr_array((weights.ravel(), indices.flatten(), indptr), shape=(len(indices), n_columns))


def _scale_to_unit_degree(values: np.ndarray, columns: np.ndarray, indptr: np.ndarray) -> sparse.csr_array:
    n_cells = len(indptr) - 1
    values *= n_cells / values.sum(dtype=np.float64)
    return sparse.csr_array((values, columns, indptr.astype(np.int32)), shape=(n_cells, n_cells))


@kernel
def _compare_lists(
    indices: np.ndarray, start: int, stop: int, marks: np.ndarray, shared: np.ndarray, reverse_ranks: np.ndarray
) -> None:
    width = indices.shape[1]
    for cell in range(start, stop):
        for rank in range(width):
            marks[np.uint32(indices[cell, rank])] = 1
        for rank in range(1, width):
            other, count, reverse_rank = np.uint32(indices[cell, rank]), 0, 0
            for other_rank in range(width):
                count += marks[np.uint32(indices[other, other_rank])]
                reverse_rank = max(reverse_rank, other_rank * (indices[other, other_rank] == cell))
            shared[cell, rank - 1], reverse_ranks[cell, rank - 1] = count, reverse_rank
        for rank in range(width):
            marks[np.uint32(indices[cell, rank])] = 0


@kernel
def _merge_mutual(
    indices: np.ndarray, weights: np.ndarray, reverse_ranks: np.ndarray, degrees: np.ndarray, counts: np.ndarray
) -> None:
    """For mutual neighbours, add the later cell's weight to the earlier cell's entry, and mark its own with -1."""
    for cell in range(len(indices)):
        for rank in range(weights.shape[1]):
            other, weight = np.uint32(indices[cell, rank + 1]), weights[cell, rank]
            degrees[cell] += weight
            degrees[other] += weight
            if reverse_ranks[cell, rank] and other < cell:
                weights[other, reverse_ranks[cell, rank] - 1] += weight
                weights[cell, rank] = -1
            else:
                counts[cell] += 1
                counts[other] += 1


@kernel
def _fill_edges(indices: np.ndarray, weights: np.ndarray, factors: np.ndarray, edges: Arrays) -> None:
    free, columns, values = edges
    for cell in range(len(indices)):
        for rank in range(1, indices.shape[1]):
            if weights[cell, rank - 1] >= 0:
                other = np.uint32(indices[cell, rank])
                weight = weights[cell, rank - 1] * factors[cell] * factors[other]
                columns[free[cell]], values[free[cell]] = other, weight
                free[cell] += 1
                columns[free[other]], values[free[other]] = cell, weight
                free[other] += 1


def distance_matrix(neighbors: Neighbors) -> sparse.csr_array:
    """Return scanpy's "distances", without the diagonal. The distance to a duplicate cell is a stored zero."""
    return as_graph(neighbors.indices[:, 1:], neighbors.distances[:, 1:].copy(), len(neighbors.indices))


def fuzzy_union(neighbors: Neighbors, workers: Workers) -> sparse.csr_array:
    """Return scanpy's "connectivities", which are UMAP's fuzzy union (McInnes et al., arXiv 1802.03426)."""
    indices, distances = neighbors
    memberships = np.empty((len(indices), indices.shape[1] - 1), np.float32)
    mean_distance = distances.mean(dtype=np.float64)

    def weigh(start: int, stop: int) -> None:
        _memberships(distances[start:stop], mean_distance, memberships[start:stop])

    workers.map(weigh, len(indices), _ENTRIES_PER_CHUNK / indices.shape[1])
    outgoing = as_graph(indices[:, 1:], memberships, len(indices))
    return with_transpose(outgoing, lambda rows, columns: rows + columns - rows.multiply(columns), workers)


def with_transpose(
    graph: sparse.csr_array, combine: Callable[[sparse.csr_array, sparse.csr_array], sparse.csr_array], workers: Workers
) -> sparse.csr_array:
    """Return ``combine(graph, graph.T)`` for an elementwise function, with sorted columns."""
    transpose = graph.T.tocsr()
    return map_row_blocks(graph, lambda rows, span: combine(rows.sorted_indices(), transpose[span]), workers)


def map_row_blocks(
    graph: sparse.csr_array, function: Callable[[sparse.csr_array, slice], sparse.csr_array], workers: Workers
) -> sparse.csr_array:
    """Call a function on copies of blocks of rows and their positions, and stack the results."""
    spans = row_ranges(graph.indptr)
    return sparse.vstack(workers.run([partial(lambda span: function(graph[span], span), s) for s in spans]), "csr")


@kernel
def _memberships(distances: np.ndarray, mean_distance: float, memberships: np.ndarray) -> None:
    """Write ``exp(-(distance - nearest) / scale)``, with the scale for which a cell's values sum to log2(k)."""
    width = distances.shape[1]
    target = np.log2(np.float64(width))
    for cell in range(len(distances)):
        nearest, total = np.float32(0), 0.0
        for rank in range(width - 1, 0, -1):
            total += distances[cell, rank]
            if distances[cell, rank] > 0:
                nearest = distances[cell, rank]
        low, scale, high = 0.0, 1.0, np.inf
        for _ in range(_MAX_STEPS):
            excess, rate = -target, np.float32(-1 / scale)
            for rank in range(1, width):
                excess += np.exp(max(distances[cell, rank] - nearest, np.float32(0)) * rate)
            if abs(excess) < _TOLERANCE:
                break
            low, high = (low, scale) if excess > 0 else (scale, high)
            scale = 2 * scale if high == np.inf else (low + high) / 2
        scale = max(scale, _MIN_BANDWIDTH * (total / width if nearest > 0 else mean_distance))
        for rank in range(1, width):
            memberships[cell, rank - 1] = np.exp(-max(distances[cell, rank] - nearest, np.float32(0)) / scale)
