"""The option `density`, which spaces cells widely in the embedding where they are sparse in the data.

Weakening the edges of a cell lets repulsion clear more room around it. The weights start from a guess, and are
corrected a few times during the descent by comparing the spacing in the layout with the target.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime import Arrays, Context, Workers, inline_kernel, kernel
from ..search import N_NEIGHBORS, Neighbors
from .tuning import Tuning

_MAX_DIMENSIONS = 3  # spacing is measured in this many dimensions, since in more nearly all grid bins are empty
_MIN_RADIUS = 1e-4  # as a fraction of the mean radius; a stored graph can have neighbours at distance 0
_MAX_RADIUS_RATIO = 30  # to the median; cells beyond it, such as near-duplicates, must not use up the contrast
_EXPONENT_ITERATIONS = 20
_CELLS_SAMPLED = 4_096
_N_BIN_SIZES = 10  # each is twice the one before, and the largest is about the radius of the layout
_MIN_BIN_COUNT = 12  # the spacing at a point is read from the smallest bin around it that holds this many
_MAX_POINTS_COUNTED = 30_000  # a sample of this size is enough, and keeps the counts within 16 bits
_HASH_BITS = 17
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15  # Fibonacci hashing
_CELLS_PER_CHUNK = 16_384


class TargetSpacing(NamedTuple):
    """The logarithm of the spacing that each cell should have in the embedding, and the value of `density`."""

    log_spacing: np.ndarray
    strength: float


def target_spacing(neighbors: Neighbors, density: float, n_components: int, tuning: Tuning) -> TargetSpacing | None:
    """Return ``exponent * log(radius)`` for each cell, where the radius is the distance to its 15th neighbour.

    The exponent ``intrinsic dimension / n_components`` would reproduce the density of the data. It is lowered until
    the standard deviation of the result is at most `tuning.max_contrast`. If `density` is 0, return None.
    """
    if not density:
        return None
    distances, limit, contrast = neighbors.distances[:, 1:N_NEIGHBORS], tuning.spacing_limit, tuning.max_contrast
    min_radius = _MIN_RADIUS * distances[:, -1].mean(dtype=np.float64) or 1.0
    log_radii = np.log(np.maximum(distances[:, -1], min_radius), dtype=np.float32)
    sample = slice(None, None, len(distances) // _CELLS_SAMPLED + 1)
    log_radii -= np.quantile(log_radii[sample], 0.5, method="lower")

    dimension = _intrinsic_dimension(np.maximum(distances[sample], min_radius))
    exponent = max(dimension / min(n_components, _MAX_DIMENSIONS), 1)
    typical = log_radii[sample][np.abs(log_radii[sample]) < np.log(_MAX_RADIUS_RATIO)]
    for _ in range(_EXPONENT_ITERATIONS):
        exponent *= contrast / max(float(np.clip(exponent * typical, -limit, limit).std()), contrast)
    target = np.clip(np.float32(exponent) * log_radii, -limit, limit)
    return TargetSpacing(target - target.mean(), density)


def _intrinsic_dimension(distances: np.ndarray) -> float:
    """Return Levina and Bickel's estimate, pooled over the cells. Each row of `distances` is in ascending order."""
    return (distances.shape[1] - 1) / (np.log(distances[:, -1:] / distances).sum(axis=1).mean(dtype=np.float64) or 1)


def control_density(
    target: TargetSpacing, graph: sparse.csr_array, layout: np.ndarray, n_epochs: int, tuning: Tuning, context: Context
) -> Iterator[np.ndarray]:
    """Yield the cells' degrees for each epoch, after rescaling the weights of `graph` in place if that is due."""
    rng, workers, limit = context.rng("spacing"), context.workers, tuning.max_correction
    due, correction = {int(fraction * n_epochs) for fraction in tuning.corrections_at}, np.float32(0)
    degrees = _weaken_edges(graph, tuning.initial_weakening * target.log_spacing, target.strength, workers)
    for epoch in range(n_epochs):
        if epoch and epoch in due:
            error = target.log_spacing - _measure_log_spacing(layout, rng, workers)
            error -= error.mean()
            before, correction = correction, np.clip(correction + tuning.correction_gain * error, -limit, limit)
            degrees = _weaken_edges(graph, correction - before, target.strength, workers)
            del before, error
        yield degrees


