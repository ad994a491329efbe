"""CDC's direction centrality (DCM): how unevenly a point's neighbours surround it."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from ..runtime import Workers
from .cdc_hull import facet_variances

_BLOCK_ENTRIES = 1 << 16
_DECIMALS = 14  # neighbourhoods of one shape must tie, whatever their rounding errors


def direction_centrality(points: np.ndarray, *, k: int, workers: Workers) -> np.ndarray:
    """Return the DCM of distinct points; it is infinite where the directions have a degenerate hull."""
    tree = cKDTree(points)
    measure = _angle_variance if points.shape[1] == 2 else _facet_variance
    centrality = np.empty(len(points))

    def fill(start: int, stop: int) -> None:
        rows = tree.indices[start:stop]  # in tree order, successive searches hit the cache
        neighbors = tree.query(points[rows], k + 1)[1][:, 1:]
        centrality[rows] = measure(points.take(neighbors, axis=0) - points[rows, None])

    workers.map(fill, len(points), _BLOCK_ENTRIES // k)
    return centrality.round(_DECIMALS)


def _angle_variance(offsets: np.ndarray) -> np.ndarray:
    k = offsets.shape[1]
    angles = np.sort(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=1)
    gaps = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi)
    return k / (4 * (k - 1) * np.pi**2) * np.square(gaps - 2 * np.pi / k).sum(axis=1)


def _facet_variance(offsets: np.ndarray) -> np.ndarray:
    directions = offsets / np.linalg.norm(offsets, axis=2, keepdims=True)
    variances = facet_variances(directions)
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
