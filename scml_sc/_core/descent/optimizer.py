"""Gradient descent with momentum on the energy, first for the landmarks and then for all cells."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..landmark import scale_to_radius, without_diagonal
from ..runtime import Context, kernel
from .density import DensityControl, TargetSpacing
from .forces import Forces
from .tuning import Energy, Tuning

_N_CELLS_MEASURED = 500


def lay_out_landmarks(
    layout: np.ndarray,
    affinities: sparse.csr_array,
    global_map: np.ndarray,
    n_epochs: int,
    tuning: Tuning,
    context: Context,
) -> np.ndarray:
    """Optimise the initial `layout` of the landmarks. `global_map` holds their positions on the global map."""
    graph = without_diagonal(affinities)
    graph *= np.float32(len(layout) / (graph.data.sum() or 1))
    return _descend(layout, graph, global_map, tuning.landmarks, n_epochs, tuning, context, context.rng("layout"))


def refine(
    layout: np.ndarray,
    graph: sparse.csr_array,
    global_map: np.ndarray,
    compactness: float | None,
    n_epochs: int,
    tuning: Tuning,
    context: Context,
    spacing: TargetSpacing | None = None,
    earlier_radius: float | None = None,
) -> np.ndarray:
    """Optimise the layout of all cells. If `spacing` is given, the weights of `graph` are overwritten.

    If the map is an earlier embedding, `earlier_radius` is its radius as a multiple of a free layout's.
    """
    assert compactness is not None
    energy = tuning.cells(compactness, len(layout))
    if earlier_radius is not None:
        energy = replace(energy, tie=tuning.earlier_tie, size=tuning.earlier_size * earlier_radius * energy.size)
        tuning = replace(tuning, start_size=1.0, ramp=tuning.earlier_ramp)
    density = None if spacing is None else DensityControl(spacing, graph, n_epochs, tuning, context.rng("spacing"))
    rng, is_earlier = context.rng("refinement"), earlier_radius is not None
    return _descend(layout, graph, global_map, energy, n_epochs, tuning, context, rng, density, shrinks_map=is_earlier)


def _descend(
    layout: np.ndarray,
    graph: sparse.csr_array,
    global_map: np.ndarray,
    energy: Energy,
    n_epochs: int,
    tuning: Tuning,
    context: Context,
    rng: np.random.Generator,
    density: DensityControl | None = None,
    *,
    shrinks_map: bool = False,
) -> np.ndarray:
    layout = scale_to_radius(layout, tuning.start_size * energy.size, rng)
    forces = Forces(layout, graph, scale_to_radius(global_map, 1, rng), energy, tuning.edge_push, rng)
    velocity, degrees = np.zeros_like(layout), graph.sum(axis=1)

    def step(start: int, stop: int) -> None:
        forces.finish(start, stop, repulsion_weight)
        force = forces.force[start:stop]
        _divide_by_stiffness(force, forces.stiffness[start:stop], degrees[start:stop], tuning.damping, energy.tie)
        moving = (array.reshape(-1) for array in (layout[start:stop], velocity[start:stop], force))
        _advance(*moving, rate, tuning.momentum, tuning.max_step)

    for epoch in context.observer.epochs(n_epochs):
        repulsion_weight = min((epoch + 1) / (tuning.ramp * n_epochs + 1), 1)
        rate = min((n_epochs - epoch) / (tuning.cooling * n_epochs), 1.0)
        if density and (new_degrees := density.update(layout, epoch, context.workers)) is not None:
            degrees = new_degrees
        if shrinks_map and repulsion_weight == 1:
            sample = layout[:: len(layout) // _N_CELLS_MEASURED + 1]
            forces.size = min(energy.size, tuning.max_stretch * float(np.sqrt(sample.var(axis=0).sum())))
        forces.prepare(context.workers)
        context.workers.map(step, len(layout), 4 * forces.chunk)
    return layout


@kernel
def _divide_by_stiffness(
    force: np.ndarray, stiffness: np.ndarray, degrees: np.ndarray, damping: float, tie: float
) -> None:
    """Precondition the forces, so that a point whose edges are all long, and therefore weak, takes longer steps."""
    per_stiffness, per_degree, floor = np.float32(1 - damping), np.float32(damping), np.float32(tie)
    for point in range(len(force)):
        mobility = np.float32(1) / (per_stiffness * stiffness[point] + per_degree * degrees[point] + floor)
        for dim in range(force.shape[1]):
            force[point, dim] *= mobility


@kernel
def _advance(
    layout: np.ndarray, velocity: np.ndarray, force: np.ndarray, rate: float, momentum: float, max_step: float
) -> None:
    rate32, momentum32, limit = np.float32(rate), np.float32(momentum), np.float32(max_step)
    for entry in range(len(layout)):
        move = momentum32 * velocity[entry] + force[entry]
        move = limit if move > limit else -limit if move < -limit else move
        velocity[entry] = move
        layout[entry] += rate32 * move
