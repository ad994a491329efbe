"""Clustering by direction centrality (CDC; Peng et al., Nat. Commun. 13, 5455, 2022).

The direction centrality metric (DCM) measures how unevenly a point's neighbours surround it. Points with a high DCM are
boundary points, and the others are internal. The *reach* of an internal point is its distance to the nearest boundary
point. Internal points i and j are linked if ``distance(i, j) <= reach[i] + reach[j]``, and each boundary point joins
the cluster of its nearest internal point.
"""

from __future__ import annotations

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from ..runtime import Arrays, Workers, check_integer, inline_kernel, kernel

DIMENSIONS = range(2, 6)
DEFAULT_K = 20
DEFAULT_RATIO = 0.95
_NEIGHBORS_PER_CHUNK = 2**16
_DCM_DECIMALS = 14  # neighbourhoods of the same shape must tie, whatever their rounding errors
_LEAF_SIZE = 16
_UNASSIGNED = -1
_HULL_TOLERANCE = 1e-7
_MAX_FACETS_PER_DIRECTION = 64  # far more than random directions need in 5 dimensions


class Clustering(NamedTuple):
    """Each point's cluster, numbered from 0 by descending size, and whether it is a boundary point."""

    clusters: np.ndarray
    is_boundary: np.ndarray


def cluster_by_cdc(
    points: np.ndarray, *, k: int = DEFAULT_K, ratio: float = DEFAULT_RATIO, n_jobs: int = -1
) -> Clustering:
    """Cluster finite points. The result does not depend on their order, and equal points share a cluster."""
    check_cdc_options(k, ratio)
    _check_dimensions(points.shape[1], k)
    distinct, inverse = _distinct_rows(points)
    if k >= len(distinct):
        raise ValueError(
            f"CDC with k={k} needs more than {k} distinct points, but the {len(points)} cell(s) lie on "
            f"{len(distinct)}. Lower `k`."
        )
    _check_not_flat(distinct)
    distinct = distinct.astype(np.float64)

    with Workers(n_jobs) as workers:
        centrality = _direction_centrality(distinct, k=int(k), workers=workers)
    n_below = max(math.ceil(round(len(distinct) * ratio, 6)) - 1, 0)  # in floats, 100 * 0.07 exceeds 7
    is_internal = centrality < np.partition(centrality, n_below)[n_below]
    if not is_internal.any():
        raise ValueError(
            f"CDC with k={k} and ratio={ratio} finds no internal point, because there are too few points or their "
            "centralities tie, as on a regular grid. Raise `ratio`."
        )
    clusters = _grow_clusters(distinct, is_internal, workers.n_threads)
    return Clustering(number_by_size(clusters[inverse]), ~is_internal[inverse])


def check_cdc_options(k: object, ratio: object, *, prefix: str = "") -> None:
    """Raise if `k` or `ratio` is invalid for any data. The message puts `prefix` before their names."""
    check_integer(f"{prefix}k", k, 2)
    if not isinstance(ratio, Real) or not 0 < float(ratio) < 1:
        raise ValueError(
            f"CDC's `{prefix}ratio`, the share of internal points, must lie strictly between 0 and 1, not {ratio!r}."
        )


