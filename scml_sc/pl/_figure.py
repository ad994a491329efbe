"""Helpers for all plots: creating and arranging panels, drawing dots and text, and showing or returning the figure."""

from __future__ import annotations

import os
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from .._select import coordinates
from .._utils import log, public_function

PlotResult = Figure | Axes | list[Axes] | None
_Arguments = ParamSpec("_Arguments")

MAX_VECTOR_POINTS = 1_000
_MIN_DEFAULT_DOT_SIZE, _MAX_DEFAULT_DOT_SIZE = 0.9, 40  # a dot much smaller than a pixel is drawn pale
_MARGIN_INCHES = 0.08
_MAX_LINE_LENGTH, _MIN_SHARED_LENGTH = 32, 8
_BASIS_NAMES = {"scml": "scML", "umap": "UMAP", "tsne": "tSNE", "pca": "PCA"}


def public_plot(function: Callable[_Arguments, PlotResult]) -> Callable[_Arguments, PlotResult]:
    """Make a plot a `public_function` that closes its unfinished figures if it fails."""

    @wraps(function)
    def plot(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> PlotResult:
        open_before = set(plt.get_fignums())
        try:
            return function(*args, **kwargs)
        except BaseException:
            for number in set(plt.get_fignums()) - open_before:  # a notebook would show them beside the error
                plt.close(number)
            raise

    return public_function(plot)


def scanpy_plots() -> Any:
    """Return scanpy's matplotlib plots, which from version 1.13 have a namespace of their own."""
    return getattr(sc.pl, "legacy", sc.pl)


def get_points(adata: AnnData, basis: str) -> np.ndarray:
    """Return the coordinates of an embedding, after checking that they can be plotted."""
    points = coordinates(adata, basis)
    if not len(points) or points.shape[1] < 2:
        raise ValueError(f"A plot needs cells in at least 2 dimensions, but {basis!r} has the shape {points.shape}.")
    return points


def basis_name(key: str) -> str:
    """Return the display name of an embedding, such as "UMAP" for "X_umap"."""
    name = key.removeprefix("X_")
    return _BASIS_NAMES.get(name, name)


def dot_size(n_cells: int) -> float:
    """Return scanpy's default dot area, within limits for very many and very few cells."""
    return min(max(120_000 / n_cells, _MIN_DEFAULT_DOT_SIZE), _MAX_DEFAULT_DOT_SIZE)


def draw_dots(panel: Axes, points: np.ndarray, **style: Any) -> PathCollection:
    """Draw the first two dimensions of `points`, rasterised if there are many."""
    return panel.scatter(points[:, 0], points[:, 1], rasterized=len(points) > MAX_VECTOR_POINTS, **style)


def draw_background(panel: Axes, points: np.ndarray, color: str, size: float) -> None:
    """Draw points behind all others, and let them alone set the axis limits."""
    draw_dots(panel, points, s=size, color=color, marker=".", edgecolors="none", zorder=0)
    panel.ignore_existing_data_limits = True
    panel.update_datalim(points[:, :2])
    panel.autoscale_view()


def disable_mathtext(texts: Iterable[Text]) -> None:
    """Stop matplotlib from reading ``$`` and ``_`` as mathematics."""
    for text in texts:
        text.set(parse_math=False, usetex=False)


def shortened(labels: Iterable[object]) -> list[str]:
    """Make long labels, such as file names, narrower: leave out a start and an end that all share, and break lines."""
    texts = list(map(str, labels))
    if max(map(len, texts), default=0) <= _MAX_LINE_LENGTH:
        return texts
    for _ in range(2):  # the second time backwards
        shared = re.sub(r"[^\W_]+$", "", os.path.commonprefix(texts))  # noqa: RUF071  (these are no paths)
        if len(set(texts)) > 1 and len(shared) >= _MIN_SHARED_LENGTH:
            texts = ["\N{HORIZONTAL ELLIPSIS}" + text.removeprefix(shared) for text in texts]
        texts = [text[::-1] for text in texts]
    return [textwrap.fill(text, _MAX_LINE_LENGTH) for text in texts]


def text_width(ax: Axes, lines: Iterable[str], fontsize: float | str) -> float:
    """Return the width of the longest line, in inches."""
    text = ax.text(0, 0, "\n".join(lines), fontsize=fontsize, parse_math=False, usetex=False)
    width = text.get_window_extent().width / ax.figure.dpi
    text.remove()
    return width


def get_panels(ax: Axes | Sequence[Axes] | None, n_panels: int, size: Sequence[float] = (1, 1)) -> list[Axes]:
    """Return the user's axes. If `ax` is None, create a figure with axes of `size` inches, for `arrange` to lay out."""
    if ax is None:
        figure = plt.figure(figsize=(size[0], size[1]), layout="none")
        return [figure.add_axes((0, 0, 1, 1)) for _ in range(n_panels)]
    panels = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(panels) != n_panels or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(f"This plot has {n_panels} panel(s), so `ax` must hold {n_panels} matplotlib Axes.")
    return panels


def restore_width(panel: Axes) -> None:
    """Move the colour bar of a panel that `get_panels` created outside it, so that the panel regains its width."""
    shrunk = panel.get_position(original=True)
    for bar in _colorbar_axes(panel):
        bar.set_position(bar.get_position(original=True).translated(1 - shrunk.x1, 0))
    panel.set_position((0, 0, 1, 1))


def make_square(panel: Axes) -> None:
    """Give both axes the same scale, by widening the narrower range so that the panel does not shrink."""
    limits = np.array([panel.get_xlim(), panel.get_ylim()])
    xlim, ylim = limits.mean(axis=1, keepdims=True) + np.ptp(limits, axis=1).max() * np.array([-0.5, 0.5])
    panel.set(xlim=xlim, ylim=ylim, aspect="equal")
    panel.apply_aspect()


def in_rows(panels: Sequence[Axes], n_columns: int) -> list[Sequence[Axes]]:
    """Split a list of panels into rows."""
    return [panels[start : start + n_columns] for start in range(0, len(panels), n_columns)]


def arrange(rows: Sequence[Sequence[Axes]], *, wspace: float | None = None, hspace: float | None = None) -> None:
    """Lay panels out on a grid at their current size, and resize the figure to hold them with all their labels.

    Matplotlib's layout engines shrink the panels instead, down to nothing beside a legend of long cell types.
    `wspace` and `hspace` fix the gaps between panels, as fractions of a panel's size.
    """
    figure = root_figure(rows[0][0])
    figure.set_layout_engine("none")
    to_inches = figure.dpi_scale_trans.inverted()
    old_size = figure.get_size_inches().copy()
    # Inches from the panels' lower left corner: to the left and right for each column, down and up for each row.
    x_pads, y_pads = np.zeros((max(map(len, rows)), 2)), np.zeros((len(rows), 2))
    boxes = []
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            axes = [panel, *_colorbar_axes(panel)]
            extent = Bbox.union([ax.get_tightbbox() or ax.bbox for ax in axes]).transformed(to_inches)
            corner = panel.get_position(original=True).p0 * old_size
            x_pads[column] = np.maximum(x_pads[column], [corner[0] - extent.x0, extent.x1 - corner[0]])
            y_pads[row] = np.maximum(y_pads[row], [corner[1] - extent.y0, extent.y1 - corner[1]])
            boxes += [(ax, row, column, ax.get_position(original=True).get_points() * old_size - corner) for ax in axes]
    x_pads, y_pads = x_pads + _MARGIN_INCHES, y_pads + _MARGIN_INCHES
    width, height = rows[0][0].get_position(original=True).size * old_size
    if wspace is not None:
        x_pads[:-1, 1], x_pads[1:, 0] = width, wspace * width
    if hspace is not None:
        y_pads[:-1, 0], y_pads[1:, 1] = hspace * height, height
    size = np.array([x_pads.sum(), y_pads.sum()])
    lefts = np.cumsum(x_pads.sum(axis=1)) - x_pads[:, 1]
    bottoms = size[1] - np.cumsum(y_pads.sum(axis=1)) + y_pads[:, 0]
    figure.set_size_inches(*size)
    for ax, row, column, box in boxes:
        ax.set_position(Bbox((box + np.array([lefts[column], bottoms[row]])) / size))
        ax.set_in_layout(True)


def show_or_return(panels: Sequence[Axes], name: str, *, show: bool | None, return_fig: bool | None) -> PlotResult:
    """Return the figure, show it, or return its panels, as scanpy does. With `autosave`, first save it as `name`."""
    figure = root_figure(panels[0])
    if sc.settings.autosave:
        stem = re.sub(r"[^\w.+-]", "_", name)
        path = Path(sc.settings.figdir, f"{stem}{sc.settings.plot_suffix}.{sc.settings.file_format_figs}")
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, bbox_inches="tight")
        log.notify(f"Saved the figure to {path}.")
    if return_fig:
        return figure
    show = sc.settings.autoshow if show is None else show
    if show:
        plt.show()
    if sc.settings.autosave:
        plt.close(figure)
    if show:
        return None
    return panels[0] if len(panels) == 1 else list(panels)


def root_figure(ax: Axes) -> Figure:
    """Return the top-level figure, also for axes in a subfigure."""
    return ax.figure.figure


def _colorbar_axes(panel: Axes) -> list[Axes]:
    """Return the axes of a panel's colour bars, except for insets, which move with the panel."""
    bars = [artist.colorbar for artist in (*panel.collections, *panel.images)]
    return [bar.ax for bar in bars if bar is not None and bar.ax in panel.figure.axes]
