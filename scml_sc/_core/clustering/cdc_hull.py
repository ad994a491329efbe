"""Convex hulls of a few unit directions each, for CDC in 3 to 5 dimensions.

Qhull spends most of its time on such a hull setting itself up. This is the textbook incremental construction, which
needs points in general position; it gives up on any others, and the caller hands those to Qhull.
"""

from __future__ import annotations

import math

import numpy as np

from ..runtime import kernel, subroutine

_TOLERANCE = 1e-7
_FACETS_PER_DIRECTION = 64  # far more than random directions need in 5 dimensions


def facet_variances(directions: np.ndarray) -> np.ndarray:
    """Return the variance of each hull's facet measures, or NaN where its directions are nearly degenerate."""
    n_hulls, k, n_dims = directions.shape
    corners = np.empty((k * _FACETS_PER_DIRECTION, n_dims), np.int64)
    planes = np.empty((len(corners), n_dims + 2))
    variances = np.full(n_hulls, np.nan)
    _fill_variances(directions, corners, planes, variances)
    return variances / math.factorial(n_dims - 1) ** 2


@kernel
def _fill_variances(directions: np.ndarray, corners: np.ndarray, planes: np.ndarray, variances: np.ndarray) -> None:
    """Build each hull. A facet is its rising `corners` and a row of `planes`: inward normal, offset and volume."""
    n_hulls, k, n_dims = directions.shape
    basis, inside = np.empty((n_dims, n_dims)), np.empty(n_dims)
    lit = np.empty((len(corners), n_dims), np.int64)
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
            n_kept = _remove_lit_facets(points[newest], corners, planes, n_facets, lit)
            if n_kept < 0:
                break
            n_facets = _add_cone(newest, corners, n_kept, lit, n_facets - n_kept)


@subroutine
def _variance(values: np.ndarray) -> float:
    mean, variance = 0.0, 0.0
    for place in range(len(values)):
        mean += values[place] / len(values)
    for place in range(len(values)):
        variance += (values[place] - mean) ** 2 / len(values)
    return variance


@subroutine
def _fit_planes(
    points: np.ndarray,
    corners: np.ndarray,
    planes: np.ndarray,
    start: int,
    stop: int,
    inside: np.ndarray,
    basis: np.ndarray,
) -> bool:
    """Orthogonalise each facet's sides and then the way inside: the lengths give its volume, the rest its normal."""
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
            if length < _TOLERANCE:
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


@subroutine
def _remove_lit_facets(
    point: np.ndarray, corners: np.ndarray, planes: np.ndarray, n_facets: int, lit: np.ndarray
) -> int:
    """Move the facets that `point` sees to `lit`. Return how many remain, or -1 if it lies in a facet's plane."""
    n_dims, n_kept = len(point), n_facets
    for facet in range(n_facets - 1, -1, -1):
        depth = -planes[facet, n_dims]
        for axis in range(n_dims):
            depth += planes[facet, axis] * point[axis]
        if abs(depth) < _TOLERANCE:
            return -1
        if depth < 0:
            n_kept -= 1
            for slot in range(n_dims):
                lit[n_facets - 1 - n_kept, slot] = corners[facet, slot]
                corners[facet, slot] = corners[n_kept, slot]
            for slot in range(n_dims + 2):
                planes[facet, slot] = planes[n_kept, slot]
    return n_kept


@subroutine
def _add_cone(apex: int, corners: np.ndarray, n_facets: int, lit: np.ndarray, n_lit: int) -> int:
    """Join `apex` to each ridge that only one lit facet has. Return the number of facets, or -1 if out of room."""
    n_dims = corners.shape[1]
    for facet in range(n_lit):
        shared_ridges = 0  # bit s is set if another lit facet has every corner but the one in slot s
        for other in range(n_lit):
            n_missing, missing = 0, 0
            for slot in range(n_dims):
                found = False
                for other_slot in range(n_dims):
                    found |= lit[facet, slot] == lit[other, other_slot]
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
                corners[n_facets, slot] = lit[facet, slot + (slot >= dropped)]
            corners[n_facets, n_dims - 1] = apex
            n_facets += 1
    return n_facets
