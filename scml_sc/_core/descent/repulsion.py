"""The energy's second term (`landmark.repulsion`) without sums over all pairs: on a grid, or within random groups."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import fft

from ..landmark import Force, PairRepulsion, Strength
from ..runtime import kernel, subroutine

#: Up to this many points, exact sums are as quick as the grid or the samples.
MOST_POINTS_EXACT = 700
_GRID_SPACING = 0.33  # a third of the kernel's width
_MOST_GRID_NODES = 384  # along one side; a wider picture gets a coarser grid


def make_repulsion(shape: tuple[int, ...], strength: Strength, rng: np.random.Generator) -> Force:
    """Choose the quickest way to sum the push for a layout of this shape."""
    if shape[0] <= MOST_POINTS_EXACT:
        return PairRepulsion(shape, strength)
    return GridRepulsion(strength) if shape[1] == 2 else PairRepulsion(shape, strength, rng)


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
            self._spectra = dict(list(self._spectra.items())[-2:])
            self._spectra[key] = _push_spectrum(self._strength, rows, columns, spacing)
        return self._spectra[key]

    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add the push, interpolated between nodes."""
        _interpolate(layout[start:stop], self._frame, self._fields, np.float32(weight), out[start:stop])


def _push_spectrum(strength: Strength, rows: int, columns: int, spacing: float) -> np.ndarray:
    """Return the ``rfft2`` of both components of the push, on a grid of twice this size.

    Each is odd along its own axis and even along the other, so sine and cosine transforms of one quadrant will do.
    """
    x, y = (np.float32(spacing) * np.arange(size + 1, dtype=np.float32) for size in (rows, columns))
    squares = x[:, None] ** 2 + y**2
    near, far, reach = (np.float32(value) for value in strength)
    closeness, fading = 1 / (1 + np.log1p(squares)), 1 / (1 + squares / reach**2)
    push = closeness * (
        (far + (near - far) * fading) * closeness / (1 + squares) + (near - far) * (fading / reach) ** 2
    )
    spectrum = np.zeros((2, 2 * rows, columns + 1), np.complex64)
    along_x, along_y = spectrum.imag
    along_x[1:rows] = -fft.dct(fft.dst((push * x[:, None])[1:-1], 1, axis=0), 1, axis=1)
    along_y[: rows + 1, 1:-1] = -fft.dst(fft.dct((push * y)[:, 1:-1], 1, axis=0), 1, axis=1)
    along_x[:rows:-1], along_y[:rows:-1] = -along_x[1:rows], along_y[1:rows]
    return spectrum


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
