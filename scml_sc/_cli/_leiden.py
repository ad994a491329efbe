"""``--leiden``: the neighbour graph and scanpy's clusters of it."""

from __future__ import annotations

import argparse
import math
import time
import warnings
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import scanpy as sc
from scipy import sparse

from .. import pp
from .._core.runtime import as_seed, warn
from .._select import DEFAULT_GRAPH, embedding_keys, find_graph, find_source, warn_if_passed_over
from ._console import say
from ._options import given

if TYPE_CHECKING:
    from anndata import AnnData

_SEARCH_OPTIONS = ("n_neighbors", "metric", "knn_method", "random_state", "n_jobs")


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flag."""
    parser.add_argument_group("clusters").add_argument(
        "--leiden",
        nargs="?",
        type=float,
        const=1.0,
        metavar="RESOLUTION",
        help="also store the neighbour graph and obs['leiden']; a higher resolution than 1 gives more clusters",
    )


def check_options(args: argparse.Namespace) -> None:
    """Refuse a flag that cannot work."""
    if args.leiden is None:
        return
    if not 0 < args.leiden < math.inf:
        raise ValueError(f"--leiden takes a positive resolution, not {args.leiden:g}.")
    if find_spec("igraph") is None:
        raise ImportError("--leiden needs igraph. Install it with `pip install 'scml-sc[leiden]'`.")


def column(args: argparse.Namespace) -> str:
    """Return the name of the clusters in `obs`."""
    return _prefix(args) + "leiden"


def _prefix(args: argparse.Namespace) -> str:
    key = embedding_keys(args.key_added)[1]
    return "" if key == "scml" else f"{key}_"


def build_graph(adata: AnnData, representation: dict[str, Any], args: argparse.Namespace) -> str:
    """Store a graph, unless the user named one, and return its key."""
    key = _prefix(args) + DEFAULT_GRAPH
    replaced = [f"obs[{column(args)!r}]"] * (column(args) in adata.obs)
    replaced += [f"the graph {key!r}"] * (args.neighbors_key is None and key in adata.uns)
    if replaced:
        warn(f"In the output, --leiden replaces {' and '.join(replaced)}. Pass --key-added to keep both old and new.")
    if args.neighbors_key is not None:
        return args.neighbors_key
    if not {"use_rep", "layer"} & set(representation):  # the picture will find only the new graph
        warn_if_passed_over(adata, find_source(adata, **representation))
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The graph in")  # said above, with one more remedy
        pp.neighbors(
            adata, key_added=None if key == DEFAULT_GRAPH else key, **representation, **given(args, _SEARCH_OPTIONS)
        )
    say(f"Stored the neighbour graph in uns[{key!r}] and obsp in {time.perf_counter() - start:.1f} s.")
    return key


def cluster(adata: AnnData, neighbors_key: str, args: argparse.Namespace) -> None:
    """Run Leiden as scanpy recommends, and report it."""
    start, name = time.perf_counter(), column(args)
    adjacency = find_graph(adata, neighbors_key).weights()
    sc.tl.leiden(
        adata,
        args.leiden,
        adjacency=sparse.csr_matrix(adjacency),  # scanpy 1.11 does not take sparse arrays
        key_added=name,
        random_state=as_seed(args.random_state or 0),
        flavor="igraph",
        n_iterations=2,
    )
    adata.uns.pop(f"{name}_colors", None)  # those of other clusters
    say(f"Found {adata.obs[name].nunique():,} clusters, in obs[{name!r}], in {time.perf_counter() - start:.1f} s.")
