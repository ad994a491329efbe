"""The forces of the energy in docs/method.md: edges attract, all points repel, and each is tied to a global map."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..landmark import Strength
from ..runtime import Workers, chunked
from .edges import edge_forces
from .repulsion import make_repulsion
from .tuning import Energy

_COORDINATES_PER_CHUNK = 32_768  # handing a smaller chunk to another thread takes as long as doing it
_MOST_CHUNKS = 64


class Forces:
    """Minus the energy's gradient at `layout`, which the caller may move in place.

    The float32 weights of `graph` sum to 1 for the average point. `places` is the global map, with a radius of 1.
    """

    def __init__(
        self,
        layout: np.ndarray,
        graph: sparse.csr_array,
        places: np.ndarray,
        energy: Energy,
        edge_push: float,
        rng: np.random.Generator,
    ) -> None:
        self.force, self.stiffness = np.empty_like(layout), np.empty(len(layout), np.float32)
        #: The number of points that is worth a task.
        self.chunk = max(_COORDINATES_PER_CHUNK // layout.shape[1], len(layout) // _MOST_CHUNKS)
        self._layout, self._places, self._energy = layout, places, energy
        push = edge_push * len(layout) / max(graph.nnz, 1)
        self._edges = edge_forces(graph, energy, push, layout, self.force, self.stiffness)
        self._repulsion = make_repulsion(layout.shape, Strength(energy.near, energy.far, energy.reach), rng)

    def prepare(self, workers: Workers) -> None:
        """Do all that needs the other points' positions. After it, a range that is finished may be moved."""
        workers.run(self._repulsion.prepare(self._layout) + chunked(self._edges, len(self._layout), self.chunk))

    def finish(self, start: int, stop: int, repulsion_share: float = 1.0) -> None:
        """Complete a range of `force`."""
        layout, energy = self._layout, self._energy
        self._repulsion.add(layout, start, stop, repulsion_share / len(layout), self.force)
        tie = np.float32(energy.size) * self._places[start:stop]
        tie -= layout[start:stop]
        tie *= np.float32(energy.tie)
        self.force[start:stop] += tie
