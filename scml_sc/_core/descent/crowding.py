"""How far apart the points of a picture lie around each point, from counts in squares and without a search."""

from __future__ import annotations

import numpy as np

from ..runtime import Workers, kernel, subroutine

#: Only so many of the first dimensions count. In more, nearly all squares are empty.
MOST_DIMENSIONS = 3
_ENOUGH = 12  # a point is judged by the smallest of its squares that holds this many
_N_SIZES = 10  # each is twice the one before, and the largest is about the picture's radius
_MOST_POINTS_COUNTED = 30_000  # among more, a sample is counted; it also keeps a count within 16 bits
_TABLE_BITS = 17
_MIXER = 0x9E3779B97F4A7C15  # Fibonacci hashing
_POINTS_PER_CHUNK = 16_384


def log_spacing(layout: np.ndarray, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """Return the logarithm of the spacing at each point, up to a constant. The squares are drawn anew each time."""
    layout = layout[:, :MOST_DIMENSIONS]
    stride = -(-len(layout) // _MOST_POINTS_COUNTED)
    counted = np.ascontiguousarray(layout[rng.integers(stride) :: stride])
    radius = np.sqrt(counted.var(axis=0, dtype=np.float64).sum()) or 1.0
    grid = np.r_[2 ** (_N_SIZES - rng.random()) / radius, rng.random(layout.shape[1]) * 2**_N_SIZES]
    counts, spacing = np.zeros((_N_SIZES, 2**_TABLE_BITS), np.uint16), np.empty(len(layout), np.float32)
    workers.map(lambda first, last: _count(counted, grid, counts, first, last), _N_SIZES, _N_SIZES // 2)

    def judge(start: int, stop: int) -> None:
        _judge(np.ascontiguousarray(layout[start:stop]), grid, counts, spacing[start:stop])

    workers.map(judge, len(layout), _POINTS_PER_CHUNK)
    return spacing


@subroutine
def _square(layout: np.ndarray, point: int, grid: np.ndarray, size: int) -> np.uint64:
    """Return the place in a hash table of a point's square. `grid` holds the smallest squares per unit, and a shift."""
    place = np.uint64(0)
    for dim in range(layout.shape[1]):
        along = np.int64(np.floor(layout[point, dim] * grid[0] + grid[1 + dim])) >> size
        place = ((place >> np.uint64(20)) + np.uint64(along)) * np.uint64(_MIXER)
    return place >> np.uint64(64 - _TABLE_BITS)


@kernel
def _count(layout: np.ndarray, grid: np.ndarray, counts: np.ndarray, first: int, last: int) -> None:
    for size in range(first, last):
        for point in range(len(layout)):
            counts[size, _square(layout, point, grid, size)] += 1


@kernel
def _judge(layout: np.ndarray, grid: np.ndarray, counts: np.ndarray, spacing: np.ndarray) -> None:
    for point in range(len(layout)):
        for size in range(_N_SIZES):
            count = counts[size, _square(layout, point, grid, size)]
            if count >= _ENOUGH:
                break
        spacing[point] = size * np.log(2) - np.log(max(count, 1)) / layout.shape[1]
