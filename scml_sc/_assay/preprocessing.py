"""What follows from `detect`: which preprocessing the cells need, and which values it starts from."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _select
from .._core.runtime import Workers, finite_rows, warn
from .._select import MAX_PANEL_VARIABLES, FeatureNames, quote_names
from .._utils import log
from .channels import marker_mask
from .detection import detect
from .input_checks import check_not_peaks
from .transforms import has_recipe

_ROWS_PER_BLOCK = 2**16
_MAX_DATAFRAME_COLUMNS = 2_000
DROPPED_KEY = "scml_dropped_cells"


@dataclass(frozen=True)
class Choice:
    method: Literal["scrna", "arcsinh", "none"]
    reason: str


def choose_preprocessing(
    adata: AnnData,
    *,
    preprocess: Literal["auto", "scrna", "arcsinh", "none"] = "auto",
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    markers: Iterable[str] | Iterable[bool] | None = None,
    gene_symbols: str | None = None,
    force: bool = False,
    targeted: bool | None = None,
) -> Choice:
    """Return what `pp.prepare` does when it is given these arguments."""
    if preprocess != "auto":
        return Choice(preprocess, "as asked")
    if key := stored_input(adata, use_rep=use_rep, layer=layer, n_pcs=n_pcs):
        role = "holds principal components" if key == _select.pca_key(adata) else "is embedded"
        return Choice("none", f"`obsm[{key!r}]` {role}")

    check_not_peaks(adata)
    if markers is None and targeted is not None:
        found = detect(adata, layer, columns=_select.flagged_positions(adata, "is_marker"), assay="genes", force=force)
    elif markers is None:
        found = detect(adata, layer, force=force)
    else:
        columns = np.flatnonzero(named_markers(adata, markers, gene_symbols))
        found = detect(adata, layer, columns=columns, assay="markers", force=force)
    if layer is None and not found.is_panel:
        if not force and has_raw_counts(adata):
            return Choice("scrna", "`raw` holds the counts")
        if "counts" in _select.layer_names(adata) and not found.has_counts:
            return Choice("scrna", "the layer 'counts' holds the counts")
    if adata.n_vars == 0 or (adata.X is None and layer is None):
        raise ValueError(
            f"The input has no values in X. Pass `use_rep` with one of: {quote_names(adata.obsm)}; "
            f"or `layer` with one of: {quote_names(_select.layer_names(adata))}."
        )
    if not found.is_raw:
        return Choice("none", found.reason)
    return Choice("scrna" if found.assay in ("genes", "gene panel") else "arcsinh", found.reason)


def stored_input(adata: AnnData, *, use_rep: str | None, layer: str | None, n_pcs: int | None) -> str | None:
    """Return the key of `obsm` that `tl.scml` embeds with these arguments, or None if it embeds `X` or a layer."""
    if use_rep not in (None, "X"):
        return use_rep
    return None if use_rep == "X" or layer is not None or n_pcs == 0 else _select.pca_key(adata)


def named_markers(
    adata: AnnData, markers: Iterable[str] | Iterable[bool], gene_symbols: str | None = None, option: str = "markers"
) -> np.ndarray:
    """Turn an option such as `markers`, which is a list of names or a mask, into a mask."""
    given = [markers] if isinstance(markers, str) else list(markers)
    if given and all(isinstance(flag, bool | np.bool_) for flag in given):
        if len(given) != adata.n_vars:
            raise ValueError(f"The mask `{option}` has {len(given)} entries for {adata.n_vars} variables.")
        return np.array(given, dtype=bool)
    matches = find_variables(FeatureNames(adata.var, gene_symbols), given, option)
    return np.isin(np.arange(adata.n_vars), [position for positions in matches for position in positions])


def find_variables(features: FeatureNames, names: Iterable[object], option: str) -> list[list[int]]:
    """Return the positions of each variable that an option names. Only duplicate `var_names` give several."""
    index, found = features.var.index, {str(name): list(features.find(str(name))) for name in names}
    if failed := [name for name, positions in found.items() if len(positions) != 1 and set(index[positions]) != {name}]:
        problems = "; ".join(map(features.describe_failure, failed))
        hint = " Give each name on its own, with no comma." if any("," in name for name in failed) else ""
        verdict = "" if any(found[name] for name in failed) else ", which was not found"  # or else it is ambiguous
        raise KeyError(f"`{option}` names {problems}{verdict}. The variables are: {quote_names(index)}.{hint}")
    return list(found.values())


def has_layer_counts(adata: AnnData) -> bool:
    """Return True if there is a layer "counts", and `X` holds something else."""
    return "counts" in _select.layer_names(adata) and not detect(adata, assay="genes").has_counts


def has_raw_counts(adata: AnnData) -> bool:
    """Return True if `adata.raw` holds counts of genes, and neither `X` nor a layer "counts" does."""
    if adata.raw is None or "counts" in _select.layer_names(adata) or adata.raw.shape[1] <= MAX_PANEL_VARIABLES:
        return False
    return not detect(adata, assay="genes").has_counts and detect(adata.raw.X).has_counts


def find_counts(adata: AnnData, layer: str | None, *, force: bool, workers: Workers | None = None) -> str:
    """Return where the raw counts are (``"X"`` or a layer), with a warning if that is a guess."""
    if is_guess := layer is None and has_layer_counts(adata):
        layer, force = "counts", force or has_recipe(adata)
    found = detect(adata, layer, assay="genes", force=force, workers=workers)
    found.check_finite()
    if found.values.lowest < 0:
        raise ValueError(f"{found.name} has negative values, but raw counts are needed. {_counts_remedy(adata)}")
    if not found.is_raw:
        raise ValueError(
            f"Raw counts are needed, but {found.name} is transformed already: {found.reason}. {_counts_remedy(adata)} "
            "If these values are counts, pass `force=True`."
        )
    if is_guess:
        warn(f"`adata.X` does not hold raw counts, so {found.name} is used. Pass `layer='counts'` to confirm this.")
    elif found.state == "linear" and not force:
        warn(
            f"{found.name} holds fractions of up to {found.values.highest:.3g}, which are assumed to be counts that "
            "were never log-transformed. Pass `force=True` to confirm this."
        )
    return layer or "X"


def _counts_remedy(adata: AnnData) -> str:
    if names := _select.layer_names(adata):
        return f"Name the counts with `layer`; the layers are: {quote_names(names)}."
    if has_raw_counts(adata):
        return "`adata.raw` holds counts, and `scml_sc.pp.prepare` uses them."
    return "Start again from the counts."


def only_genes(adata: AnnData, layer: str | None = None) -> AnnData | None:
    """Return a copy with antibodies, hashtags, peaks and the like moved to `obsm`, or None if there are none."""
    kinds = _select.other_features(adata.var)
    # A narrow table keeps positions and ids in `X`.
    if adata.n_vars <= MAX_PANEL_VARIABLES and "is_marker" in adata.var:
        is_other = ~np.any([marker_mask(adata), *kinds.values()], axis=0)
        kinds |= {"Annotation": is_other} if 0 < is_other.sum() < adata.n_vars else {}
    if not kinds:
        return None
    counts = adata.layers[layer] if layer in _select.layer_names(adata) else adata.X
    genes = adata[:, ~np.any(list(kinds.values()), axis=0)].copy()
    for kind, mask in kinds.items():
        key = re.sub(r"\W+", "_", kind).lower()
        while key in genes.obsm:
            key += "_counts"
        values, names = counts[:, np.flatnonzero(mask)], adata.var_names[mask]
        if names.is_unique and not names.str.contains("/|^_index$").any() and len(names) <= _MAX_DATAFRAME_COLUMNS:
            genes.obsm[key] = pd.DataFrame(_select.to_dense(values), index=genes.obs_names, columns=list(names))
        else:  # a DataFrame would be too large, or could not be stored
            genes.obsm[key], genes.uns[f"{key}_names"] = values, np.array(names.tolist(), dtype=object)
        log.notify(
            f"Leaving out {mask.sum():,} features of the type {kind!r}, such as {quote_names(names[:3])}. "
            f"Their values are in `obsm[{key!r}]`."
        )
    return genes


def complete_cells(adata: AnnData, stored: str | None, layer: str | None, markers: np.ndarray | None) -> AnnData:
    """Drop the cells with NaN or infinity in ``obsm[stored]``, or else in the `markers` or in any variable."""
    matrix = _select.get_matrix(adata, layer) if stored is None else adata.obsm[_select.basis_key(adata, stored)]
    matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
    columns = np.flatnonzero(markers) if stored is None and markers is not None else slice(None)
    blocks = (matrix[start : start + _ROWS_PER_BLOCK] for start in range(0, adata.n_obs, _ROWS_PER_BLOCK))
    is_complete = np.concatenate([finite_rows(_select.compute_if_dask(block)[:, columns]) for block in blocks])
    if not is_complete.any():
        raise ValueError("Every cell has a missing value. Leave out the empty columns with `markers`.")
    log.notify(f"Dropped {(~is_complete).sum():,} of {adata.n_obs:,} cells for missing or infinite values.")
    if is_complete.all():
        return adata
    complete = adata[is_complete].copy()
    record_dropped(complete, count_dropped(adata, {"Missing values": ~is_complete}))
    return complete


def count_dropped(adata: AnnData, steps: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each step and sample. `steps` flags the cells that each drops, and a cell counts only once."""
    samples = pd.Categorical(adata.obs.get("sample", np.full(adata.n_obs, "all cells")))
    names, is_left, tables = [*map(str, samples.categories), "no sample"], np.ones(adata.n_obs, bool), []
    codes = samples.codes.astype(np.intp) % len(names)
    for step, is_dropped in steps.items():
        before, dropped = (np.bincount(codes[mask], minlength=len(names)) for mask in (is_left, is_left & is_dropped))
        tables.append(pd.DataFrame({"step": step, "sample": names, "before": before, "dropped": dropped})[before > 0])
        is_left &= ~is_dropped
    return pd.concat(tables)


def record_dropped(adata: AnnData, counts: pd.DataFrame) -> None:
    """Add a result of `count_dropped` to the record in `uns`."""
    table = pd.concat([adata.uns.get(DROPPED_KEY), counts], ignore_index=True)
    adata.uns[DROPPED_KEY] = table.set_axis(table.index.astype(str))
