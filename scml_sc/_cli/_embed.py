"""``scml-sc embed``: from files to an embedding."""

from __future__ import annotations

import argparse
import time
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import tl
from .._core import FLAVORS, KNN_METHODS
from .._embedding import choose_sample_size
from .._select import embedding_keys, find_source, is_lazy
from . import _check, _cluster, _inputs, _lazy, _leiden, _memory, _outputs, _preprocessing
from ._console import say
from ._options import given, natural, refuse

if TYPE_CHECKING:
    from anndata import AnnData

# Each is an option of `tl.scml`, under the same name.
_METHOD_FLAGS: dict[str, dict[str, Any]] = {
    "--flavor": {"choices": list(FLAVORS), "help": "refined (the default), or the published method"},
    "--n-components": {"type": natural, "metavar": "N", "help": "dimensions of the embedding (default: 2)"},
    "--compactness": {"type": float, "metavar": "X", "help": "from 0 (fine detail) to 1 (tight clusters)"},
    "--density": {"type": float, "metavar": "X", "help": "from 0 (the default) to 1: how far area shows spread"},
    "--n-neighbors": {"type": natural, "metavar": "N", "help": "size of a cell's neighbourhood, as in UMAP"},
    "--neighbors-key": {"metavar": "KEY", "help": "embed this stored graph, such as neighbors"},
    "--k1": {"type": natural, "metavar": "N", "help": "neighbours that a landmark covers; more gives fewer landmarks"},
    "--k2": {"type": natural, "metavar": "N", "help": "neighbours among landmarks"},
    "--aggregation": {"type": float, "metavar": "X", "help": "how strongly shared neighbours draw landmarks together"},
    "--n-epochs": {"type": natural, "metavar": "N", "help": "epochs of the landmarks' layout"},
    "--refine-epochs": {"type": natural, "metavar": "N", "help": "epochs of the last stage, over all cells"},
    "--init-pos": {"metavar": "START", "help": "mds, spectral, pca or a key of obsm"},
    "--minmax": {"action": argparse.BooleanOptionalAction, "help": "scale each feature to the range from 0 to 1"},
    "--metric": {"metavar": "NAME", "help": "euclidean (the default), cosine, or another that pynndescent knows"},
    "--knn-method": {"choices": KNN_METHODS, "help": "how neighbours are found (default: auto)"},
    "--random-state": {"type": natural, "metavar": "SEED", "help": "default: 0"},
    "--n-jobs": {"type": int, "metavar": "N", "help": "threads (default: all cores)"},
    "--key-added": {"metavar": "KEY", "help": "write obsm[KEY] instead of obsm['X_scml']"},
}


