"""Gradient descent with momentum on the energy, first for the landmarks and then for all cells."""

from __future__ import annotations

from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import sparse

from ..landmark import scale_to_radius, without_diagonal
from ..runtime import Context, kernel
from .density import TargetSpacing, control_density
from .forces import Forces
from .tuning import Energy, Tuning

_N_CELLS_MEASURED = 500


class Problem(NamedTuple):
    """An initial layout, and what to optimise it for."""

    layout: np.ndarray
    graph: sparse.csr_array
    #: Each point's position on the global map.
    global_map: np.ndarray
    n_epochs: int
    #: If this is given, the weights of `graph` are overwritten.
    spacing: TargetSpacing | None = None
    #: If the map is an earlier embedding, its radius as a multiple of a free layout's.
    earlier_radius: float | None = None


def lay_out_landmarks(problem: Problem, tuning: Tuning, context: Context) -> np.ndarray:
    """Optimise the layout of the landmarks, whose graph holds their affinities."""
    graph = without_diagonal(problem.graph)
    graph *= np.float32(len(problem.layout) / (graph.data.sum() or 1))
    return _descend(problem._replace(graph=graph), tuning.landmarks, tuning, context, context.rng("layout"))


def refine(problem: Problem, compactness: float | None, tuning: Tuning, context: Context) -> np.ndarray:
    """Optimise the layout of all cells."""
    assert compactness is not None
    energy = tuning.cells(compactness, len(problem.layout))
    if (radius := problem.earlier_radius) is not None:
        energy = replace(energy, tie=tuning.earlier_tie, size=tuning.earlier_size * radius * energy.size)
        tuning = replace(tuning, start_size=1.0, ramp=tuning.earlier_ramp)
    return _descend(problem, energy, tuning, context, context.rng("refinement"))


def _descend(problem: Problem, energy: Energy, tuning: Tuning, context: Context, rng: Generator) -> np.ndarray:
    layout, graph, global_map, n_epochs, spacing, earlier_radius = problem
    layout = scale_to_radius(layout, tuning.start_size * energy.size, rng)
    forces = Forces(layout, graph, scale_to_radius(global_map, 1, rng), energy, tuning.edge_push, rng)
    velocity = np.zeros_like(layout)
    all_degrees = (
        control_density(spacing, graph, layout, n_epochs, tuning, context) if spacing else repeat(graph.sum(axis=1))
    )

    def step(start: int, stop: int) -> None:
        forces.finish(start, stop, repulsion_weight)
        force = forces.force[start:stop]
        _divide_by_stiffness(force, forces.stiffness[start:stop], degrees[start:stop], tuning.damping, energy.tie)
        moving = (array.reshape(-1) for array in (layout[start:stop], velocity[start:stop], force))
        _advance(*moving, rate, tuning.momentum, tuning.max_step)

    for epoch in context.observer.epochs(n_epochs):
        repulsion_weight = min((epoch + 1) / (tuning.ramp * n_epochs + 1), 1)
        rate = min((n_epochs - epoch) / (tuning.cooling * n_epochs), 1.0)
        degrees = next(all_degrees)
        if earlier_radius is not None and repulsion_weight == 1:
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
