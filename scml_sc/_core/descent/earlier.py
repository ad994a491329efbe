"""An earlier embedding in the role of the global map, so that its cells stay about where they were.

In `earlier`, a row of NaN is a new cell. It joins its nearest neighbour that has a position. A population of new cells
has no such neighbours, so it keeps its shape from the rough layout, and is moved to free space near its relatives.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..runtime import Context, warn
from ..search import Space, as_graph
from .tuning import Tuning

_N_CELLS_SAMPLED, _N_MEMBERS_SAMPLED = 1_000, 32
_N_NEIGHBORS_CHECKED, _N_NEIGHBORS_FOR_MEDIAN = 5, 7
# A layout shows clear structure if, on average, under this share of random pairs lie closer than neighbours do.
_MAX_CLEAR_PERCENTILE = 0.15
_SHARE_FITTED = 0.95
_SMOOTHING_STEPS = 4
_N_TRIALS, _STEP_SIZES = 192, (1.0, 0.5, 0.2)


def check_same_cells(cells: Space, earlier: np.ndarray, rough: np.ndarray, context: Context) -> None:
    """Raise a `ValueError` if cells that are neighbours now were no closer than random cells in `earlier`.

    If the `rough` layout hardly shows them together either, as within one cell type, that proves nothing.
    """
    rng = context.rng("earlier cells")
    rows = rng.permutation(np.flatnonzero(~np.isnan(earlier[:, 0])))[:_N_CELLS_SAMPLED]
    if len(rows) < 2 or not np.ptp(earlier[rows], axis=0).any():
        raise ValueError("The cells to embed do not have two distinct positions in `align_to`. Pass other coordinates.")
    k, space = 1 + min(_N_NEIGHBORS_CHECKED, len(rows) // 10), cells.take(rows)
    if k == 1:  # too few cells to tell
        return
    neighbors = space.search(k, 1.0, rng, context.workers).around(space.points).indices[:, 1:]
    others = (np.arange(len(rows))[:, None] + rng.integers(1, len(rows), (len(rows), 4))) % len(rows)

    def percentile(points: np.ndarray) -> float:
        near, random = (np.linalg.norm(points[each] - points[:, None], axis=2).ravel() for each in (neighbors, others))
        return np.searchsorted(np.sort(random), near).mean() / len(random)

    # For unrelated cells, this is 0.5 with a standard error of about 0.2 / sqrt(n).
    if percentile(earlier[rows]) > 0.5 - max(0.05, 0.6 / np.sqrt(len(rows))):
        cause = "Cells that are neighbours now were hardly closer in `align_to` than random cells"
        if percentile(rough[rows]) < _MAX_CLEAR_PERCENTILE:
            raise ValueError(
                f"{cause}, so it does not seem to show these cells. Barcodes and event numbers recur in every sample: "
                "check that it is of this one. If only the PCs are new, leave it out."
            )
        warn(f"{cause}, so little of its arrangement can be kept. That is usual within one cell type.")


def map_from_earlier(
    earlier: np.ndarray, lists: np.ndarray, rough: np.ndarray, tuning: Tuning, context: Context
) -> tuple[np.ndarray, float]:
    """Return a position for every cell, and the radius of those as a multiple of that of the `rough` layout.

    They are scaled so that cells lie as densely as in `rough`, which was laid out without regard to `earlier`.
    """
    rng, is_old = context.rng("earlier"), ~np.isnan(earlier[:, 0])
    sample = rng.permutation(np.flatnonzero(is_old))[:_N_CELLS_SAMPLED]
    earlier = earlier - earlier[sample].mean(axis=0)
    earlier *= _radius(rough[sample]) / _radius(earlier[sample])
    spacing = _spacing(rough[sample])
    earlier *= np.clip(spacing / (_spacing(earlier[sample]) or spacing or 1), *tuning.earlier_scales)
    positions = _join_neighbors(earlier, lists)

    populations = list(_new_populations(is_old, np.isnan(positions[:, 0]), lists, tuning))
    for members in populations:
        positions[members] = np.nan
    if np.isnan(positions[:, 0]).all():  # so few cells are old that all lie in new populations
        positions[is_old] = earlier[is_old]
    for members in sorted(populations, key=len, reverse=True):
        placed = rng.permutation(np.flatnonzero(~np.isnan(positions[:, 0])))[: 2 * _N_CELLS_SAMPLED]
        positions[members] = _find_room(rough[members], rough[placed], positions[placed], tuning, rng)
    positions = _move_strays_to_neighbors(positions, lists[:, :_N_NEIGHBORS_FOR_MEDIAN], tuning)
    return positions, _radius(positions) / (_radius(rough) or 1)


def to_earlier_units(layout: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """Shift and scale a layout so that the old cells, without the few that moved most, keep their mean and radius."""
    rows = np.flatnonzero(~np.isnan(earlier[:, 0]))
    for _ in range(2):
        before, now = earlier[rows], layout[rows].astype(np.float64)
        scale = _radius(before) / (_radius(now) or 1)
        shift = before.mean(axis=0) - scale * now.mean(axis=0)
        errors = np.square(scale * now + shift - before).sum(axis=1)
        rows = rows[errors <= np.quantile(errors, _SHARE_FITTED)]
    return (scale * layout.astype(np.float64) + shift).astype(np.float32)


def _radius(points: np.ndarray) -> float:
    return float(np.sqrt(points.var(axis=0, dtype=np.float64).sum()))


def _spacing(points: np.ndarray) -> float:
    """Return the median distance within which a point has 1% of the others."""
    return float(np.median(cKDTree(points).query(points[::4], [2 + len(points) // 100])[0]))


def _join_neighbors(earlier: np.ndarray, lists: np.ndarray) -> np.ndarray:
    """Give each new cell the position of its nearest neighbour that has one, for as long as that reaches more cells."""
    positions, has_position = earlier.copy(), ~np.isnan(earlier[:, 0])
    waiting = np.flatnonzero(~has_position)
    while (reached := (known := has_position[lists[waiting]]).any(axis=1)).any():
        rows = waiting[reached]
        positions[rows] = positions[lists[rows, known[reached].argmax(axis=1)]]
        has_position[rows], waiting = True, waiting[~reached]
    return positions


def _move_strays_to_neighbors(positions: np.ndarray, lists: np.ndarray, tuning: Tuning) -> np.ndarray:
    """Move a cell that lies far from its neighbours into their midst, or its tie would hold it in empty space."""
    medians = np.column_stack([np.sort(axis[lists], axis=1)[:, lists.shape[1] // 2] for axis in positions.T])
    offsets = np.linalg.norm(positions - medians, axis=1, keepdims=True)
    usual = np.median(offsets[offsets > 0]) if offsets.any() else 0
    return np.where(offsets > tuning.max_straying * usual, medians, positions)


def _new_populations(
    is_old: np.ndarray, is_unreached: np.ndarray, lists: np.ndarray, tuning: Tuning
) -> Iterator[np.ndarray]:
    """Yield the connected groups of cells that have hardly any old cells nearby, and few edges to the rest."""
    graph = as_graph(lists, np.full(lists.shape, 1 / lists.shape[1], np.float32), len(lists))
    old_share = is_old.astype(np.float32)
    for _ in range(_SMOOTHING_STEPS):
        old_share = graph @ old_share
    is_new = is_unreached | (old_share < tuning.max_old_share * np.median(old_share[is_old]))
    rows = np.flatnonzero(is_new)
    if len(rows):
        groups = connected_components(graph[rows][:, rows], directed=False)[1]
        for members in np.split(rows[np.argsort(groups, kind="stable")], np.cumsum(np.bincount(groups))[:-1]):
            if is_unreached[members].any() or is_new[lists[members]].mean() > 1 - tuning.max_outward_edges:
                yield members


def _find_room(
    shape: np.ndarray, others_rough: np.ndarray, others: np.ndarray, tuning: Tuning, rng: np.random.Generator
) -> np.ndarray:
    """Turn and shift a population's `shape` so that it avoids the `others`, and stays near those that it lay beside."""
    sample = rng.permutation(shape)[:_N_CELLS_SAMPLED]
    distances, beside = cKDTree(others_rough).query(sample)
    closest = np.argsort(distances, kind="stable")[: 1 + len(sample) // 16]
    origin, targets, tree = sample[closest].mean(axis=0), others[beside[closest]], cKDTree(others)
    border, sample = sample[closest] - origin, sample[:_N_MEMBERS_SAMPLED] - origin
    d, radius = shape.shape[1], _radius(others) + _radius(shape) or 1
    clearance = tuning.clearance * radius

    def cost(turns: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(border @ turns + shifts - targets, axis=2).mean(axis=1)
        gaps = tree.query(sample @ turns + shifts, [3], distance_upper_bound=clearance)[0]  # strays take no room
        return lengths / radius + tuning.overlap_cost * np.maximum(1 - gaps / clearance, 0).mean(axis=(1, 2))

    # A random search, which goes on with the best few trials and ever smaller steps.
    turns = np.linalg.qr(rng.standard_normal((_N_TRIALS, d, d)))[0] * rng.choice([-1, 1], (_N_TRIALS, 1, d))
    shifts = np.tile(targets.mean(axis=0), (_N_TRIALS, 1, 1))
    for step in _STEP_SIZES:
        shifts += step * radius * rng.random((_N_TRIALS, 1, 1)) * rng.standard_normal(shifts.shape)
        best = np.resize(np.argsort(cost(turns, shifts), kind="stable")[: _N_TRIALS // 16], _N_TRIALS)
        turns, shifts = turns[best], shifts[best]
    return (shape - origin) @ turns[0] + shifts[0]
