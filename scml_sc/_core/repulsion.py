"""The push between all pairs of points under the logarithmic kernel: exact, sampled, or on a grid.

With ``k = 1 / (1 + log(1 + r²))``, point j pushes point i by ``strength(r) k² / (1 + r²) (y_i - y_j)``. At strength 1
that is the repulsive half of the paper's gradient (eq. 8), before division by the sum of all k.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft

from .simd import bits_of, float_of
from .threads import chunked, kernel, subroutine

#: Up to this many points, exact sums are as quick as the grid or the samples.
MOST_POINTS_EXACT = 700
_SAMPLE_SIZE = 192
_PAIRS_PER_CHUNK = 2**21
_TILE = 512  # points whose running sums stay in the first-level cache
_GRID_SPACING = 0.33  # a third of the kernel's width
_MOST_GRID_NODES = 384  # along one side; a wider picture gets a coarser grid


class Strength(NamedTuple):
    """A factor on the push that fades from `near` to `far` over about `reach`."""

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


def make_repulsion(shape: tuple[int, ...], strength: Strength, rng: np.random.Generator) -> Force:
    """Choose the quickest way to sum the push for a layout of this shape."""
    if shape[0] <= MOST_POINTS_EXACT:
        return PairRepulsion(shape, strength)
    return GridRepulsion(strength) if shape[1] == 2 else PairRepulsion(shape, strength, rng)


class PairRepulsion(Force):
    """Sums over all pairs or, given `rng`, over the pairs within random groups that are drawn anew each time."""

    def __init__(self, shape: tuple[int, ...], strength: Strength, rng: np.random.Generator | None = None) -> None:
        self._strength, self._rng = np.array(strength, np.float32), rng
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


class GridRepulsion(Force):
    """In the plane: spreads the points over a grid and convolves it with the push by FFT."""

    def __init__(self, strength: Strength) -> None:
        self._strength = strength
        self._spectra: dict[tuple[int, int, float], np.ndarray] = {}

    def prepare(self, layout: np.ndarray) -> list[Callable[[], object]]:
        """Return the one task that finds the push at every node."""
        return [partial(self._solve, layout)]

    def _solve(self, layout: np.ndarray) -> None:
        left, right, bottom, top = _bounds(layout)
        extents = np.array([right - left, top - bottom])
        # Spacings and sizes come in steps, so that a spectrum serves many epochs.
        coarsening = np.ceil(4 * np.log2(max(extents.max() / _GRID_SPACING / (_MOST_GRID_NODES - 3), 1))) / 4
        spacing = _GRID_SPACING * 2**coarsening
        rows, columns = (fft.next_fast_len(16 * int((size / spacing + 3) // 16 + 1), real=True) for size in extents)
        self._frame = np.array([left, bottom, 1 / spacing], np.float32)
        density = np.zeros((rows, columns), np.float32)
        _deposit(layout, self._frame, density)
        # Twice the size keeps the convolution from wrapping round. Rows of padding need no transform.
        spectrum = fft.fft(fft.rfft(density, 2 * columns), 2 * rows, axis=0, overwrite_x=True)
        fields = fft.ifft(spectrum * self._spectrum(rows, columns, spacing), axis=1, overwrite_x=True)
        self._fields = fft.irfft(fields[:, :rows])

    def _spectrum(self, rows: int, columns: int, spacing: float) -> np.ndarray:
        key = (rows, columns, spacing)
        if key not in self._spectra:
            x, y = (np.float32(spacing * 2 * size) * fft.fftfreq(2 * size).astype(np.float32) for size in key[:2])
            squares = x[:, None] ** 2 + y**2
            near, far, reach = self._strength
            push = (far + (near - far) / (1 + squares / reach**2)) / (1 + squares) / (1 + np.log1p(squares)) ** 2
            self._spectra = dict(list(self._spectra.items())[-2:])
            self._spectra[key] = fft.rfft2(np.stack([push * x[:, None], push * y]).astype(np.float32))
        return self._spectra[key]

    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add the push, interpolated between nodes."""
        _interpolate(layout[start:stop], self._frame, self._fields, np.float32(weight), out[start:stop])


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


@kernel
def _bounds(layout: np.ndarray) -> tuple[float, float, float, float]:
    left, bottom = right, top = layout[0, 0], layout[0, 1]
    for point in range(len(layout)):
        x, y = layout[point, 0], layout[point, 1]
        left, right = x if x < left else left, x if x > right else right
        bottom, top = y if y < bottom else bottom, y if y > top else top
    return left, right, bottom, top


@subroutine
def _locate(coordinate: np.float32, origin: np.float32, per_unit: np.float32) -> tuple[np.uint32, np.float32]:
    """Return the node below a coordinate, and how far it is toward the next."""
    position = (coordinate - origin) * per_unit
    node = np.uint32(position)
    return node, position - np.float32(node)


@kernel
def _deposit(layout: np.ndarray, frame: np.ndarray, density: np.ndarray) -> None:
    one, step = np.float32(1), np.uint32(1)
    for point in range(len(layout)):
        row, u = _locate(layout[point, 0], frame[0], frame[2])
        column, v = _locate(layout[point, 1], frame[1], frame[2])
        density[row, column] += (one - u) * (one - v)
        density[row, column + step] += (one - u) * v
        density[row + step, column] += u * (one - v)
        density[row + step, column + step] += u * v


@kernel
def _interpolate(
    layout: np.ndarray, frame: np.ndarray, fields: np.ndarray, weight: np.float32, out: np.ndarray
) -> None:
    one, step = np.float32(1), np.uint32(1)
    for point in range(len(layout)):
        row, u = _locate(layout[point, 0], frame[0], frame[2])
        column, v = _locate(layout[point, 1], frame[1], frame[2])
        for dim in range(2):
            below = (one - v) * fields[dim, row, column] + v * fields[dim, row, column + step]
            above = (one - v) * fields[dim, row + step, column] + v * fields[dim, row + step, column + step]
            out[point, dim] += weight * ((one - u) * below + u * above)
