"""False gaps and false contacts."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..search import connected_groups
from .kinship import STRANGERS, Kinship
from .necks import Pairs, crossings, neck_strength
from .patches import TOUCHING, Patches

# An island counts from this many cells, since a smaller one's lists run over into others, and this many per root of all
# cells, since a smaller one is a speck.
_SMALLEST_ISLAND, _SMALLEST_PER_ROOT = 15, 0.125
# A contact needs this many cells on each side, within this share of the frame from the other.
_FEWEST_NEARBY, _NEARBY = 10, 0.035
_FOLDED = 0.03  # within one island, where kinship fades by degrees, only parts below this make a contact
_FEWEST_LEADING = 3  # cells of a part, for it to be a step from one side to the other
_MOST_CONTACTS = 100  # a picture with more has no shapes to speak of
_MOST_COMPARED = 256


class Side(NamedTuple):
    """One side of a finding."""

    island: int
    #: The cells that the finding rests on.
    cells: np.ndarray
    #: The one among them that stands for its place.
    anchor: int


class Finding(NamedTuple):
    """Two groups of cells whose places in the picture misstate their relation."""

    sides: list[Side]
    #: The evidence, as a multiple of the least that is reported.
    strength: float


def find_gaps(patches: Patches, pairs: Pairs, kinship: Kinship, crowding: float) -> Iterator[Finding]:
    """Yield the islands that the mutual neighbours `pairs` link."""
    islands, sizes = np.append(patches.islands, -1)[patches.of_cells], np.bincount(patches.islands, patches.sizes)
    for across in crossings(islands, pairs):
        numbers = islands[across[:, 0]]
        if numbers[0] < 0 or sizes[numbers[1]] < _smallest_island(patches):
            continue
        # What else an island holds, far from the gap, makes the neck no weaker.
        n_cells = min(sizes[numbers[1]], *map(kinship.cells_about, across))
        if (strength := neck_strength(across.shape[1], n_cells * np.sqrt(crowding))) >= 1:
            anchors = across[:, _most_central(patches.centers[patches.of_cells[across]])]
            yield Finding(list(map(Side, numbers, map(np.unique, across), anchors)), strength)


def find_contacts(patches: Patches, kinship: Kinship, crowding: float) -> Iterator[Finding]:
    """Yield the groups of strangers that touch, with enough cells on both sides."""
    for touching, eligible in islice(_gathered_clashes(patches, kinship), _MOST_CONTACTS):
        shores = [_shore(patches, ends, mask) for ends, mask in zip((touching, touching[::-1]), eligible, strict=True)]
        strength = min(patches.sizes[shore].sum() for shore in shores) / (_FEWEST_NEARBY * crowding)
        middle = touching[:, _most_central(patches.centers[touching])]
        if strength >= 1 and not _is_graded(patches, kinship, middle):
            sides = [
                Side(patches.islands[patch], patches.cells_in(shore), patches.cells_in(patch[None])[0])
                for patch, shore in zip(middle, shores, strict=True)
            ]
            yield Finding(sorted(sides, key=lambda side: side.island), float(strength))


def _gathered_clashes(patches: Patches, kinship: Kinship) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Take the two parts that clash most, with all other clashes between their kin on those islands, and so on.

    Yields a row of touching patches for each side, and for each a flag on the patches that could belong to it.
    """
    clashes, parts = np.array(patches.clashes), patches.parts
    islands, sizes = patches.islands[clashes], np.bincount(patches.islands, patches.sizes)
    is_clear = (islands[0] != islands[1]) | (kinship.between(*parts[clashes]) < _FOLDED)
    clashes = clashes[:, is_clear & (sizes[islands] >= _smallest_island(patches)).all(axis=0)]
    pieces = np.unique(patches.islands.astype(np.int64) * len(kinship.sizes) + parts, return_inverse=True)[1]
    keys = np.sort(pieces[clashes], axis=0).T @ np.array([len(pieces), 1])
    _, examples, group = np.unique(keys, return_index=True, return_inverse=True)
    weights, (first, second) = np.bincount(group, patches.sizes[clashes].min(axis=0)), clashes[:, examples]
    while weights.any():
        seed = clashes[:, examples[weights.argmax()], None]
        kin = kinship.between(parts[seed], parts)
        on_side = (kin >= STRANGERS) & (kin > kin[::-1]) & (patches.islands == patches.islands[seed])
        members = (weights > 0) & ((on_side[0, first] & on_side[1, second]) | (on_side[0, second] & on_side[1, first]))
        weights[members] = 0
        touching = clashes[:, members[group]]
        yield np.where(on_side[0, touching[0]], touching, touching[::-1]), on_side & (kin[::-1] < STRANGERS)


def _is_graded(patches: Patches, kinship: Kinship, pair: np.ndarray) -> bool:
    """Whether kin on the spot lead from one patch to the other, as through a cloud or along a crowded lineage."""
    distances = np.linalg.norm(patches.centers - patches.centers[pair].mean(axis=0), axis=1)
    on_spot = (distances <= TOUCHING) & (patches.islands == patches.islands[pair[0]])
    counts = np.bincount(patches.parts[on_spot], patches.sizes[on_spot])
    parts = np.union1d(np.flatnonzero(counts >= _FEWEST_LEADING), patches.parts[pair])
    chains = connected_groups(len(parts), *np.nonzero(kinship.between(parts[:, None], parts) >= STRANGERS))
    first, second = chains[np.searchsorted(parts, patches.parts[pair])]
    return bool(first == second and patches.islands[pair[0]] == patches.islands[pair[1]])


def _smallest_island(patches: Patches) -> float:
    return max(_SMALLEST_ISLAND, _SMALLEST_PER_ROOT * len(patches.of_cells) ** 0.5)


def _shore(patches: Patches, touching: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """Return the patches of the first row, with the `eligible` ones that lie near the second's."""
    own, other = map(np.unique, touching)
    inland = np.flatnonzero(eligible)
    distances = cKDTree(patches.centers[other]).query(patches.centers[inland], distance_upper_bound=_NEARBY)[0]
    return np.union1d(own, inland[np.isfinite(distances)])


def _most_central(ends: np.ndarray) -> int:
    """Return the pair, in two rows of points, that lies among the most others at both ends."""
    step = -(-ends.shape[1] // _MOST_COMPARED)
    places = ends[:, ::step] @ [1, 1j]
    return step * int(np.sqrt(np.abs(places[:, :, None] - places[:, None, :]).sum(axis=0)).sum(axis=1).argmin())
