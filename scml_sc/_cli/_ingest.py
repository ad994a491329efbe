"""``scml-sc ingest``: new cells onto a reference."""

from __future__ import annotations

import argparse
import time
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .. import io, tl
from .._assay import complete_cells, has_recipe, is_panel, marker_mask
from .._embedding import open_reference
from .._select import embedding_keys, is_dask, layer_names
from .._utils import store_kind
from . import _cluster, _inputs, _lazy, _memory, _outputs
from ._console import say
from ._options import given

if TYPE_CHECKING:
    from anndata import AnnData


def register(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Add the command and its flags."""
    parser = subparsers.add_parser(
        "ingest",
        help="map new cells onto a reference",
        usage="%(prog)s QUERY [QUERY ...] --reference REF -o OUT.h5ad [--obs COLUMN ...] [options]",
        description="Put new cells through a reference's preprocessing, place them on its embedding, and write them "
        "with obsm['X_scml'], obs['scml_novelty'] and the labels that were asked for.",
    )
    parser.add_argument("inputs", nargs="+", type=Path, metavar="QUERY", help=_inputs.FORMATS)
    group = parser.add_argument_group("mapping (see scml_sc.tl.ingest)")
    group.add_argument("--reference", type=Path, required=True, metavar="REF", help="an embedded .h5ad or .zarr")
    group.add_argument("--obs", nargs="+", action="extend", metavar="COLUMN", help="its labels to carry over")
    group.add_argument("--basis", default="scml", metavar="KEY", help="the --key-added that it was embedded with")
    group.add_argument("--use-rep", metavar="KEY", help="X, or a key of obsm, that is in its space already")
    group.add_argument("--layer", metavar="NAME", help="take the query's values from this layer instead of X")
    group.add_argument("--assume-raw", action="store_true", help="transform the values even if they look transformed")
    group.add_argument(
        "--correct-batch",
        nargs="?",
        const=True,
        metavar="COLUMN",
        help="remove the query's batch effect: as one batch, or for each batch in this column of its obs",
    )
    group.add_argument("--n-jobs", type=int, metavar="N", help="threads (default: all cores)")
    group.add_argument("--key-added", metavar="KEY", help="write obsm[KEY], and keep the query's own embedding")
    _outputs.add_options(parser)
    _cluster.add_options(parser)
    _inputs.add_options(parser)
    parser.set_defaults(run=run)
    return parser


def run(args: argparse.Namespace) -> None:
    """Check what can be checked, then read, map and write."""
    outputs = _outputs.Outputs.from_args(args)
    obsm_key, key = embedding_keys(args.key_added or args.basis)
    streamed = _lazy.is_streamed(args)
    reference = _read_reference(args, outputs)
    adata = _lazy.read(args.inputs[0]) if streamed else _inputs.read(args, **_as_read(reference))
    adata = outputs.rehearsed(adata)
    if args.drop_missing:
        adata = _complete(adata, reference, args)
    added = [f"{label}_{suffix}" for label in args.obs or () for suffix in ("predicted", "confidence")]
    added += [f"{key}_{name}" for name in [*added, "novelty"]]
    drawn_layer = None if args.layer == "X" else args.layer
    outputs.check_names(adata, [*added, *(args.obs or ())], layer=drawn_layer)
    options = given(args, ("obs", "basis", "use_rep", "layer", "gene_symbols", "correct_batch", "n_jobs", "key_added"))
    with _cluster.connected(args, lambda: _demand(adata, reference, args)) if streamed else nullcontext():
        start = time.perf_counter()
        tl.ingest(adata, reference, force=args.assume_raw, **options)
    say(
        f"Mapped {adata.n_obs:,} cells into obsm[{obsm_key!r}] in {time.perf_counter() - start:.1f} s. "
        f"Median novelty is {np.median(adata.obs[f'{key}_novelty']):.2f}; cells like the reference's have about 1."
    )
    with _cluster.copying(args, adata) if streamed else nullcontext():
        results = list(adata.uns[f"{key}_ingest"]["columns"])
        outputs.write(adata, key=key, results=results, layer=drawn_layer, reference=reference)


def _as_read(reference: AnnData) -> dict[str, bool]:
    """Leave a query uncompensated if its reference was. Older records do not say whether there was a matrix."""
    record = reference.uns.get("fcs", {})
    is_left = (
        "compensated" in record and not record["compensated"] and "ignored" in record.get("spillover", ["ignored"])
    )
    return {"compensate": False} if is_left else {}


def _complete(adata: AnnData, reference: AnnData, args: argparse.Namespace) -> AnnData:
    key = args.use_rep or open_reference(reference, args.basis).params.get("use_rep")
    stored = key if key in adata.obsm and args.layer is None else None
    return complete_cells(adata, stored, args.layer, marker_mask(adata) if is_panel(adata) else None)


def _demand(adata: AnnData, reference: AnnData, args: argparse.Namespace) -> _memory.Demand:
    """Estimate from the matrix that `tl.ingest` is likely to read. If there is none, that is for it to report."""
    stored = open_reference(reference, args.basis)
    key = args.use_rep or stored.params.get("use_rep")
    values = adata.layers[args.layer] if args.layer in layer_names(adata) else adata.X
    from_counts = args.use_rep is None and key == "X_pca" and has_recipe(reference) and values is not None
    matrix = adata.obsm[key] if key in adata.obsm and not from_counts else values
    if not is_dask(matrix):
        matrix = np.broadcast_to(0, (adata.n_obs, stored.n_features))
    return _memory.mapping_demand(matrix, stored.n_features, int(stored.cells().sum()))


def _read_reference(args: argparse.Namespace, outputs: _outputs.Outputs) -> AnnData:
    path = args.reference.expanduser()
    if path.exists() and not store_kind(path):
        raise ValueError(
            f"The reference must be an embedded .h5ad or .zarr. Run `scml-sc embed {args.reference}` first."
        )
    if path.resolve() == outputs.data.resolve():
        raise ValueError(f"The output would replace the reference, {args.reference}. Name another file.")
    reference = _lazy.read(path) if _lazy.is_large(path) else io.read(path)
    stored = open_reference(reference, args.basis)
    if outputs.plot is not None and reference.obsm[stored.obsm_key].shape[1] < 2:
        raise ValueError("--plot needs at least 2 dimensions, and the reference has 1. Leave it out.")
    return reference
