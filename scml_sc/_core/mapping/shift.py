"""Evidence that a batch is shifted against the reference, and does not merely hold other amounts of its cell types.

Cells like the reference's scatter around their nearest known points in all directions, whichever populations they come
from. Shifted cells all lie off to the same side, and so pile up on the few known points that face them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .clusters import Clusters
from .known import TINY, KnownPoints

#: A batch of fewer cells is neither judged nor corrected.
FEWEST_CELLS = 20
CELLS_JUDGED = 500
# Cells that were picked by type lean to one side too, since a type is in part a choice of noise. These are upper limits
# of what was seen in one batch: for a sample of all the reference's populations, and for a single one.
_CHANCE_OF_ALL, _CHANCE_OF_ONE = 0.02, 0.13
_PRESENT, _PLAIN = 0.015, 0.03
_CREEPING_STEPS = 8
_SAME_CELL = 0.1  # of the distance to the second nearest; a cell of the reference is not shifted


@dataclass(frozen=True)
class Evidence:
    """How far a batch's cells agree in their direction from the reference, as cosines beyond what chance gives."""

    mean: float = 0
    median: float = 0

    @property
    def is_present(self) -> bool:
        """Whether there is anything to correct."""
        return self.mean > _PRESENT

    @property
    def is_plain(self) -> bool:
        """Whether most cells are clearly shifted, which a new population among familiar ones does not cause."""
        return self.median > _PLAIN


def weigh_evidence(known: KnownPoints, clusters: Clusters, points: np.ndarray) -> Evidence:
    """Compare each cell's direction with those of the other cells in its cluster. `points` are in random order."""
    points = points[:CELLS_JUDGED]
    neighbors = known.search(points)
    directions = known.residuals(points, neighbors).astype(np.float64)
    directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), TINY)
    directions[neighbors.distances[:, 0] <= _SAME_CELL * neighbors.distances[:, 1]] = 0
    homes = clusters.nearest(known.space.points[neighbors.indices[:, 0]])
    members, n_others = np.eye(len(clusters))[homes], np.bincount(homes)[homes] - 1
    if not n_others.any():
        return Evidence()
    others = members @ (members.T @ directions) - directions
    cosines = (directions * others).sum(axis=1)[n_others > 0] / n_others[n_others > 0]

    chance = np.interp(clusters.coverage(homes), [0.3, 0.7], [_CHANCE_OF_ONE, _CHANCE_OF_ALL])
    # Cells with the same neighbours share those neighbours' noise, and few cells in few dimensions agree by accident.
    chance += 1 / len(np.unique(neighbors.indices)) + 3 * cosines.std() / np.sqrt(len(cosines))
    return Evidence(float(cosines.mean() - chance), float(np.median(cosines) - chance))


def nearest_fit(known: KnownPoints, points: np.ndarray) -> np.ndarray:
    """Move points as one, step by step toward their neighbours, which finds the nearest place where they fit."""
    for _ in range(_CREEPING_STEPS):
        points = points - known.residuals(points, known.search(points)).mean(axis=0)
    return points