def number_by_size(clusters: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """Renumber non-negative cluster codes from 0 by descending size, or total weight. Ties keep their order."""
    return np.argsort(np.argsort(-np.bincount(clusters, weights), kind="stable"))[clusters]


def _check_dimensions(n_dims: int, k: int) -> None:
    if n_dims not in DIMENSIONS:
        raise ValueError(
            f"CDC works in {DIMENSIONS[0]} to {DIMENSIONS[-1]} dimensions, but this embedding has {n_dims}. "
            "Cluster an embedding in that range, such as the one from `scml_sc.tl.scml`."
        )
    # The hull of fewer directions has no volume.
    if n_dims > 2 and k <= n_dims:
        raise ValueError(f"CDC in {n_dims} dimensions needs `k` of at least {n_dims + 1}, not {k}.")


def _check_not_flat(points: np.ndarray) -> None:
    """Raise if the points span fewer dimensions than they have, since rounding errors would decide their clusters."""
    rounding = 16 * np.finfo(points.dtype if points.dtype == np.float32 else np.float64).eps
    # The offsets from a central point are normalised, so that a far outlier does not make the rest look flat.
    offsets = points.astype(np.float64) - points[len(points) // 2]
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
    normal = np.linalg.svd(np.linalg.qr(offsets / (lengths + np.median(lengths)), mode="r"))[2][-1]
    sizes = np.abs(points).max(axis=1)
    if np.all(np.abs(offsets @ normal) <= rounding * (sizes + np.median(sizes))):
        shape = "are collinear" if points.shape[1] == 2 else f"span fewer than their {points.shape[1]} dimensions"
        raise ValueError(f"The points {shape}, so CDC cannot tell internal points from boundary points. Use K-means.")


def _distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.unique(points, axis=0, return_inverse=True)``, several times faster."""
    order = np.lexsort(points.T[::-1])
    ordered = points[order]
    is_new = np.ones(len(points), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    inverse = np.empty(len(points), np.int64)
    inverse[order] = np.cumsum(is_new) - 1
    return ordered[is_new], inverse


def _direction_centrality(points: np.ndarray, *, k: int, workers: Workers) -> np.ndarray:
    """Return the DCM of distinct points; it is infinite where the directions have a degenerate hull."""
    tree = cKDTree(points)
    measure = _angle_variance if points.shape[1] == 2 else _facet_variance
    centrality = np.empty(len(points))

    def fill(start: int, stop: int) -> None:
        rows = tree.indices[start:stop]  # in tree order, successive searches hit the cache
        neighbors = tree.query(points[rows], k + 1)[1][:, 1:]
        centrality[rows] = measure(points.take(neighbors, axis=0) - points[rows, None])

    workers.map(fill, len(points), _NEIGHBORS_PER_CHUNK // k)
    return centrality.round(_DCM_DECIMALS)


def _angle_variance(offsets: np.ndarray) -> np.ndarray:
    """Return the DCM in 2 dimensions: the normalised variance of the angles between adjacent neighbours."""
    k = offsets.shape[1]
    angles = np.sort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    gaps = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi)
    return k / (4 * (k - 1) * np.pi**2) * np.square(gaps - 2 * np.pi / k).sum(axis=1)


def _facet_variance(offsets: np.ndarray) -> np.ndarray:
    """Return the DCM in 3 to 5 dimensions: the variance of the facet volumes of the directions' convex hull."""
    directions = offsets / np.linalg.norm(offsets, axis=2, keepdims=True)
    n_hulls, k, n_dims = directions.shape
    corners = np.empty((k * _MAX_FACETS_PER_DIRECTION, n_dims), np.int64)
    variances = np.full(n_hulls, np.nan)
    _hull_variances(directions, corners, np.empty((len(corners), n_dims + 2)), variances)
    variances /= math.factorial(n_dims - 1) ** 2
    for row in np.flatnonzero(np.isnan(variances)):
        variances[row] = _facet_variance_by_qhull(directions[row])
    return variances


def _facet_variance_by_qhull(directions: np.ndarray) -> float:
    try:
        corners = directions[ConvexHull(directions).simplices]
    except QhullError:
        return np.inf
    sides = corners[:, 1:] - corners[:, :1]
    squared_volumes = np.linalg.det(sides @ sides.transpose(0, 2, 1)).clip(min=0)
    return float(np.var(np.sqrt(squared_volumes) / math.factorial(sides.shape[1])))


def _grow_clusters(points: np.ndarray, is_internal: np.ndarray, n_threads: int) -> np.ndarray:
    tree = cKDTree(points[is_internal])
    internal, boundary = tree.data[tree.indices], points[~is_internal]
    reach = cKDTree(boundary).query(internal, workers=n_threads)[0]
    linked = np.empty(len(internal), np.int64)
    linked[tree.indices] = _link_internal_points(internal, reach, np.lexsort((tree.indices, -reach)))

    clusters = np.empty(len(points), np.int64)
    clusters[is_internal] = linked
    clusters[~is_internal] = linked[tree.query(boundary, workers=n_threads)[1]]
    return clusters


def _link_internal_points(points: np.ndarray, reach: np.ndarray, visiting_order: np.ndarray) -> np.ndarray:
    """Return the root of each point's cluster, by union-find. `points` should be in KD-tree order, for tight boxes.

    Reaches differ by orders of magnitude, so a search with one radius would visit nearly every point. A tree that
    stores the bounding box and the longest reach of each node can skip the nodes that hold no link.
    """
    edges = np.array([0, len(points)])
    while np.diff(edges).max() > _LEAF_SIZE:
        edges = np.sort(np.concatenate([edges, (edges[:-1] + edges[1:]) // 2]))
    low, high = _reduce_over_tree(np.minimum, points, edges), _reduce_over_tree(np.maximum, points, edges)
    parent = np.full(len(points), _UNASSIGNED)
    _link(points, reach, visiting_order, (edges, low, high, _reduce_over_tree(np.maximum, reach, edges)), parent)
    while not np.array_equal(grandparent := parent[parent], parent):
        parent = grandparent
    return parent


def _reduce_over_tree(combine: np.ufunc, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Combine the values under each node of a complete tree, in which node i has the children 2i + 1 and 2i + 2."""
    levels = [combine.reduceat(values, edges[:-1])]
    while len(levels[-1]) > 1:
        levels.append(combine(levels[-1][::2], levels[-1][1::2]))
    return np.concatenate(levels[::-1])


@kernel
def _link(points: np.ndarray, reach: np.ndarray, visiting_order: np.ndarray, tree: Arrays, parent: np.ndarray) -> None:
    edges, low, high, longest_reach = tree
    first_leaf = len(edges) - 2
    pending = np.empty(64, np.int64)
    for root in visiting_order:
        if parent[root] != _UNASSIGNED:
            continue
        parent[root] = root
        pending[0], n_pending = 0, 1
        while n_pending:
            n_pending -= 1
            node = pending[n_pending]
            if _distance_to_box(points[root], low[node], high[node]) > reach[root] + longest_reach[node]:
                continue
            if node < first_leaf:
                pending[n_pending], pending[n_pending + 1] = 2 * node + 1, 2 * node + 2
                n_pending += 2
                continue
            for other in range(edges[node - first_leaf], edges[node - first_leaf + 1]):
                if _distance_to_box(points[root], points[other], points[other]) <= reach[root] + reach[other]:
                    _merge(parent, other, root)


@inline_kernel
def _distance_to_box(point: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    squared = 0.0
    for axis in range(len(point)):
        gap = max(low[axis] - point[axis], point[axis] - high[axis], 0.0)
        squared += gap * gap
    return np.sqrt(squared)


@inline_kernel
def _merge(parent: np.ndarray, point: int, root: int) -> None:
    """Merge the cluster of `point` into that of `root`, with path compression."""
    while point != root and point != _UNASSIGNED:
        above = parent[point]
        parent[point] = root
        point = above


@kernel
def _hull_variances(directions: np.ndarray, corners: np.ndarray, planes: np.ndarray, variances: np.ndarray) -> None:
    """Build each hull incrementally, and write its variance unless it is nearly degenerate and needs Qhull.

    Qhull is not used for all, because on hulls this small it spends most of its time on setting up. A facet is a sorted
    row of `corners` and a row of `planes`, which holds its inward normal, offset and volume.
    """
    n_hulls, k, n_dims = directions.shape
    basis, inside = np.empty((n_dims, n_dims)), np.empty(n_dims)
    visible = np.empty((len(corners), n_dims), np.int64)
    for hull in range(n_hulls):
        points = directions[hull]
        for axis in range(n_dims):
            inside[axis] = 0.0
            for corner in range(n_dims + 1):
                inside[axis] += points[corner, axis] / (n_dims + 1)
        for facet in range(n_dims + 1):
            for slot in range(n_dims):
                corners[facet, slot] = slot + (slot >= facet)
        n_kept, n_facets = 0, n_dims + 1
        for newest in range(n_dims + 1, k + 1):
            if n_facets < 0 or not _fit_planes(points, corners, planes, n_kept, n_facets, inside, basis):
                break
            if newest == k:
                variances[hull] = _variance(planes[:n_facets, -1])
                break
            n_kept = _remove_visible_facets(points[newest], corners, planes, n_facets, visible)
            if n_kept < 0:
                break
            n_facets = _add_cone(newest, corners, n_kept, visible, n_facets - n_kept)


@inline_kernel
def _variance(values: np.ndarray) -> float:
    mean, variance = 0.0, 0.0
    for index in range(len(values)):
        mean += values[index] / len(values)
    for index in range(len(values)):
        variance += (values[index] - mean) ** 2 / len(values)
    return variance


@inline_kernel
def _fit_planes(
    points: np.ndarray,
    corners: np.ndarray,
    planes: np.ndarray,
    start: int,
    stop: int,
    inside: np.ndarray,
    basis: np.ndarray,
) -> bool:
    """Find each facet's volume and normal by Gram-Schmidt on its sides and `inside`. Return False if one is flat."""
    n_dims = len(inside)
    for facet in range(start, stop):
        origin, volume = corners[facet, 0], 1.0
        for row in range(n_dims):
            for axis in range(n_dims):
                end = points[corners[facet, row + 1], axis] if row < n_dims - 1 else inside[axis]
                basis[row, axis] = end - points[origin, axis]
            for earlier in range(row):
                overlap = 0.0
                for axis in range(n_dims):
                    overlap += basis[row, axis] * basis[earlier, axis]
                for axis in range(n_dims):
                    basis[row, axis] -= overlap * basis[earlier, axis]
            squared = 0.0
            for axis in range(n_dims):
                squared += basis[row, axis] * basis[row, axis]
            length = math.sqrt(squared)
            if length < _HULL_TOLERANCE:
                return False
            for axis in range(n_dims):
                basis[row, axis] /= length
            if row < n_dims - 1:
                volume *= length
        offset = 0.0
        for axis in range(n_dims):
            planes[facet, axis] = basis[n_dims - 1, axis]
            offset += basis[n_dims - 1, axis] * points[origin, axis]
        planes[facet, n_dims], planes[facet, n_dims + 1] = offset, volume
    return True


@inline_kernel
def _remove_visible_facets(
    point: np.ndarray, corners: np.ndarray, planes: np.ndarray, n_facets: int, visible: np.ndarray
) -> int:
    """Move the facets that face `point` to `visible`. Return how many remain, or -1 if it lies in a facet's plane."""
    n_dims, n_kept = len(point), n_facets
    for facet in range(n_facets - 1, -1, -1):
        depth = -planes[facet, n_dims]
        for axis in range(n_dims):
            depth += planes[facet, axis] * point[axis]
        if abs(depth) < _HULL_TOLERANCE:
            return -1
        if depth < 0:
            n_kept -= 1
            for slot in range(n_dims):
                visible[n_facets - 1 - n_kept, slot] = corners[facet, slot]
                corners[facet, slot] = corners[n_kept, slot]
            for slot in range(n_dims + 2):
                planes[facet, slot] = planes[n_kept, slot]
    return n_kept


@inline_kernel
def _add_cone(apex: int, corners: np.ndarray, n_facets: int, visible: np.ndarray, n_visible: int) -> int:
    """Join `apex` to each ridge of only one visible facet. Return the number of facets, or -1 if out of room."""
    n_dims = corners.shape[1]
    for facet in range(n_visible):
        shared_ridges = 0  # bit s is set if another visible facet has every corner but the one in slot s
        for other in range(n_visible):
            n_missing, missing = 0, 0
            for slot in range(n_dims):
                found = False
                for other_slot in range(n_dims):
                    found |= visible[facet, slot] == visible[other, other_slot]
                if not found:
                    n_missing, missing = n_missing + 1, slot
                    if n_missing > 1:
                        break
            if n_missing == 1:
                shared_ridges |= 1 << missing
        for dropped in range(n_dims):
            if shared_ridges & (1 << dropped):
                continue
            if n_facets == len(corners):
                return -1
            for slot in range(n_dims - 1):
                corners[n_facets, slot] = visible[facet, slot + (slot >= dropped)]
            corners[n_facets, n_dims - 1] = apex
            n_facets += 1
    return n_facets
