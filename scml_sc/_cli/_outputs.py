"""Writing results so that the files are all complete, or all absent."""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import anndata
import numpy as np

from .. import io, pl
from .._select import embedding_keys, listing, read_variables
from .._utils import drafts_of, log, writing_whole
from ..io._export import plan_files
from ._colors import colored_cells
from ._console import explain, say
from ._options import refuse

if TYPE_CHECKING:
    from anndata import AnnData

_DATA_SUFFIXES = (".h5ad", ".csv", ".tsv", ".fcs")
_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_PLOT_DPI = 200
_CELLS_REHEARSED = 20


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what to write."""
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.h5ad", help="the file: .h5ad, .csv, .tsv or .fcs"
    )
    group.add_argument(
        "--columns", nargs="*", metavar="NAME", help="obs columns, genes or markers to add to a table or an FCS file"
    )
    group.add_argument("--per-sample", action="store_true", default=None, help="a table or FCS file for each sample")
    group.add_argument("--plot", type=Path, metavar="OUT.png", help="also draw the embedding (.png, .pdf, .svg, ...)")
    group.add_argument(
        "--color",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="obs columns, genes or markers; a panel for each (default: clusters or labels, and samples; else density)",
    )
    group.add_argument("-f", "--overwrite", "--force", action="store_true", help="replace existing output files")


@dataclass(frozen=True)
class Outputs:
    """The files to write. Making one checks that they can be written, so do that before any work."""

    data: Path
    plot: Path | None
    color: Sequence[str] | None
    overwrite: bool
    columns: Sequence[str] | None = None
    per_sample: bool = False
    gene_symbols: str | None = None

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> Outputs:
        """Read the flags of `add_options`."""
        data, plot = args.output.expanduser(), args.plot and args.plot.expanduser()
        if plot is None:
            refuse(args, ["color"], "there is no --plot.")
        if data.suffix.lower() == ".h5ad":
            refuse(args, ["columns", "per_sample"], "an .h5ad holds everything.")
        elif any(data.resolve() == path.expanduser().resolve() for path in args.inputs):
            raise FileExistsError(f"{data} is an input. Name another file.")
        return cls(data, plot, args.color, args.overwrite, args.columns, bool(args.per_sample), args.gene_symbols)

    def __post_init__(self) -> None:
        if self.data.suffix.lower() not in _DATA_SUFFIXES:
            raise ValueError(f"The output's name must end in {', '.join(_DATA_SUFFIXES)}, unlike {self.data}.")
        if self.plot is not None and self.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"The plot's name must end in one of {listing(_PLOT_SUFFIXES)}, unlike {self.plot}.")
        with (
            drafts_of([self.data], overwrite=self.overwrite or self.per_sample),
            self._drafts(drafts_of, with_data=False),
        ):
            pass

    @property
    def _is_export(self) -> bool:
        return self.data.suffix.lower() != ".h5ad"

    def _drafts(self, manager: Any, *, with_data: bool) -> Any:
        return manager([self.data] * with_data + ([] if self.plot is None else [self.plot]), overwrite=self.overwrite)

    def rehearsed(self, adata: AnnData) -> AnnData:
        """Write a few cells and delete them again, so that no result is lost to something that cannot be written."""
        if self._is_export:
            plan_files(adata, self.data, per_sample=self.per_sample, overwrite=self.overwrite)
        with (
            drafts_of([self.data], overwrite=True) as (draft,),
            warnings.catch_warnings(),
            log.heard_by(lambda _: None),
        ):
            warnings.simplefilter("ignore")
            few = adata[:_CELLS_REHEARSED].to_memory(copy=True)
            few.obsm["X_scml"] = np.zeros((few.n_obs, 2))
            try:
                self._export(few, draft, "X_scml", [], False) if self._is_export else _write_h5ad(few, draft)
            except Exception as error:  # anndata passes on whatever HDF5 raises
                causes = " ".join([explain(error), *getattr(error, "__notes__", ())])
                remedy = "" if self._is_export else " A table (.csv) would hold the coordinates."
                raise ValueError(f"Cannot write {self.data}: {causes}{remedy}") from error
        return adata

    def check_names(self, adata: AnnData, added: Sequence[str], *, layer: str | None = None) -> None:
        """Find a misspelt name before the embedding is computed. `added` names the columns that it will add."""
        known = {*adata.obs.columns, *added}
        for option, names in (("--color", self.color), ("--columns", self.columns)):
            if variables := [name for name in names or () if name not in known]:
                remedy = f"{option} also takes a column of obs: {listing(adata.obs.columns)}."
                symbols = self.gene_symbols if option == "--color" else None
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
        """Write all the files. `clusters` and `results` are the columns that the run was asked for.

        A `reference` is drawn in grey, and a picture that was `checked` gets a panel with the findings.
        """
        basis, written = embedding_keys(key)[0], [self.data]
        with self._drafts(writing_whole, with_data=not self._is_export) as drafts:
            if self.plot is not None:
                cells, color = adata, self.color
                if reference is not None:
                    plot = partial(pl.ingest, adata, reference)
                else:
                    if color is None:
                        cells, color = colored_cells(adata, basis, clusters)
                    plot = partial(pl.fidelity if checked else pl.scml, cells)
                _draw(plot, drafts[-1], basis=basis, color=color, layer=layer, gene_symbols=self.gene_symbols)
            if self._is_export:
                written = list(plan_files(adata, self.data, per_sample=self.per_sample, overwrite=self.overwrite))
                self._export(adata, self.data, basis, self._columns(adata, [*clusters, *results]), self.per_sample)
            else:
                _write_h5ad(adata, drafts[0])
        say(f"Wrote {' and '.join(str(path) for path in [*written, self.plot] if path)}.")

    def _columns(self, adata: AnnData, results: Sequence[str]) -> Sequence[str]:
        is_mixed = "sample" in adata.obs and not self.per_sample and adata.obs["sample"].nunique() > 1
        return ["sample"] * is_mixed + list(results) if self.columns is None else self.columns

    def _export(self, adata: AnnData, path: Path, basis: str, columns: Sequence[str], per_sample: bool) -> None:
        write = io.write_fcs if path.suffix.lower() == ".fcs" else io.write_table
        write(adata, path, basis=basis, columns=columns, per_sample=per_sample, overwrite=self.overwrite)


def _write_h5ad(adata: AnnData, path: Path) -> None:
    with anndata.settings.override(allow_write_nullable_strings=True):  # the input had them
        adata.write_h5ad(path)


def _draw(plot: Callable[..., object], path: Path, **options: Any) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    plt.switch_backend("agg")  # needs no display
    figure = plot(**options, show=False, return_fig=True)
    assert isinstance(figure, Figure)
    try:
        figure.savefig(path, dpi=_PLOT_DPI, bbox_inches="tight")
    finally:
        plt.close(figure)
