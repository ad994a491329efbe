"""The steps of ``embed``. Each calls the library, and says what it has done."""

from __future__ import annotations

import inspect
import time
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from anndata import AnnData

from .. import pp, tl
from .._assay import has_recipe, stored_input, warn_if_input_ignored
from .._core import FLAVORS
from .._core.mapping import split_by_mixing
from .._core.runtime import warn
from .._embedding import fidelity_key, open_own_embedding, read_fidelity
from .._select import (
    DEFAULT_GRAPH,
    MAX_PANEL_VARIABLES,
    embedding_keys,
    find_source,
    has_entries,
    integration_record,
    obs_categories,
    pca_key,
    population_column,
    quote_names,
    sample_columns,
)
from .._utils import log
from ._arguments import given

PREPARE_OPTIONS = inspect.signature(pp.prepare).parameters.keys()
REPRESENTATION_OPTIONS = ("use_rep", "n_pcs", "layer")
SCML_OPTIONS = inspect.signature(tl.scml).parameters.keys() - REPRESENTATION_OPTIONS
_RUN_OPTIONS = ("random_state", "n_jobs")
_MIN_MIXING = 0.4  # as a fraction of what chance gives
_MAX_FINDINGS_PRINTED = 3  # of each kind


def preprocess(adata: AnnData, args: Namespace) -> dict[str, Any]:
    """Run `pp.prepare`, and return the arguments with which `tl.scml` finds its result."""
    representation = given(args, REPRESENTATION_OPTIONS)
    if args.layer == "X" and args.use_rep in (None, "X"):
        representation["use_rep"] = representation.pop("layer")
    if args.neighbors_key is not None:
        log.notify(f"Preprocessing: none (the stored graph {args.neighbors_key!r} is embedded).")
        return representation
    earlier_recipe = adata.uns.get("recipe_scrna")
    pp.prepare(adata, **given(args, PREPARE_OPTIONS))
    if has_recipe(adata) and adata.uns["recipe_scrna"] is not earlier_recipe:
        return given(args, ["use_rep", "n_pcs"])  # --layer named the counts, from which there are new PCs
    if args.preprocess == "arcsinh" and stored_input(adata, use_rep=None, layer=args.layer, n_pcs=args.n_pcs):
        representation.setdefault("use_rep", "X")  # the stored PCs are those of the untransformed values
    return representation


def run_integration(adata: AnnData, representation: dict[str, Any], args: Namespace) -> dict[str, Any]:
    """Run `pp.integrate`, and return the arguments that select its result."""
    start, key = time.perf_counter(), prefixed("X_integrated", args)
    pp.integrate(adata, args.correct_batch, key_added=key, **representation, **given(args, _RUN_OPTIONS))
    batches = f"{adata.obs[args.correct_batch].nunique():,} batches in {args.correct_batch!r}"
    log.notify(f"Removed the effect of the {batches} in {time.perf_counter() - start:.1f} s. The measured values stay.")
    earlier = [name for name in adata.obs if has_entries(adata.uns.get(name), "params/resolution")]
    if earlier and args.leiden is None:
        warn(f"The clusters in {quote_names(earlier)} are from before this correction. Add --leiden to find new ones.")
    return {"use_rep": key}


def warn_if_samples_apart(adata: AnnData, key: str) -> None:
    """Warn if the samples fall into two sets that hardly mix in the embedding."""
    for column in sample_columns(adata.obs):
        samples = obs_categories(adata, column)
        is_known = samples.codes >= 0
        mixing, is_first = split_by_mixing(adata.obsm[embedding_keys(key)[0]][is_known], samples.codes[is_known])
        if mixing < _MIN_MIXING:
            first, second = (quote_names(samples.categories[side], 8) for side in (is_first, ~is_first))
            warn(
                f"The cells of {first} hardly mix with those of {second}. If that is a batch effect, and not their "
                f"biology, pass `correct_batch={column!r}`."
            )
            return


def _describe_input(adata: AnnData, obsm_key: str) -> str:
    stored = open_own_embedding(adata, obsm_key)
    assert stored is not None
    if "n_features" not in stored.input:
        return f"the graph {stored.params['neighbors_key']!r}"
    integration = integration_record(adata, stored.use_rep)
    use_rep = stored.use_rep if integration is None else integration["params"].get("use_rep", "X")
    variables = "markers" if stored.n_features <= MAX_PANEL_VARIABLES else "variables"
    kind = {"X": variables, pca_key(adata): "principal components"}.get(use_rep, f"dimensions of {use_rep!r}")
    return f"{stored.n_features:,} {'' if integration is None else 'batch-corrected '}{kind}"


