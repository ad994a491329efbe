"""Springs that keep the picture from opening a gap across the `skeleton`.

A pair whose midpoint lies in empty space is tightened, again and again, until cells fill that space; then it slackens.
So only necks and holes feel the springs, and the inside of a population is left to sort its neighbourhoods.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..runtime import chunked, kernel, subroutine
from .skeleton import Skeleton
from .spacing import Spacing

_EPOCHS_PER_UPDATE = 4
# In one update, a spring gains this much for each unit of its pair's strength, or else keeps this share.
_TIGHTENING, _SLACKENING = 0.0035, 0.93
_WEAKEST, _STRONGEST = 0.005, 2.0  # a cell's own edges have a stiffness of about 1 together
_MOST_CELLS_SEEN = 30_000  # among more, a few stray cells would pass for a neck
_SQUARES = 2**18  # of a hash table, which serves a picture of any size
_MOST_DIMENSIONS = 3  # in more, nearly all space is empty
_WIDENING_IN_SPACE = 2.0  # cells lie farther apart in three dimensions than in two
_PAIRS_PER_CHUNK = 2**17
_GAP_STEP = 1.5  # between the widths that count as a gap, among cells that are meant to lie apart


class Stitches:
    """A linear spring for each pair of a skeleton. Space is empty if its square, of side `gap`, holds no cell."""

    def __init__(self, skeleton: Skeleton, gap: float, n_dims: int) -> None:
        self._skeleton, self._per_unit = skeleton, np.float32(1 / gap / (_WIDENING_IN_SPACE if n_dims > 2 else 1))
        self._springs = np.zeros(len(skeleton.first), np.float32)
        self._taken = np.zeros(_SQUARES, np.bool_)
        self._taut: np.ndarray | None = None

    def prepare(self, layout: np.ndarray, epoch: int) -> list[Callable[[], object]]:
        """Return the tasks that tighten and slacken the springs, which must run before `add`. Most epochs have none."""
        update, wait = divmod(epoch, _EPOCHS_PER_UPDATE)
        if wait:
            return []
        grid = np.array([self._per_unit, update * 0.618 % 1], np.float32)  # it shifts, so that it leaves no pattern
        self._taken[:], self._taut = False, None
        _mark(layout, max(len(layout) // _MOST_CELLS_SEEN, 1), grid, self._taken)
        adjust = partial(_adjust, layout, *self._skeleton, grid, self._taken, self._springs)
        return chunked(adjust, len(self._springs), _PAIRS_PER_CHUNK)

    def add(self, layout: np.ndarray, force: np.ndarray, stiffness: np.ndarray) -> None:
        """Add the springs' pull and stiffness to those of the cells' edges."""
        if self._taut is None:
            self._taut = np.flatnonzero(self._springs > 0)
        _pull(layout, self._skeleton.first, self._skeleton.second, self._springs, self._taut, force, stiffness)


def make_stitches(skeleton: Skeleton, gap: float, spacing: Spacing | None, n_dims: int) -> list[Stitches]:
    """Stitch a skeleton. The width of a gap grows with `spacing`, or the stitches would let no population thin out."""
    if spacing is None:
        return [Stitches(skeleton, gap, n_dims)]
    wanted = spacing.strength * np.minimum(spacing.wanted[skeleton.first], spacing.wanted[skeleton.second])
    steps = np.maximum(np.rint(wanted / np.float32(np.log(_GAP_STEP))), 0).astype(np.uint8)
    return [
        Stitches(Skeleton(*(column[steps == step] for column in skeleton)), gap * _GAP_STEP ** int(step), n_dims)
        for step in np.flatnonzero(np.bincount(steps))
    ]


@subroutine
def _square_between(layout: np.ndarray, i: int, j: int, grid: np.ndarray) -> np.uint64:
    """Return the place in the hash table of the square that holds the midpoint of two cells."""
    place = 0
    for dim in range(min(layout.shape[1], _MOST_DIMENSIONS)):
        place = place * 521 + int(np.floor((layout[i, dim] + layout[j, dim]) * np.float32(0.5) * grid[0] + grid[1]))
    return np.uint64(place & (_SQUARES - 1))


@kernel
def _mark(layout: np.ndarray, stride: int, grid: np.ndarray, taken: np.ndarray) -> None:
    for cell in range(0, len(layout), stride):
        taken[_square_between(layout, np.uint32(cell), np.uint32(cell), grid)] = True


@kernel
def _adjust(
    layout: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    strengths: np.ndarray,
    grid: np.ndarray,
    taken: np.ndarray,
    springs: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for pair in range(np.uint64(start), np.uint64(stop)):
        if taken[_square_between(layout, np.uint32(first[pair]), np.uint32(second[pair]), grid)]:
            springs[pair] = springs[pair] * _SLACKENING if springs[pair] > _WEAKEST else 0
        else:
            springs[pair] = min(springs[pair] + _TIGHTENING * np.float32(strengths[pair]), _STRONGEST)


@kernel
def _pull(
    layout: np.ndarray,
    first: np.ndarray,
    second: np.ndarray,
    springs: np.ndarray,
    taut: np.ndarray,
    force: np.ndarray,
    stiffness: np.ndarray,
) -> None:
    for pair in taut:
        i, j, spring = np.uint32(first[pair]), np.uint32(second[pair]), springs[pair]
        stiffness[i] += spring
        stiffness[j] += spring
        for dim in range(layout.shape[1]):
            pull = spring * (layout[j, dim] - layout[i, dim])
            force[i, dim] += pull
            force[j, dim] -= pull
