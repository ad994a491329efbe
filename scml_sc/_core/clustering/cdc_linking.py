"""Joining CDC's internal points: two meet where their distance is at most the sum of their reaches.

Reaches differ by orders of magnitude, so a search with one radius would visit nearly every point. A tree of boxes that
also knows the longest reach in each box visits only those that can hold a partner.
"""

from __future__ import annotations

import numpy as np

from ..runtime import kernel, subroutine

_LEAF_SIZE = 16
_UNASSIGNED = -1


def link_internal_points(points: np.ndarray, reach: np.ndarray, visiting_order: np.ndarray) -> np.ndarray:
    """Return, for each point, a point that stands for its cluster. Rows in KD-tree order make tight boxes."""
    edges = np.array([0, len(points)])
    while np.diff(edges).max() > _LEAF_SIZE:
        edges = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:]) // 2]))
    low, high = _summarise(np.minimum, points, edges), _summarise(np.maximum, points, edges)
    parent = np.full(len(points), _UNASSIGNED)
    _link(points, reach, visiting_order, edges, low, high, _summarise(np.maximum, reach, edges), parent)
    while not np.array_equal(grandparent := parent[parent], parent):
        parent = grandparent
    return parent


def _summarise(combine: np.ufunc, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Combine the values under each node of a complete tree, in which node i has the children 2i + 1 and 2i + 2."""
    levels = [combine.reduceat(values, edges[:-1])]
    while len(levels[-1]) > 1:
        levels.append(combine(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate(levels[::-1])


@kernel
def _link(
    points: np.ndarray,
    reach: np.ndarray,
    visiting_order: np.ndarray,
    edges: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    longest_reach: np.ndarray,
    parent: np.ndarray,
) -> None:
    first_leaf = len(edges) - 2
    pending = np.empty(64, np.int64)
    for opener in visiting_order:
        if parent[opener] != _UNASSIGNED:
            continue
        parent[opener] = opener
        pending[0], n_pending = 0, 1
        while n_pending:
            n_pending -= 1
            node = pending[n_pending]
            if _distance_to_box(points[opener], low[node], high[node]) > reach[opener] + longest_reach[node]:
                continue
            if node < first_leaf:
                pending[n_pending], pending[n_pending + 1] = 2 * node + 1, 2 * node + 2
                n_pending += 2
                continue
            for other in range(edges[node - first_leaf], edges[node - first_leaf + 1]):
                if _distance_to_box(points[opener], points[other], points[other]) <= reach[opener] + reach[other]:
                    _take_in(parent, other, opener)


@subroutine
def _distance_to_box(point: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    squared = 0.0
    for axis in range(len(point)):
        gap = max(low[axis] - point[axis], point[axis] - high[axis], 0.0)
        squared += gap * gap
    return np.sqrt(squared)


@subroutine
def _take_in(parent: np.ndarray, point: int, opener: int) -> None:
    """Hang a point, and the whole cluster that it is in, under `opener`."""
    while point != opener and point != _UNASSIGNED:
        above = parent[point]
        parent[point] = opener
        point = above
