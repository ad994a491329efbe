"""The report's figures, each as a picture for the page."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.figure import Figure

from ... import pl
from ..._assay import top_markers
from ..._select import MAX_PANEL_VARIABLES, basis_key
from ...pl._colors import category_colors, stored_colors
from ...pl._figure import shortened
from . import page

_DPI, _PIXELS_PER_INCH = 150, 100  # in the file, and on the page
_MAX_PIXELS = 3_000_000  # of one figure, which keeps the file small enough to send
_MAX_GENES, _ROW_INCHES = 72, 0.22
_STYLE = {"text.parse_math": False, "text.usetex": False, "font.size": 9}


class Pictures:
    """Draws the embedding, with one colour for each group throughout the report."""

    def __init__(
        self, adata: AnnData, basis: str, groupby: str | None, groups: pd.Categorical | None, originals: pd.Index
    ) -> None:
        self._basis, self._key = basis_key(adata, basis), None
        self._cells = AnnData(obsm={self._basis: np.asarray(adata.obsm[self._basis])})
        if groupby is not None and groups is not None:
            self._key, self._cells.obs["group"] = "group", groups
            # The user's colours belong to all categories, of which some may have no cells.
            colors = [stored[group] for group in originals] if (stored := stored_colors(adata, groupby)) else None
            self._cells.uns["group_colors"] = colors or list(category_colors(self._cells, "group").values())

    def whole(self) -> str:
        """Draw all cells, with the groups' names on them."""
        return self._draw("The embedding", (8.5, 8.5), frameon=False, legend_loc="on data")

    def split(self, name: str, values: pd.Categorical) -> str:
        """Draw a panel for each value."""
        self._cells.obs["panel"] = values
        side = 4 if len(values.categories) <= 2 else 3
        return self._draw(f"The embedding by {name}", (side, side), split_by="panel", frameon=True)

    def _draw(self, description: str, size: tuple[float, float], **options: Any) -> str:
        options |= {"color": self._key, "basis": self._basis, "title": "", "legend_fontsize": 8, "return_fig": True}
        with plt.rc_context({"figure.figsize": size}):
            return _picture(pl.scml(self._cells, **options), description)

    def shares(self, shares: pd.DataFrame) -> str:
        """Draw a stacked bar for each sample."""
        figure = Figure((7.5, _ROW_INCHES * len(shares) + 0.1))
        panel, rows = figure.add_axes((0, 0, 1, 1)), np.arange(len(shares))
        starts = (shares.cumsum(axis=1) - shares).to_numpy().T
        colors = [*self._cells.uns["group_colors"], "lightgray"]  # the last is for any cells without a label
        bars = zip(shares.to_numpy().T, starts, colors, strict=False)
        handles = [panel.barh(rows, share, left=start, color=color) for share, start, color in bars]
        levels = [shortened(level) for _, level in shares.index.to_frame().items()]
        labels = [", ".join(parts) for parts in zip(*levels, strict=True)]
        panel.set(xlim=(0, 100), ylim=(len(rows) - 0.5, -0.5), xlabel="% of cells", yticks=rows, yticklabels=labels)
        names = [f"\N{ZERO WIDTH SPACE}{name}" for name in shares.columns]  # matplotlib would omit "_x"
        columns = -(-len(names) // max(len(rows), 8))
        panel.legend(handles, names, loc="upper left", bbox_to_anchor=(1.02, 1), ncols=min(columns, 3), frameon=False)
        return _picture(figure, "Each cluster's share of each sample")


def heatmap(means: pd.DataFrame) -> str:
    """Draw all markers of a panel, or the top genes, in the order of the groups that they mark."""
    is_panel = means.shape[1] <= MAX_PANEL_VARIABLES
    tops = top_markers(means, 3 if is_panel else int(np.clip(_MAX_GENES // len(means), 1, 5)))
    shown = [column for top in tops for column in top] + list(range(means.shape[1] if is_panel else 0))
    means = means.iloc[:, list(dict.fromkeys(shown or [0]))]
    scaled = ((means - means.min()) / (means.max() - means.min())).fillna(0)

    figure = Figure((min(_ROW_INCHES * 1.5 * means.shape[1], 10), _ROW_INCHES * len(means)))
    panel, bar_width = figure.add_axes((0, 0, 1, 1)), 0.15 / figure.get_figwidth()
    cells = panel.imshow(scaled, aspect="auto", vmin=0, vmax=1)
    panel.set_xticks(range(means.shape[1]), means.columns, rotation=90)
    panel.set_yticks(range(len(means)), means.index)
    bar = panel.inset_axes((1 + bar_width, 0, bar_width, min(6 / len(means), 1)))
    figure.colorbar(cells, cax=bar).set_ticks([0, 1], labels=["lowest", "highest"])
    return _picture(figure, "Each cluster's mean of each marker")


def check(adata: AnnData, basis: str) -> str:
    """Draw the findings of `tl.fidelity`."""
    return _picture(pl.fidelity(adata, basis=basis, return_fig=True), "The findings of the check")


@contextmanager
def default_style() -> Iterator[None]:
    """Draw in matplotlib's default style, whatever the user has set for their own figures."""
    autosave, sc.settings.autosave = sc.settings.autosave, False
    try:
        with plt.style.context(["default", _STYLE]), plt.ioff():
            yield
    finally:
        sc.settings.autosave = autosave


def _picture(figure: Any, description: str) -> str:
    plt.close(figure)
    png, dpi = BytesIO(), min(_DPI, np.sqrt(_MAX_PIXELS / figure.get_size_inches().prod()))
    figure.savefig(png, format="png", dpi=dpi, bbox_inches="tight")
    n_pixels = int.from_bytes(png.getvalue()[16:20])  # the width, in the file's header
    return page.image(png.getvalue(), description, n_pixels / dpi * _PIXELS_PER_INCH)
