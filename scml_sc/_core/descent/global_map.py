"""The global map: the order of distances among a few hundred cells, which starts the layout and then steers it.

Only the ranks of the distances are used, so outliers cannot stretch the map. Its pull is smoothed over the picture, so
that it moves populations whole and tears none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist, squareform

from ..landmark import Force, classical_scaling
from ..runtime import Workers, chunked, kernel
from ..search import Space

_N_ANCHORS = 512
_ANCHORS_SCALED = 128  # classical scaling of these few is start enough for the stress iterations
_STRESS_ITERATIONS = 25
_NEAREST_ANCHORS = 4
_SMOOTHING_STEPS = 3
_ANCHORS_PULLED = 128  # in one update; they take turns
_EPOCHS_PER_UPDATE = 5
_BLUR = 1.2  # the scale of the bell that smooths the pull, in radii of the picture; a narrower one tears
_EMPTY_WEIGHT = 0.05  # lets the pull fade out where there is no anchor
_FRAME = 2.25  # in radii of the picture: islands beyond it are drawn in, or they would shrink the rest
_DISTANCES_SORTED = 2_048
_POINTS_PER_CHUNK = 16_384


@dataclass(frozen=True)
class GlobalMap:
    """Random cells, and the rank of each distance between them on a scale from 0 to 1."""

    anchors: np.ndarray
    ranks: np.ndarray

    @classmethod
    def sample(cls, space: Space, rng: np.random.Generator, workers: Workers) -> Self:
        """Draw the anchors and rank their distances."""
        anchors = rng.choice(len(space), min(len(space), _N_ANCHORS), replace=False)
        first, second = np.triu_indices(len(anchors), 1)
        distances = space.distances(anchors[first], anchors[second], workers)
        _, levels, counts = np.unique(distances, return_inverse=True, return_counts=True)
        ranks = (np.cumsum(counts) - counts / 2) / len(distances)
        return cls(anchors, squareform(ranks[levels].astype(np.float32)))

    def start(
        self,
        cells: Space,
        graph: sparse.csr_array,
        landmarks: Space,
        n_components: int,
        rng: np.random.Generator,
        workers: Workers,
    ) -> np.ndarray:
        """Lay the anchors out by metric scaling, put each landmark among its nearest, and smooth over `graph`."""
        k = min(_NEAREST_ANCHORS, max(len(self.anchors) // 8, 1))
        nearest = cells.take(self.anchors).search(k, 1.0, rng, workers)(landmarks.points).indices
        layout = self._scale(n_components, rng)[nearest].mean(axis=1)
        for _ in range(_SMOOTHING_STEPS):
            layout = (graph @ layout + layout / 2) / (graph.sum(axis=1)[:, None] + 1 / 2)
        return layout

    def _scale(self, n_components: int, rng: np.random.Generator) -> np.ndarray:
        few = classical_scaling(self.ranks[:_ANCHORS_SCALED, :_ANCHORS_SCALED], n_components)
        layout = few[self.ranks[:, :_ANCHORS_SCALED].argmin(axis=1)]
        layout += rng.normal(scale=1e-3, size=layout.shape)
        everyone, pull = np.arange(len(layout)), np.empty_like(layout)
        for _ in range(_STRESS_ITERATIONS):  # a full step along the pull is SMACOF's update
            _stress_pull(np.ascontiguousarray(layout.T), everyone, self.ranks, pull)
            layout += pull
        return layout


class GlobalPull(Force):
    """Draws the picture toward the map's distances, with `stand_ins` as the points that stand for its anchors."""

    def __init__(self, global_map: GlobalMap, stand_ins: np.ndarray, shape: tuple[int, ...]) -> None:
        self._ranks, self._stand_ins = global_map.ranks, stand_ins
        #: The map's size against the picture's.
        self.size = 1.0
        self._pull = np.zeros(shape, np.float32)
        self._epoch = -1

    def prepare(self, layout: np.ndarray) -> list[Callable[[], object]]:
        """Return the tasks that renew the pull. It changes slowly, so in most epochs there are none.

        It is found in one epoch and smoothed in the next, so that both can run beside the other forces.
        """
        self._epoch += 1
        update, phase = divmod(self._epoch, _EPOCHS_PER_UPDATE)
        if phase == 0:
            return [partial(self._pull_anchors, layout, update)]
        if phase == 1:
            return chunked(partial(_smooth, layout, *self._sources, self._pull), len(layout), _POINTS_PER_CHUNK)
        return []

    def _pull_anchors(self, layout: np.ndarray, update: int) -> None:
        anchors = layout[self._stand_ins]
        n_pulled = min(_ANCHORS_PULLED, len(anchors))
        pulled = (update * n_pulled + np.arange(n_pulled)) % len(anchors)
        # A pair's target is the distance that has its rank in the picture. That reorders populations, but neither
        # closes the gaps between them nor swells them.
        distances = cdist(anchors[pulled], anchors).ravel()
        by_rank = np.sort(distances[:: len(distances) // _DISTANCES_SORTED | 1]).astype(np.float32)
        targets = by_rank[(self._ranks[pulled] * np.float32(len(by_rank) - 1) + np.float32(0.5)).astype(np.intp)]
        targets *= np.float32(self.size * (distances @ distances) / (distances @ targets.ravel() or 1))
        pulls = np.empty((n_pulled, layout.shape[1]), np.float32)
        _stress_pull(np.ascontiguousarray(anchors.T), pulled, targets, pulls)
        center, radius = anchors.mean(axis=0), np.float32(np.sqrt(anchors.var(axis=0).sum()) + 1e-6)
        self._sources = np.ascontiguousarray(anchors[pulled].T), np.ascontiguousarray(pulls.T), center, radius

    def add(self, layout: np.ndarray, start: int, stop: int, weight: float, out: np.ndarray) -> None:
        """Add the smoothed pull."""
        out[start:stop] += np.float32(weight) * self._pull[start:stop]


@kernel
def _stress_pull(columns: np.ndarray, pulled: np.ndarray, targets: np.ndarray, out: np.ndarray) -> None:
    """Write the mean move that would put each pulled point at its target distance from every other."""
    n_dims, n_points = columns.shape
    weights = np.zeros(n_points, np.float32)
    for place in range(len(pulled)):
        for j in range(n_points):
            weights[j] = 1e-12
        for dim in range(n_dims):
            own = columns[dim, pulled[place]]
            for j in range(n_points):
                weights[j] += (own - columns[dim, j]) * (own - columns[dim, j])
        for j in range(n_points):
            weights[j] = targets[place, j] / np.sqrt(weights[j]) - np.float32(1)
        for dim in range(n_dims):
            own, total = columns[dim, pulled[place]], np.float32(0)
            for j in range(n_points):
                total += weights[j] * (own - columns[dim, j])
            out[place, dim] = total / n_points


@kernel
def _smooth(
    layout: np.ndarray,
    sources: np.ndarray,
    pulls: np.ndarray,
    center: np.ndarray,
    radius: np.float32,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    """Give each point the mean pull of the sources around it, under a bell that is cheaper than a Gaussian.

    A point outside the frame is also pulled back to it.
    """
    sharpness = np.float32((_BLUR * radius) ** -2)
    n_dims, n_sources = sources.shape
    weights = np.zeros(n_sources, np.float32)
    for point in range(start, stop):
        remoteness = np.float32(1e-12)
        for dim in range(n_dims):
            own = layout[point, dim]
            remoteness += (own - center[dim]) * (own - center[dim])
            for j in range(n_sources):
                weights[j] += (own - sources[dim, j]) * (own - sources[dim, j])
        inside = np.float32(_FRAME) * radius / np.sqrt(remoteness)
        weight_sum = np.float32(_EMPTY_WEIGHT)
        for j in range(n_sources):
            bell = np.float32(1) / (np.float32(1) + sharpness * weights[j])
            weights[j] = (bell * bell) * (bell * bell)
            weight_sum += weights[j]
        for dim in range(n_dims):
            total = np.float32(0)
            for j in range(n_sources):
                total += weights[j] * pulls[dim, j]
            out[point, dim] = total / weight_sum
            if inside < 1:
                out[point, dim] -= (1 - inside) * (layout[point, dim] - center[dim])
        for j in range(n_sources):
            weights[j] = 0
