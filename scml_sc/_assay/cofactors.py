"""Choosing arcsinh cofactors from the data."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._select import computed, has_dye, has_isotope

if TYPE_CHECKING:
    from anndata import AnnData

MASS_COFACTOR = 5.0
_CELLS_READ = 50_000
# With a cofactor of this many standard deviations, unstained cells stay in the linear part and form one peak.
_DEVIATIONS = 2.5
_PEAK_SHARE, _PEAK_WIDTH, _CENTRING_ROUNDS = 0.02, 1.5, 5
_FARTHEST_NOISE = 15  # times the usual distance from the peak; beyond lie artefacts of unmixing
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
    has_scatter = names.str.contains(r"^(?:FSC|SSC|FS |SS )(?![a-z])|^(?:FJ)?Comp-", case=False).any()
    return "flow" if has_scatter or 2 * sum(map(has_dye, names)) >= len(names) > 0 else None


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
    values = np.sort(values)
    # Instruments pile all that is off scale on the lowest and the highest value.
    inner = values[(values > values.min(initial=np.inf)) & (values < values.max(initial=-np.inf))]
    if len(inner) <= _FEWEST_VALUES:
        return MASS_COFACTOR
    # Below a few steps of a digitiser, the transform would make a peak of each value.
    step = np.diff(np.unique(values)[:_FEWEST_VALUES]).min()
    least = MASS_COFACTOR * step if (values < 0).sum() < _FEWEST_VALUES else 0
    least = max(least, values[0] / 2)  # any smaller cofactor gives the same logarithm
    return float(f"{max(_DEVIATIONS * _noise(values, inner), least):.2g}") or MASS_COFACTOR


def _noise(values: np.ndarray, inner: np.ndarray) -> float:
    """Measure the densest peak of sorted values, which is the dimmest since noise grows with the signal.

    Its lower flank is used, where no stained cells lie. The divisors are quantiles of a normal distribution.
    """
    n = max(_FEWEST_VALUES, int(_PEAK_SHARE * len(inner)))
    centre = inner[np.argmin(inner[n:] - inner[:-n]) + n // 2]
    n_clipped = np.searchsorted(values, inner[0])
    if n_clipped > np.searchsorted(inner, centre, "right"):  # the flank is cut off, so its mirror image must do
        return float(values[n_clipped + min(n_clipped, len(inner)) // 2] - values[0]) / 0.674
    for _ in range(_CENTRING_ROUNDS):
        rough = np.median(centre - values[values < centre]) / 0.674
        centre = max(np.median(values[np.abs(values - centre) <= _PEAK_WIDTH * rough]), inner[0])
    flank = centre - values[values < centre]
    return float(np.quantile(flank[flank <= _FARTHEST_NOISE * np.median(flank)], 0.9)) / 1.645
