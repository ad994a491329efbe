"""The arcsinh transform of cytometry intensities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._annotated import log
from .._annotated.assays import (
    ARCSINH_KEY,
    ARCSINH_TOOL,
    applied_cofactors,
    arcsinh_columns,
    arcsinh_records,
    check_variables,
    cofactor_column,
    inspect_values,
    is_recorded_as_logged,
    marker_mask,
    named_markers,
)
from .._annotated.lookup import (
    PCA_KEYS,
    check_key,
    check_loaded,
    get_matrix,
    layer_names,
    listing,
    slot_name,
    written_by,
)
from .._core.runtime import warn

if TYPE_CHECKING:
    from anndata import AnnData


def arcsinh(
    adata: AnnData,
    *,
    cofactor: float | Sequence[float] | np.ndarray | Mapping[str, float] | pd.Series = 5,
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
        Cells by channels, in memory.
    cofactor
        One positive number, a mapping from every marker's name to its own, or a sequence with one per marker or per
        variable. 5 is usual for mass cytometry, and 150 or more for fluorescence.
    markers
        The names of the markers, or a mask over the variables; this sets ``var["is_marker"]``. By default that column
        decides. Without it, every channel is a marker except time, event length, DNA, bead, viability and scatter.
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
    check_loaded(adata, layer)
    source = layer or "X"
    target = source if key_added is None else key_added
    _check_destination(adata, source, target)
    chosen = marker_mask(adata) if markers is None else named_markers(adata, markers)
    if not chosen.any():
        raise ValueError(f"No variable is a marker: {listing(adata.var_names)}. Name the markers with `markers`.")
    wanted = _cofactor_per_variable(cofactor, adata.var_names, chosen)
    done = np.full(adata.n_vars, np.nan) if force else applied_cofactors(adata, source)
    pending = chosen & np.isnan(done)
    _check_not_repeated(adata, source, wanted, done)
    matrix = get_matrix(adata, source)
    values = inspect_values(matrix if pending.all() else matrix[:, np.flatnonzero(pending)], slot_name(source))
    if values.look_arcsinh and not force:
        if is_recorded_as_logged(adata, source):
            raise ValueError("`adata.X` is log-transformed already. Name the raw values with `layer`.")
        warn(
            f"{slot_name(source)} looks transformed already: its markers are fractions from {values.lowest:.3g} to "
            f"{values.highest:.3g}. If so, they have now been transformed twice: load them again and leave this step "
            "out. If they are raw intensities, pass `force=True` to confirm it."
        )
    if target == "X":
        _warn_of_stale_pcs(adata)

    start = log.info(f"applying arcsinh to {pending.sum()} markers of {slot_name(source)}")
    log.info(f"    not markers: {listing(adata.var_names[~chosen])}")
    transformed = arcsinh_columns(matrix, np.where(pending, wanted, np.nan))
    if copy:
        adata = adata.copy()
    elif adata.is_view:
        adata._init_as_actual(adata.copy())  # or the assignment to X would reach the parent
    if markers is not None or "is_marker" not in adata.var:
        adata.var["is_marker"] = chosen
    _write(adata, transformed, np.where(pending, wanted, done), source=source, target=target)
    log.finished(start, f"{slot_name(target)}, `var['is_marker']`, `uns['arcsinh']`")
    return adata if copy else None


def _check_destination(adata: AnnData, source: str, target: str) -> None:
    check_key(target)
    if ARCSINH_KEY in adata.uns and not written_by(adata, ARCSINH_KEY, ARCSINH_TOOL):
        raise ValueError(
            "`adata.uns['arcsinh']` comes from another tool, so the values may be transformed already. "
            "If they are not, delete or rename it."
        )
    is_ours = arcsinh_records(adata).get(target, {}).get("source", target) != target
    if target != source and target in layer_names(adata) and not is_ours:
        raise ValueError(f"{slot_name(target)} would be overwritten. Pass another `key_added`, or delete the layer.")


def _cofactor_per_variable(cofactor: Any, names: pd.Index, chosen: np.ndarray) -> np.ndarray:
    """Return the markers' cofactors, with NaN for the other variables."""
    if isinstance(cofactor, Mapping | pd.Series):
        check_variables(cofactor.keys(), names, "cofactor")
        if lacking := [name for name in names[chosen] if name not in cofactor]:
            raise ValueError(f"`cofactor` has no value for {listing(lacking)}. Add them, or narrow `markers`.")
        cofactor = [cofactor[name] for name in names[chosen]]
    given = np.asarray(cofactor)
    if given.shape == chosen.shape:
        given = given[chosen]
    if given.shape not in ((), (chosen.sum(),)):
        raise ValueError(
            f"`cofactor` has {given.size} values for {chosen.sum()} markers among {len(names)} variables. "
            "Give one number, one per marker, or a dict by name."
        )
    if given.dtype.kind not in "fiu" or not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(f"Every `cofactor` must be a positive, finite number, not {cofactor!r}.")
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
    if stale := [key for key in PCA_KEYS if key in adata.obsm]:
        warn(
            f"The principal components in `adata.obsm[{stale[0]!r}]` predate this transform, and `scml_sc.tl.scml` "
            "embeds them by default. Delete them, run `sc.pp.pca` again, or embed with `use_rep='X'`."
        )


def _write(adata: AnnData, matrix: Any, cofactors: np.ndarray, *, source: str, target: str) -> None:
    if target == "X":
        adata.X = matrix
    else:
        adata.layers[target] = matrix
    adata.var[cofactor_column(target)] = cofactors
    done = ~np.isnan(cofactors)
    names = np.array(adata.var_names[done].tolist(), dtype=object)
    record = {"source": source, "markers": names, "cofactors": cofactors[done]}
    adata.uns[ARCSINH_KEY] = {"tool": ARCSINH_TOOL, "layers": {**arcsinh_records(adata), target: record}}
