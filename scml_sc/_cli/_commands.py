"""The commands ``embed``, ``ingest`` and ``demo``. Each checks its flags, reads, calls the library, and writes."""

from __future__ import annotations

import inspect
import math
import time
from argparse import Namespace
from contextlib import nullcontext
from functools import partial

import numpy as np

from .. import tl
from .._assay import complete_cells, detect, marker_mask
from .._core.mapping import MIN_BATCH_SIZE
from .._embedding import check_storable, fidelity_key, open_reference
from .._select import PCA_KEYS, embedding_keys, find_batches, obs_categories, population_column
from .._utils import log
from ..io._lazy import read_lazily
from ..io._read import read_coordinates
from . import _cluster, _inputs, _memory, _outputs, _steps
from ._arguments import chosen_layer, given, make_parser, refuse

_INGEST_OPTIONS = inspect.signature(tl.ingest).parameters.keys()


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
    representation = _steps.preprocess(adata, args)
    layer = representation.get("layer")

    # Find misspelt names before the embedding is computed. They may name the columns that this run adds.
    clusters = [] if args.leiden is None else [_steps.prefixed("leiden", args)]
    scores = [fidelity_key(key)] if args.check else []
    added = [f"{key}_landmark", *clusters, *([] if args.sample_size is None else [f"{key}_sampled"])]
    if args.check:
        check_storable(adata, key)
    if args.groupby not in (None, *added):
        obs_categories(adata, args.groupby)
    _outputs.check_names(adata, args, added + scores, layer)

    if args.correct_batch is not None:
        representation = _steps.run_integration(adata, representation, args)
    estimate = partial(_memory.estimate_embed, adata, representation, args.sample_size)
    with _cluster.computing(args, estimate) if is_streamed else nullcontext():
        if args.leiden is None:
            _steps.run_scml(adata, **representation, **given(args, _steps.SCML_OPTIONS))
        else:
            _steps.run_scml_and_leiden(adata, representation, args, is_streamed=is_streamed)
        if args.correct_batch is None and args.neighbors_key is None and args.use_rep in (None, "X", *PCA_KEYS):
            _steps.warn_if_samples_apart(adata, key)
        if args.check:
            _steps.run_fidelity(adata, key, clusters, args)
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
    _steps.run_scml(adata)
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
        shared = {"preprocess", "gene_symbols", "n_jobs", *_steps.REPRESENTATION_OPTIONS}
        refuse(args, [*sorted(_steps.PREPARE_OPTIONS - shared), "keep", "correct_batch", *_cluster.FLAGS], reason)
