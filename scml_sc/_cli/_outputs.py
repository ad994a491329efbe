"""The files that a command writes. They are either all complete or all absent."""

from __future__ import annotations

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import anndata
import numpy as np
from anndata import AnnData

from .. import io, pl
from .._select import embedding_keys, population_column, quote_names, read_variables, split_cells
from .._utils import atomic_write, log, temporary_paths
from ..io._export import plan_files
from ..pl._default_colors import with_default_colors
from ._arguments import given, refuse
from ._console import describe_error

_DATA_SUFFIXES = (".h5ad", ".csv", ".tsv", ".fcs")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_PLOT_DPI = 200
_N_CELLS_IN_DRY_RUN = 20


@dataclass(frozen=True)
class Outputs:
    """The files to write. The constructor checks that they can be written, so call it before any work."""

    data: Path
    plot: Path | None
    color: Sequence[str] | None
    overwrite: bool
    columns: Sequence[str] | None = None
    per_sample: bool = False
    gene_symbols: str | None = None
    report: Path | None = None
    split_by: str | None = None
    groupby: str | None = None

    @classmethod
    def from_args(cls, args: Namespace) -> Outputs:
        """Check and read the output flags."""
        data, plot = args.output.expanduser(), args.plot and args.plot.expanduser()
        if plot is None:
            refuse(args, ["color"], "there is no --plot.")
        if data.suffix.lower() == ".h5ad":
            refuse(args, ["columns", "per_sample"], "an .h5ad holds everything.")
        elif any(data.resolve() == path.expanduser().resolve() for path in args.inputs):
            raise FileExistsError(f"{data} is an input. Name another file.")
        if args.samples is not None and data.resolve() == args.samples.expanduser().resolve():
            raise FileExistsError(f"{data} is the sample sheet. Name another file.")
        others = given(args, ["columns", "per_sample", "gene_symbols", "report", "split_by", "groupby"])
        if "report" in others:
            others["report"] = args.report.expanduser()
        elif plot is None:
            refuse(args, ["split_by"], "there is neither --plot nor --report.")
        return cls(data, plot, args.color, args.overwrite, **others)

    def __post_init__(self) -> None:
        if self.data.suffix.lower() not in _DATA_SUFFIXES:
            raise ValueError(f"The output's name must end in {', '.join(_DATA_SUFFIXES)}, unlike {self.data}.")
        if self.plot is not None and self.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"The plot's name must end in one of {quote_names(_PLOT_SUFFIXES)}, unlike {self.plot}.")
        if self.report is not None and self.report.suffix.lower() not in (".html", ".htm"):
            raise ValueError(f"The report's name must end in .html, unlike {self.report}.")
        with (
            temporary_paths([self.data], overwrite=self.overwrite or self.per_sample),
            temporary_paths(self._pictures, overwrite=self.overwrite),
        ):
            pass

    @property
    def _pictures(self) -> list[Path]:
        return [path for path in (self.plot, self.report) if path is not None]

    @property
    def _is_h5ad(self) -> bool:
        return self.data.suffix.lower() == ".h5ad"

    def dry_run(self, adata: AnnData) -> None:
        """Write a few cells to a temporary file, so that data that cannot be written are found before the work."""
        if not self._is_h5ad:
            plan_files(adata, self.data, per_sample=self.per_sample, overwrite=self.overwrite)
        with (
            temporary_paths([self.data], overwrite=True) as (draft,),
            warnings.catch_warnings(action="ignore"),
            log.redirect_notices(lambda _: None),
        ):
            few = adata[:_N_CELLS_IN_DRY_RUN].to_memory(copy=True)
            few.obsm["X_scml"] = np.zeros((few.n_obs, 2))
            try:
                self._write_data(few, draft, basis="X_scml")
            except Exception as error:  # anndata passes on whatever HDF5 raises
                causes = " ".join([describe_error(error), *getattr(error, "__notes__", ())])
                remedy = " Write the coordinates to a .csv instead." if self._is_h5ad else ""
                raise ValueError(f"Cannot write {self.data}: {causes}{remedy}") from error

    def check_names(self, adata: AnnData, added: Sequence[str], *, layer: str | None) -> None:
        """Raise if --color or --columns has a name that is neither in `adata` nor among the `added` columns."""
        if self.split_by is not None and self.split_by not in added:
            split_cells(adata, self.split_by)
        known = {*adata.obs.columns, *added}
        for flag, names, symbols in (("--color", self.color, self.gene_symbols), ("--columns", self.columns, None)):
            if variables := [name for name in names or () if name not in known]:
                remedy = f"{flag} also takes a column of obs: {quote_names(adata.obs.columns)}."
                read_variables(adata, variables, layer=layer, use_raw=None, gene_symbols=symbols, remedy=remedy)

    def write(
        self,
        adata: AnnData,
        *,
        key: str | None = None,
        clusters: Sequence[str] = (),
        results: Sequence[str] = (),
        layer: str | None = None,
        reference: AnnData | None = None,
        checked: bool = False,
    ) -> None:
        """Write all the files. `clusters` and `results` are the columns of `obs` that the user asked to compute.

        The plot shows a `reference` in grey, and has a panel for `tl.fidelity` if the embedding was `checked`.
        """
        basis, written = embedding_keys(key)[0], [self.data]
        # `io.write_table` and `io.write_fcs` use temporary files of their own.
        paths = [*self._pictures, self.data] if self._is_h5ad else self._pictures
        with atomic_write(paths, overwrite=self.overwrite) as drafts:
            if self.plot is not None:
                cells, color = adata, self.color
                if color is None and reference is None:
                    cells, color = with_default_colors(adata, basis, clusters, layer, self.split_by)
                plot: Any = pl.fidelity if checked else pl.scml
                plot = plot if self.split_by is None else partial(pl.scml, split_by=self.split_by)
                plot = partial(plot, cells) if reference is None else partial(pl.ingest, cells, reference)
                _save_plot(plot, drafts[0], basis=basis, color=color, layer=layer, gene_symbols=self.gene_symbols)
            if self.report is not None:
                groupby = self.groupby or (population_column(adata.obs, clusters) if clusters else None)
                options = {"groupby": groupby, "split_by": self.split_by, "basis": basis, "layer": layer}
                _save_report(adata, drafts[paths.index(self.report)], **options)
            if self._is_h5ad:
                self._write_data(adata, drafts[-1])
            else:
                written = list(plan_files(adata, self.data, per_sample=self.per_sample, overwrite=self.overwrite))
                columns = [*clusters, *results] if self.columns is None else self.columns
                has_samples = "sample" in adata.obs and adata.obs["sample"].nunique() > 1
                if self.columns is None and not self.per_sample and has_samples:
                    columns = ["sample", *columns]
                self._write_data(adata, self.data, basis=basis, columns=columns, per_sample=self.per_sample)
        held = "their coordinates and clusters" if clusters else "their coordinates"
        log.notify(f"Wrote {' and '.join(map(str, written))}: the {adata.n_obs:,} cells with {held}.")
        for path in self._pictures:
            log.notify(
                f"Wrote {path}: {'the picture' if path == self.plot else 'the report, which opens in a browser'}."
            )

    def _write_data(self, adata: AnnData, path: Path, **export_options: Any) -> None:
        if self._is_h5ad:
            with anndata.settings.override(allow_write_nullable_strings=True):  # the input may have them
                adata.write_h5ad(path)
        else:
            export: Any = io.write_fcs if path.suffix.lower() == ".fcs" else io.write_table
            export(adata, path, overwrite=self.overwrite, **export_options)


def _save_plot(plot: Any, path: Path, **options: Any) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")  # needs no display
    figure = plot(**options, show=False, return_fig=True)
    try:
        figure.savefig(path, dpi=_PLOT_DPI, bbox_inches="tight")
    finally:
        plt.close(figure)


def _save_report(adata: AnnData, path: Path, **options: Any) -> None:
    import matplotlib.pyplot as plt

    from ..io._report import render_report

    plt.switch_backend("agg")
    path.write_text(render_report(adata, path.stem, **options), encoding="utf-8", errors="backslashreplace")
