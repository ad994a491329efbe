"""The skeleton: the pairs of neighbours that hold each lineage together, found once and from the data alone.

Groups of cells, at first single ones, join the group that they are most strongly linked to, if that link is strong for
their size. They grow first into small parts and then into lineages. Pairs between two lineages are stray contacts, such
as doublets make, and do not belong to the skeleton. Nor do shortcuts between parts that a stronger way connects
already: a picture cannot keep them all, and would fill with threads if it tried.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..search import Neighbors, as_graph, grow_groups

# A neighbour counts if its own list reaches the cell, or would if it reached this much farther. The few cells on a neck
# list those of the populations at its ends, but are seldom listed in return.
_NEARLY_MUTUAL = 1.1
_MUTUAL_WEIGHT = 4  # against a pair that is only nearly so
# It counts by the other neighbours that the two share, up to this many: in a real neck about four, and where two
# populations merely touch, one or two.
_MOST_SHARED = 4
# A group joins another if their pairs count this many times the root of its cells, and at least the least.
_STRENGTH_PER_ROOT, _LEAST_STRENGTH = 7.5, 110.0
_MOST_PER_CELL = 2.0  # but it never needs more than this for each of its cells, or no single cell could make a start
_SMALLEST_PART, _MOST_PARTS = 50, 200  # a part grows until it has that many cells, and that share of all
_DETOUR = 1.25  # a link between parts is a shortcut if links this many times as strong lead round it
_CLOSING_STRENGTH = 13.0  # per root; a shortcut this strong is kept all the same, since it closes a loop or a sheet


class Skeleton(NamedTuple):
    """Pairs of cells, and the strength of each."""

    first: np.ndarray
    second: np.ndarray
    strengths: np.ndarray


def find_skeleton(neighbors: Neighbors, shared: np.ndarray, mutual: np.ndarray) -> Skeleton:
    """Choose among the cells' neighbours. `shared` and `mutual` are those of their `CellGraph`."""
    indices, distances = (table[:, 1 : shared.shape[1] + 1] for table in neighbors)
    n_cells, reaches = len(shared), np.float32(_NEARLY_MUTUAL) * distances[:, -1]
    weights = np.where(mutual, np.uint8(_MUTUAL_WEIGHT), distances <= reaches[indices])
    table = weights * np.minimum(shared, _MOST_SHARED)
    parts = _grow(_as_pairs(indices, table), np.ones(n_cells), max(_SMALLEST_PART, n_cells / _MOST_PARTS))

    cells = np.arange(n_cells, dtype=np.int32)
    pairs = _as_pairs(indices, table * (~mutual | (cells[:, None] < indices)))  # each of them once
    first, second, strengths = np.repeat(cells, np.diff(pairs.indptr)), pairs.indices, pairs.data
    kept = strengths > _MOST_SHARED  # where pairs are many, the mutual ones will do
    ends = parts[first], parts[second]
    across = np.flatnonzero(ends[0] != ends[1])
    if len(across):
        ends, sizes = (ends[0][across], ends[1][across]), np.bincount(parts).astype(np.float64)
        links = sparse.csr_array((strengths[across].astype(np.float32), ends), shape=(len(sizes),) * 2)
        is_only_way, is_closing = _bearing_links(links + links.T, sizes)
        kept[across] = is_only_way[ends] | (is_closing[ends] & kept[across])
    chosen = np.flatnonzero(kept)
    return Skeleton(first[chosen], second[chosen], strengths[chosen])


def _as_pairs(indices: np.ndarray, strengths: np.ndarray) -> sparse.csr_array:
    pairs = as_graph(indices, strengths.copy(), len(indices))
    pairs.eliminate_zeros()
    return pairs


def _bearing_links(links: sparse.csr_array, sizes: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Flag, among the links between the parts of one lineage, those that are no shortcut, and those that close."""
    lineages, links = _grow(links, sizes, np.inf), links.tocoo()
    inside = lineages[links.row] == lineages[links.col]
    first, second, strengths = links.row[inside], links.col[inside], links.data[inside]

    def only(chosen: np.ndarray) -> sparse.csr_array:
        return sparse.csr_array((chosen[chosen], (first[chosen], second[chosen])), shape=links.shape)

    is_only_way = ~_has_detour(first, second, strengths, len(sizes))
    return only(is_only_way), only(strengths >= _CLOSING_STRENGTH * np.sqrt(np.minimum(sizes[first], sizes[second])))


def _has_detour(first: np.ndarray, second: np.ndarray, strengths: np.ndarray, n_parts: int) -> np.ndarray:
    """Flag the links whose ends are also connected by stronger links. Strengths are rounded to octaves."""
    octaves, octave_of = np.unique(np.round(np.log2(strengths)), return_inverse=True)
    # One graph holds a copy of the parts for each octave, with the links that are stronger than it.
    copy, link = np.nonzero(strengths >= _DETOUR * 2 ** octaves[:, None])
    ends = copy * n_parts + first[link], copy * n_parts + second[link]
    stronger = sparse.csr_array((np.ones(len(link)), ends), shape=(max(len(octaves), 1) * n_parts,) * 2)
    pieces = connected_components(stronger, directed=False)[1].reshape(-1, n_parts)
    return pieces[octave_of, first] == pieces[octave_of, second]


def _grow(links: sparse.csr_array, sizes: np.ndarray, largest: float) -> np.ndarray:
    """Return each node's group, once no group of fewer than `largest` cells has a strong link left."""

    def needed(cells: np.ndarray) -> np.ndarray:
        strength = np.maximum(_STRENGTH_PER_ROOT * np.sqrt(cells), _LEAST_STRENGTH)
        return np.where(cells < largest, np.minimum(strength, _MOST_PER_CELL * cells), np.inf)

    return grow_groups(links, sizes, needed)
