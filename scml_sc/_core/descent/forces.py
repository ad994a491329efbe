"""The forces of the layout, which are minus the gradient of the energy in docs/method.md.

1. An edge of weight w and length r is a spring of stiffness ``w / (1 + r² / core²) - push / (1 + r² / min_dist²)``.
2. All points repel each other, under the kernel that `landmark.layout` defines.
3. A weak spring, the tie, pulls each point toward its position on the global map.

To add a force, add its term in `Forces.finish` and its constants to `tuning.Energy`. Whatever it needs from the
positions of other points must be computed in `Forces.prepare`.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import fft, sparse

from ..landmark import PairRepulsion, Strength
from ..runtime import Arrays, Workers, chunked, inline_kernel, kernel
from ..simd import LANES, plane_springs, prefetch
from .tuning import Energy

#: Up to this many points, summing the repulsion over all pairs is as quick as approximating it.
MAX_POINTS_EXACT = 700
_GRID_SPACING = 0.33  # a third of the kernel's width
_MAX_GRID_NODES = 384  # along one side; a wider layout gets a coarser grid
_COORDINATES_PER_CHUNK = 32_768  # a smaller chunk takes less time than handing it to another thread
_MAX_CHUNKS = 64
_EDGES_AHEAD = 512  # fetched early, since the edges of many cells do not fit in the cache


class Forces:
    """The total force on each point of `layout`, which the caller moves in place between epochs.

    The float32 weights of `graph` sum to 1 for the average point. `global_map` has a radius of 1.
    """

    def __init__(
        self,
        layout: np.ndarray,
        graph: sparse.csr_array,
        global_map: np.ndarray,
        energy: Energy,
        edge_push: float,
        rng: np.random.Generator,
    ) -> None:
        self.force = np.empty_like(layout)
        #: For each point, the summed stiffness of the attractive part of its edges.
        self.stiffness = np.empty(len(layout), np.float32)
        #: The number of points in one parallel task.
        self.chunk = _points_per_chunk(layout)
        #: The radius of the global map.
        self.size = energy.size
        self._layout, self._global_map, self._energy = layout, global_map, energy
        self._repulsion = make_repulsion(layout.shape, Strength(energy.near, energy.far, energy.reach), rng)

        push = edge_push * len(layout) / max(graph.nnz, 1)
        constants = energy.core**-2, energy.min_dist**-2, push
        self._springs = _bind_springs(graph, constants, layout, self.force, self.stiffness)

    def prepare(self, workers: Workers) -> None:
        """Compute everything that depends on the positions of other points, and set `force` to that of the edges."""
        workers.run(self._repulsion.prepare(self._layout) + chunked(self._springs, len(self._layout), self.chunk))

    def finish(self, start: int, stop: int, repulsion_weight: float = 1.0) -> None:
        """Add the other forces for a range of points. That range may then move while others are being finished."""
        layout, energy = self._layout, self._energy
        self._repulsion.add(layout, start, stop, repulsion_weight / len(layout), self.force)
        tie = np.float32(self.size) * self._global_map[start:stop]
        tie -= layout[start:stop]
        tie *= np.float32(energy.tie)
        self.force[start:stop] += tie


def smooth(layout: np.ndarray, graph: sparse.csr_array, n_steps: int, workers: Workers) -> np.ndarray:
    """Repeatedly move each point to the weighted mean of its neighbours, and of itself with the weight 1/2."""
    layout = np.array(layout, np.float32, order="C")
    force, stiffness = np.empty_like(layout), np.empty(len(layout), np.float32)
    linear_springs = _bind_springs(graph, (0, 0, 0), layout, force, stiffness)

    def find_moves(start: int, stop: int) -> None:
        linear_springs(start, stop)
        force[start:stop] /= stiffness[start:stop, None] + 1 / 2

    for _ in range(n_steps):
        workers.map(find_moves, len(layout), _points_per_chunk(layout))
        layout += force
    return layout


def _points_per_chunk(layout: np.ndarray) -> int:
    return max(_COORDINATES_PER_CHUNK // layout.shape[1], len(layout) // _MAX_CHUNKS)


def _bind_springs(
    graph: sparse.csr_array, constants: tuple[float, ...], layout: np.ndarray, force: np.ndarray, stiffness: np.ndarray
) -> Callable[[int, int], None]:
    """Return a function that writes the edges' force and stiffness for a range of points."""
    springs = _springs_2d if layout.shape[1] == 2 and graph.nnz >= LANES else _springs
    edges = graph.indptr.astype(np.int32, copy=False), graph.indices.astype(np.int32, copy=False), graph.data
    return partial(springs, edges, np.array(constants, np.float32), layout, (force, stiffness))


@kernel
def _springs(edges: Arrays, constants: np.ndarray, layout: np.ndarray, sums: Arrays, start: int, stop: int) -> None:
    (indptr, indices, weights), (force, stiffness) = edges, sums
    one, per_core, per_min_dist, push = np.float32(1), constants[0], constants[1], constants[2]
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
def _springs_2d(edges: Arrays, constants: np.ndarray, layout: np.ndarray, sums: Arrays, start: int, stop: int) -> None:
    (indptr, indices, weights), (force, stiffness) = edges, sums
    for i in range(np.uint32(start), np.uint32(stop)):
        for ahead in (_EDGES_AHEAD, _EDGES_AHEAD + LANES):
            prefetch(indices, indptr[i] + ahead)
            prefetch(weights, indptr[i] + ahead)
        scalars = layout[i, 0], layout[i, 1], constants[0], constants[1], constants[2]
        force[i, 0], force[i, 1], stiffness[i] = plane_springs(
            layout, indices, weights, indptr[i], indptr[i + 1], scalars
        )