def run_scml(adata: AnnData, **options: Any) -> None:
    """Run `tl.scml`."""
    start = time.perf_counter()
    tl.scml(adata, **options)
    obsm_key, key = embedding_keys(options.get("key_added"))
    seconds = time.perf_counter() - start
    log.notify(f"Embedded {adata.n_obs:,} cells from {_describe_input(adata, obsm_key)} in {seconds:.1f} s.")
    if n_sampled := adata.uns[key]["input"].get("n_sampled"):
        log.notify(f"  A sample of {n_sampled:,} was embedded, and the others were mapped onto it.")


def run_scml_and_leiden(adata: AnnData, representation: dict[str, Any], args: Namespace, *, is_streamed: bool) -> None:
    """Embed and cluster one graph, unless an option of the embedding needs a neighbour search of its own."""
    options = given(args, SCML_OPTIONS)
    is_refined = (FLAVORS[args.flavor or "refined"] | options)["refine_epochs"] > 0
    needs_own_search = is_streamed or args.sample_size or args.minmax or args.density or args.flavor == "paper"
    if needs_own_search or not is_refined or args.neighbors_key is not None:
        if not is_refined:
            options.pop("n_neighbors", None)  # only the graph has a use for it
        run_scml(adata, **representation, **options)
        neighbors_key = _run_neighbors(adata, representation, args)
    else:
        neighbors_key = _run_neighbors(adata, representation, args)
        run_scml(adata, **options | {"neighbors_key": neighbors_key, "n_neighbors": None})

    start, column = time.perf_counter(), prefixed("leiden", args)
    tl.leiden(adata, args.leiden, neighbors_key=neighbors_key, key_added=column, **given(args, _RUN_OPTIONS))
    n_clusters = adata.obs[column].nunique()
    log.notify(f"Found {n_clusters:,} clusters, in obs[{column!r}], in {time.perf_counter() - start:.1f} s.")


def _run_neighbors(adata: AnnData, representation: dict[str, Any], args: Namespace) -> str:
    """Store the graph for --leiden, unless the user named a stored one, and return its key."""
    key, column = prefixed(DEFAULT_GRAPH, args), prefixed("leiden", args)
    if column in adata.obs:
        warn(f"In the output, --leiden replaces obs[{column!r}]. Pass `key_added` to keep both.")
    if args.neighbors_key is not None:
        return args.neighbors_key
    if key in adata.uns:
        warn(f"In the output, --leiden replaces the graph {key!r}. Pass `neighbors_key={key!r}` to use it instead.")
    key_added = None if key == DEFAULT_GRAPH else key
    if key_added and not representation.keys() & {"use_rep", "layer"}:  # `pp.neighbors` warns only without a key
        warn_if_input_ignored(adata, find_source(adata, **representation))
    start, options = time.perf_counter(), given(args, ["n_neighbors", "metric", "knn_method", *_RUN_OPTIONS])
    pp.neighbors(adata, key_added=key_added, **representation, **options)
    log.notify(f"Built the neighbour graph in {time.perf_counter() - start:.1f} s.")
    return key


def prefixed(name: str, args: Namespace) -> str:
    """Return a key with the prefix that --key-added gives it."""
    key = embedding_keys(args.key_added)[1]
    return name if key == "scml" else f"{key}_{name}"


def run_fidelity(adata: AnnData, basis: str, clusters: Sequence[str], args: Namespace) -> None:
    """Run `tl.fidelity`, and print the strongest findings."""
    start, obs = time.perf_counter(), adata.obs
    labels = [name for name in args.color or () if name in obs and obs[name].dtype.kind == "O"]
    labels = [name for name in labels if obs[name].nunique() > 1]
    groupby = args.groupby or (labels[0] if labels else population_column(obs, clusters))
    tl.fidelity(adata, basis=basis, groupby=groupby, **given(args, _RUN_OPTIONS))
    result = read_fidelity(adata, basis)
    named = "" if groupby is None else f", and named the findings by {groupby!r}"
    log.notify(f"Checked the embedding in {time.perf_counter() - start:.1f} s{named}.")
    log.notify(f"  {result.describe_doubtful()}, in obs[{fidelity_key(basis)!r}].")
    for kind in result.findings:
        findings = result.describe(kind)
        for finding in findings[:_MAX_FINDINGS_PRINTED]:
            log.notify(f"  False {kind} {finding}.")
        if len(findings) > _MAX_FINDINGS_PRINTED:
            log.notify(f"  ... and {len(findings) - _MAX_FINDINGS_PRINTED} weaker.")
        elif not findings:
            log.notify(f"  No false {kind}.")
    if groupby is None and any(map(len, result.findings.values())):
        log.notify("  To name these islands, add --groupby or --leiden.")
