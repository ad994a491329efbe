"""The energy's first term: the edges of a graph.

An edge of weight w and length r is a spring of stiffness ``w / (1 + r² / core²) - push / (1 + r² / min_dist²)``.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..runtime import kernel
from ..simd import LANES, plane_springs
from .tuning import Energy


def edge_forces(
    graph: sparse.csr_array, energy: Energy, push: float, layout: np.ndarray, force: np.ndarray, stiffness: np.ndarray
) -> Callable[[int, int], None]:
    """Return a function that fills a range of `force`, and of `stiffness` with that of the attraction alone."""
    springs = _springs_in_plane if layout.shape[1] == 2 and graph.nnz >= LANES else _springs
    edges = graph.indptr.astype(np.int32, copy=False), graph.indices.astype(np.int32, copy=False), graph.data
    shape = np.array([energy.core**-2, energy.min_dist**-2, push], np.float32)
    return partial(springs, *edges, shape, layout, force, stiffness)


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
    one, per_core, per_min_dist, push = np.float32(1), shape[0], shape[1], shape[2]
    for i in range(np.uint32(start), np.uint32(stop)):
        total = np.float32(0)
        for dim in range(layout.shape[1]):
            force[i, dim] = 0
        for edge in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j, square = np.uint32(indices[edge]), np.float32(0)
            for dim in range(layout.shape[1]):
                square += (layout[j, dim] - layout[i, dim]) * (layout[j, dim] - layout[i, dim])
            pull = weights[edge] / (one + square * per_core)
            spring = pull - push / (one + square * per_min_dist)
            total += pull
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
        constants = layout[i, 0], layout[i, 1], shape[0], shape[1], shape[2]
        force[i, 0], force[i, 1], stiffness[i] = plane_springs(
            layout, indices, weights, indptr[i], indptr[i + 1], constants
        )
