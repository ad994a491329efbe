"""The two matrices that scanpy's tools read: distances, and UMAP's fuzzy union (McInnes et al., arXiv 1802.03426)."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Workers, kernel
from .graph import as_graph
from .index import Neighbors

# UMAP's own limits. Its bisection is followed too: a better solver would differ from scanpy by this tolerance.
_TOLERANCE, _MOST_STEPS = 1e-5, 64
_NARROWEST = 1e-3  # a width, against the mean distance
_ENTRIES_PER_CHUNK = 2**16


def distance_matrix(neighbors: Neighbors) -> sparse.csr_array:
    """Return the lists without their own cells, nearest first. The distance to an equal cell is a stored zero."""
    return as_graph(neighbors.indices[:, 1:], neighbors.distances[:, 1:].copy(), len(neighbors.indices))


def fuzzy_union(neighbors: Neighbors, workers: Workers) -> sparse.csr_array:
    """Return the chance that either of two cells counts the other as its neighbour. Lists start with their own cell."""
    indices, distances = neighbors
    chances = np.empty((len(indices), indices.shape[1] - 1), np.float32)
    usual = distances.mean(dtype=np.float64)

    def weigh(start: int, stop: int) -> None:
        _memberships(distances[start:stop], usual, chances[start:stop])

    workers.map(weigh, len(indices), _ENTRIES_PER_CHUNK / indices.shape[1])
    incoming = as_graph(indices[:, 1:], chances, len(indices)).T.tocsr()
    outgoing = incoming.T.tocsr()  # its columns are now in order, which the sums below are quickest with
    either, both = workers.run([lambda: outgoing + incoming, lambda: outgoing.multiply(incoming)])
    return either - both


@kernel
def _memberships(distances: np.ndarray, usual: float, chances: np.ndarray) -> None:
    """Let chances decay beyond the nearest unequal cell, so that they sum to log2 of the list's length."""
    width = distances.shape[1]
    target = np.log2(np.float64(width))
    for cell in range(len(distances)):
        nearest, total = np.float32(0), 0.0
        for place in range(width - 1, 0, -1):
            total += distances[cell, place]
            if distances[cell, place] > 0:
                nearest = distances[cell, place]
        low, scale, high = 0.0, 1.0, np.inf
        for _ in range(_MOST_STEPS):
            excess, rate = -target, np.float32(-1 / scale)
            for place in range(1, width):
                excess += np.exp(max(distances[cell, place] - nearest, np.float32(0)) * rate)
            if abs(excess) < _TOLERANCE:
                break
            low, high = (low, scale) if excess > 0 else (scale, high)
            scale = 2 * scale if high == np.inf else (low + high) / 2
        scale = max(scale, _NARROWEST * (total / width if nearest > 0 else usual))
        for place in range(1, width):
            chances[cell, place - 1] = np.exp(-max(distances[cell, place] - nearest, np.float32(0)) / scale)
