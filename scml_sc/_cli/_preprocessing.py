"""Choosing the preprocessing that an input needs, saying so, and running it."""

from __future__ import annotations

import argparse
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData
from scipy import sparse

from .. import pp
from .._annotated.assays import (
    HVG_FLAVORS,
    RECIPE_KEY,
    Values,
    applied_cofactors,
    arcsinh_columns,
    describe_dropped,
    inspect_values,
    is_recorded_as_logged,
    marker_mask,
    named_markers,
)
from .._annotated.lookup import MOST_PANEL_VARIABLES, PCA_KEYS, first_rows, get_matrix, layer_names, listing, slot_name
from ._console import say
from ._inputs import Kind
from ._options import given, natural, refuse

_RECIPE_OPTIONS = ("n_top_genes", "hvg_flavor", "batch_key", "qc", "min_genes", "min_cells", "max_pct_mito")
_MASS_COFACTOR = 5.0
_FLOW_COFACTOR = 150.0
# Values that reach this far below zero, relative to their top, are centred scores and not compensated intensities.
_CENTRED_SHARE = 0.25
_LARGEST_CENTRED = 1000


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the preprocessing flags."""
    group = parser.add_argument_group("preprocessing")
    group.add_argument(
        "--preprocess",
        choices=["auto", "scrna", "arcsinh", "none"],
        default="auto",
        help="scrna for counts, arcsinh for cytometry; auto (the default) judges from the input and says what it chose",
    )
    group.add_argument("--layer", metavar="NAME", help="take the values from this layer instead of X")
    group.add_argument(
        "--assume-raw", action="store_true", default=None, help="transform the values even if they look transformed"
    )
    panel = parser.add_argument_group("cytometry (arcsinh)")
    panel.add_argument("--cofactor", type=float, metavar="X", help="default: 5, or 150 for linear flow channels")
    panel.add_argument("--markers", nargs="+", metavar="NAME", help="default: all but time, scatter, DNA and the like")
    counts = parser.add_argument_group("counts (scrna)")
    counts.add_argument("--n-top-genes", type=natural, metavar="N", help="highly variable genes (default: 2000)")
    counts.add_argument("--hvg-flavor", choices=HVG_FLAVORS, help="how they are chosen (default: seurat)")
    counts.add_argument("--batch-key", metavar="COLUMN", help="choose them within these batches")
    counts.add_argument("--min-genes", type=natural, metavar="N", help="drop cells with fewer genes (default: 200)")
    counts.add_argument("--min-cells", type=natural, metavar="N", help="drop genes in fewer cells (default: 3)")
    counts.add_argument(
        "--max-pct-mito", type=float, metavar="X", help="drop cells with more mitochondrial counts (default: 25%%)"
    )
    counts.add_argument("--no-qc", dest="qc", action="store_false", default=None, help="keep every cell and gene")


def prepare(adata: AnnData, kind: Kind, args: argparse.Namespace) -> dict[str, Any]:
    """Preprocess in place, and return the arguments with which `tl.scml` finds the result."""
    if args.markers is not None:
        adata.var["is_marker"] = named_markers(adata, args.markers)
    method, reason = _choose(adata, kind, args) if args.preprocess == "auto" else (args.preprocess, "as asked")
    _refuse_unused(args, method, reason)
    hint = " Choose another with --preprocess." if args.preprocess == "auto" else ""
    say(f"Preprocessing: {method} ({reason}).{hint}")
    source = _named_input(args)
    if method == "scrna":
        pp.recipe_scrna(adata, force=bool(args.assume_raw), **given(args, ("layer", "n_pcs", *_RECIPE_OPTIONS)))
        _report_recipe(adata)
        return given(args, ("use_rep", "n_pcs"))
    if method == "none" and (args.use_rep not in (None, "X") or _uses_stored_pcs(adata, args)):
        refuse(args, ["markers"], "a stored representation is embedded. Add --use-rep X.")
        return source
    if method == "arcsinh" or "is_marker" in adata.var or 0 < adata.n_vars <= MOST_PANEL_VARIABLES:
        adata.var["is_marker"] = is_marker = marker_mask(adata)
        say(f"  {is_marker.sum()} markers; left out: {listing(adata.var_names[~is_marker])}.")
    if method == "arcsinh":
        _run_arcsinh(adata, args)
        if args.use_rep is None and _uses_stored_pcs(adata, args):
            source["use_rep"] = "X"  # those PCs are of the untransformed values
    return source


def leave_alone(args: argparse.Namespace) -> dict[str, Any]:
    """Refuse any preprocessing of the cells of a stored graph, and return the arguments that name its input."""
    reason = f"the stored graph {args.neighbors_key!r} is embedded"
    if args.preprocess not in ("auto", "none"):
        raise ValueError(f"--preprocess {args.preprocess} would have no effect: {reason}. Drop one of the two.")
    refuse(args, [*_RECIPE_OPTIONS, "cofactor", "markers", "assume_raw"], f"{reason}.")
    say(f"Preprocessing: none ({reason}).")
    return _named_input(args)


def _named_input(args: argparse.Namespace) -> dict[str, Any]:
    source = given(args, ("use_rep", "n_pcs", "layer"))
    if args.layer == "X" and args.use_rep in (None, "X"):
        source["use_rep"] = source.pop("layer")
    return source


def prepare_lazily(adata: AnnData, kind: Kind, args: argparse.Namespace) -> dict[str, Any] | None:
    """Do as `prepare` does, to Dask arrays. Return None, with nothing done, if the input must be in memory for it."""
    method = _choose(adata, kind, args)[0] if args.preprocess == "auto" else args.preprocess
    is_stored = args.use_rep not in (None, "X") or _uses_stored_pcs(adata, args)
    if method == "scrna" or (not is_stored and (args.n_pcs or marker_mask(adata).sum() > MOST_PANEL_VARIABLES)):
        return None
    if method == "none":
        return prepare(adata, kind, args)
    # The first cells decide the cofactors and make the records, and every block then gets the same transform.
    matrix, before = get_matrix(adata, args.layer), applied_cofactors(adata, args.layer)
    first = first_rows(matrix)
    obsm = {key: np.zeros((first.shape[0], 1)) for key in adata.obsm}  # only their names count
    in_x = args.layer in (None, "X")
    head = AnnData(first, var=adata.var, uns=adata.uns, obsm=obsm, layers=None if in_x else {args.layer: first})
    source = prepare(head, kind, args)
    cofactors = np.where(np.isnan(before) | bool(args.assume_raw), applied_cofactors(head, args.layer), np.nan)
    transformed = matrix.rechunk({1: -1}).map_blocks(partial(_arcsinh, cofactors), meta=_arcsinh(cofactors, first[:0]))
    adata.var, adata.uns = head.var, head.uns
    if in_x:
        adata.X = transformed
    else:
        adata.layers[args.layer] = transformed
    return source


def _arcsinh(cofactors: np.ndarray, block: Any) -> np.ndarray:
    """Transform the columns that have a cofactor. Bad values pass, for the embedding to name their block."""
    return arcsinh_columns(block.toarray() if sparse.issparse(block) else block, cofactors)


def _uses_stored_pcs(adata: AnnData, args: argparse.Namespace) -> bool:
    names_the_values = args.use_rep == "X" or args.layer is not None or args.n_pcs == 0
    return not names_the_values and any(key in adata.obsm for key in PCA_KEYS)


def _choose(adata: AnnData, kind: Kind, args: argparse.Namespace) -> tuple[str, str]:
    """Return the preprocessing and the reason for it."""
    if args.use_rep not in (None, "X"):
        return "none", f"embedding obsm[{args.use_rep!r}]"
    if _uses_stored_pcs(adata, args):
        return "none", "the file has principal components"
    if adata.n_vars == 0 or (adata.X is None and args.layer is None):
        raise ValueError(
            f"The input has no values in X. Pass --use-rep with one of: {listing(adata.obsm)}; "
            f"or --layer with one of: {listing(layer_names(adata))}."
        )
    matrix = first_rows(get_matrix(adata, args.layer))
    if not args.assume_raw and not np.isnan(applied_cofactors(adata, args.layer)).all():
        return "none", "the values are recorded as arcsinh-transformed"
    is_panel = kind == "FCS" or adata.n_vars <= MOST_PANEL_VARIABLES or "fcs" in adata.uns
    values = _marker_values(adata, args.layer) if is_panel else inspect_values(matrix, slot_name(args.layer))
    if values.are_counts and (not is_panel or kind.startswith("10x") or sparse.issparse(matrix)):
        return "scrna", "the values are counts"
    if not is_panel and args.layer is None and "counts" in layer_names(adata):
        return "scrna", "the layer 'counts' holds the counts"
    if not args.assume_raw and kind != "FCS":
        if is_recorded_as_logged(adata, args.layer) or (not is_panel and values.look_logged):
            return "none", "the values look log-transformed"
        is_centred = values.lowest < -_CENTRED_SHARE * values.highest and values.highest < _LARGEST_CENTRED
        if is_centred or (not is_panel and values.lowest < 0):
            return "none", "the values look scaled or centred"
    if not is_panel:
        return "scrna", "the values look like fractional counts"
    if values.look_arcsinh and not args.assume_raw:
        return "none", f"the markers reach only {values.highest:.3g}, so they look transformed"
    return "arcsinh", f"the markers reach {values.highest:,.0f}, so they look like raw intensities"


def _marker_values(adata: AnnData, layer: str | None) -> Values:
    return inspect_values(first_rows(get_matrix(adata, layer))[:, np.flatnonzero(marker_mask(adata))], slot_name(layer))


def _refuse_unused(args: argparse.Namespace, method: str, reason: str) -> None:
    chosen = f"the preprocessing is {method} ({reason})."
    if method != "scrna":
        refuse(args, _RECIPE_OPTIONS, f"{chosen} Pass --preprocess scrna.")
    if method != "arcsinh":
        refuse(
            args, ["cofactor", "markers"] if method == "scrna" else ["cofactor"], f"{chosen} Pass --preprocess arcsinh."
        )
    if method == "none":
        refuse(args, ["assume_raw"], f"{chosen} Pass --preprocess scrna or arcsinh.")


def _report_recipe(adata: AnnData) -> None:
    record = adata.uns[RECIPE_KEY]
    say(f"  Quality control {describe_dropped(record['dropped'], record['params'])}.")
    say(f"  {adata.var['highly_variable'].sum():,} highly variable genes, {record['params']['n_pcs']} PCs.")


def _run_arcsinh(adata: AnnData, args: argparse.Namespace) -> None:
    cofactors = _usual_cofactors(adata, args.layer) if args.cofactor is None else np.full(adata.n_vars, args.cofactor)
    used = np.unique(cofactors[marker_mask(adata)])
    cofactor = float(used[0]) if len(used) == 1 else cofactors
    pp.arcsinh(adata, cofactor=cofactor, layer=args.layer, force=bool(args.assume_raw))
    hint = " Set another with --cofactor." if args.cofactor is None else ""
    say(f"  Cofactor {' and '.join(f'{value:g}' for value in used)}.{hint}")


def _usual_cofactors(adata: AnnData, layer: str | None) -> np.ndarray:
    """Linear fluorescence has noise of a hundred units or more; ion counts and log amplifiers resolve single ones."""
    if "fcs" in adata.uns:
        is_flow = adata.uns["fcs"].get("technology") == "flow"
    else:
        is_flow = bool(adata.var_names.str.contains(r"^(?:FSC|SSC)(?![a-z])", case=False).any())
    # Some instruments' whole scale ends near 1,000, where a cofactor of 150 would transform next to nothing.
    is_flow = is_flow and _marker_values(adata, layer).highest > 10 * _FLOW_COFACTOR
    is_linear = ~np.asarray(adata.var.get("log_amplified", np.zeros(adata.n_vars)), dtype=bool)
    return np.where(is_flow & is_linear, _FLOW_COFACTOR, _MASS_COFACTOR)
