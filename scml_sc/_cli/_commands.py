"""The commands ``embed``, ``ingest`` and ``demo``. Each checks its flags, reads, calls the library, and writes."""

from __future__ import annotations

import inspect
import math
import time
from argparse import Namespace
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import io, tl
from .._assay import (
    choose_preprocessing,
    complete_cells,
    detect,
    marker_mask,
    stored_input,
)
from .._core.mapping import MIN_BATCH_SIZE
from .._embedding import (
    MAX_CELLS_LOADED,
    check_storable,
    fidelity_key,
    open_reference,
)
from .._select import (
    MAX_PANEL_VARIABLES,
    PCA_KEYS,
    embedding_keys,
    find_batches,
    has_entries,
    obs_categories,
    population_column,
)
from .._utils import log, store_kind
from ..io._coordinates import read_coordinates
from ..io._lazy import count_cells, read_lazily
from . import _cluster, _memory, _steps
from ._arguments import given, refuse
from ._gates import apply_gates
from ._outputs import Outputs

_READ_OPTIONS = inspect.signature(io.read).parameters.keys()
_INGEST_OPTIONS = inspect.signature(tl.ingest).parameters.keys()


def embed(args: Namespace) -> None:
    """Read, preprocess and embed the inputs, and cluster and check the result if that was asked for."""
    _check_embed_flags(args)
    outputs = Outputs.from_args(args)
    key = embedding_keys(args.key_added)[1]
    if args.align_to is not None:
        args.align_to = read_coordinates(args.align_to)
    adata, is_streamed = _read_for_embedding(args)
    outputs.dry_run(adata)
    if args.keep:
        adata = apply_gates(
            adata, args.keep, layer=None if args.layer == "X" else args.layer, gene_symbols=args.gene_symbols
        )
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
    added = [f"{key}_landmark", *clusters]
    if args.sample_size is not None:
        added.append(f"{key}_sampled")
    if args.check:
        check_storable(adata, key)
    if args.groupby not in (None, *added):
        obs_categories(adata, args.groupby)
    outputs.check_names(adata, added + scores, layer=layer)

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
        outputs.write(adata, key=key, clusters=clusters, results=scores, layer=layer, checked=args.check)


def ingest(args: Namespace) -> None:
    """Read a query and a reference, and map the query."""
    _cluster.check_flags(args)
    outputs = Outputs.from_args(args)
    is_streamed = _should_stream(args)
    reference = _read_reference(args, outputs)
    is_stored = all(store_kind(path.expanduser()) for path in args.inputs)
    options = ({} if is_stored else _compensation_of(reference)) | given(args, _READ_OPTIONS)
    adata = read_lazily(args.inputs[0]) if is_streamed else io.read(args.inputs, **options)
    outputs.dry_run(adata)
    embedding = open_reference(reference, args.basis, adata.obsm, args.use_rep)
    obsm_key, key = embedding_keys(args.key_added) if args.key_added else (embedding.obsm_key, embedding.key)
    use_rep = args.use_rep or embedding.params.get("use_rep")
    if args.drop_missing:
        stored = use_rep if use_rep in adata.obsm and args.layer is None else None
        adata = complete_cells(adata, stored, args.layer, marker_mask(adata) if detect(adata).is_panel else None)

    added = [f"{label}_{suffix}" for label in args.obs or () for suffix in ("predicted", "confidence")]
    added += [f"{key}_{name}" for name in [*added, "novelty"]]
    layer = None if args.layer == "X" else args.layer
    outputs.check_names(adata, [*added, *(args.obs or ())], layer=layer)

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
        outputs.write(adata, key=obsm_key, results=results, layer=layer, reference=reference)


def demo(args: Namespace) -> None:
    """Embed the blood cells that ship with scanpy, and write them with a plot."""
    import scanpy as sc

    folder = args.output.expanduser()
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Name the folder to write into.")
    folder.mkdir(parents=True, exist_ok=True)
    outputs = Outputs(folder / "scml_demo.h5ad", folder / "scml_demo.png", color=["bulk_labels"], overwrite=True)
    adata = sc.datasets.pbmc68k_reduced()
    log.notify(f"Read {adata.n_obs:,} blood cells from 10x Genomics' 68k PBMC sample, as they ship with scanpy.")
    _steps.run_scml(adata)
    outputs.write(adata)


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