def register(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Add the command and its flags."""
    parser = subparsers.add_parser(
        "embed",
        help="preprocess and embed a data set",
        usage="%(prog)s INPUT [INPUT ...] -o OUT.h5ad [--plot OUT.png] [options]",
        description="Read a data set, preprocess it as it needs, embed it, and write it with obsm['X_scml'].",
    )
    parser.add_argument("inputs", nargs="+", type=Path, metavar="INPUT", help=_inputs.FORMATS)
    _outputs.add_options(parser)
    method = parser.add_argument_group("embedding (see scml_sc.tl.scml)")
    method.add_argument("--use-rep", metavar="KEY", help="embed X, or this key of obsm")
    method.add_argument("--n-pcs", type=natural, metavar="N", help="principal components to compute or use")
    for flag, declaration in _METHOD_FLAGS.items():
        method.add_argument(flag, **declaration)
    _leiden.add_options(parser)
    _check.add_options(parser)
    _preprocessing.add_options(parser)
    _cluster.add_options(parser).add_argument(
        "--sample-size", type=natural, metavar="N", help="embed N cells and map the others (default: 250000)"
    )
    _inputs.add_options(parser)
    parser.set_defaults(run=run)
    return parser


def run(args: argparse.Namespace) -> None:
    """Check what can be checked, then read, preprocess, embed and write."""
    _leiden.check_options(args)
    _check.check_options(args)
    outputs = _outputs.Outputs.from_args(args)
    key = embedding_keys(args.key_added)[1]
    if outputs.plot is not None and args.n_components == 1:
        raise ValueError("--plot needs at least 2 dimensions. Leave it out, or raise --n-components.")
    adata, representation, streamed = _read_and_prepare(args, outputs)
    added = [f"{key}_landmark", *[f"{key}_sampled"] * (args.sample_size is not None)]
    clusters = [_leiden.column(args)] * (args.leiden is not None)
    scores = _check.prepare(adata, args, added + clusters)
    outputs.check_names(adata, added + clusters + scores, layer=representation.get("layer"))
    options = given(args, ["sample_size", *(flag[2:].replace("-", "_") for flag in _METHOD_FLAGS)])
    with _cluster.connected(args, lambda: _demand(adata, representation, args)) if streamed else nullcontext():
        if args.leiden is None:
            embed(adata, **representation, **options)
        else:
            _embed_and_cluster(adata, representation, options, args, streamed=streamed)
        if args.check:
            _check.run(adata, args, clusters)
    with _cluster.copying(args, adata) if streamed else nullcontext():
        outputs.write(
            adata,
            key=args.key_added,
            clusters=clusters,
            results=scores,
            layer=representation.get("layer"),
            checked=args.check,
        )


def _embed_and_cluster(
    adata: AnnData, representation: dict[str, Any], options: dict[str, Any], args: argparse.Namespace, *, streamed: bool
) -> None:
    """Take the picture and the clusters from one graph, unless the options ask for a picture of another kind."""
    has_last_stage = args.refine_epochs != 0 and (args.flavor != "paper" or bool(args.refine_epochs))
    searches_itself = streamed or args.sample_size or args.minmax or args.flavor == "paper" or not has_last_stage
    if searches_itself or args.density or args.neighbors_key is not None:  # a graph may be too rough for `density`
        # Without a last stage, --n-neighbors is the graph's alone.
        embed(adata, **representation, **options | ({} if has_last_stage else {"n_neighbors": None}))
        key = _leiden.build_graph(adata, representation, args)
    else:
        key = _leiden.build_graph(adata, representation, args)
        embed(adata, **options | {"neighbors_key": key, "n_neighbors": None})
    _leiden.cluster(adata, key, args)


def _demand(adata: AnnData, representation: dict[str, Any], args: argparse.Namespace) -> _memory.Demand:
    source = find_source(adata, **representation)
    n_sampled = choose_sample_size(args.sample_size, adata.n_obs, lazy=is_lazy(source.values))
    return _memory.embedding_demand(source.values, source.n_columns, n_sampled)


def _read_and_prepare(args: argparse.Namespace, outputs: _outputs.Outputs) -> tuple[AnnData, dict[str, Any], bool]:
    """Return the cells, the arguments with which `tl.scml` finds their representation, and whether that is lazy."""
    if args.neighbors_key is not None:
        refuse(args, _cluster.FLAGS, "a stored graph is embedded in memory.")
        adata = outputs.rehearsed(_inputs.read(args))
        return adata, _preprocessing.leave_alone(args), False
    if _lazy.is_streamed(args, asked=args.sample_size is not None):
        adata = _lazy.read(args.inputs[0])
        if _preprocessing.can_stream(adata, args):
            return adata, _preprocessing.prepare(outputs.rehearsed(adata), args), True
        reason = "the input has many variables and no principal components, and those are computed in memory."
        refuse(args, _cluster.FLAGS, f"{reason} Compute them first, or name a representation with --use-rep.")
        say(f"Not streaming: {reason}")
        del adata
    adata = outputs.rehearsed(_inputs.read(args))
    return adata, _preprocessing.prepare(adata, args), False


def embed(adata: AnnData, **options: Any) -> None:
    """Run `tl.scml` and report it."""
    start = time.perf_counter()
    tl.scml(adata, **options)
    obsm_key, key = embedding_keys(options.get("key_added"))
    say(
        f"Embedded {adata.n_obs:,} cells ({adata.obs[f'{key}_landmark'].sum():,} landmarks) "
        f"into obsm[{obsm_key!r}] in {time.perf_counter() - start:.1f} s."
    )
    if n_sampled := adata.uns[key]["input"].get("n_sampled"):
        say(f"  A sample of {n_sampled:,} was embedded, and the others were mapped onto it.")
