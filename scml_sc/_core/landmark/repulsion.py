"""The push between pairs of points under the logarithmic kernel.

With ``k = 1 / (1 + log(1 + r²))``, a pair has the energy ``strength(r) k / 2``. At strength 1 the push that follows is
the repulsive half of the paper's gradient (eq. 8), before division by the sum of all k.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime import chunked, kernel, subroutine
from ..simd import bits_of, float_of

_SAMPLE_SIZE = 192
_PAIRS_PER_CHUNK = 2**21
_TILE = 512  # points whose running sums stay in the first-level cache


class Strength(NamedTuple):
    """The factor ``far + (near - far) / (1 + r² / reach²)``."""

    near: float = 1.0
    far: float = 1.0
    reach: float = 1.0


class Force(ABC):
    """A force on every point of a layout, found in two parallel phases."""

    @abstractmethod
    def prepare(self, layout: np.ndarray) -> list[Callable[[], object]]:
        """Return the tasks that must run before `add`. They may run beside those of other forces."""

    @abstractmethod
    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add `weight` times the force on a range of points to the same range of `out`."""


class PairRepulsion(Force):
    """Sums over all pairs or, given `rng`, over the pairs within random groups that are drawn anew each time."""

    def __init__(self, shape: tuple[int, ...], strength: Strength, rng: np.random.Generator | None = None) -> None:
        slope = (strength.near - strength.far) / strength.reach**2
        self._strength, self._rng = np.array([*strength, slope], np.float32), rng
        self._push = np.empty(shape, np.float32)
        self._kernel_sums = np.empty(shape[0], np.float32)

    def prepare(self, layout: np.ndarray) -> list[Callable[[], object]]:
        """Return the tasks that sum over the pairs."""
        n_points, n_dims = layout.shape
        most_pairs = 2 * _PAIRS_PER_CHUNK // (n_dims + 2)
        if self._rng is None:
            everyone, columns = np.arange(n_points), np.ascontiguousarray(layout.T)
            return chunked(partial(self._sum, columns, everyone, n_points), n_points, most_pairs // n_points)
        order, n_groups = self._rng.permutation(n_points), max(n_points // _SAMPLE_SIZE, 1)

        def sum_groups(first: int, last: int) -> None:
            for group in range(first, last):
                members = order[group * n_points // n_groups : (group + 1) * n_points // n_groups]
                self._sum(np.ascontiguousarray(layout[members].T), members, n_points, 0, len(members))

        return chunked(sum_groups, n_groups, most_pairs // _SAMPLE_SIZE**2)

    def _sum(self, columns: np.ndarray, members: np.ndarray, n_points: int, start: int, stop: int) -> None:
        share = (n_points - 1) / max(len(members) - 1, 1)
        _sum_pairs(columns, members, start, stop, self._strength, share, self._push, self._kernel_sums)

    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add the summed push."""
        out[start:stop] += np.float32(weight) * self._push[start:stop]

    @property
    def kernel_total(self) -> float:
        """The sum of k over all ordered pairs, which normalises eq. 6."""
        return float(self._kernel_sums.sum(dtype=np.float64))


@subroutine
def _log(value: np.float32) -> np.float32:
    """Return the logarithm of a value of at least 1, to float32 precision, in a form that vectorises."""
    exponent = (bits_of(value) - np.int32(0x3F3504F3)) >> np.int32(23)  # leaves a mantissa within √2 of 1
    mantissa = float_of(np.int32(bits_of(value) - (exponent << np.int32(23))))
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    square = ratio * ratio
    series = np.float32(2) + square * (np.float32(2 / 3) + square * (np.float32(2 / 5) + square * np.float32(0.2987)))
    return np.float32(np.int32(exponent)) * np.float32(np.log(2)) + ratio * series


@kernel
def _sum_pairs(
    columns: np.ndarray,
    members: np.ndarray,
    start: int,
    stop: int,
    strength: np.ndarray,
    share: float,
    push: np.ndarray,
    kernel_sums: np.ndarray,
) -> None:
    """Sum the push of all `members`, whose coordinates are the `columns`, on those from `start` to `stop`."""
    n_dims, n_members = columns.shape
    one, far, extra, sharpness = np.float32(1), strength[1], strength[0] - strength[1], np.float32(strength[2] ** -2)
    slope = strength[3]
    weights = np.zeros(_TILE, np.float32)
    for i in range(start, stop):
        row, kernel_sum = members[i], -1.0  # a point's k with itself is 1
        for dim in range(n_dims):
            push[row, dim] = 0
        for tile in range(0, n_members, _TILE):
            first, size = np.uint64(tile), np.uint64(min(_TILE, n_members - tile))
            for j in range(size):
                weights[j] = 0
            for dim in range(n_dims):
                own = columns[dim, i]
                for j in range(size):
                    gap = own - columns[dim, first + j]
                    weights[j] += gap * gap
            total = np.float32(0)
            if slope:
                for j in range(size):
                    square = weights[j]
                    closeness, faded = one / (one + _log(one + square)), one / (one + square * sharpness)
                    total += closeness
                    weights[j] = closeness * (
                        closeness * (far + extra * faded) / (one + square) + slope * faded * faded
                    )
            else:  # the paper's flavor, whose bits depend on this very order of operations
                for j in range(size):
                    square = weights[j]
                    closeness, fading = one / (one + _log(one + square)), one + square * sharpness
                    total += closeness
                    weights[j] = closeness * closeness * (far * fading + extra) / (fading * (one + square))
            kernel_sum += float(total)
            for dim in range(n_dims):
                own, total = columns[dim, i], np.float32(0)
                for j in range(size):
                    total += weights[j] * (own - columns[dim, first + j])
                push[row, dim] += share * total
        kernel_sums[row] = share * kernel_sum
