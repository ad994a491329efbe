"""The arcsinh transform of cytometry intensities, and its cofactors: given ones, and estimates from the data."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .. import _assay, _select
from .._assay import ARCSINH_KEY, ARCSINH_TOOL
from .._core.runtime import warn
from .._select import FeatureNames, quote_names
from .._utils import log, public_function

# The default cofactor brings a warning if an estimate is more than this many times as large.
_MAX_COFACTOR_RATIO = 4
MASS_COFACTOR = 5.0
_N_CELLS_SAMPLED = 50_000
# cofactor = 2.5 times the noise's standard deviation, so unstained cells stay in the linear range and form one peak.
_N_DEVIATIONS = 2.5
# The peak starts as the densest 2% of the values, and moves five times to the median of those within 1.5 deviations.
_PEAK_FRACTION, _PEAK_WIDTH, _N_CENTRING_STEPS = 0.02, 1.5, 5
_MAX_NOISE_DISTANCE = 15  # in median distances from the peak; values beyond it are artefacts of unmixing
_MIN_VALUES = 10


class _Default(int):
    """A default value, which can be told from the same number passed by the caller."""


_DEFAULT_COFACTOR = _Default(5)


@public_function
def arcsinh(
    adata: AnnData,
    *,
    cofactor: float | ArrayLike | Mapping[str, float] | pd.Series | Literal["auto"] = _DEFAULT_COFACTOR,
    markers: Iterable[str] | Iterable[bool] | None = None,
    layer: str | None = None,
    key_added: str | None = None,
    force: bool = False,
    copy: bool = False,
) -> AnnData | None:
    """Replace each marker's intensities x by arcsinh(x / cofactor).

    Negative values keep their sign, and sparse data stay sparse. Channels that are not markers keep their values.

    Parameters
    ----------
    adata
        The cells by channels, in memory or as a Dask array, which stays lazy.
    cofactor
        The cofactor: one positive number, or a sequence with one for each marker or variable. ``"auto"`` estimates each
        marker's from the spread of its unstained cells, and gives 5 for mass cytometry. A mapping such as
        ``{"CD3": 500}`` sets some, and the others are estimated. Default: 5, the usual value for mass cytometry, with a
        warning if it does not suit flow data.
    markers
        The markers to transform, as a list of any of their names or as a mask over the variables. They are stored in
        ``var["is_marker"]``. Default: that column if it exists, and otherwise every channel except time, scatter, DNA,
        viability and the like.
    layer
        The layer to transform. Default: `X`.
    key_added
        The layer to write the result to, leaving the input as it is. Default: the input is replaced.
    force
        Whether to treat the values as raw intensities, whatever they look like and whatever is recorded about them.
        Default: False.
    {copy}

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. These fields are set:

        - `X`, or the layer.
        - ``var["is_marker"]``, if it is absent or `markers` is given.
        - ``var["arcsinh_cofactor"]``, NaN for channels left alone. For a layer, its name is appended after ``_``.
        - ``uns["arcsinh"]["layers"]``, with a record under ``"X"`` or the layer's name.

    Raises
    ------
    ValueError
        If the values are recorded as transformed. If they only look so, there is a warning instead.

    Examples
    --------
    >>> import anndata, pandas as pd, scml_sc
    >>> adata = anndata.AnnData(pd.DataFrame({"Time": [1.0, 2.0], "CD3": [-5.0, 500.0]}, index=["a", "b"]))
    >>> scml_sc.pp.arcsinh(adata)
    >>> adata.X.round(2).tolist()
    [[1.0, -0.88], [2.0, 5.3]]
    """
    if not _select.is_dask(_select.get_matrix(adata, layer)):
        _select.check_loaded(adata, layer)
    source = layer or "X"
    target = source if key_added is None else key_added
    _check_destination(adata, source, target)
    chosen = _assay.marker_mask(adata) if markers is None else _assay.named_markers(adata, markers)
    if not chosen.any():
        raise ValueError(f"No variable is a marker: {quote_names(adata.var_names)}. Name the markers with `markers`.")
    done = np.full(adata.n_vars, np.nan) if force else _assay.applied_cofactors(adata, source)
    pending, matrix = chosen & np.isnan(done), _select.get_matrix(adata, source)
    found = _assay.detect(adata, source, columns=np.flatnonzero(pending), assay="markers", force=force)
    is_estimated = np.zeros(adata.n_vars, bool)
    if isinstance(cofactor, str) and cofactor == "auto":
        cofactor = {}
    if isinstance(cofactor, Mapping | pd.Series):
        matches = _assay.find_variables(FeatureNames(adata.var), cofactor.keys(), "cofactor")
        named = {i: value for positions, value in zip(matches, dict(cofactor).values(), strict=True) for i in positions}
        is_estimated = pending & ~np.isin(np.arange(adata.n_vars), list(named))
        estimates = MASS_COFACTOR if found.assay == "mass cytometry" else _estimate_cofactors(matrix, is_estimated)
        others = np.where(is_estimated, estimates, done).tolist()
        cofactor = [named.get(position, others[position]) for position in np.flatnonzero(chosen).tolist()]
    wanted = _cofactor_per_variable(cofactor, chosen)
    _check_not_repeated(adata, source, wanted, done)
    found.check_finite()
    if found.state == "log":
        raise ValueError("`adata.X` is log-transformed already. Name the raw values with `layer`.")
    if not found.is_raw:
        warn(
            f"{found.name} looks transformed already: its markers range from {found.values.lowest:.3g} to "
            f"{found.values.highest:.3g}. If so, they have now been transformed twice: load them again and skip this "
            "step. If they are raw intensities, pass `force=True` to confirm it."
        )
    elif found.may_be_channel_values:
        warn(
            f"{found.name} reaches only {found.values.highest:,.0f}, and may be transformed already, as FlowJo's "
            "channel values are. If so, start again with `scml_sc.pp.prepare(adata, preprocess='none')`"
            + (", or with `preprocess='scrna'` if these are counts of genes" if found.values.whole else "")
            + ". If they are raw intensities, pass `force=True` to confirm it."
        )
    elif isinstance(cofactor, _Default) and found.assay == "flow cytometry":
        _warn_if_default_is_too_small(adata, matrix, pending)
    if target == "X" and (key := _select.pca_key(adata)):
        warn(
            f"The principal components in `adata.obsm[{key!r}]` predate this transform. "
            "To embed the transformed values instead, pass `use_rep='X'`."
        )

    start = log.info(f"applying arcsinh to {pending.sum()} markers of {_select.slot_name(source)}")
    if not chosen.all():
        log.notify(_assay.describe_markers(adata, chosen))
    if is_estimated.any():
        pairs = ", ".join(map("{} {:g}".format, adata.var_names[is_estimated], wanted[is_estimated]))
        log.notify(f"Cofactors from the data: {pairs}. Set another with `cofactor`.")
    transformed = _transform(matrix, np.where(pending, wanted, np.nan))
    if copy:
        adata = adata.copy()
    elif adata.is_view:
        AnnData.__init__(adata, adata.copy())  # otherwise, assigning to X would change the parent
    if markers is not None or "is_marker" not in adata.var:
        adata.var["is_marker"] = chosen
    if target == "X":
        adata.X = None  # otherwise anndata 0.11 writes into the old array, which may be shared
        adata.X = transformed
    else:
        adata.layers[target] = transformed
    _assay.record_cofactors(adata, np.where(pending, wanted, done), source=source, target=target)
    log.finished(start, f"{_select.slot_name(target)}, `var['is_marker']`, `uns['arcsinh']`")
    return adata if copy else None


def _transform(matrix: Any, cofactors: np.ndarray) -> Any:
    if not _select.is_dask(matrix):
        return _assay.arcsinh_columns(matrix, cofactors)
    meta = _transform_block(cofactors, _select.first_rows(matrix)[:0])
    return matrix.rechunk({1: -1}).map_blocks(partial(_transform_block, cofactors), meta=meta)


def _transform_block(cofactors: np.ndarray, block: Any) -> np.ndarray:
    """Transform a Dask block. NaN is let through, so that the error in `tl.scml` can name the block."""
    return _assay.arcsinh_columns(_select.to_dense(block), cofactors)


def _warn_if_default_is_too_small(adata: AnnData, matrix: Any, pending: np.ndarray) -> None:
    is_linear = pending & ~np.asarray(adata.var.get("log_amplified", False), dtype=bool)
    estimates = _estimate_cofactors(matrix, is_linear)[is_linear]
    if (estimates > _MAX_COFACTOR_RATIO * _DEFAULT_COFACTOR).any():
        warn(
            f"These are flow data, which need cofactors of up to {estimates.max():g}. The default of 5 is meant for "
            "mass cytometry, and splits unstained cells in two. Pass `cofactor='auto'`."
        )


def _check_destination(adata: AnnData, source: str, target: str) -> None:
    _select.check_key(target)
    if ARCSINH_KEY in adata.uns and not _select.is_written_by(adata, ARCSINH_KEY, ARCSINH_TOOL):
        raise ValueError(
            "`adata.uns['arcsinh']` comes from another tool, so the values may be transformed already. "
            "If they are, use `scml_sc.pp.prepare(adata, preprocess='none')`; otherwise delete that entry."
        )
    is_ours = _assay.arcsinh_records(adata).get(target, {}).get("source", target) != target
    if target != source and target in _select.layer_names(adata) and not is_ours:
        raise ValueError(f"{_select.slot_name(target)} would be overwritten. Pass another `key_added`.")


def _check_not_repeated(adata: AnnData, source: str, wanted: np.ndarray, done: np.ndarray) -> None:
    """Allow a second call only if it adds markers, and keeps the cofactors of those already transformed."""
    chosen = ~np.isnan(wanted)
    again = chosen & ~np.isnan(done)
    if not again.any():
        return
    if np.array_equal(again, chosen) or not np.array_equal(wanted[again], done[again]):
        raise ValueError(
            f"{_select.slot_name(source)} is arcsinh-transformed already, with cofactor "
            f"{', '.join(f'{value:g}' for value in np.unique(done[again]))}. For another cofactor, start from the raw "
            "values; if you have put those back, pass `force=True`."
        )
    warn(
        f"{again.sum()} marker(s) are transformed already and stay as they are. "
        f"Now transforming: {quote_names(adata.var_names[chosen & ~again])}."
    )


def _cofactor_per_variable(cofactor: Any, chosen: np.ndarray) -> np.ndarray:
    """Check the argument `cofactor`, and return a value for each `chosen` variable and NaN for the others."""
    given = np.asarray(cofactor)
    if given.shape == chosen.shape:
        given = given[chosen]
    if given.shape not in ((), (chosen.sum(),)):
        raise ValueError(
            f"`cofactor` has {given.size} values for {chosen.sum()} markers among {len(chosen)} variables. "
            "Give one number, one per marker, or a dict by name."
        )
    if given.dtype.kind not in "fiu" or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(f"Every `cofactor` must be a positive, finite number, or 'auto', not {cofactor!r}.")
    result = np.full(len(chosen), np.nan)
    result[chosen] = given
    return result


def _estimate_cofactors(matrix: Any, chosen: np.ndarray) -> np.ndarray:
    """Estimate a cofactor for each `chosen` variable from a sample of the cells. The other variables get NaN."""
    sample = _select.to_dense(matrix[:: -(-matrix.shape[0] // _N_CELLS_SAMPLED)][:, np.flatnonzero(chosen)])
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
