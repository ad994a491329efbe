"""The files that a command writes. They are either all complete or all absent."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import anndata
import numpy as np
from anndata import AnnData

from .. import io, pl
from .._select import embedding_keys, population_column, quote_names, read_variables, split_cells
from .._utils import atomic_write, log, temporary_paths
from ..io._export import check_suffix, plan_files
from ..pl._default_colors import with_default_colors
from ._arguments import given, refuse
from ._console import describe_error

_SUFFIXES = {
    "output": (".h5ad", ".csv", ".tsv", ".fcs"),
    "plot": (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff"),
    "report": (".html", ".htm"),
}
_PLOT_DPI = 200
_N_CELLS_IN_DRY_RUN = 20


def check_flags(args: Namespace) -> None:
    """Raise if the output flags do not fit together, or if a file cannot be written."""
    output = args.output
    if args.plot is None:
        refuse(args, ["color"], "there is no --plot.")
    if _is_h5ad(output):
        refuse(args, ["columns", "per_sample"], "an .h5ad holds everything.")
    elif output.resolve() in map(Path.resolve, args.inputs):
        raise FileExistsError(f"{output} is an input. Name another file.")
    if args.samples is not None and output.resolve() == args.samples.resolve():
        raise FileExistsError(f"{output} is the sample sheet. Name another file.")
    if not _pictures(args):
        refuse(args, ["split_by"], "there is neither --plot nor --report.")
    for kind, path in given(args, _SUFFIXES).items():
        check_suffix(path, _SUFFIXES[kind], kind)
    for paths, overwrite in ([output], args.overwrite or args.per_sample), (_pictures(args), args.overwrite):
        with temporary_paths(paths, overwrite=overwrite):
            pass


def dry_run(adata: AnnData, args: Namespace) -> None:
    """Write a few cells to a temporary file, so that data that cannot be written are found before the work."""
    if not _is_h5ad(args.output):
        plan_files(adata, args.output, per_sample=args.per_sample, overwrite=args.overwrite)
    with (
        temporary_paths([args.output], overwrite=True) as (draft,),
        warnings.catch_warnings(action="ignore"),
        log.redirect_notices(lambda _: None),
    ):
        few = adata[:_N_CELLS_IN_DRY_RUN].to_memory(copy=True)
        few.obsm["X_scml"] = np.zeros((few.n_obs, 2))
        try:
            _write_cells(few, draft, basis="X_scml")
        except Exception as error:  # anndata passes on whatever HDF5 raises
            causes = " ".join([describe_error(error), *getattr(error, "__notes__", ())])
            remedy = " Write the coordinates to a .csv instead." if _is_h5ad(draft) else ""
            raise ValueError(f"Cannot write {args.output}: {causes}{remedy}") from error


def check_names(adata: AnnData, args: Namespace, added: Sequence[str], layer: str | None) -> None:
    """Raise if --split-by, --color or --columns has a name that is neither in `adata` nor among the `added` columns."""
    if args.split_by not in (None, *added):
        split_cells(adata, args.split_by)
    for flag, names, symbols in (("--color", args.color, args.gene_symbols), ("--columns", args.columns, None)):
        if variables := [name for name in names or () if name not in adata.obs and name not in added]:
            remedy = f"{flag} also takes a column of obs: {quote_names(adata.obs.columns)}."
            read_variables(adata, variables, layer=layer, use_raw=None, gene_symbols=symbols, remedy=remedy)


def write(
    adata: AnnData,
    args: Namespace,
    key: str,
    *,
    clusters: Sequence[str] = (),
    results: Sequence[str] = (),
    layer: str | None = None,
    reference: AnnData | None = None,
) -> None:
    """Write all the files. `clusters` and `results` are the columns of `obs` that the user asked to compute."""
    basis, written = embedding_keys(key)[0], [args.output]
    # `io.write_table` and `io.write_fcs` use temporary files of their own.
    paths = _pictures(args) + (written if _is_h5ad(args.output) else [])
    with atomic_write(paths, overwrite=args.overwrite) as drafts:
        if _pictures(args):
            import matplotlib.pyplot as plt

            plt.switch_backend("agg")  # needs no display
        if args.plot is not None:
            figure = _draw(adata, args, basis, clusters, layer, reference)
            plt.close(figure)
            figure.savefig(drafts[0], dpi=_PLOT_DPI, bbox_inches="tight")
        if args.report is not None:
            from ..io._report import save_report

            groupby = args.groupby or (population_column(adata.obs, clusters) if clusters else None)
            save_report(adata, drafts[paths.index(args.report)], groupby, args.split_by, basis, layer)
        if _is_h5ad(args.output):
            _write_cells(adata, drafts[-1])
        else:
            options = {"per_sample": bool(args.per_sample), "overwrite": args.overwrite}
            written = list(plan_files(adata, args.output, **options))
            has_samples = not args.per_sample and "sample" in adata.obs and adata.obs["sample"].nunique() > 1
            default = [*(["sample"] if has_samples else []), *clusters, *results]
            columns = default if args.columns is None else args.columns
            _write_cells(adata, args.output, basis=basis, columns=columns, **options)
    held = "their coordinates and clusters" if clusters else "their coordinates"
    log.notify(f"Wrote {' and '.join(map(str, written))}: the {adata.n_obs:,} cells with {held}.")
    for path in _pictures(args):
        log.notify(f"Wrote {path}: {'the picture' if path == args.plot else 'the report, which opens in a browser'}.")


def _draw(
    adata: AnnData, args: Namespace, basis: str, clusters: Sequence[str], layer: str | None, reference: AnnData | None
) -> Any:
    options = {"basis": basis, "layer": layer, "gene_symbols": args.gene_symbols, "show": False, "return_fig": True}
    if reference is not None:
        return pl.ingest(adata, reference, color=args.color, **options)
    if (color := args.color) is None:
        adata, color = with_default_colors(adata, basis, clusters, layer, args.split_by)
    if args.check and args.split_by is None:
        return pl.fidelity(adata, color=color, **options)
    return pl.scml(adata, color=color, split_by=args.split_by, **options)


def _write_cells(adata: AnnData, path: Path, **export_options: Any) -> None:
    if _is_h5ad(path):
        with anndata.settings.override(allow_write_nullable_strings=True):  # the input may have them
            adata.write_h5ad(path)
    else:
        export: Any = io.write_fcs if path.suffix.lower() == ".fcs" else io.write_table
        export(adata, path, **export_options)


def _pictures(args: Namespace) -> list[Path]:
    return list(given(args, ["plot", "report"]).values())


def _is_h5ad(path: Path) -> bool:
    return path.suffix.lower() == ".h5ad"
