"""Find the islands of an embedding, and the false gaps and false contacts between them.

An *island* is a connected region of the embedding. A *false gap*, or broken neck, separates two islands that many
mutual neighbours link in the data. At a *false contact*, unrelated cells touch. Lengths are in *frames*: fractions of
the longer side of the box around the central 98% of the cells.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..clustering import number_by_size
from .similarity import MIN_RELATED, Microclusters, connected_groups

_COARSE_GRID, _FINE_GRID = 64, 128  # squares per frame, in `find_islands` and in `Bins`
_TOUCHING = 0.015  # a wider gap is visible in a plot
_MIN_GAP_PAIRS = 10
_MIN_CONTACT_CELLS, _CONTACT_RANGE = 10, 0.035  # each side needs this many cells within this distance of the other
_MIN_RELATED_IN_ISLAND = 0.03  # replaces MIN_RELATED within one island, where similarity fades gradually
_MIN_CHAIN_CELLS = 3  # a microcluster needs this many cells at a contact to link its two sides
_MAX_CONTACTS = 100  # an embedding with more has no structure to speak of
_MAX_PAIRS_COMPARED = 256


class Pairs(NamedTuple):
    """Pairs of indices, as two arrays."""

    first: np.ndarray
    second: np.ndarray


class Side(NamedTuple):
    """One side of a finding."""

    island: int
    #: The cells that are the evidence for the finding.
    cells: np.ndarray
    #: The one of them at which a plot marks this side.
    anchor: int


class Finding(NamedTuple):
    """A false gap or false contact between two groups of cells."""

    sides: list[Side]
    #: The evidence, as a multiple of the threshold for reporting it.
    strength: float


class Bins:
    """The cells of an embedding in bins. A bin holds the cells of one microcluster within one square of a grid."""

    def __init__(
        self, xy: np.ndarray, kept: np.ndarray, adjacent: Pairs, clusters: Microclusters, crowding: float
    ) -> None:
        """Bin the `kept` cells and find the islands. The `adjacent` pairs count as touching at any distance."""
        square_of = _grid_squares(xy, _FINE_GRID)[1]
        # With very many cells, stray ones fill every gap without being visible, so nearly empty squares are dropped.
        cells = np.flatnonzero(kept & (np.bincount(square_of)[square_of] >= int(np.sqrt(crowding))))
        #: Each cell's bin, or -1 if it was left out.
        self.of_cells, n_labels = np.full(len(xy), -1, np.int32), len(clusters.sizes)
        keys, self.of_cells[cells], self.sizes = np.unique(
            square_of[cells] * n_labels + clusters.labels[cells], return_inverse=True, return_counts=True
        )
        self.centers = np.column_stack([np.bincount(self.of_cells[cells], axis) / self.sizes for axis in xy[cells].T])
        #: The microcluster of each bin.
        self.labels = (keys % n_labels).astype(np.int32)

        ends = np.array([self.of_cells[end] for end in adjacent])
        near = cKDTree(self.centers, balanced_tree=False).query_pairs(_TOUCHING, output_type="ndarray")
        pairs = np.hstack([near.T.astype(np.int32), ends[:, (ends[0] != ends[1]) & (ends.min(axis=0) >= 0)]])
        unrelated = clusters.similarity(*self.labels[pairs]) < MIN_RELATED
        #: The pairs of bins that touch although they are unrelated, as two rows.
        self.conflicts = pairs[:, unrelated]
        #: The island of each bin, numbered by descending size. Only related bins join, so two islands can overlap.
        self.islands = number_by_size(connected_groups(len(keys), *pairs[:, ~unrelated]), self.sizes).astype(np.int32)
        #: Smaller islands are ignored: they are specks, or too small to hold the 15 neighbours of their cells.
        self.min_island_size = max(15, len(xy) ** 0.5 / 8)

    def cells_in(self, bins: np.ndarray) -> np.ndarray:
        """Return the cells of some bins."""
        chosen = np.zeros(len(self.sizes) + 1, bool)
        chosen[bins] = True
        return np.flatnonzero(chosen[self.of_cells])


def find_gaps(bins: Bins, pairs: Pairs, clusters: Microclusters, crowding: float) -> Iterator[Finding]:
    """Yield the false gaps. `pairs` are the mutual neighbours in the data."""
    islands, sizes = np.append(bins.islands, -1)[bins.of_cells], np.bincount(bins.islands, bins.sizes)
    for across in _pairs_between_islands(islands, pairs):
        numbers = islands[across[:, 0]]
        if numbers[0] < 0 or sizes[numbers[1]] < bins.min_island_size:
            continue
        # Only the microclusters at the gap count, since the rest of a large island does not make the link weaker.
        n_cells = min(sizes[numbers[1]], *map(clusters.effective_size, across))
        if (strength := _gap_strength(across.shape[1], n_cells * np.sqrt(crowding))) >= 1:
            anchors = across[:, _most_central(bins.centers[bins.of_cells[across]])]
            yield Finding(list(map(Side, numbers, map(np.unique, across), anchors)), strength)


def find_contacts(bins: Bins, clusters: Microclusters, crowding: float) -> Iterator[Finding]:
    """Yield the false contacts that have enough cells on both sides."""
    for touching, eligible in islice(_group_conflicts(bins, clusters), _MAX_CONTACTS):
        side_bins = _contact_side(bins, touching, eligible[0]), _contact_side(bins, touching[::-1], eligible[1])
        strength = min(bins.sizes[members].sum() for members in side_bins) / (_MIN_CONTACT_CELLS * crowding)
        middle = touching[:, _most_central(bins.centers[touching])]
        if strength >= 1 and not _is_gradient(bins, clusters, middle):
            sides = [
                Side(bins.islands[center_bin], bins.cells_in(members), bins.cells_in(center_bin[None])[0])
                for center_bin, members in zip(middle, side_bins, strict=True)
            ]
            yield Finding(sorted(sides, key=lambda side: side.island), float(strength))


def find_islands(embedding: np.ndarray) -> np.ndarray:
    """Return the island of each cell, by joining the occupied grid squares that share a side or a corner."""
    squares, square_of = _grid_squares(to_unit_frame(embedding), _COARSE_GRID)
    return connected_groups(len(squares), *cKDTree(squares).query_pairs(1.5, output_type="ndarray").T)[square_of]


def count_broken_necks(islands: np.ndarray, pairs: Pairs) -> int:
    """Return by how many the number of islands would fall if every false gap were closed."""
    sizes = np.bincount(islands)
    links = [(islands[across[:, 0]], across.shape[1]) for across in _pairs_between_islands(islands, pairs)]
    necks = np.array([ends for ends, n_pairs in links if _gap_strength(n_pairs, sizes[ends].min()) >= 1], int)
    return len(sizes) - int(connected_groups(len(sizes), *necks.reshape(-1, 2).T).max()) - 1


def to_unit_frame(embedding: np.ndarray) -> np.ndarray:
    """Return the first two dimensions, scaled so that the middle 98% of the cells span 0 to 1 along the longer."""
    xy = np.zeros((len(embedding), 2))
    xy[:, : embedding.shape[1]] = embedding[:, :2]
    low, high = np.quantile(xy, [0.01, 0.99], axis=0)
    return (xy - low) / ((high - low).max() or np.ptp(xy, axis=0).max() or 1)


def mutual_pairs(neighbors: np.ndarray, mutual: np.ndarray) -> Pairs:
    """Return each pair of mutual neighbours once. `mutual` flags their entries in `neighbors`."""
    cells = np.arange(len(neighbors), dtype=np.int32)
    chosen = mutual & (cells[:, None] < neighbors)
    return Pairs(np.repeat(cells, chosen.sum(axis=1)), neighbors[chosen])


def distant_mutual_pairs(neighbors: np.ndarray, radii: np.ndarray) -> Pairs:
    """Return the mutual neighbours in the embedding, for the cells whose neighbourhoods are too wide to touch."""
    cells = np.flatnonzero(radii > _TOUCHING / 2)
    row, column = np.nonzero((neighbors[neighbors[cells]] == cells[:, None, None]).any(axis=2))
    return Pairs(cells[row], neighbors[cells[row], column])


def _grid_squares(xy: np.ndarray, n_across: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of the occupied squares of a grid over the frame, and each cell's square."""
    corners = np.floor(xy * n_across).view(np.complex128)[:, 0]  # as one number, which sorts faster than rows
    squares, square_of = np.unique(corners, return_inverse=True)
    return np.column_stack([squares.real, squares.imag]), square_of


