"""References that were embedded from variables in `X` or a layer. The query gets the reference's arcsinh cofactors."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from ... import _select
from ..._assay import MAX_TRANSFORMED, Detection, applied_cofactors, arcsinh_columns, detect
from ..._core.runtime import warn
from ..._embedding import Columns, Rows, StoredReference
from ..._select import MAX_PANEL_VARIABLES, quote_names
from .space import ConvertedQuery, Query, match_markers

_OUTLIER_SHARE = 0.01
_TRANSFORMED = ("log", "arcsinh", "scaled")


def convert_to_markers(query: Query, reference: StoredReference) -> ConvertedQuery:
    """Select the reference's markers, and change their cofactors where they differ from the reference's."""
    adata, markers = query.adata, reference.features
    assert markers is not None
    reference_layer, layer = reference.params.get("layer"), query.layer
    if layer is None and reference_layer in _select.layer_names(adata):
        layer = reference_layer
    matrix, columns = _select.get_matrix(adata, layer), match_markers(query, reference.adata, markers)
    _check_read_alike(adata, reference.adata)

    reference_columns = np.asarray(reference.source().columns)
    have = applied_cofactors(adata, layer)[columns]
    want = applied_cofactors(reference.adata, reference_layer)[reference_columns]
    has_cofactors = not np.isnan([have, want]).all()
    assay: Any = "markers" if has_cofactors or len(markers) <= MAX_PANEL_VARIABLES else "genes"
    in_query = detect(adata, layer, columns=columns, assay=assay, force=query.force)
    in_reference = detect(reference.adata, reference_layer, columns=reference_columns, assay=assay)

    unchanged = ConvertedQuery(Rows(matrix, Columns(_select.slot_name(layer), columns)), reference)
    if has_cofactors and in_reference.state == "scaled":
        # A few cells from scaled data do not look scaled, but keep the record of `sc.pp.scale`.
        if query.force or not (in_query.state == "scaled" or "std" in adata.var):
            raise ValueError(
                "The reference's markers were scaled to z-scores, and only arcsinh can be repeated on new cells. "
                "Embed the reference without scaling."
            )
        return unchanged
    if has_cofactors or (in_query.is_panel and in_query.is_raw):
        _check_distinct_names(adata, reference.adata, markers)
    if not has_cofactors:
        _check_same_scale(in_query, in_reference, force=query.force)
        return unchanged
    if not _needs_cofactors(reference, in_query, in_reference, have, want):
        return unchanged
    undo, apply = (np.where(have == want, np.nan, cofactors) for cofactors in (have, want))
    return ConvertedQuery(Rows(matrix, partial(_change_cofactors, columns, undo, apply)), reference)


def _change_cofactors(columns: np.ndarray, undo: np.ndarray, apply: np.ndarray, block: Any) -> np.ndarray:
    """Select a block's markers, undo one arcsinh and apply another. A cofactor of NaN skips that step."""
    values, done = _select.to_dense(Columns("The query", columns)(block)), ~np.isnan(undo)
    values = np.ascontiguousarray(values, dtype=np.result_type(values.dtype, np.float32))
    values[:, done] = np.sinh(values[:, done]) * undo[done].astype(values.dtype)
    return arcsinh_columns(values, apply).astype(np.float32, copy=False)


def _needs_cofactors(
    reference: StoredReference, in_query: Detection, in_reference: Detection, have: np.ndarray, want: np.ndarray
) -> bool:
    """Return True if the cofactors differ. Transformed values without a record are taken to have the other's."""
    if np.isnan(want).all():
        is_raw = in_reference.state not in _TRANSFORMED
        return in_reference.values.whole or (is_raw and not _is_arcsinh_with_outliers(reference.rows()))
    if np.isnan(have).all() and not in_query.is_raw:
        warn(
            f"The query looks transformed already ({in_query.reason}), so it is assumed to have the reference's "
            "cofactors. If it is raw, pass `force=True`."
        )
        return False
    return not np.array_equal(have, want, equal_nan=True)


def _is_arcsinh_with_outliers(rows: Rows) -> bool:
    """Return True if only the reference's most extreme values keep it from looking transformed."""
    values = rows.prepare(_select.first_rows(rows.matrix))
    sizes = np.abs(values.data if sparse.issparse(values) else values[values != 0])
    return detect(sizes[sizes <= np.quantile(sizes, 1 - _OUTLIER_SHARE), None]).state == "arcsinh"


def _check_same_scale(in_query: Detection, in_reference: Detection, *, force: bool) -> None:
    """Refuse a raw query for a processed reference, when neither has cofactors to convert it with."""
    if in_query.has_counts and not (in_reference.values.whole or (in_reference.is_panel and in_reference.is_raw)):
        raise ValueError(
            "The query holds raw counts, but the reference was embedded from processed values. Process the query in "
            "the same way, or pass `use_rep='X'` if it has been."
        )
    # A few outliers can make a transformed query look raw. They get a high novelty, which is better than an error.
    is_surely_raw = force or in_query.values.highest >= MAX_TRANSFORMED
    if is_surely_raw and in_reference.is_panel and in_reference.state in _TRANSFORMED:
        raise ValueError(
            "The query holds raw intensities, while the reference looks transformed but has no record of its "
            "cofactors. Run `scml_sc.pp.arcsinh` on the query, with the cofactor that the reference had."
        )


def _check_distinct_names(query: AnnData, reference: AnnData, markers: list[str]) -> None:
    for role, names in (("reference", reference.var_names), ("query", query.var_names)):
        if repeated := [name for name in names[names.duplicated()].unique() if name in markers]:
            raise ValueError(f"The {role} has several variables named {quote_names(repeated)}. Make them distinct.")


def _check_read_alike(query: AnnData, reference: AnnData) -> None:
    """Refuse FCS files that were read with different values of `raw` or `compensate`."""
    ours, theirs = _select.nested_record(query.uns, "fcs"), _select.nested_record(reference.uns, "fcs")
    if ("own_matrix" in ours) != ("own_matrix" in theirs) and ours.get("compensated") and theirs.get("compensated"):
        warn("Only one of the reference and the query was compensated with your own matrix. Check that this is meant.")
    for key, option in (("raw", "raw"), ("compensated", "compensate")):
        if key not in ours or key not in theirs or bool(ours[key]) == bool(theirs[key]):
            continue
        if key == "compensated":
            spillovers = [set(record.get("spillover", ["ignored"])) for record in (ours, theirs)]
            # A file that has no spillover to undo is the same either way.
            if not all(each & {"applied", "already", "ignored"} for each in spillovers):
                if any(each & {"none", "unusable"} for each in spillovers):
                    warn("Only one of the reference and the query is compensated: the other has no spillover matrix.")
                continue
            if any("already" in each for each in spillovers):
                done, other = ("query", "reference") if ours[key] else ("reference", "query")
                raise ValueError(
                    f"The {done}'s files are compensated already, and the {other} is not compensated. "
                    f"Start again from the {other}'s files, and read them with `compensate=True`."
                )
        raise ValueError(
            f"The reference was read with `{option}={bool(theirs[key])}` and the query with "
            f"`{option}={bool(ours[key])}`, so their values differ in meaning. Read both alike."
        )
