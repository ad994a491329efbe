"""Writing results so that a file is either complete or absent."""

from __future__ import annotations

import argparse
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import pl
from .._annotated import draft_of
from .._annotated.lookup import embedding_keys, listing, read_variables
from ._console import say
from ._options import refuse

if TYPE_CHECKING:
    from anndata import AnnData

_PLOT_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".tif", ".tiff")
_PLOT_DPI = 200


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what to write."""
    group = parser.add_argument_group("output")
    group.add_argument("-o", "--output", type=Path, required=True, metavar="OUT.h5ad", help="the file to write")
    group.add_argument("--plot", type=Path, metavar="OUT.png", help="also draw the embedding (.png, .pdf, .svg, ...)")
    group.add_argument(
        "--color", nargs="+", action="extend", metavar="NAME", help="obs columns, genes or markers; a panel for each"
    )
    group.add_argument("-f", "--overwrite", "--force", action="store_true", help="replace existing output files")


@dataclass(frozen=True)
class Outputs:
    """The files to write. Making one checks that they can be written, so do that before any work."""

    data: Path
    plot: Path | None
    color: Sequence[str] | None
    overwrite: bool

    @classmethod
    def from_args(cls, args: argparse.Namespace) -> Outputs:
        """Read the flags of `add_options`."""
        if args.plot is None:
            refuse(args, ["color"], "there is no --plot.")
        return cls(args.output.expanduser(), args.plot and args.plot.expanduser(), args.color, args.overwrite)

    def __post_init__(self) -> None:
        if self.data.suffix != ".h5ad":
            raise ValueError(f"The output's name must end in .h5ad, unlike {self.data}.")
        if self.plot is not None and self.plot.suffix.lower() not in _PLOT_SUFFIXES:
            raise ValueError(f"The plot's name must end in one of {listing(_PLOT_SUFFIXES)}, unlike {self.plot}.")
        for path in self._paths():
            self._check_free(path)
            if not path.parent.is_dir():
                raise FileNotFoundError(
                    f"Cannot write {path}: the folder {path.parent} does not exist. Create it first."
                )
            with _draft_of(path):
                pass

    def check_colors(self, adata: AnnData, added: Sequence[str], *, layer: str | None = None) -> None:
        """Find a misspelt colour before the embedding is computed. `added` names the columns that it will add."""
        known = {*adata.obs.columns, *added}
        if variables := [name for name in self.color or () if name not in known]:
            remedy = f"--color also takes a column of obs: {listing(adata.obs.columns)}."
            read_variables(adata, variables, layer=layer, use_raw=None, gene_symbols=None, remedy=remedy)

    def write(
        self, adata: AnnData, *, key: str | None = None, layer: str | None = None, reference: AnnData | None = None
    ) -> None:
        """Write all the files under other names, and only then give them their own. A `reference` is drawn in grey."""
        with ExitStack() as stack:
            drafts = {path: stack.enter_context(_draft_of(path)) for path in self._paths()}
            if self.plot is not None:
                _draw(adata, reference, drafts[self.plot], basis=embedding_keys(key)[0], color=self.color, layer=layer)
            adata.write_h5ad(drafts[self.data])
            for path, draft in drafts.items():
                with draft.open("rb+") as file:
                    os.fsync(file.fileno())
                self._check_free(path)  # it may have appeared during the run
            for path, draft in drafts.items():
                draft.replace(path.resolve())
        say(f"Wrote {' and '.join(map(str, drafts))}.")

    def _paths(self) -> list[Path]:
        return [self.data] if self.plot is None else [self.data, self.plot]

    def _check_free(self, path: Path) -> None:
        if path.is_dir():
            raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
        if path.exists() and not self.overwrite:
            raise FileExistsError(f"{path} exists. Pass --overwrite to replace it, or name another file.")


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    """Yield a name in a hidden folder beside the file, or beside what it links to."""
    with ExitStack() as stack:
        try:
            draft = stack.enter_context(draft_of(path.resolve(), ".scml-sc-"))
        except OSError as error:
            raise OSError(f"Cannot write {path}: {error.strerror}. Name a file in another folder.") from error
        yield draft.with_name(path.name)  # its suffix decides the format


def _draw(adata: AnnData, reference: AnnData | None, path: Path, **options: Any) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    plt.switch_backend("agg")  # needs no display
    options.update(show=False, return_fig=True)
    figure = pl.scml(adata, **options) if reference is None else pl.ingest(adata, reference, **options)
    assert isinstance(figure, Figure)
    try:
        figure.savefig(path, dpi=_PLOT_DPI, bbox_inches="tight")
    finally:
        plt.close(figure)
