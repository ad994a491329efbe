"""Reading what the flags name: the cells, streamed or in memory, a reference, and the ranges of ``--keep``."""

from __future__ import annotations

import inspect
from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import io
from .._assay import (
    applied_cofactors,
    choose_preprocessing,
    count_dropped,
    detect,
    marker_mask,
    record_dropped,
    stored_input,
)
from .._core.runtime import warn
from .._embedding import MAX_CELLS_LOADED, open_reference
from .._select import MAX_PANEL_VARIABLES, FeatureNames, has_entries, quote_names, read_variables
from .._utils import log, store_kind
from ..io._lazy import count_cells, read_lazily
from . import _cluster
from ._arguments import Gate, chosen_layer, given, refuse

_READ_OPTIONS = inspect.signature(io.read).parameters.keys()


def should_stream(args: Namespace) -> bool:
    """Return True if the input is one .h5ad or .zarr, and either the flags ask for streaming or the file is large."""
    path, *others = args.inputs
    if others or not store_kind(path):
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


def read_for_embedding(args: Namespace) -> tuple[AnnData, bool]:
    """Return the cells, and whether their matrices are streamed from the file."""
    if args.neighbors_key is None and should_stream(args):
        adata = read_lazily(args.inputs[0])
        if args.keep or args.correct_batch is not None:
            reason, remedy = "--keep and --correct-batch work in memory.", ""
        elif _needs_pca(adata, args):
            reason = "the input needs principal components, which are computed in memory."
            remedy = " Compute them first."
        else:
            return adata, True
        refuse(args, _cluster.FLAGS, reason + remedy)
        log.notify(f"Not streaming: {reason}")
        del adata
    return io.read(args.inputs, **given(args, _READ_OPTIONS)), False


def _needs_pca(adata: AnnData, args: Namespace) -> bool:
    options = given(args, ["preprocess", "markers", "gene_symbols", "force", "targeted", "use_rep", "n_pcs", "layer"])
    method = choose_preprocessing(adata, **options).method
    if method == "none" and stored_input(adata, use_rep=args.use_rep, layer=args.layer, n_pcs=args.n_pcs):
        return False
    n_features = marker_mask(adata).sum() if detect(adata, args.layer).is_panel else adata.n_vars
    n_features = len(args.type_markers or args.markers or range(n_features))
    return method == "scrna" or bool(args.n_pcs) or n_features > MAX_PANEL_VARIABLES


def read_reference(args: Namespace) -> AnnData:
    """Read the reference, and check it against the output flags."""
    path = args.reference
    if path.exists() and not store_kind(path):
        raise ValueError(f"The reference must be an embedded .h5ad or .zarr. Run `scml-sc embed {path}` first.")
    if path.resolve() == args.output.resolve():
        raise ValueError(f"The output would replace the reference, {path}. Name another file.")
    reference = read_lazily(path) if _should_stay_on_disk(path) else io.read(path)
    obsm_key = open_reference(reference, args.basis, use_rep=args.use_rep).obsm_key
    if args.plot is not None and reference.obsm[obsm_key].shape[1] < 2:
        raise ValueError("--plot needs at least 2 dimensions, and the reference has 1. Leave it out.")
    return reference


def read_query(args: Namespace, reference: AnnData) -> AnnData:
    """Read the query into memory. Unless a flag says otherwise, it is compensated as the reference was."""
    options = given(args, _READ_OPTIONS)
    record = {} if all(map(store_kind, args.inputs)) else reference.uns.get("fcs", {})
    if has_entries(record, "own_matrix/channels", "own_matrix/values"):
        matrix = record["own_matrix"]
        options.setdefault("compensate", pd.DataFrame(matrix["values"], columns=matrix["channels"]))
    elif not record.get("compensated", True) and "ignored" in record.get("spillover", ["ignored"]):
        options.setdefault("compensate", False)  # also for older files, which do not record the spillover
    return io.read(args.inputs, **options)


def apply_gates(adata: AnnData, args: Namespace) -> AnnData:
    """Return the cells that lie in all ranges of --keep, ends included, and report what each sample lost."""
    steps, is_kept = {}, np.ones(adata.n_obs, bool)
    for gate in args.keep:
        values = _channel_values(adata, gate, args)
        # Both sides are rounded as the file's values were, so that a cell on the limit is kept.
        low, high = np.array([gate.low, gate.high], np.float32 if (values == np.float32(values)).all() else float)
        is_inside = (values >= low) & (values <= high)
        steps[f"Gate {gate.text}"], is_kept = ~is_inside, is_kept & is_inside
        if not is_kept.any():
            extent = f"from {np.nanmin(values):g} to {np.nanmax(values):g}"
            raise ValueError(f"--keep {gate.text} leaves no cell. In the input, {gate.channel!r} ranges {extent}.")
    counts = count_dropped(adata, steps)
    for step, rows in counts.groupby("step", sort=False):
        log.notify(f"{step} dropped {rows['dropped'].sum():,} of {rows['before'].sum():,} cells.")
        for row in rows.itertuples() if "sample" in adata.obs else ():
            log.notify(f"  {row.sample}: {row.dropped:,} of {row.before:,} ({row.dropped / row.before:.1%})")
    if len(emptied := counts.loc[counts["dropped"] == counts["before"], "sample"]):
        warn(f"--keep leaves no cell of {quote_names(emptied)}.")
    kept = adata[is_kept].copy()
    record_dropped(kept, counts)
    return kept


def _channel_values(adata: AnnData, gate: Gate, args: Namespace) -> np.ndarray:
    name, layer = gate.channel, chosen_layer(args)
    if name in adata.obs and adata.obs[name].dtype.kind in "fiu":
        return adata.obs[name].to_numpy(float, na_value=np.nan)
    remedy = f"--keep takes one of the channels {quote_names(adata.var_names, 100)}."
    found = read_variables(adata, [name], layer=layer, use_raw=False, gene_symbols=args.gene_symbols, remedy=remedy)
    positions = list(FeatureNames(adata.var, args.gene_symbols).find(name))
    if np.isfinite(applied_cofactors(adata, layer)[positions]).any():
        warn(f"{name!r} is arcsinh-transformed in this input, so --keep {gate.text} is on that scale.")
    return found[name][1]
