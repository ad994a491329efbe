"""The cofactors of the arcsinh transform: those that the user gives, and estimates from the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._assay import find_variables
from .._select import FeatureNames, to_dense

MASS_COFACTOR = 5.0
_N_CELLS_SAMPLED = 50_000
# cofactor = 2.5 times the noise's standard deviation, so unstained cells stay in the linear range and form one peak.
_N_DEVIATIONS = 2.5
# The peak starts as the densest 2% of the values, and moves five times to the median of those within 1.5 deviations.
_PEAK_FRACTION, _PEAK_WIDTH, _N_CENTRING_STEPS = 0.02, 1.5, 5
_MAX_NOISE_DISTANCE = 15  # in median distances from the peak; values beyond it are artefacts of unmixing
_MIN_VALUES = 10


def named_cofactors(cofactor: Any, var: pd.DataFrame) -> dict[int, Any] | None:
    """Return the cofactors that are given by position if the others are to be estimated, and otherwise None."""
    if not isinstance(cofactor, Mapping | pd.Series):
        return {} if isinstance(cofactor, str) and cofactor == "auto" else None
    found = zip(find_variables(FeatureNames(var), cofactor.keys(), "cofactor"), dict(cofactor).values(), strict=True)
    return {position: value for positions, value in found for position in positions}


def cofactor_per_variable(cofactor: Any, var: pd.DataFrame, chosen: np.ndarray) -> np.ndarray:
    """Check the argument `cofactor`, and return a value for each `chosen` variable and NaN for the others."""
    names = var.index
    given = np.asarray(cofactor)
    if given.shape == chosen.shape:
        given = given[chosen]
    if given.shape not in ((), (chosen.sum(),)):
        raise ValueError(
            f"`cofactor` has {given.size} values for {chosen.sum()} markers among {len(names)} variables. "
            "Give one number, one per marker, or a dict by name."
        )
    if given.dtype.kind not in "fiu" or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(f"Every `cofactor` must be a positive, finite number, or 'auto', not {cofactor!r}.")
    result = np.full(len(names), np.nan)
    result[chosen] = given
    return result


def estimate_cofactors(matrix: Any, chosen: np.ndarray) -> np.ndarray:
    """Estimate a cofactor for each `chosen` variable from a sample of the cells. The other variables get NaN."""
    sample = to_dense(matrix[:: -(-matrix.shape[0] // _N_CELLS_SAMPLED)][:, np.flatnonzero(chosen)])
    cofactors = np.full(len(chosen), np.nan)
    cofactors[chosen] = [_estimate(values[np.isfinite(values)].astype(np.float64)) for values in sample.T]
    return cofactors


def _estimate(values: np.ndarray) -> float:
    values = np.sort(values)
    # Instruments clip off-scale events to the lowest and the highest value.
    inner = values[(values > values.min(initial=np.inf)) & (values < values.max(initial=-np.inf))]
    if len(inner) <= _MIN_VALUES:
        return MASS_COFACTOR
    # With a cofactor under a few steps of the digitiser, each value would become a peak.
    step = np.diff(np.unique(values)[:_MIN_VALUES]).min()
    minimum = MASS_COFACTOR * step if (values < 0).sum() < _MIN_VALUES else 0
    minimum = max(minimum, values[0] / 2)  # any smaller cofactor gives the same logarithm
    return float(f"{max(_N_DEVIATIONS * _noise_deviation(values, inner), minimum):.2g}") or MASS_COFACTOR


def _noise_deviation(values: np.ndarray, inner: np.ndarray) -> float:
    """Return the standard deviation of the unstained cells, given sorted values and those that are not clipped.

    Noise grows with the signal, so these cells form the densest peak. Only its lower flank is used, which has no
    stained cells. The divisors are quantiles of the normal distribution.
    """
    n = max(_MIN_VALUES, int(_PEAK_FRACTION * len(inner)))
    centre = inner[np.argmin(inner[n:] - inner[:-n]) + n // 2]
    n_clipped = np.searchsorted(values, inner[0])
    if n_clipped > np.searchsorted(inner, centre, "right"):  # the lower flank is clipped, so use the upper one
        return float(values[n_clipped + min(n_clipped, len(inner)) // 2] - values[0]) / 0.674
    for _ in range(_N_CENTRING_STEPS):
        deviation = np.median(centre - values[values < centre]) / 0.674
        centre = max(np.median(values[np.abs(values - centre) <= _PEAK_WIDTH * deviation]), inner[0])
    flank = centre - values[values < centre]
    return float(np.quantile(flank[flank <= _MAX_NOISE_DISTANCE * np.median(flank)], 0.9)) / 1.645
