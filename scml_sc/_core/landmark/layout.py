"""Step 7 as published: gradient descent on the Kullback-Leibler divergence, under the logarithmic kernel.

The kernel is ``k(r) = 1 / (1 + log(1 + r²))``. Two points repel each other with the energy ``strength(r) k(r) / 2``.
At strength 1, their force is the repulsive half of the paper's gradient (eq. 8) before division by the sum of all k.
The refined flavor uses the same repulsion with another strength.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..runtime import Arrays, Context, Workers, chunked, inline_kernel, kernel
from ..simd import bits_of, float_of
from .graph import without_diagonal

_WARM_UP_EPOCHS = 10
_FIRST_RATE, _LAST_RATE = 2.5, 2.0  # the learning rate, divided by the number of landmarks
_GROUP_SIZE = 192  # of the random groups within which repulsion can be estimated
_POINTS_PER_CHUNK = 1_024
_PAIRS_PER_CHUNK = 2**21
_TILE = 512  # the running sums of this many points fit in the L1 cache


def minimize_divergence(
    layout: np.ndarray, affinities: sparse.csr_array, n_epochs: int, context: Context
) -> np.ndarray:
    """Optimise the layout by eqs. 9 and 19, whose momentum term is the previous gradient, not the previous step."""
    affinities = without_diagonal(affinities)
    affinities = (affinities / affinities.sum()).astype(np.float32)
    layout, previous = layout.copy(), np.zeros_like(layout)
    for done in context.observer.epochs(n_epochs):
        epoch = done + 1
        annealed = max(epoch - _WARM_UP_EPOCHS, 0) / max(n_epochs - _WARM_UP_EPOCHS, 1)
        rate = len(layout) * (_LAST_RATE + (_FIRST_RATE - _LAST_RATE) * (1 + np.cos(np.pi * annealed)) / 2)
        gradient = divergence_gradient(layout, affinities, context.workers)
        layout -= rate * (gradient + (epoch - 1) / (epoch + 2) * previous)
        previous = gradient
    return layout


def divergence_gradient(layout: np.ndarray, affinities: sparse.csr_array, workers: Workers) -> np.ndarray:
    """Return the gradient (eq. 8) for float32 affinities that sum to 1 and have no diagonal."""
    gradient = np.zeros_like(layout)
    repulsion = PairRepulsion(layout.shape, Strength())
    attract = partial(_attract, (affinities.indptr, affinities.indices, affinities.data), layout, gradient)
    workers.run(repulsion.prepare(layout) + chunked(attract, len(layout), _POINTS_PER_CHUNK))
    repulsion.add(layout, 0, len(layout), -1 / repulsion.kernel_total, gradient)
    return 4 * gradient


@kernel
def _attract(graph: Arrays, layout: np.ndarray, gradient: np.ndarray, start: int, stop: int) -> None:
    indptr, indices, affinities = graph
    for i in range(start, stop):
        for edge in range(indptr[i], indptr[i + 1]):
            j, spread = indices[edge], 1.0
            for dim in range(layout.shape[1]):
                spread += (layout[i, dim] - layout[j, dim]) ** 2
            weight = affinities[edge] / (spread * (1 + np.log(spread)))
            for dim in range(layout.shape[1]):
                gradient[i, dim] += weight * (layout[i, dim] - layout[j, dim])


class Strength(NamedTuple):
    """The strength of the repulsion at distance r: ``far + (near - far) / (1 + r² / reach²)``."""

    near: float = 1.0
    far: float = 1.0
    reach: float = 1.0


class PairRepulsion:
    """Repulsion summed over all pairs or, if `rng` is given, estimated within new random groups at each call."""

    def __init__(self, shape: tuple[int, ...], strength: Strength, rng: np.random.Generator | None = None) -> None:
        slope = (strength.near - strength.far) / strength.reach**2
        self._strength, self._rng = np.array([*strength, slope], np.float32), rng
        self._force = np.empty(shape, np.float32)
        self._kernel_sums = np.empty(shape[0], np.float32)

    def prepare(self, layout: np.ndarray) -> list[Callable[[], object]]:
        """Return the tasks that compute the forces. They must run before `add`."""
        n_points, n_dims = layout.shape
        max_pairs = 2 * _PAIRS_PER_CHUNK // (n_dims + 2)
        if self._rng is None:
            all_rows, columns = np.arange(n_points), np.ascontiguousarray(layout.T)
            return chunked(partial(self._sum, columns, all_rows, n_points), n_points, max_pairs // n_points)
        order, n_groups = self._rng.permutation(n_points), max(n_points // _GROUP_SIZE, 1)

        def sum_groups(first: int, last: int) -> None:
            for group in range(first, last):
                members = order[group * n_points // n_groups : (group + 1) * n_points // n_groups]
                self._sum(np.ascontiguousarray(layout[members].T), members, n_points, 0, len(members))

        return chunked(sum_groups, n_groups, max_pairs // _GROUP_SIZE**2)

    def _sum(self, columns: np.ndarray, members: np.ndarray, n_points: int, start: int, stop: int) -> None:
        scale = (n_points - 1) / max(len(members) - 1, 1)
        _sum_pairs(columns, members, start, stop, self._strength, scale, (self._force, self._kernel_sums))

    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add `weight` times the force on the points from `start` to `stop` to the same rows of `out`."""
        out[start:stop] += np.float32(weight) * self._force[start:stop]

    @property
    def kernel_total(self) -> float:
        """The sum of k over all ordered pairs, which normalises eq. 6."""
        return float(self._kernel_sums.sum(dtype=np.float64))


@inline_kernel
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
    columns: np.ndarray, members: np.ndarray, start: int, stop: int, strength: np.ndarray, scale: float, sums: Arrays
) -> None:
    """Sum the repulsion of all `members` on those from `start` to `stop`. `columns` is their layout, transposed."""
    (n_dims, n_members), (force, kernel_sums) = columns.shape, sums
    one, far, extra, sharpness = np.float32(1), strength[1], strength[0] - strength[1], np.float32(strength[2] ** -2)
    slope = strength[3]
    weights = np.zeros(_TILE, np.float32)
    for i in range(start, stop):
        row, kernel_sum = members[i], -1.0  # cancels the point's own k(0) = 1
        for dim in range(n_dims):
            force[row, dim] = 0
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
                    k, faded = one / (one + _log(one + square)), one / (one + square * sharpness)
                    total += k
                    weights[j] = k * (k * (far + extra * faded) / (one + square) + slope * faded * faded)
            else:  # constant strength; reordering this arithmetic changes the results of flavor="paper"
                for j in range(size):
                    square = weights[j]
                    k, fading = one / (one + _log(one + square)), one + square * sharpness
                    total += k
                    weights[j] = k * k * (far * fading + extra) / (fading * (one + square))
            kernel_sum += float(total)
            for dim in range(n_dims):
                own, total = columns[dim, i], np.float32(0)
                for j in range(size):
                    total += weights[j] * (own - columns[dim, first + j])
                force[row, dim] += scale * total
        kernel_sums[row] = scale * kernel_sum
