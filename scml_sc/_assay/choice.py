"""Choosing the preprocessing that an AnnData needs."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy import sparse

from .._select import MOST_PANEL_VARIABLES, first_rows, get_matrix, is_lazy, layer_names, listing, pca_key, slot_name
from .companions import geometry
from .intensities import applied_cofactors
from .markers import marker_mask
from .values import Values, inspect_values, is_recorded_as_logged

if TYPE_CHECKING:
    from anndata import AnnData

# Values that reach this far below zero, relative to their top, are centred scores and not compensated intensities.
_CENTRED_SHARE = 0.25
_LARGEST_CENTRED = 1000
_CELLS_JUDGED = 1000
_MOST_IMAGED = 1000


@dataclass(frozen=True)
class Choice:
    """A preprocessing, and why."""

    method: Literal["scrna", "arcsinh", "none"]
    reason: str


def stored_input(adata: AnnData, *, use_rep: str | None, layer: str | None, n_pcs: int | None) -> str | None:
    """Return the key of `obsm` that these arguments of `tl.scml` mean, or None if they mean the variables."""
    if use_rep not in (None, "X"):
        return use_rep
    return None if use_rep == "X" or layer is not None or n_pcs == 0 else pca_key(adata)


def holds_counts(matrix: Any) -> bool:
    """Whether the first cells' values are whole, not negative, and not all zero."""
    if matrix is None or matrix.dtype.kind not in "fiu":
        return False
    head = first_rows(matrix) if is_lazy(matrix) else matrix[:_CELLS_JUDGED]
    values = head.data if sparse.issparse(head) else np.asarray(head)
    return bool(values.any() and (values >= 0).all() and (values == np.rint(values)).all())


def has_raw_counts(adata: AnnData) -> bool:
    """Whether counts are in `raw`, and in neither of the places where the recipe looks."""
    if adata.raw is None or "counts" in layer_names(adata) or adata.raw.shape[1] <= MOST_PANEL_VARIABLES:
        return False
    return not holds_counts(adata.X) and holds_counts(adata.raw.X)


def choose_preprocessing(
    adata: AnnData, markers: np.ndarray | None, *, stored: str | None, layer: str | None, force: bool
) -> Choice:
    """Decide by the first rule that fits. `markers` is the mask of a panel, or None if the variables are genes."""
    if stored is not None:
        is_default = stored == pca_key(adata)
        return Choice("none", f"`obsm[{stored!r}]` " + ("holds principal components" if is_default else "is embedded"))
    if layer is None and markers is None and not force and has_raw_counts(adata):
        return Choice("scrna", "`raw` holds the counts")
    if layer is None and markers is None and adata.X is None and "counts" in layer_names(adata):
        return Choice("scrna", "the layer 'counts' holds the counts")
    if adata.n_vars == 0 or (adata.X is None and layer is None):
        raise ValueError(
            f"The input has no values in X. Pass `use_rep` with one of: {listing(adata.obsm)}; "
            f"or `layer` with one of: {listing(layer_names(adata))}."
        )
    if not force and not np.isnan(applied_cofactors(adata, layer)).all():
        return Choice("none", "the values are recorded as arcsinh-transformed")
    matrix, is_panel = first_rows(get_matrix(adata, layer)), markers is not None
    values = inspect_values(matrix if markers is None else matrix[:, np.flatnonzero(markers)], slot_name(layer))
    if values.are_counts and (not is_panel or (sparse.issparse(matrix) and not _is_antibodies(adata))):
        return Choice("scrna", "the values are counts")
    if not is_panel and layer is None and "counts" in layer_names(adata):
        return Choice("scrna", "the layer 'counts' holds the counts")
    if not force and (reason := _signs_of_processing(adata, values, layer, is_panel=is_panel)):
        return Choice("none", reason)
    if not is_panel:
        return Choice("scrna", "the values look like fractional counts")
    return Choice("arcsinh", f"the markers reach {values.highest:,.0f}, so they look like raw intensities")


def is_panel(adata: AnnData) -> bool:
    """Whether the variables are a cytometry panel's, and not genes."""
    is_small = 0 < adata.n_vars <= MOST_PANEL_VARIABLES
    return is_small or "fcs" in adata.uns or _is_antibodies(adata) or _is_imaged_panel(adata)


def _is_imaged_panel(adata: AnnData) -> bool:
    """Tell a column for each marker in each compartment from imaged genes, which have counts."""
    if adata.X is None or not 0 < adata.n_vars <= _MOST_IMAGED:
        return False
    is_shape = geometry([(str(name), "") for name in adata.var_names])
    return is_shape.sum() >= 2 and not holds_counts(first_rows(adata.X)[:, np.flatnonzero(marker_mask(adata))])


def _is_antibodies(adata: AnnData) -> bool:
    return "feature_types" in adata.var and bool((adata.var["feature_types"] == "Antibody Capture").all())


def _signs_of_processing(adata: AnnData, values: Values, layer: str | None, *, is_panel: bool) -> str | None:
    if is_recorded_as_logged(adata, layer) or (not is_panel and values.look_logged):
        return "the values look log-transformed"
    is_centred = values.lowest < -_CENTRED_SHARE * values.highest and values.highest < _LARGEST_CENTRED
    is_as_read = "fcs" in adata.uns and "std" not in adata.var  # an unstained sample is centred too
    if (is_centred and not is_as_read) or (not is_panel and values.lowest < 0):
        return "the values look scaled or centred"
    if is_panel and values.look_arcsinh:
        return f"the markers reach only {values.highest:.3g}, so they look transformed"
    return None
