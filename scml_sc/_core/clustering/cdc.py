"""Clustering by direction centrality (CDC; Peng et al., Nat. Commun. 13, 5455, 2022)."""

from __future__ import annotations

import math
from numbers import Real
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from ..runtime import Workers, whole_number
from .cdc_centrality import direction_centrality
from .cdc_linking import link_internal_points

DIMENSIONS = range(2, 6)
DEFAULT_K = 20
DEFAULT_RATIO = 0.95


class Clustering(NamedTuple):
    """Each point's cluster, numbered from 0 by falling size, and whether it is a boundary point."""

    clusters: np.ndarray
    is_boundary: np.ndarray


def cluster_by_cdc(
    points: np.ndarray, *, k: int = DEFAULT_K, ratio: float = DEFAULT_RATIO, n_jobs: int = -1
) -> Clustering:
    """Cluster finite points. The result does not depend on their order, and equal points share a cluster."""
    check_cdc_options(k, ratio)
    _check_dimensions(points.shape[1], k)
    distinct, twin = _distinct_rows(points)
    if k >= len(distinct):
        raise ValueError(
            f"CDC with k={k} needs more than {k} distinct points, but the {len(points)} cell(s) lie on "
            f"{len(distinct)}. Lower `k`, or use an embedding that tells the cells apart."
        )
    _check_not_flat(distinct)
    distinct = distinct.astype(np.float64)

    with Workers(n_jobs) as workers:
        centrality = direction_centrality(distinct, k=int(k), workers=workers)
    n_below = max(math.ceil(round(len(distinct) * ratio, 6)) - 1, 0)  # in floats, 100 * 0.07 exceeds 7
    is_internal = centrality < np.partition(centrality, n_below)[n_below]
    if not is_internal.any():
        raise ValueError(
            f"CDC with k={k} and ratio={ratio} finds no internal point: the most central points all tie, as on "
            "lines or a regular grid, or there are too few. Raise `ratio`, change `k`, or use K-means."
        )
    clusters = _grow_clusters(distinct, is_internal, workers.n_threads)
    return Clustering(number_by_size(clusters[twin]), ~is_internal[twin])


def check_cdc_options(k: object, ratio: object, *, prefix: str = "") -> None:
    """Refuse a `k` or `ratio` that no data could make valid. The caller's names for them may have a `prefix`."""
    whole_number(f"{prefix}k", k, 2)
    if not isinstance(ratio, Real) or not 0 < float(ratio) < 1:
        raise ValueError(
            f"CDC's `{prefix}ratio`, the share of internal points, must lie strictly between 0 and 1, not {ratio!r}."
        )


def number_by_size(clusters: np.ndarray) -> np.ndarray:
    """Renumber non-negative cluster codes from 0 by falling size; ties keep their order."""
    return np.argsort(np.argsort(-np.bincount(clusters), kind="stable"))[clusters]


def _grow_clusters(points: np.ndarray, is_internal: np.ndarray, n_threads: int) -> np.ndarray:
    tree = cKDTree(points[is_internal])
    internal, boundary = tree.data[tree.indices], points[~is_internal]
    reach = cKDTree(boundary).query(internal, workers=n_threads)[0]
    linked = np.empty(len(internal), np.int64)
    linked[tree.indices] = link_internal_points(internal, reach, np.lexsort((tree.indices, -reach)))

    clusters = np.empty(len(points), np.int64)
    clusters[is_internal] = linked
    clusters[~is_internal] = linked[tree.query(boundary, workers=n_threads)[1]]
    return clusters


def _distinct_rows(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``np.unique(points, axis=0, return_inverse=True)``, several times faster."""
    order = np.lexsort(points.T[::-1])
    ordered = points[order]
    is_new = np.ones(len(points), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    twin = np.empty(len(points), np.int64)
    twin[order] = np.cumsum(is_new) - 1
    return ordered[is_new], twin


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
    """Refuse points that span fewer dimensions than they have: rounding errors would decide their clusters."""
    rounding = 16 * np.finfo(points.dtype if points.dtype == np.float32 else np.float64).eps
    # Directions from a central point, not raw offsets, so that a far outlier does not make the rest look flat.
    offsets = points.astype(np.float64) - points[len(points) // 2]
    lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
    normal = np.linalg.svd(np.linalg.qr(offsets / (lengths + np.median(lengths)), mode="r"))[2][-1]
    sizes = np.abs(points).max(axis=1)
    if np.all(np.abs(offsets @ normal) <= rounding * (sizes + np.median(sizes))):
        shape = "are collinear" if points.shape[1] == 2 else f"span fewer than their {points.shape[1]} dimensions"
        raise ValueError(
            f"The points {shape}, so none is surrounded by its neighbours and CDC cannot tell inside from boundary. "
            "Drop the redundant dimension, or use K-means."
        )
