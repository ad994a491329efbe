"""Gradient descent on the energy, first for the landmarks and then for all cells."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..landmark import with_radius, without_diagonal
from ..runtime import Context, kernel
from .forces import Forces
from .spacing import Slack, Spacing
from .tuning import Energy, Tuning


def lay_out_landmarks(
    layout: np.ndarray,
    affinities: sparse.csr_array,
    places: np.ndarray,
    n_epochs: int,
    tuning: Tuning,
    context: Context,
) -> np.ndarray:
    """Lay the landmarks out, from a start and their `places` on the global map."""
    graph = without_diagonal(affinities)
    graph *= np.float32(len(layout) / (graph.sum() or 1))
    return _descend(layout, graph, places, tuning.landmarks, n_epochs, tuning, context, context.rng("layout"))


def refine(
    layout: np.ndarray,
    graph: sparse.csr_array,
    places: np.ndarray,
    compactness: float | None,
    n_epochs: int,
    tuning: Tuning,
    context: Context,
    spacing: Spacing | None = None,
) -> np.ndarray:
    """Run the last stage, over all cells. With a `spacing`, the weights of `graph` are overwritten."""
    assert compactness is not None
    energy = tuning.cells(compactness, len(layout))
    slack = None if spacing is None else Slack(spacing, graph, n_epochs, tuning, context.rng("spacing"))
    return _descend(layout, graph, places, energy, n_epochs, tuning, context, context.rng("refinement"), slack)


def _descend(
    layout: np.ndarray,
    graph: sparse.csr_array,
    places: np.ndarray,
    energy: Energy,
    n_epochs: int,
    tuning: Tuning,
    context: Context,
    rng: np.random.Generator,
    slack: Slack | None = None,
) -> np.ndarray:
    layout, places = with_radius(layout, tuning.start_size * energy.size, rng), with_radius(places, 1, rng)
    forces = Forces(layout, graph, places, energy, tuning.edge_push, rng)
    velocity, degrees = np.zeros_like(layout), graph.sum(axis=1)

    def step(start: int, stop: int) -> None:
        forces.finish(start, stop, repulsion_share)
        force = forces.force[start:stop]
        _divide_by_stiffness(force, forces.stiffness[start:stop], degrees[start:stop], tuning.damping, energy.tie)
        moving = (array.reshape(-1) for array in (layout[start:stop], velocity[start:stop], force))
        _advance(*moving, rate, tuning.momentum, tuning.longest_step)

    for epoch in context.observer.epochs(n_epochs):
        repulsion_share = min((epoch + 1) / (tuning.ramp * n_epochs + 1), 1)
        rate = min((n_epochs - epoch) / (tuning.cooling * n_epochs), 1.0)
        if slack and (changed := slack.update(layout, epoch, context.workers)) is not None:
            degrees = changed
        forces.prepare(context.workers)
        context.workers.map(step, len(layout), 4 * forces.chunk)
    return layout


@kernel
def _divide_by_stiffness(
    force: np.ndarray, stiffness: np.ndarray, degrees: np.ndarray, damping: float, tie: float
) -> None:
    """Lengthen the step of a point that is far from all its neighbours, and so feels them little."""
    of_stiffness, of_degree, least = np.float32(1 - damping), np.float32(damping), np.float32(tie)
    for point in range(len(force)):
        mobility = np.float32(1) / (of_stiffness * stiffness[point] + of_degree * degrees[point] + least)
        for dim in range(force.shape[1]):
            force[point, dim] *= mobility


@kernel
def _advance(
    layout: np.ndarray, velocity: np.ndarray, force: np.ndarray, rate: float, momentum: float, longest_step: float
) -> None:
    share, kept, longest = np.float32(rate), np.float32(momentum), np.float32(longest_step)
    for entry in range(len(layout)):
        move = kept * velocity[entry] + force[entry]
        move = longest if move > longest else -longest if move < -longest else move
        velocity[entry] = move
        layout[entry] += share * move
