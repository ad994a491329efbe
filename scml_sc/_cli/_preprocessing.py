"""The flags of `pp.prepare`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .. import pp
from .._assay import HVG_FLAVORS, choose_preprocessing, has_recipe, is_panel, marker_mask, stored_input
from .._select import MOST_PANEL_VARIABLES
from ._console import say
from ._options import given, natural, refuse

if TYPE_CHECKING:
    from anndata import AnnData

_STEP_OPTIONS = (
    *("n_top_genes", "hvg_flavor", "batch_key", "qc", "min_genes", "min_cells", "max_pct_mito"),
    *("cofactor", "markers", "drop_missing"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the preprocessing flags."""
    group = parser.add_argument_group("preprocessing (see scml_sc.pp.prepare)")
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
    panel.add_argument(
        "--cofactor", type=_cofactor, metavar="X", help="a number, or auto (default: auto for flow, else 5)"
    )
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


def _cofactor(text: str) -> float | str:
    return text if text == "auto" else float(text)


def prepare(adata: AnnData, args: argparse.Namespace) -> dict[str, Any]:
    """Preprocess in place, and return the arguments with which `tl.scml` finds the result."""
    options = given(args, ("preprocess", "use_rep", "layer", "n_pcs", "gene_symbols", "n_jobs", *_STEP_OPTIONS))
    record = adata.uns.get("recipe_scrna")
    pp.prepare(adata, force=bool(args.assume_raw), **options)
    if has_recipe(adata) and adata.uns["recipe_scrna"] is not record:
        return given(args, ("use_rep", "n_pcs"))
    source = _named_input(args)
    if args.preprocess == "arcsinh" and _stored(adata, args) is not None and args.use_rep is None:
        source["use_rep"] = "X"  # those PCs are of the untransformed values
    return source


def leave_alone(args: argparse.Namespace) -> dict[str, Any]:
    """Refuse any preprocessing of the cells of a stored graph, and return the arguments that name its input."""
    reason = f"the stored graph {args.neighbors_key!r} is embedded"
    if args.preprocess not in ("auto", "none"):
        raise ValueError(f"--preprocess {args.preprocess} would have no effect: {reason}. Drop one of the two.")
    refuse(args, [*_STEP_OPTIONS, "assume_raw"], f"{reason}.")
    say(f"Preprocessing: none ({reason}).")
    return _named_input(args)


def can_stream(adata: AnnData, args: argparse.Namespace) -> bool:
    """Whether lazy cells can be prepared and embedded without computing principal components."""
    stored, method = _stored(adata, args), args.preprocess
    if stored is not None and method in ("auto", "none"):
        return True
    flags = marker_mask(adata) if is_panel(adata) else None
    n_markers = len(args.markers) if args.markers else adata.n_vars if flags is None else flags.sum()
    if method == "auto" and not (args.drop_missing or args.markers):
        method = choose_preprocessing(adata, use_rep="X", layer=args.layer, force=bool(args.assume_raw)).method
    return method != "scrna" and not args.n_pcs and n_markers <= MOST_PANEL_VARIABLES


def _stored(adata: AnnData, args: argparse.Namespace) -> str | None:
    return stored_input(adata, use_rep=args.use_rep, layer=args.layer, n_pcs=args.n_pcs)


def _named_input(args: argparse.Namespace) -> dict[str, Any]:
    source = given(args, ("use_rep", "n_pcs", "layer"))
    if args.layer == "X" and args.use_rep in (None, "X"):
        source["use_rep"] = source.pop("layer")
    return source
