"""The arcsinh transform of cytometry intensities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from scipy import sparse

from .._assay import (
    ARCSINH_KEY,
    ARCSINH_TOOL,
    applied_cofactors,
    arcsinh_columns,
    arcsinh_records,
    cofactor_column,
    describe_markers,
    estimate_cofactors,
    find_variables,
    inspect_values,
    is_flow,
    is_recorded_as_logged,
    marker_mask,
    named_markers,
)
from .._core.runtime import warn, worded
from .._select import (
    Spellings,
    check_key,
    check_loaded,
    first_rows,
    get_matrix,
    is_dask,
    layer_names,
    listing,
    pca_key,
    slot_name,
    written_by,
)
from .._utils import log, with_loaded_tables

if TYPE_CHECKING:
    from anndata import AnnData

_FAR_OFF = 4


class _Default(int):
    """A number that the caller did not choose."""


_DEFAULT_COFACTOR = _Default(5)


@with_loaded_tables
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
        Cells by channels, in memory or as a Dask array, which stays lazy.
    cofactor
        One positive number, a mapping from every marker's name to its own, or a sequence with one per marker or per
        variable. 5 is usual for mass cytometry, and brings a warning where it does not suit fluorescence. ``"auto"``
        estimates each marker's from the spread of its dimmest cells, and is 5 for mass cytometry.
    markers
        The markers, by any of their names, or a mask over the variables; this sets ``var["is_marker"]``. By default
        that column decides. Without it, every channel is a marker except time, scatter, DNA, viability and the like.
    layer
        Transform this layer instead of `X`.
    key_added
        Write the result to this layer, and leave the input as it is.
    force
        Take the values for raw intensities, whatever they look like and whatever is recorded about them.
    copy
        Return a transformed copy and leave `adata` as it is.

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
        raise ValueError(f"No variable is a marker: {listing(adata.var_names)}. Name the markers with `markers`.")
    done = np.full(adata.n_vars, np.nan) if force else applied_cofactors(adata, source)
    pending, matrix = chosen & np.isnan(done), get_matrix(adata, source)
    if is_estimated := isinstance(cofactor, str) and cofactor == "auto":
        cofactor = np.where(pending, estimate_cofactors(adata, matrix, pending), done)
    wanted = _cofactor_per_variable(cofactor, adata.var, chosen)
    _check_not_repeated(adata, source, wanted, done)
    head = first_rows(matrix)
    values = inspect_values(head if pending.all() else head[:, np.flatnonzero(pending)], slot_name(source))
    if values.look_arcsinh and not force:
        if is_recorded_as_logged(adata, source):
            raise ValueError("`adata.X` is log-transformed already. Name the raw values with `layer`.")
        warn(
            f"{slot_name(source)} looks transformed already: its markers are fractions from {values.lowest:.3g} to "
            f"{values.highest:.3g}. If so, they have now been transformed twice: load them again and leave this step "
            "out. If they are raw intensities, pass `force=True` to confirm it."
        )
    elif isinstance(cofactor, _Default) and is_flow(adata, values.lowest):
        _warn_if_default_is_unfit(adata, matrix, pending)
    if target == "X":
        _warn_of_stale_pcs(adata)

    start = log.info(f"applying arcsinh to {pending.sum()} markers of {slot_name(source)}")
    if not chosen.all():
        log.say(describe_markers(adata, chosen))
    if is_estimated:
        pairs = ", ".join(
            f"{name} {value:g}" for name, value in zip(adata.var_names[pending], wanted[pending], strict=True)
        )
        log.say(f"Cofactors from the data: {pairs}. Set another with `cofactor`.")
    transformed = _transform(matrix, np.where(pending, wanted, np.nan))
    if copy:
        adata = adata.copy()
    elif adata.is_view:
        adata._init_as_actual(adata.copy())  # or the assignment to X would reach the parent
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
    """Bad values pass, for the embedding to name their block."""
    return arcsinh_columns(block.toarray() if sparse.issparse(block) else block, cofactors)


def _warn_if_default_is_unfit(adata: AnnData, matrix: Any, pending: np.ndarray) -> None:
    is_linear = pending & ~np.asarray(adata.var.get("log_amplified", False), dtype=bool)
    estimates = estimate_cofactors(adata, matrix, is_linear)[is_linear]
    if (estimates > _FAR_OFF * _DEFAULT_COFACTOR).any():
        warn(
            f"These are flow data, whose noise calls for cofactors of up to {estimates.max():g}. The default of 5 is "
            "mass cytometry's, and splits unstained cells in two. Pass `cofactor='auto'`, or a number."
        )


def _check_destination(adata: AnnData, source: str, target: str) -> None:
    check_key(target)
    if ARCSINH_KEY in adata.uns and not written_by(adata, ARCSINH_KEY, ARCSINH_TOOL):
        raise ValueError(
            "`adata.uns['arcsinh']` comes from another tool, so the values may be transformed already. "
            + worded("If they are not, delete or rename it.", "If so, pass `--preprocess none`.")
        )
    is_ours = arcsinh_records(adata).get(target, {}).get("source", target) != target
    if target != source and target in layer_names(adata) and not is_ours:
        raise ValueError(f"{slot_name(target)} would be overwritten. Pass another `key_added`, or delete the layer.")


def _cofactor_per_variable(cofactor: Any, var: pd.DataFrame, chosen: np.ndarray) -> np.ndarray:
    """Return the markers' cofactors, with NaN for the other variables."""
    names = var.index
    if isinstance(cofactor, Mapping | pd.Series):
        found = zip(find_variables(Spellings(var), cofactor.keys(), "cofactor"), dict(cofactor).values(), strict=True)
        by_place = {place: value for places, value in found for place in places}
        if lacking := [names[place] for place in np.flatnonzero(chosen) if place not in by_place]:
            raise ValueError(f"`cofactor` has no value for {listing(lacking)}. Add them, or narrow `markers`.")
        cofactor = [by_place[place] for place in np.flatnonzero(chosen).tolist()]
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


def _check_not_repeated(adata: AnnData, source: str, wanted: np.ndarray, done: np.ndarray) -> None:
    """Allow a second call only to bring further markers into line with those already transformed."""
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
        f"Now transforming: {listing(adata.var_names[chosen & ~again])}."
    )


def _warn_of_stale_pcs(adata: AnnData) -> None:
    if stale := pca_key(adata):
        python = (
            "`scml_sc.tl.scml` embeds them by default. Delete them, run `sc.pp.pca` again, or embed with `use_rep='X'`"
        )
        warn(
            f"The principal components in `adata.obsm[{stale!r}]` predate this transform, and "
            f"{worded(python, 'are not embedded')}."
        )


def _write(adata: AnnData, matrix: Any, cofactors: np.ndarray, *, source: str, target: str) -> None:
    if target == "X":
        adata.X = None  # or anndata 0.11 writes into the old array, which others may hold
        adata.X = matrix
    else:
        adata.layers[target] = matrix
    adata.var[cofactor_column(target)] = cofactors
    done = ~np.isnan(cofactors)
    names = np.array(adata.var_names[done].tolist(), dtype=object)
    record = {"source": source, "markers": names, "cofactors": cofactors[done]}
    adata.uns[ARCSINH_KEY] = {"tool": ARCSINH_TOOL, "layers": {**arcsinh_records(adata), target: record}}