def _pairs_between_islands(islands: np.ndarray, pairs: Pairs) -> Iterator[np.ndarray]:
    """Yield the pairs between each two islands that have enough, as two rows of cells with the lower island first."""
    across = islands[pairs.first] != islands[pairs.second]
    ends = np.array([end[across] for end in pairs])
    ends = np.where(islands[ends[0]] < islands[ends[1]], ends, ends[::-1])
    keys = islands[ends[0]].astype(np.int64) * len(islands) + islands[ends[1]]
    order = np.argsort(keys, kind="stable")
    _, starts, counts = np.unique(keys[order], return_index=True, return_counts=True)
    for start, count in zip(starts[counts >= _MIN_GAP_PAIRS], counts[counts >= _MIN_GAP_PAIRS], strict=True):
        yield ends[:, order[start : start + count]]


def _gap_strength(n_pairs: int, n_cells: float) -> float:
    """Return the strength of a gap with `n_cells` on its smaller side. From 1 on, the gap is false."""
    return float(n_pairs / max(_MIN_GAP_PAIRS, 1.5 * np.sqrt(n_cells)))


def _group_conflicts(bins: Bins, clusters: Microclusters) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Group the conflicts into candidate contacts, greedily.

    The two microclusters with the most cells in conflict seed a contact, which takes all conflicts between their
    relatives on the same islands. Yield a row of touching bins for each side, and a mask of the bins that may join it.
    """
    conflicts, labels = bins.conflicts, bins.labels
    islands, sizes = bins.islands[conflicts], np.bincount(bins.islands, bins.sizes)
    is_clear = (islands[0] != islands[1]) | (clusters.similarity(*labels[conflicts]) < _MIN_RELATED_IN_ISLAND)
    conflicts = conflicts[:, is_clear & (sizes[islands] >= bins.min_island_size).all(axis=0)]
    # Conflicts are grouped by the (island, microcluster) of their two bins.
    pieces = np.unique(bins.islands.astype(np.int64) * len(clusters.sizes) + labels, return_inverse=True)[1]
    keys = np.sort(pieces[conflicts], axis=0).T @ np.array([len(pieces), 1])
    _, examples, group = np.unique(keys, return_index=True, return_inverse=True)
    weights, (first, second) = np.bincount(group, bins.sizes[conflicts].min(axis=0)), conflicts[:, examples]
    while weights.any():
        seed = conflicts[:, examples[weights.argmax()], None]
        similarity = clusters.similarity(labels[seed], labels)
        on_side = (similarity >= MIN_RELATED) & (similarity > similarity[::-1]) & (bins.islands == bins.islands[seed])
        members = (weights > 0) & ((on_side[0, first] & on_side[1, second]) | (on_side[0, second] & on_side[1, first]))
        weights[members] = 0
        touching = conflicts[:, members[group]]
        yield np.where(on_side[0, touching[0]], touching, touching[::-1]), on_side & (similarity[::-1] < MIN_RELATED)


def _contact_side(bins: Bins, touching: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Return one side of a contact: the bins ``touching[0]``, and the `eligible` bins near ``touching[1]``."""
    own, other = map(np.unique, touching)
    candidates = np.flatnonzero(eligible)
    distances = cKDTree(bins.centers[other]).query(bins.centers[candidates], distance_upper_bound=_CONTACT_RANGE)[0]
    return np.union1d(own, candidates[np.isfinite(distances)])


