"""The pull between neighbours in the refined flavor.

With ``q = 1 / (1 + (r / core)²)``, an edge of weight w is a spring of stiffness ``w q + t (√q - q)``. The first term is
Student-t attraction. The second, the same for all edges, is a tail that does not fade with length, so that no cell is
left behind on an island.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..runtime import kernel
from ..simd import LANES, plane_springs


class Attraction:
    """The springs along a graph's edges."""

    def __init__(self, graph: sparse.csr_array, n_dims: int, core: float) -> None:
        self._springs = _springs_in_plane if n_dims == 2 and graph.nnz >= LANES else _springs
        self._edges = graph.indptr.astype(np.int32, copy=False), graph.indices.astype(np.int32, copy=False), graph.data
        self._sharpness, self._mean_weight = core**-2, graph.data.sum(dtype=np.float64) / max(graph.nnz, 1)

    def bind(self, layout: np.ndarray, tail: float, force: np.ndarray, stiffness: np.ndarray) -> Callable[..., None]:
        """Return a function that fills a range of `force` and `stiffness`. `tail` is t over the mean edge weight."""
        shape = np.array([self._sharpness, tail * self._mean_weight], np.float32)
        return partial(self._springs, *self._edges, shape, layout, force, stiffness)


@kernel
def _springs(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    shape: np.ndarray,
    layout: np.ndarray,
    force: np.ndarray,
    stiffness: np.ndarray,
    start: int,
    stop: int,
) -> None:
    one, sharpness, tail = np.float32(1), shape[0], shape[1]
    for i in range(np.uint32(start), np.uint32(stop)):
        total = np.float32(0)
        for dim in range(layout.shape[1]):
            force[i, dim] = 0
        for edge in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j, square = np.uint32(indices[edge]), np.float32(0)
            for dim in range(layout.shape[1]):
                square += (layout[j, dim] - layout[i, dim]) * (layout[j, dim] - layout[i, dim])
            root = one / np.sqrt(one + square * sharpness)
            spring = root * ((weights[edge] - tail) * root + tail)
            total += spring
            for dim in range(layout.shape[1]):
                force[i, dim] += spring * (layout[j, dim] - layout[i, dim])
        stiffness[i] = total


@kernel
def _springs_in_plane(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    shape: np.ndarray,
    layout: np.ndarray,
    force: np.ndarray,
    stiffness: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for i in range(np.uint32(start), np.uint32(stop)):
        constants = layout[i, 0], layout[i, 1], shape[0], shape[1]
        force[i, 0], force[i, 1], stiffness[i] = plane_springs(
            layout, indices, weights, indptr[i], indptr[i + 1], constants
        )
