"""The commands ``embed``, ``ingest`` and ``demo``. Each checks its flags, reads, calls the library, and writes."""

from __future__ import annotations

import inspect
import math
import time
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
from anndata import AnnData

from .. import pp, tl
from .._assay import complete_cells, detect, has_recipe, marker_mask, stored_input, warn_if_input_ignored
from .._core import FLAVORS
from .._core.mapping import MIN_BATCH_SIZE, split_by_mixing
from .._core.runtime import warn
from .._embedding import check_storable, fidelity_key, open_own_embedding, open_reference, read_fidelity
from .._select import (
    DEFAULT_GRAPH,
    MAX_PANEL_VARIABLES,
    PCA_KEYS,
    embedding_keys,
    find_batches,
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
from ..io._lazy import read_lazily
from ..io._read import read_coordinates
from . import _cluster, _inputs, _memory, _outputs
from ._arguments import chosen_layer, given, make_parser, refuse

_PREPARE_OPTIONS = inspect.signature(pp.prepare).parameters.keys()
_REPRESENTATION_OPTIONS = ("use_rep", "n_pcs", "layer")
_SCML_OPTIONS = inspect.signature(tl.scml).parameters.keys() - _REPRESENTATION_OPTIONS
_INGEST_OPTIONS = inspect.signature(tl.ingest).parameters.keys()
_RUN_OPTIONS = ("random_state", "n_jobs")
_MIN_MIXING = 0.4  # as a fraction of what chance gives
_MAX_FINDINGS_PRINTED = 3  # of each kind


def embed(args: Namespace) -> None:
    """Read, preprocess and embed the inputs, and cluster and check the result if that was asked for."""
    _check_embed_flags(args)
    _outputs.check_flags(args)
    key = embedding_keys(args.key_added)[1]
    if args.align_to is not None:
        args.align_to = read_coordinates(args.align_to)
    adata, is_streamed = _inputs.read_for_embedding(args)
    _outputs.dry_run(adata, args)
    if args.keep:
        adata = _inputs.apply_gates(adata, args)
    if args.correct_batch is not None:
        find_batches(adata, args.correct_batch, MIN_BATCH_SIZE, "Leave them out, or correct by another column.")
    if args.report is not None and args.leiden is None and not (args.groupby or population_column(adata.obs)):
        args.leiden = 1.0
        log.notify("The report needs clusters, so --leiden is added.")
    representation = _preprocess(adata, args)
    layer = representation.get("layer")

    # Find misspelt names before the embedding is computed. They may name the columns that this run adds.
    clusters = [] if args.leiden is None else [_prefixed("leiden", args)]
    scores = [fidelity_key(key)] if args.check else []
    added = [f"{key}_landmark", *clusters, *([] if args.sample_size is None else [f"{key}_sampled"])]
    if args.check:
        check_storable(adata, key)
    if args.groupby not in (None, *added):
        obs_categories(adata, args.groupby)
    _outputs.check_names(adata, args, added + scores, layer)

    if args.correct_batch is not None:
        representation = _run_integration(adata, representation, args)
    estimate = partial(_memory.estimate_embed, adata, representation, args.sample_size)
    with _cluster.computing(args, estimate) if is_streamed else nullcontext():
        if args.leiden is None:
            _run_scml(adata, **representation, **given(args, _SCML_OPTIONS))
        else:
            _run_scml_and_leiden(adata, representation, args, is_streamed=is_streamed)
        if args.correct_batch is None and args.neighbors_key is None and args.use_rep in (None, "X", *PCA_KEYS):
            _warn_if_samples_apart(adata, key)
        if args.check:
            _run_fidelity(adata, key, clusters, args)
    with _cluster.copying(args, adata) if is_streamed else nullcontext():
        _outputs.write(adata, args, key, clusters=clusters, results=scores, layer=layer)


def ingest(args: Namespace) -> None:
    """Read a query and a reference, and map the query."""
    _cluster.check_flags(args)
    _outputs.check_flags(args)
    is_streamed = _inputs.should_stream(args)
    reference = _inputs.read_reference(args)
    adata = read_lazily(args.inputs[0]) if is_streamed else _inputs.read_query(args, reference)
    _outputs.dry_run(adata, args)
    embedding = open_reference(reference, args.basis, adata.obsm, args.use_rep)
    obsm_key, key = embedding_keys(args.key_added) if args.key_added else (embedding.obsm_key, embedding.key)
    use_rep = args.use_rep or embedding.params.get("use_rep")
    if args.drop_missing:
        stored = use_rep if use_rep in adata.obsm and args.layer is None else None
        adata = complete_cells(adata, stored, args.layer, marker_mask(adata) if detect(adata).is_panel else None)

    added = [f"{label}_{suffix}" for label in args.obs or () for suffix in ("predicted", "confidence")]
    added += [f"{key}_{name}" for name in [*added, "novelty"]]
    _outputs.check_names(adata, args, [*added, *(args.obs or ())], chosen_layer(args))

    estimate = partial(_memory.estimate_ingest, adata, reference, args)
    with _cluster.computing(args, estimate) if is_streamed else nullcontext():
        start = time.perf_counter()
        tl.ingest(adata, reference, **given(args, _INGEST_OPTIONS))
    log.notify(
        f"Mapped {adata.n_obs:,} cells onto the reference in {time.perf_counter() - start:.1f} s. "
        f"Median novelty is {np.median(adata.obs[f'{key}_novelty']):.2f}; cells like the reference's have about 1."
    )
    with _cluster.copying(args, adata) if is_streamed else nullcontext():
        results = list(adata.uns[f"{key}_ingest"]["columns"])
        _outputs.write(adata, args, obsm_key, results=results, layer=chosen_layer(args), reference=reference)


def demo(args: Namespace) -> None:
    """Embed the blood cells that ship with scanpy, and write them with a plot."""
    import scanpy as sc

    folder = args.output
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Name the folder to write into.")
    folder.mkdir(parents=True, exist_ok=True)
    files = [f"--output={folder / 'scml_demo.h5ad'}", f"--plot={folder / 'scml_demo.png'}", "--overwrite"]
    flags = make_parser().parse_args(["embed", "pbmc68k_reduced", *files, "--color=bulk_labels"])
    _outputs.check_flags(flags)
    adata = sc.datasets.pbmc68k_reduced()
    log.notify(f"Read {adata.n_obs:,} blood cells from 10x Genomics' 68k PBMC sample, as they ship with scanpy.")
    _run_scml(adata)
    _outputs.write(adata, flags, "scml")


def _check_embed_flags(args: Namespace) -> None:
    _cluster.check_flags(args)
    if args.leiden is not None and not 0 < args.leiden < math.inf:
        raise ValueError(f"--leiden takes a positive resolution, not {args.leiden:g}.")
    if not args.check and args.report is None:
        refuse(args, ["groupby"], "there is no --check or --report.")
    if (args.plot or args.report) and args.n_components == 1:
        raise ValueError(f"{'--plot' if args.plot else '--report'} needs at least 2 dimensions. Raise --n-components.")
    if args.neighbors_key is not None:
        reason = f"the stored graph {args.neighbors_key!r} is embedded as it is, in memory."
        if args.preprocess not in ("auto", "none"):
            raise ValueError(f"--preprocess {args.preprocess} would have no effect: {reason}")
        shared = {"preprocess", "gene_symbols", "n_jobs", *_REPRESENTATION_OPTIONS}
        refuse(args, [*sorted(_PREPARE_OPTIONS - shared), "keep", "correct_batch", *_cluster.FLAGS], reason)


def _preprocess(adata: AnnData, args: Namespace) -> dict[str, Any]:
    """Run `pp.prepare`, and return the arguments with which `tl.scml` finds its result."""
    representation = given(args, _REPRESENTATION_OPTIONS)
    if args.layer == "X" and args.use_rep in (None, "X"):
        representation["use_rep"] = representation.pop("layer")
    if args.neighbors_key is not None:
        log.notify(f"Preprocessing: none (the stored graph {args.neighbors_key!r} is embedded).")
        return representation
    earlier_recipe = adata.uns.get("recipe_scrna")
    pp.prepare(adata, **given(args, _PREPARE_OPTIONS))
    if has_recipe(adata) and adata.uns["recipe_scrna"] is not earlier_recipe:
        return given(args, ["use_rep", "n_pcs"])  # --layer named the counts, from which there are new PCs
    if args.preprocess == "arcsinh" and stored_input(adata, use_rep=None, layer=args.layer, n_pcs=args.n_pcs):
        representation.setdefault("use_rep", "X")  # the stored PCs are those of the untransformed values
    return representation


def _run_integration(adata: AnnData, representation: dict[str, Any], args: Namespace) -> dict[str, Any]:
    """Run `pp.integrate`, and return the arguments that select its result."""
    start, key = time.perf_counter(), _prefixed("X_integrated", args)
    pp.integrate(adata, args.correct_batch, key_added=key, **representation, **given(args, _RUN_OPTIONS))
    batches = f"{adata.obs[args.correct_batch].nunique():,} batches in {args.correct_batch!r}"
    log.notify(f"Removed the effect of the {batches} in {time.perf_counter() - start:.1f} s. The measured values stay.")
    earlier = [name for name in adata.obs if has_entries(adata.uns.get(name), "params/resolution")]
    if earlier and args.leiden is None:
        warn(f"The clusters in {quote_names(earlier)} are from before this correction. Add --leiden to find new ones.")
    return {"use_rep": key}


def _warn_if_samples_apart(adata: AnnData, key: str) -> None:
    """Warn if the samples fall into two sets that hardly mix in the embedding."""
    for column in sample_columns(adata.obs):
        samples = obs_categories(adata, column)
        is_known = samples.codes >= 0
        mixing, is_first = split_by_mixing(adata.obsm[embedding_keys(key)[0]][is_known], samples.codes[is_known])
        if mixing < _MIN_MIXING:
            first, second = (quote_names(samples.categories[side], 8) for side in (is_first, ~is_first))
            warn(
                f"The cells of {first} hardly mix with those of {second}. If that is a batch effect, and not their "
                f"biology, pass `correct_batch={column!r}`, or better the column of your batches if that is another."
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


def _run_scml(adata: AnnData, **options: Any) -> None:
    start = time.perf_counter()
    tl.scml(adata, **options)
    obsm_key, key = embedding_keys(options.get("key_added"))
    seconds = time.perf_counter() - start
    log.notify(f"Embedded {adata.n_obs:,} cells from {_describe_input(adata, obsm_key)} in {seconds:.1f} s.")
    if n_sampled := adata.uns[key]["input"].get("n_sampled"):
        log.notify(f"  A sample of {n_sampled:,} was embedded, and the others were mapped onto it.")


def _run_scml_and_leiden(adata: AnnData, representation: dict[str, Any], args: Namespace, *, is_streamed: bool) -> None:
    """Embed and cluster one graph, unless an option of the embedding needs a neighbour search of its own."""
    options = given(args, _SCML_OPTIONS)
    is_refined = (FLAVORS[args.flavor or "refined"] | options)["refine_epochs"] > 0
    needs_own_search = is_streamed or args.sample_size or args.minmax or args.density or args.flavor == "paper"
    if needs_own_search or not is_refined or args.neighbors_key is not None:
        if not is_refined:
            options.pop("n_neighbors", None)  # only the graph has a use for it
        _run_scml(adata, **representation, **options)
        neighbors_key = _run_neighbors(adata, representation, args)
    else:
        neighbors_key = _run_neighbors(adata, representation, args)
        _run_scml(adata, **options | {"neighbors_key": neighbors_key, "n_neighbors": None})

    start, column = time.perf_counter(), _prefixed("leiden", args)
    tl.leiden(adata, args.leiden, neighbors_key=neighbors_key, key_added=column, **given(args, _RUN_OPTIONS))
    n_clusters = adata.obs[column].nunique()
    log.notify(f"Found {n_clusters:,} clusters, in obs[{column!r}], in {time.perf_counter() - start:.1f} s.")


def _run_neighbors(adata: AnnData, representation: dict[str, Any], args: Namespace) -> str:
    """Store the graph for --leiden, unless the user named a stored one, and return its key."""
    key, column = _prefixed(DEFAULT_GRAPH, args), _prefixed("leiden", args)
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


def _prefixed(name: str, args: Namespace) -> str:
    """Return a key with the prefix that --key-added gives it."""
    key = embedding_keys(args.key_added)[1]
    return name if key == "scml" else f"{key}_{name}"


def _run_fidelity(adata: AnnData, basis: str, clusters: Sequence[str], args: Namespace) -> None:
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
