"""Choosing arcsinh cofactors from the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from ..lookup import computed, has_isotope

if TYPE_CHECKING:
    from anndata import AnnData

MASS_COFACTOR = 5.0
_CELLS_READ = 50_000
# With a cofactor of this many standard deviations, unstained cells stay in the linear part and form one peak.
_DEVIATIONS = 2.5
_FEWEST_NEGATIVES, _LEAST_NEGATIVE_SHARE = 10, 0.005
_FEWEST_VALUES = 10
# Mass cytometers randomise their counts by less than 1, and their compensation spreads them little further.
_LOWEST_ION_COUNT = -50


def technology(adata: AnnData) -> str | None:
    """Return ``"flow"`` or ``"mass"`` if the file or the channels' names tell which."""
    if isinstance(record := adata.uns.get("fcs"), Mapping) and "technology" in record:
        return str(record["technology"])
    names = adata.var_names.astype(str)
    if 2 * sum(map(has_isotope, names)) >= len(names) > 0:
        return "mass"
    return "flow" if names.str.contains(r"^(?:FSC|SSC|FS |SS )(?![a-z])|^(?:FJ)?Comp-", case=False).any() else None


def is_flow(adata: AnnData, lowest: float) -> bool:
    """Whether the markers, which reach down to `lowest`, are fluorescence intensities."""
    return (technology(adata) or ("flow" if lowest < _LOWEST_ION_COUNT else None)) == "flow"


def estimate_cofactors(adata: AnnData, matrix: Any, chosen: np.ndarray) -> np.ndarray:
    """Return a cofactor for each `chosen` variable, from cells all over the matrix, and NaN for the others."""
    cofactors = np.where(chosen, MASS_COFACTOR, np.nan)
    if technology(adata) != "mass":
        sample = computed(matrix[:: -(-matrix.shape[0] // _CELLS_READ)])[:, np.flatnonzero(chosen)]
        sample = sample.toarray() if sparse.issparse(sample) else np.asarray(sample)
        cofactors[chosen] = [_cofactor(values[np.isfinite(values)].astype(np.float64)) for values in sample.T]
    return cofactors


def _cofactor(values: np.ndarray) -> float:
    """Measure the spread of the dimmest cells: below zero if they reach there, and else in their lower tail."""
    below = values[values < 0]
    inner = values[values > values.min(initial=np.inf)]  # instruments pile all that is off scale on the lowest value
    if len(below) >= max(_FEWEST_NEGATIVES, _LEAST_NEGATIVE_SHARE * len(values)):
        deviation = -np.quantile(below, 0.1) / 1.645  # the divisors are those of a normal distribution
    elif len(inner) >= _FEWEST_VALUES:
        low, lower = np.quantile(inner, [0.05, 0.005])
        deviation = (low - lower) / 0.931
    else:
        return MASS_COFACTOR
    # Below a few steps of a digitiser, the transform would make a peak of each value.
    step = np.diff(np.unique(values)[:_FEWEST_VALUES]).min(initial=np.inf)
    least = MASS_COFACTOR * step if np.isfinite(step) and len(below) < _FEWEST_NEGATIVES else 0
    return float(f"{max(_DEVIATIONS * deviation, least):.2g}") or MASS_COFACTOR
