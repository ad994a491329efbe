"""The refined flavor's descent. It lays out first the landmarks and then all cells, under three forces.

Neighbours attract, with a Student-t core and a tail that does not fade, so that no cell is left behind on an island.
All points repel under the logarithmic kernel, strongly up close, which sorts neighbourhoods, and weakly from afar,
which keeps continua whole. The global map steers.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .global_map import GlobalMap, GlobalPull
from .repulsion import Strength, make_repulsion
from .threads import Workers, chunked, kernel

_MOMENTUM = 0.88
# A step is divided by the stiffness of the point's edges, plus this share of its degree to bound it.
_DAMPING = 0.2
_LONGEST_STEP = 1.0
_COOLING_SHARE = 0.15
_POINTS_PER_CHUNK = 4_096
_MOST_CHUNKS = 64


@dataclass(frozen=True)
class Forces:
    """The balance of a descent. Lengths are in widths of the logarithmic kernel."""

    #: The push of all other points together, as a factor on the logarithmic kernel.
    repulsion: Strength
    #: The length beyond which an edge's pull falls off.
    core: float
    #: The pull that is left on a long edge, against its peak.
    tail: float
    #: The share of the way to the global map that is added to each step.
    steering: float
    #: The global map's size against the picture's. Above 1 it draws populations apart.
    spread: float
    #: The share of the epochs over which repulsion rises from nothing, so that populations gather before they swell.
    ramp: float


LANDMARK_FORCES = Forces(Strength(2.5, 2.5), core=1.0, tail=0.0, steering=0.03, spread=1.0, ramp=0.0)
CELL_FORCES = Forces(Strength(144.0, 9.0, 0.8), core=1.0, tail=0.15, steering=0.025, spread=1.03, ramp=0.5)


def cell_forces(compactness: float) -> Forces:
    """Return the forces of the last stage."""
    return CELL_FORCES


def descend(
    layout: np.ndarray,
    graph: sparse.csr_array,
    forces: Forces,
    *,
    global_map: GlobalMap,
    stand_ins: np.ndarray,
    epochs: Iterable[int],
    n_epochs: int,
    rng: np.random.Generator,
    workers: Workers,
) -> np.ndarray:
    """Move the points of a graph whose float32 weights sum to 1 for the average point."""
    layout, n_points = layout.copy(), len(layout)
    velocity, force = np.zeros_like(layout), np.empty_like(layout)
    stiffness, least = np.empty(n_points, np.float32), np.float32(_DAMPING) * graph.sum(axis=1) + np.float32(1e-6)
    repulsion = make_repulsion(layout.shape, forces.repulsion, rng)
    pull = GlobalPull(global_map, stand_ins, layout.shape, forces.spread)
    attract = _attract_in_plane if layout.shape[1] == 2 else _attract
    shape = np.array([forces.core**-2, forces.tail * n_points / max(graph.nnz, 1)], np.float32)
    chunk = max(_POINTS_PER_CHUNK, n_points // _MOST_CHUNKS)

    def pull_edges(start: int, stop: int) -> None:
        attract(layout, graph.indptr, graph.indices, graph.data, shape, start, stop, force, stiffness)

    def step(start: int, stop: int) -> None:
        repulsion.add(layout, start, stop, warmth / n_points, force)
        _precondition(force[start:stop], stiffness[start:stop], least[start:stop])
        pull.add(layout, start, stop, forces.steering, force)
        _advance(*(array[start:stop].reshape(-1) for array in (layout, velocity, force)), rate, np.float32(_MOMENTUM))

    for epoch in epochs:
        warmth = min((epoch + 1) / (forces.ramp * n_epochs + 1), 1)
        rate = np.float32(min((n_epochs - epoch) / (_COOLING_SHARE * n_epochs), 1))
        workers.run(repulsion.prepare(layout) + pull.prepare(layout) + chunked(pull_edges, n_points, chunk))
        workers.map(step, n_points, 4 * chunk)
    return layout


@kernel
def _attract(
    layout: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    shape: np.ndarray,
    start: int,
    stop: int,
    force: np.ndarray,
    stiffness: np.ndarray,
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
def _attract_in_plane(
    layout: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    shape: np.ndarray,
    start: int,
    stop: int,
    force: np.ndarray,
    stiffness: np.ndarray,
) -> None:
    one, sharpness, tail = np.float32(1), shape[0], shape[1]
    for i in range(np.uint32(start), np.uint32(stop)):
        x, y = layout[i, 0], layout[i, 1]
        along_x, along_y, total = np.float32(0), np.float32(0), np.float32(0)
        for edge in range(np.uint32(indptr[i]), np.uint32(indptr[i + 1])):
            j = np.uint32(indices[edge])
            dx, dy = layout[j, 0] - x, layout[j, 1] - y
            root = one / np.sqrt(one + (dx * dx + dy * dy) * sharpness)
            spring = root * ((weights[edge] - tail) * root + tail)
            along_x, along_y, total = along_x + spring * dx, along_y + spring * dy, total + spring
        force[i, 0], force[i, 1], stiffness[i] = along_x, along_y, total


@kernel
def _precondition(force: np.ndarray, stiffness: np.ndarray, least: np.ndarray) -> None:
    for point in range(len(force)):
        mobility = np.float32(1) / (np.float32(1 - _DAMPING) * stiffness[point] + least[point])
        for dim in range(force.shape[1]):
            force[point, dim] *= mobility


@kernel
def _advance(
    layout: np.ndarray, velocity: np.ndarray, force: np.ndarray, rate: np.float32, momentum: np.float32
) -> None:
    longest = np.float32(_LONGEST_STEP)
    for entry in range(len(layout)):
        move = momentum * velocity[entry] + force[entry]
        move = longest if move > longest else -longest if move < -longest else move
        velocity[entry] = move
        layout[entry] += rate * move
