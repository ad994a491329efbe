"""Which cells are kin in the data, and which are strangers.

Most cells of one homogeneous population are not among each other's nearest, and no plane can show which are. So the
cells are gathered into parts, and two parts are kin as far as short random walks from them end in the same places.
Within a population of many dimensions walks mix at once. Along a lineage they spread slowly, and the stray pairs
between two populations hardly let them through.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..search import as_graph, grow_groups

#: Parts are strangers below this kinship.
STRANGERS = 0.1
# A pair counts for more if it is mutual, and for each neighbour that the two share, up to a few.
_MUTUAL_WEIGHT, _MOST_SHARED = 4, 4
_SMALLEST_PART, _MOST_PARTS = 20, 300  # a part grows until it has that many cells, and that share of all
# It stops earlier if no link counts this many times the root of its cells, nor once for each: it is a rare population.
_LINK_PER_ROOT = 15.0
# Walkers leave a part at the usual rate if its border is open, and otherwise more slowly. It is open if the pairs
# across are this share of the part's, as in a cloud, or count this much per root of its cells, as in a sheet.
_USUAL_RATE, _OUTLET_SHARE, _OUTLET_PER_ROOT = 0.8, 0.25, 1_000.0
_STEPS = 3  # enough to cross a population of three dimensions, and not a sheet, which a picture could get right
_MOST_WALKED = 1_024  # any further parts are small and all but isolated


@dataclass(frozen=True)
class Kinship:
    """The cells' parts, numbered by falling size, and how close each two are."""

    parts: np.ndarray
    sizes: np.ndarray
    #: From 0, for strangers, to 1. The last row and column stand for all parts that were not walked from.
    table: np.ndarray

    @classmethod
    def from_lists(cls, lists: np.ndarray, shared: np.ndarray, mutual: np.ndarray) -> Self:
        """Find it from each cell's neighbours. `shared` and `mutual` are those of `list_overlaps`."""
        strengths = np.where(mutual, np.uint8(_MUTUAL_WEIGHT), np.uint8(1)) * (1 + np.minimum(shared, _MOST_SHARED))
        parts = _grow_parts(as_graph(lists, strengths, len(lists)))
        sizes = np.bincount(parts)
        table = _overlap_of_walks(_add_up(parts, lists, strengths), sizes[:_MOST_WALKED])
        return cls(parts, sizes, np.pad(table, (0, 1)))

    def between(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the kinship of parts, pair by pair."""
        last = len(self.table) - 1
        return np.maximum(self.table[np.minimum(first, last), np.minimum(second, last)], first == second)

    def cells_about(self, cells: np.ndarray) -> float:
        """Return the size of the parts that hold these cells, in full for an even spread and less for a mere trace."""
        counts = np.bincount(self.parts[cells], minlength=len(self.sizes))
        return float(np.sqrt(counts * self.sizes).sum() ** 2 / len(cells))


def by_falling_size(groups: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """Renumber groups, the largest first. `sizes` are those of the members."""
    return np.argsort(np.argsort(-np.bincount(groups, sizes), kind="stable")).astype(np.int32)[groups]


def _grow_parts(pairs: sparse.csr_array) -> np.ndarray:
    enough = max(_SMALLEST_PART, pairs.shape[0] / _MOST_PARTS)

    def needed(cells: np.ndarray) -> np.ndarray:
        return np.where(cells < enough, np.minimum(_LINK_PER_ROOT * np.sqrt(cells), cells), np.inf)

    return by_falling_size(grow_groups(pairs, np.ones(pairs.shape[0]), needed))


def _add_up(parts: np.ndarray, lists: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weight of the pairs between each two walked parts, in both directions."""
    width = min(parts.max() + 1, _MOST_WALKED) + 1
    rows, totals = np.minimum(parts, width - 1), np.zeros(width**2)
    for others, column in zip(lists.T, weights.T, strict=True):
        totals += np.bincount(rows * width + rows[others], column, width**2)
    links = totals.reshape(width, width)[:-1, :-1].astype(np.float32)
    return links + links.T


def _overlap_of_walks(links: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the cosine between the places that walks from each two parts reach."""
    totals = links.sum(axis=1)
    np.fill_diagonal(links, 0)
    outlets = links.sum(axis=1)
    open_border = np.minimum(_OUTLET_SHARE * totals, _OUTLET_PER_ROOT * np.sqrt(sizes, dtype=np.float32))
    masses = np.maximum(outlets / _USUAL_RATE, open_border)
    step = (links + np.diag(masses - outlets)) / np.sqrt(np.outer(masses, masses))
    reached = np.linalg.matrix_power(step, _STEPS)
    reached /= np.linalg.norm(reached, axis=1, keepdims=True)
    return np.minimum(reached @ reached.T, 1)
