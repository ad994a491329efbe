"""The two halves of a cell's score: whether its neighbours in the data are near, and those in the picture are kin."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..runtime import Context
from .kinship import Kinship

#: A cell with a lower score is marked as doubtful.
DOUBTFUL = 0.5
# A part's width is this quantile of the distances among its cells: a low one, so that a tear does not widen it.
_WIDTH_QUANTILE, _PAIRS_MEASURED = 0.3, 128
# A neighbour counts half at this many widths, or at this share of the frame if that is more.
_WIDTHS_ALLOWED, _ALWAYS_ALLOWED = 6.0, 0.05
_LENIENCE = 4  # a neighbour in the picture counts half at a kinship of 0.16, a little above a stranger's
_CELLS_PER_CHUNK = 2**11


class Halves(NamedTuple):
    """For each cell, two shares from 0 to 1, whose product is its score."""

    #: Of its neighbours in the data, those that the picture keeps near.
    near: np.ndarray
    #: Of its neighbours in the picture, those that are kin.
    kin: np.ndarray


def score_cells(
    places: np.ndarray, lists: np.ndarray, around: np.ndarray, kinship: Kinship, context: Context
) -> Halves:
    """Score cells from their neighbours in the data, `lists`, and as many in the picture, `around`.

    `places` are complex numbers in the frame. Cells that no one lists may follow those of `kinship`.
    """
    allowed = _allowed_distances(places[: len(kinship.parts)], kinship.parts, context.rng("widths"))
    halves = Halves(*np.empty((2, len(places)), np.float32))

    def score(start: int, stop: int) -> None:
        # The neighbours' parts speak for the cell's own, which may straddle a border.
        parts = kinship.parts[lists[start:stop]]
        limits = np.sort(allowed[parts], axis=1)[:, parts.shape[1] // 2, None]
        excess = np.square(np.abs(places[lists[start:stop]] - places[start:stop, None]) / limits)
        halves.near[start:stop] = (1 / (1 + np.square(excess))).mean(axis=1)
        strangeness = (1 - kinship.between(parts, kinship.parts[around[start:stop]])) ** _LENIENCE
        halves.kin[start:stop] = 1 - strangeness.mean(axis=1)

    context.workers.map(score, len(places), _CELLS_PER_CHUNK)
    return halves


def _allowed_distances(places: np.ndarray, parts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return for each part how far a neighbour may lie: the more a picture spreads a population, the farther."""
    sizes = np.bincount(parts)[:, None]
    ones, steps = rng.integers([sizes, np.maximum(sizes - 1, 1)], size=(2, len(sizes), _PAIRS_MEASURED))
    drawn = np.cumsum(sizes, axis=0) - sizes + [ones, (ones + 1 + steps) % sizes]
    first, second = places[np.argsort(parts, kind="stable")[drawn]]
    return np.maximum(_WIDTHS_ALLOWED * np.quantile(np.abs(first - second), _WIDTH_QUANTILE, axis=1), _ALWAYS_ALLOWED)