def make_repulsion(
    shape: tuple[int, ...], strength: Strength, rng: np.random.Generator
) -> PairRepulsion | GridRepulsion:
    """Choose the quickest way to compute the repulsion for a layout of this shape."""
    if shape[0] <= MAX_POINTS_EXACT:
        return PairRepulsion(shape, strength)
    return GridRepulsion(strength) if shape[1] == 2 else PairRepulsion(shape, strength, rng)


class GridRepulsion:
    """Repulsion in two dimensions, as the FFT convolution of the points' density on a grid with the pair force."""

    def __init__(self, strength: Strength) -> None:
        self._spectrum = lru_cache(3)(partial(_repulsion_spectrum, strength))

    def prepare(self, layout: np.ndarray) -> list[Callable[[], object]]:
        """Return the task that computes the force at every grid node. It must run before `add`."""
        return [partial(self._solve, layout)]

    def _solve(self, layout: np.ndarray) -> None:
        left, right, bottom, top = _bounds(layout)
        extents = np.array([right - left, top - bottom])
        # Spacing and size are rounded up, so that a cached spectrum can be reused for many epochs.
        coarsening = np.ceil(4 * np.log2(max(extents.max() / _GRID_SPACING / (_MAX_GRID_NODES - 3), 1))) / 4
        spacing = _GRID_SPACING * 2**coarsening
        rows, columns = (fft.next_fast_len(16 * int((size / spacing + 3) // 16 + 1), real=True) for size in extents)
        self._grid = np.array([left, bottom, 1 / spacing], np.float32)
        density = np.zeros((rows, columns), np.float32)
        _deposit(layout, self._grid, density)
        # Padding to twice the size keeps the convolution from wrapping round. The padded rows need no transform.
        spectrum = fft.fft(fft.rfft(density, 2 * columns), 2 * rows, axis=0, overwrite_x=True)
        fields = fft.ifft(spectrum * self._spectrum(rows, columns, spacing), axis=1, overwrite_x=True)
        self._fields = fft.irfft(fields[:, :rows])

    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add `weight` times the force on a range of points, interpolated between the nodes, to `out`."""
        _interpolate(layout[start:stop], self._grid, self._fields, np.float32(weight), out[start:stop])


def _repulsion_spectrum(strength: Strength, rows: int, columns: int, spacing: float) -> np.ndarray:
    """Return the ``rfft2`` of both components of the pair force, on a grid of twice this size.

    Each is odd along its own axis and even along the other, so sine and cosine transforms of one quadrant will do.
    """
    x, y = (np.float32(spacing) * np.arange(size + 1, dtype=np.float32) for size in (rows, columns))
    squares = x[:, None] ** 2 + y**2
    near, far, reach = (np.float32(value) for value in strength)
    k, fading = 1 / (1 + np.log1p(squares)), 1 / (1 + squares / reach**2)
    factor = k * ((far + (near - far) * fading) * k / (1 + squares) + (near - far) * (fading / reach) ** 2)
    spectrum = np.zeros((2, 2 * rows, columns + 1), np.complex64)
    along_x, along_y = spectrum.imag
    along_x[1:rows] = -fft.dct(fft.dst((factor * x[:, None])[1:-1], 1, axis=0), 1, axis=1)
    along_y[: rows + 1, 1:-1] = -fft.dst(fft.dct((factor * y)[:, 1:-1], 1, axis=0), 1, axis=1)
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


@inline_kernel
def _locate(coordinate: np.float32, origin: np.float32, per_unit: np.float32) -> tuple[np.uint32, np.float32]:
    """Return the grid node below a coordinate, and the fraction of the way to the next node."""
    position = (coordinate - origin) * per_unit
    node = np.uint32(position)
    return node, position - np.float32(node)


@kernel
def _deposit(layout: np.ndarray, grid: np.ndarray, density: np.ndarray) -> None:
    one, step = np.float32(1), np.uint32(1)
    for point in range(len(layout)):
        row, u = _locate(layout[point, 0], grid[0], grid[2])
        column, v = _locate(layout[point, 1], grid[1], grid[2])
        density[row, column] += (one - u) * (one - v)
        density[row, column + step] += (one - u) * v
        density[row + step, column] += u * (one - v)
        density[row + step, column + step] += u * v


@kernel
def _interpolate(layout: np.ndarray, grid: np.ndarray, fields: np.ndarray, weight: np.float32, out: np.ndarray) -> None:
    one, step = np.float32(1), np.uint32(1)
    for point in range(len(layout)):
        row, u = _locate(layout[point, 0], grid[0], grid[2])
        column, v = _locate(layout[point, 1], grid[1], grid[2])
        for dim in range(2):
            below = (one - v) * fields[dim, row, column] + v * fields[dim, row, column + step]
            above = (one - v) * fields[dim, row + step, column] + v * fields[dim, row + step, column + step]
            out[point, dim] += weight * ((one - u) * below + u * above)
