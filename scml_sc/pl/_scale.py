"""The limits of a colour scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

Limit = float | str | None
_CELLS_PER_BIN, _MAX_BINS = 10, 64  # at least, and along each axis
# The scale is cut only if the highest value is this many times as far up as the brightest part of the plot.
_MAX_HEADROOM = 2


class Scale(NamedTuple):
    """The values at the ends of a colour map, and what its colour bar must say about them."""

    low: float
    high: float
    note: str = ""


def color_scale(values: np.ndarray, points: np.ndarray, vmin: Limit = None, vmax: Limit = None) -> Scale:
    """Resolve limits that may be percentiles. Without `vmax`, a few extreme cells do not darken all the others."""
    is_finite = np.isfinite(values)
    finite = values[is_finite] if is_finite.any() else np.zeros(1)
    low, high = _limit(finite, "p0" if vmin is None else vmin), _limit(finite, "p100" if vmax is None else vmax)
    if high > low:
        top = _brightest_part(np.maximum(finite - low, 0), points[is_finite, :2]) if vmax is None else high - low
        if high - low > _MAX_HEADROOM * top:
            return Scale(low, low + top, f"capped at {low + top:.3g} (maximum {high:.3g})")
        return Scale(low, high)
    if isinstance(vmax, str | None):  # a marker that few or no cells express
        return Scale(low, finite.max() if finite.max() > low else low + 1)
    if isinstance(vmin, str | None):
        return Scale(high - 1, high)
    raise ValueError(f"`vmin={vmin}` must be below `vmax={vmax}`.")


def _brightest_part(heights: np.ndarray, points: np.ndarray) -> float:
    """Return the highest mean in a square of the plot, so that a population of any size reaches the top of the scale.

    It is at least the 90th percentile of the positive heights, for a gene that is scattered over many populations.
    """
    floor = float(np.quantile(heights[heights > 0], 0.9, method="lower")) if heights.any() else np.inf
    n_bins = int(np.clip(np.sqrt(len(points) / _CELLS_PER_BIN), 1, _MAX_BINS))
    squares = ((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1) * (n_bins - 1e-3)).astype(int)
    bins = squares[:, 0] * n_bins + squares[:, 1]
    return max(floor, float((np.bincount(bins, heights) / np.maximum(np.bincount(bins), _CELLS_PER_BIN)).max()))


def _limit(values: np.ndarray, limit: float | str) -> float:
    try:
        if isinstance(limit, str) and limit.startswith("p"):
            return float(np.percentile(values, float(limit[1:])))
        return float(limit)
    except (TypeError, ValueError):
        raise ValueError(f"`vmin` and `vmax` take a number or a percentile such as 'p99', not {limit!r}.") from None