def _should_stream(args: Namespace) -> bool:
    """Return True if the input is one .h5ad or .zarr, and either the flags ask for streaming or the file is large."""
    path = args.inputs[0].expanduser()
    if len(args.inputs) > 1 or not store_kind(path):
        refuse(args, _cluster.FLAGS, "only one .h5ad or .zarr can be streamed.")
        return False
    if not path.exists() or given(args, _READ_OPTIONS):  # `io.read` reports either
        return False
    return (bool(given(args, [*_cluster.FLAGS, "sample_size"])) and _cluster.has_dask()) or _should_stay_on_disk(path)


def _should_stay_on_disk(path: Path) -> bool:
    """Return True if an .h5ad or .zarr has too many cells to load, and Dask is installed."""
    is_large = count_cells(path) > MAX_CELLS_LOADED
    if is_large and not _cluster.has_dask():
        log.notify(f"Loading all of {path}. To stream it instead, run `pip install 'scml-sc[dask]'`.")
    return is_large and _cluster.has_dask()


def _read_for_embedding(args: Namespace) -> tuple[AnnData, bool]:
    """Return the cells, and whether their matrices are streamed from the file."""
    if args.neighbors_key is None and _should_stream(args):
        adata = read_lazily(args.inputs[0])
        if args.keep or args.correct_batch is not None:
            reason, remedy = "--keep and --correct-batch work in memory.", ""
        elif _needs_pca(adata, args):
            reason, remedy = (
                "the input needs principal components, which are computed in memory.",
                " Compute them first.",
            )
        else:
            return adata, True
        refuse(args, _cluster.FLAGS, reason + remedy)
        log.notify(f"Not streaming: {reason}")
        del adata
    return io.read(args.inputs, **given(args, _READ_OPTIONS)), False


def _needs_pca(adata: AnnData, args: Namespace) -> bool:
    """Return True if `pp.prepare` or `tl.scml` would compute principal components."""
    options = given(
        args, ["preprocess", "markers", "gene_symbols", "force", "targeted", *_steps.REPRESENTATION_OPTIONS]
    )
    method = choose_preprocessing(adata, **options).method
    if method == "none" and stored_input(adata, use_rep=args.use_rep, layer=args.layer, n_pcs=args.n_pcs):
        return False
    n_features = marker_mask(adata).sum() if detect(adata, args.layer).is_panel else adata.n_vars
    n_features = len(args.type_markers or args.markers or range(n_features))
    return method == "scrna" or bool(args.n_pcs) or n_features > MAX_PANEL_VARIABLES


def _read_reference(args: Namespace, outputs: Outputs) -> AnnData:
    path = args.reference.expanduser()
    if path.exists() and not store_kind(path):
        raise ValueError(f"The reference must be an embedded .h5ad or .zarr. Run `scml-sc embed {path}` first.")
    if path.resolve() == outputs.data.resolve():
        raise ValueError(f"The output would replace the reference, {path}. Name another file.")
    reference = read_lazily(path) if _should_stay_on_disk(path) else io.read(path)
    obsm_key = open_reference(reference, args.basis, use_rep=args.use_rep).obsm_key
    if outputs.plot is not None and reference.obsm[obsm_key].shape[1] < 2:
        raise ValueError("--plot needs at least 2 dimensions, and the reference has 1. Leave it out.")
    return reference


def _compensation_of(reference: AnnData) -> dict[str, Any]:
    """Return the option of `io.read` that compensates a query as its reference was, unless that is the default."""
    record = reference.uns.get("fcs", {})
    if has_entries(record, "own_matrix/channels", "own_matrix/values"):
        return {"compensate": pd.DataFrame(record["own_matrix"]["values"], columns=record["own_matrix"]["channels"])}
    has_unused_matrix = "ignored" in record.get("spillover", ["ignored"])  # older files do not record it
    return {"compensate": False} if has_unused_matrix and not record.get("compensated", True) else {}
