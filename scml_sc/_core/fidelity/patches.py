"""A picture as patches, each the cells of one part within one small square, and which of them touch."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import cKDTree

from ..search import connected_groups
from .kinship import STRANGERS, Kinship, by_falling_size
from .necks import Pairs, find_squares

_SQUARES_ACROSS = 128
#: Cells touch within this share of the frame. The eye sees any wider gap.
TOUCHING = 0.015


def sparse_neighbors(around: np.ndarray, reaches: np.ndarray) -> Pairs:
    """Return the mutual neighbours in the picture, where cells are so sparse that those might not touch."""
    cells = np.flatnonzero(reaches > TOUCHING / 2)
    place, column = np.nonzero((around[around[cells]] == cells[:, None, None]).any(axis=2))
    return Pairs(cells[place], around[cells[place], column])


@dataclass(frozen=True)
class Patches:
    """The patches of the cells that make up the picture's shapes."""

    #: Each cell's patch, or -1 if it was left out.
    of_cells: np.ndarray
    #: For each patch, its centre in the frame, its number of cells, and its part.
    centers: np.ndarray
    sizes: np.ndarray
    parts: np.ndarray
    #: Its island, by falling size. Only kin join, so an island that lies over another keeps its own number.
    islands: np.ndarray
    #: The patches that touch although they are strangers.
    clashes: Pairs

    @classmethod
    def find(cls, plane: np.ndarray, kept: np.ndarray, adjacent: Pairs, kinship: Kinship, crowding: float) -> Self:
        """Gather the `kept` cells. Those that are `adjacent` touch at any distance."""
        square_of = find_squares(plane, _SQUARES_ACROSS)[1]
        # Among very many cells, a dust that no one would see fills every gap.
        cells = np.flatnonzero(kept & (np.bincount(square_of)[square_of] >= int(np.sqrt(crowding))))
        n_parts, of_cells = kinship.parts.max() + 1, np.full(len(plane), -1, np.int32)
        keys, of_cells[cells], sizes = np.unique(
            square_of[cells] * n_parts + kinship.parts[cells], return_inverse=True, return_counts=True
        )
        centers = np.column_stack([np.bincount(of_cells[cells], axis) / sizes for axis in plane[cells].T])
        parts = (keys % n_parts).astype(np.int32)

        ends = np.array([of_cells[end] for end in adjacent])
        near = cKDTree(centers, balanced_tree=False).query_pairs(TOUCHING, output_type="ndarray")
        first, second = np.hstack([near.T.astype(np.int32), ends[:, (ends[0] != ends[1]) & (ends.min(axis=0) >= 0)]])
        clash = kinship.between(parts[first], parts[second]) < STRANGERS
        islands = by_falling_size(connected_groups(len(keys), first[~clash], second[~clash]), sizes)
        return cls(of_cells, centers, sizes, parts, islands, Pairs(first[clash], second[clash]))

    def cells_in(self, patches: np.ndarray) -> np.ndarray:
        """Return the cells of some patches."""
        chosen = np.zeros(len(self.sizes) + 1, bool)
        chosen[patches] = True
        return np.flatnonzero(chosen[self.of_cells])