def _weaken_edges(graph: sparse.csr_array, amounts: np.ndarray, density: float, workers: Workers) -> np.ndarray:
    """Multiply the weight of each edge (i, j) by ``exp(-density * (amounts[i] + amounts[j]) / 2)``, keeping the sum."""
    factors, degrees = np.exp(amounts * np.float32(-density / 2)), np.empty_like(amounts)
    scale_edges = partial(_scale_edges, (graph.indptr, graph.indices, graph.data), factors, degrees)
    workers.map(scale_edges, len(amounts), _CELLS_PER_CHUNK)
    scale = np.float32(1 / degrees.mean(dtype=np.float64))
    graph.data *= scale
    return degrees * scale


@kernel
def _scale_edges(edges: Arrays, factors: np.ndarray, degrees: np.ndarray, start: int, stop: int) -> None:
    indptr, indices, weights = edges
    for cell in range(np.uint32(start), np.uint32(stop)):
        total = np.float32(0)
        for edge in range(np.uint32(indptr[cell]), np.uint32(indptr[cell + 1])):
            weights[edge] *= factors[cell] * factors[np.uint32(indices[edge])]
            total += weights[edge]
        degrees[cell] = total


def _measure_log_spacing(layout: np.ndarray, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """Estimate the log spacing at each point, up to a constant, from counts in randomly shifted grids."""
    layout = layout[:, :_MAX_DIMENSIONS]
    stride = -(-len(layout) // _MAX_POINTS_COUNTED)
    counted = np.ascontiguousarray(layout[rng.integers(stride) :: stride])
    radius = np.sqrt(counted.var(axis=0, dtype=np.float64).sum()) or 1.0
    grid = np.r_[2 ** (_N_BIN_SIZES - rng.random()) / radius, rng.random(layout.shape[1]) * 2**_N_BIN_SIZES]
    counts, spacing = np.zeros((_N_BIN_SIZES, 2**_HASH_BITS), np.uint16), np.empty(len(layout), np.float32)
    workers.map(lambda first, last: _count_bins(counted, grid, counts, first, last), _N_BIN_SIZES, _N_BIN_SIZES // 2)

    def read(start: int, stop: int) -> None:
        _read_spacing(np.ascontiguousarray(layout[start:stop]), grid, counts, spacing[start:stop])

    workers.map(read, len(layout), _CELLS_PER_CHUNK)
    return spacing


@inline_kernel
def _bin_hash(layout: np.ndarray, point: int, grid: np.ndarray, size: int) -> np.uint64:
    """Return the hash of a point's bin. `grid` holds the number of smallest bins per unit, and then the shift."""
    key = np.uint64(0)
    for dim in range(layout.shape[1]):
        index = np.int64(np.floor(layout[point, dim] * grid[0] + grid[1 + dim])) >> size
        key = ((key >> np.uint64(20)) + np.uint64(index)) * np.uint64(_HASH_MULTIPLIER)
    return key >> np.uint64(64 - _HASH_BITS)


@kernel
def _count_bins(layout: np.ndarray, grid: np.ndarray, counts: np.ndarray, first: int, last: int) -> None:
    for size in range(first, last):
        for point in range(len(layout)):
            counts[size, _bin_hash(layout, point, grid, size)] += 1


@kernel
def _read_spacing(layout: np.ndarray, grid: np.ndarray, counts: np.ndarray, spacing: np.ndarray) -> None:
    for point in range(len(layout)):
        for size in range(_N_BIN_SIZES):
            count = counts[size, _bin_hash(layout, point, grid, size)]
            if count >= _MIN_BIN_COUNT:
                break
        spacing[point] = size * np.log(2) - np.log(max(count, 1)) / layout.shape[1]
