"""The refined flavor's descent. It lays out first the landmarks and then all cells, under three forces.

Neighbours attract (`attraction`), all points repel under the logarithmic kernel (`repulsion`), and the global map
steers (`global_map`). Their balance is in `forces`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..landmark import with_radius, without_diagonal
from ..runtime import Run, chunked, kernel
from ..search import Neighbors
from .attraction import Attraction
from .forces import LANDMARK_FORCES, Forces, cell_forces
from .global_map import GlobalMap, GlobalPull
from .repulsion import make_repulsion
from .skeleton import Skeleton
from .spacing import Slack, Spacing
from .stitches import Stitches, make_stitches

#: The size of a start, in kernel widths: wide enough that the first epochs keep its arrangement.
START_RADIUS = 4.0
_MOMENTUM = 0.88  # more tears continua, less leaves populations unsorted
# A step is divided by the stiffness of the point's edges, so a point that is far from all its neighbours hurries home.
# This share of its degree is mixed in, to bound the step.
_DAMPING = 0.2
_LONGEST_STEP = 1.0  # along each axis; the forces change over about this length
_COOLING_SHARE = 0.1  # of the epochs, over which the steps shrink to nothing and the points settle
# The tail holds continua together while the populations find their places. Then it is loosened, over this span of the
# epochs, which lets neighbourhoods sort themselves and cells that hang between populations choose one.
_LOOSENING_SPAN, _LAST_TAIL_SHARE = (0.55, 0.8), 0.1
# Populations are drawn apart in this last share of the epochs. A late stretch thins a neck; a long one snaps it.
_SPREADING_SHARE = 0.35
_FEWEST_EPOCHS_SPREAD = 100  # a shorter descent spreads less, not faster
_COORDINATES_PER_CHUNK = 32_768  # handing a smaller chunk to another thread takes as long as doing it
_MOST_CHUNKS = 64


def lay_out_landmarks(
    layout: np.ndarray, affinities: sparse.csr_array, global_map: GlobalMap, nearest: Neighbors, n_epochs: int, run: Run
) -> np.ndarray:
    """Lay the landmarks out. Each of the map's anchors is stood in for by its `nearest` landmark."""
    graph = without_diagonal(affinities)
    graph *= np.float32(len(layout) / (graph.sum() or 1))
    pull = GlobalPull(global_map, nearest.indices[global_map.anchors, 0], layout.shape)
    return descend(layout, graph, LANDMARK_FORCES, pull, n_epochs, run, run.rng("layout"))


def refine(
    layout: np.ndarray,
    graph: sparse.csr_array,
    global_map: GlobalMap,
    compactness: float | None,
    n_epochs: int,
    run: Run,
    *,
    skeleton: Skeleton | None = None,
    spacing: Spacing | None = None,
    radius: float | None = None,
) -> np.ndarray:
    """Run the last stage, over all cells. The layout starts at its own size unless a `radius` is given.

    With a `spacing`, the weights of `graph` are overwritten.
    """
    assert compactness is not None
    rng = run.rng("refinement")
    layout = with_radius(layout, radius or float(np.sqrt(layout.var(axis=0, dtype=np.float64).sum())), rng)
    pull = GlobalPull(global_map, global_map.anchors, layout.shape)
    forces = cell_forces(compactness, len(layout), graph.nnz)
    stitches = [] if skeleton is None else make_stitches(skeleton, forces.gap, spacing, layout.shape[1])
    slack = None if spacing is None else Slack(spacing, graph, n_epochs, run.rng("spacing"))
    return descend(layout, graph, forces, pull, n_epochs, run, rng, stitches, slack)


def descend(
    layout: np.ndarray,
    graph: sparse.csr_array,
    forces: Forces,
    pull: GlobalPull,
    n_epochs: int,
    run: Run,
    rng: np.random.Generator,
    stitches: Sequence[Stitches] = (),
    slack: Slack | None = None,
) -> np.ndarray:
    """Move the points of a graph whose float32 weights sum to 1 for the average point."""
    layout, n_points = layout.copy(), len(layout)
    velocity, force = np.zeros_like(layout), np.empty_like(layout)
    stiffness, least = np.empty(n_points, np.float32), _least_stiffness(graph.sum(axis=1))
    attraction = Attraction(graph, layout.shape[1], forces.core)
    repulsion = make_repulsion(layout.shape, forces.repulsion, rng)
    spread = forces.spread / (_SPREADING_SHARE * max(n_epochs, _FEWEST_EPOCHS_SPREAD))
    chunk = max(_COORDINATES_PER_CHUNK // layout.shape[1], n_points // _MOST_CHUNKS)

    def step(start: int, stop: int) -> None:
        repulsion.add(layout, start, stop, warmth / n_points, force)
        _precondition(force[start:stop], stiffness[start:stop], least[start:stop])
        pull.add(layout, start, stop, forces.steering, force)
        _advance(*(array[start:stop].reshape(-1) for array in (layout, velocity, force)), rate, np.float32(_MOMENTUM))

    for epoch in run.observer.epochs(n_epochs):
        warmth = min((epoch + 1) / (forces.ramp * n_epochs + 1), 1)
        rate = np.float32(min((n_epochs - epoch) / (_COOLING_SHARE * n_epochs), 1))
        pull.size = 1 + spread if epoch >= (1 - _SPREADING_SHARE) * n_epochs else 1
        tail = np.interp(epoch / n_epochs, _LOOSENING_SPAN, (1, _LAST_TAIL_SHARE)) * forces.tail
        if slack and (degrees := slack.update(layout, epoch, run.workers)) is not None:
            least = _least_stiffness(degrees)
        attract = attraction.bind(layout, tail, force, stiffness)
        tasks = repulsion.prepare(layout) + pull.prepare(layout)
        tasks += [task for springs in stitches for task in springs.prepare(layout, epoch)]
        run.workers.run(tasks + chunked(attract, n_points, chunk))
        for springs in stitches:
            springs.add(layout, force, stiffness)
        run.workers.map(step, n_points, 4 * chunk)
    return layout


def _least_stiffness(degrees: np.ndarray) -> np.ndarray:
    return np.float32(_DAMPING) * degrees + np.float32(1e-6)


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
