"""The arcsinh transform of cytometry intensities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import _log
from .._channels import is_marker
from .._core.warn import warn
from .._representation import PCA_KEYS, flagged
from .._slots import check_key, listing, written_by
from ._sparse import as_csr
from ._values import check_loaded, get_matrix, inspect, is_recorded_as_logged, layer_names, slot_name

if TYPE_CHECKING:
    from anndata import AnnData

_KEY = "arcsinh"
_TOOL = "scml_sc.pp.arcsinh"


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
    values = inspect(matrix if pending.all() else matrix[:, np.flatnonzero(pending)], slot_name(source))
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

    start = _log.info(f"applying arcsinh to {pending.sum()} markers of {slot_name(source)}")
    _log.info(f"    not markers: {listing(adata.var_names[~chosen])}")
    transformed = _transform(matrix, np.where(pending, wanted, np.nan))
    if copy:
        adata = adata.copy()
    elif adata.is_view:
        adata._init_as_actual(adata.copy())  # or the assignment to X would reach the parent
    if markers is not None or "is_marker" not in adata.var:
        adata.var["is_marker"] = chosen
    _write(adata, transformed, np.where(pending, wanted, done), source=source, target=target)
    _log.finished(start, f"{slot_name(target)}, `var['is_marker']`, `uns['arcsinh']`")
    return adata if copy else None


def marker_mask(adata: AnnData) -> np.ndarray:
    """Return `var["is_marker"]`, or else what the channels' names suggest."""
    if "is_marker" not in adata.var:
        return np.asarray(is_marker(adata.var_names, adata.var.get("channel")), dtype=bool)
    return np.isin(np.arange(adata.n_vars), flagged(adata, "is_marker"))


def applied_cofactors(adata: AnnData, layer: str | None) -> np.ndarray:
    """Return the cofactor that each variable of `X` or a layer was transformed with, or NaN."""
    layer = layer or "X"
    # The column follows renamed variables and can outlive `uns` in a concatenation, so it goes first.
    if _cofactor_column(layer) in adata.var:
        return adata.var[_cofactor_column(layer)].to_numpy(dtype=float, copy=True)
    record = _records(adata).get(layer, {"markers": [], "cofactors": []})
    known = dict(zip(record["markers"], record["cofactors"], strict=True))
    return np.array([known.get(name, np.nan) for name in adata.var_names], dtype=float)


def _cofactor_column(layer: str) -> str:
    return "arcsinh_cofactor" if layer == "X" else f"arcsinh_cofactor_{layer}"


def _records(adata: AnnData) -> Mapping[str, Any]:
    return adata.uns[_KEY]["layers"] if written_by(adata, _KEY, _TOOL) else {}


def _check_destination(adata: AnnData, source: str, target: str) -> None:
    check_key(target)
    if _KEY in adata.uns and not written_by(adata, _KEY, _TOOL):
        raise ValueError(
            "`adata.uns['arcsinh']` comes from another tool, so the values may be transformed already. "
            "If they are not, delete or rename it."
        )
    is_ours = _records(adata).get(target, {}).get("source", target) != target
    if target != source and target in layer_names(adata) and not is_ours:
        raise ValueError(f"{slot_name(target)} would be overwritten. Pass another `key_added`, or delete the layer.")


def named_markers(adata: AnnData, markers: Iterable[str] | Iterable[bool]) -> np.ndarray:
    """Return the mask for a list of names, or a checked mask."""
    given = [markers] if isinstance(markers, str) else list(markers)
    if given and all(isinstance(flag, bool | np.bool_) for flag in given):
        if len(given) != adata.n_vars:
            raise ValueError(f"The mask `markers` has {len(given)} entries for {adata.n_vars} variables.")
        return np.array(given, dtype=bool)
    _check_known(given, adata.var_names, "markers")
    return np.asarray(adata.var_names.isin(given))


def _check_known(given: Iterable[object], names: pd.Index, option: str) -> None:
    if unknown := [name for name in given if name not in names]:
        raise KeyError(f"`{option}` names {listing(unknown)}, but the variables are: {listing(names)}.")


def _cofactor_per_variable(cofactor: Any, names: pd.Index, chosen: np.ndarray) -> np.ndarray:
    """Return the markers' cofactors, with NaN for the other variables."""
    if isinstance(cofactor, Mapping | pd.Series):
        _check_known(cofactor.keys(), names, "cofactor")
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


def _transform(matrix: Any, cofactors: np.ndarray) -> Any:
    """Return a new matrix of the same kind, transformed in the columns that have a cofactor."""
    dtype = np.result_type(matrix.dtype, np.float32)
    chosen = ~np.isnan(cofactors)
    divisors = np.where(chosen, cofactors, 1).astype(dtype)
    if not sparse.issparse(matrix):
        result = np.asarray(matrix) / divisors
        return np.arcsinh(result, out=result, where=chosen)
    result = as_csr(matrix).astype(dtype)
    result.data /= divisors[result.indices]
    np.arcsinh(result.data, out=result.data, where=chosen[result.indices])
    return (result if isinstance(matrix, sparse.sparray) else sparse.csr_matrix(result)).asformat(matrix.format)


def _write(adata: AnnData, matrix: Any, cofactors: np.ndarray, *, source: str, target: str) -> None:
    if target == "X":
        adata.X = matrix
    else:
        adata.layers[target] = matrix
    adata.var[_cofactor_column(target)] = cofactors
    done = ~np.isnan(cofactors)
    names = np.array(adata.var_names[done].tolist(), dtype=object)
    record = {"source": source, "markers": names, "cofactors": cofactors[done]}
    adata.uns[_KEY] = {"tool": _TOOL, "layers": {**_records(adata), target: record}}