def _is_gradient(bins: Bins, clusters: Microclusters, pair: np.ndarray) -> bool:
    """Return True if a chain of related microclusters at the contact links the two bins, as along a crowded lineage."""
    distances = np.linalg.norm(bins.centers - bins.centers[pair].mean(axis=0), axis=1)
    is_near = (distances <= _TOUCHING) & (bins.islands == bins.islands[pair[0]])
    counts = np.bincount(bins.labels[is_near], bins.sizes[is_near])
    labels = np.union1d(np.flatnonzero(counts >= _MIN_CHAIN_CELLS), bins.labels[pair])
    chains = connected_groups(len(labels), *np.nonzero(clusters.similarity(labels[:, None], labels) >= MIN_RELATED))
    first, second = chains[np.searchsorted(labels, bins.labels[pair])]
    return bool(first == second and bins.islands[pair[0]] == bins.islands[pair[1]])


def _most_central(ends: np.ndarray) -> int:
    """Return the index of the medoid of some pairs of points, given as two rows."""
    step = -(-ends.shape[1] // _MAX_PAIRS_COMPARED)
    positions = ends[:, ::step] @ [1, 1j]
    return step * int(np.sqrt(np.abs(positions[:, :, None] - positions[:, None, :]).sum(axis=0)).sum(axis=1).argmin())
