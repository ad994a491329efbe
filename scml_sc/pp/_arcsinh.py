"""The arcsinh transform of cytometry intensities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._assay import (
    ARCSINH_KEY,
    ARCSINH_TOOL,
    applied_cofactors,
    arcsinh_columns,
    arcsinh_records,
    cofactor_column,
    describe_markers,
    detect,
    marker_mask,
    named_markers,
)
from .._core.runtime import warn
from .._select import (
    check_key,
    check_loaded,
    first_rows,
    get_matrix,
    is_dask,
    is_written_by,
    layer_names,
    pca_key,
    quote_names,
    slot_name,
    to_dense,
)
from .._utils import log, public_function
from ._cofactors import MASS_COFACTOR, cofactor_per_variable, estimate_cofactors, named_cofactors

# The default cofactor brings a warning if an estimate is more than this many times as large.
_MAX_COFACTOR_RATIO = 4


class _Default(int):
    """A default value, which can be told from the same number passed by the caller."""


_DEFAULT_COFACTOR = _Default(5)


@public_function
def arcsinh(
    adata: AnnData,
    *,
    cofactor: float
    | Sequence[float]
    | np.ndarray
    | Mapping[str, float]
    | pd.Series
    | Literal["auto"] = _DEFAULT_COFACTOR,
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
    copy
        Whether to return a transformed copy and leave `adata` as it is. Default: False.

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
    if not is_dask(get_matrix(adata, layer)):
        check_loaded(adata, layer)
    source = layer or "X"
    target = source if key_added is None else key_added
    _check_destination(adata, source, target)
    chosen = marker_mask(adata) if markers is None else named_markers(adata, markers)
    if not chosen.any():
        raise ValueError(f"No variable is a marker: {quote_names(adata.var_names)}. Name the markers with `markers`.")
    done = np.full(adata.n_vars, np.nan) if force else applied_cofactors(adata, source)
    pending, matrix = chosen & np.isnan(done), get_matrix(adata, source)
    found = detect(adata, source, columns=np.flatnonzero(pending), assay="markers", force=force)
    is_estimated = np.zeros(adata.n_vars, bool)
    if (named := named_cofactors(cofactor, adata.var)) is not None:
        is_estimated = pending & ~np.isin(np.arange(adata.n_vars), list(named))
        estimates = MASS_COFACTOR if found.assay == "mass cytometry" else estimate_cofactors(matrix, is_estimated)
        others = np.where(is_estimated, estimates, done).tolist()
        cofactor = [named.get(position, others[position]) for position in np.flatnonzero(chosen).tolist()]
    wanted = cofactor_per_variable(cofactor, adata.var, chosen)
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
    if target == "X" and (key := pca_key(adata)):
        warn(
            f"The principal components in `adata.obsm[{key!r}]` predate this transform. "
            "To embed the transformed values instead, pass `use_rep='X'`."
        )

    start = log.info(f"applying arcsinh to {pending.sum()} markers of {slot_name(source)}")
    if not chosen.all():
        log.notify(describe_markers(adata, chosen))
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
    _write(adata, transformed, np.where(pending, wanted, done), source=source, target=target)
    log.finished(start, f"{slot_name(target)}, `var['is_marker']`, `uns['arcsinh']`")
    return adata if copy else None


def _transform(matrix: Any, cofactors: np.ndarray) -> Any:
    if not is_dask(matrix):
        return arcsinh_columns(matrix, cofactors)
    meta = _transform_block(cofactors, first_rows(matrix)[:0])
    return matrix.rechunk({1: -1}).map_blocks(partial(_transform_block, cofactors), meta=meta)


def _transform_block(cofactors: np.ndarray, block: Any) -> np.ndarray:
    """Transform a Dask block. NaN is let through, so that the error in `tl.scml` can name the block."""
    return arcsinh_columns(to_dense(block), cofactors)


def _warn_if_default_is_too_small(adata: AnnData, matrix: Any, pending: np.ndarray) -> None:
    is_linear = pending & ~np.asarray(adata.var.get("log_amplified", False), dtype=bool)
    estimates = estimate_cofactors(matrix, is_linear)[is_linear]
    if (estimates > _MAX_COFACTOR_RATIO * _DEFAULT_COFACTOR).any():
        warn(
            f"These are flow data, which need cofactors of up to {estimates.max():g}. The default of 5 is meant for "
            "mass cytometry, and splits unstained cells in two. Pass `cofactor='auto'`."
        )


def _check_destination(adata: AnnData, source: str, target: str) -> None:
    check_key(target)
    if ARCSINH_KEY in adata.uns and not is_written_by(adata, ARCSINH_KEY, ARCSINH_TOOL):
        raise ValueError(
            "`adata.uns['arcsinh']` comes from another tool, so the values may be transformed already. "
            "If they are, use `scml_sc.pp.prepare(adata, preprocess='none')`; otherwise delete that entry."
        )
    is_ours = arcsinh_records(adata).get(target, {}).get("source", target) != target
    if target != source and target in layer_names(adata) and not is_ours:
        raise ValueError(f"{slot_name(target)} would be overwritten. Pass another `key_added`.")


def _check_not_repeated(adata: AnnData, source: str, wanted: np.ndarray, done: np.ndarray) -> None:
    """Allow a second call only if it adds markers, and keeps the cofactors of those already transformed."""
    chosen = ~np.isnan(wanted)
    again = chosen & ~np.isnan(done)
    if not again.any():
        return
    if np.array_equal(again, chosen) or not np.array_equal(wanted[again], done[again]):
        raise ValueError(
            f"{slot_name(source)} is arcsinh-transformed already, with cofactor "
            f"{', '.join(f'{value:g}' for value in np.unique(done[again]))}. For another cofactor, start from the raw "
            "values; if you have put those back, pass `force=True`."
        )
    warn(
        f"{again.sum()} marker(s) are transformed already and stay as they are. "
        f"Now transforming: {quote_names(adata.var_names[chosen & ~again])}."
    )


def _write(adata: AnnData, matrix: Any, cofactors: np.ndarray, *, source: str, target: str) -> None:
    if target == "X":
        adata.X = None  # otherwise anndata 0.11 writes into the old array, which may be shared
        adata.X = matrix
    else:
        adata.layers[target] = matrix
    adata.var[cofactor_column(target)] = cofactors
    done = ~np.isnan(cofactors)
    names = np.array(adata.var_names[done].tolist(), dtype=object)
    record = {"source": source, "markers": names, "cofactors": cofactors[done]}
    adata.uns[ARCSINH_KEY] = {"tool": ARCSINH_TOOL, "layers": {**arcsinh_records(adata), target: record}}
