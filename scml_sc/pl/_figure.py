"""What all plots share: literal text, room for labels, and scanpy's habits of showing and returning."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from .._utils import log

Drawn = Figure | Axes | list[Axes] | None

MOST_VECTOR_POINTS = 1_000
_MARGIN_INCHES = 0.08
_BASIS_NAMES = {"scml": "scML", "umap": "UMAP", "tsne": "tSNE", "pca": "PCA"}


def scanpy_plots() -> Any:
    """Return scanpy's matplotlib plots, which from version 1.13 have a namespace of their own."""
    return getattr(sc.pl, "legacy", sc.pl)


def basis_name(key: str) -> str:
    """Return an embedding's name as a figure should spell it."""
    name = key.removeprefix("X_")
    return _BASIS_NAMES.get(name, name)


def as_typed(texts: Iterable[Text]) -> None:
    """Keep matplotlib from reading ``$`` and ``_`` as mathematics."""
    for text in texts:
        text.set_parse_math(False)
        text.set_usetex(False)


def text_width(ax: Axes, lines: Iterable[str], fontsize: float | str) -> float:
    """Measure the widest of some lines of text, in inches."""
    probe = ax.text(0, 0, "\n".join(lines), fontsize=fontsize, parse_math=False, usetex=False)
    width = probe.get_window_extent().width / ax.figure.dpi
    probe.remove()
    return width


def new_panels(n_panels: int, size: tuple[float, float]) -> list[Axes]:
    """Make a figure with axes of `size` inches each, for `arrange` to place."""
    figure = plt.figure(figsize=size, layout="none")
    return [figure.add_axes((0, 0, 1, 1)) for _ in range(n_panels)]


def restore_size(panel: Axes) -> None:
    """Give one of `new_panels` back the width that a colour bar took from it."""
    shrunk = panel.get_position(original=True)
    for bar in _colorbars(panel):
        if bar.ax in panel.figure.axes:
            bar.ax.set_position(bar.ax.get_position(original=True).translated(1 - shrunk.x1, 0))
    panel.set_position((0, 0, 1, 1))


def given_panels(ax: Axes | Sequence[Axes], n_panels: int) -> list[Axes]:
    """Check that the user passed one Axes for each panel."""
    panels = list(np.ravel(np.asarray(ax, dtype=object)))
    if len(panels) != n_panels or not all(isinstance(panel, Axes) for panel in panels):
        raise ValueError(f"This plot has {n_panels} panel(s), so `ax` must hold as many Axes. Or leave `ax` out.")
    return panels


def arrange(rows: Sequence[Sequence[Axes]], *, wspace: float | None = None, hspace: float | None = None) -> None:
    """Lay panels out on a grid at their present size, and resize the figure to hold them with all their labels.

    Matplotlib's layout engines shrink the panels instead, down to nothing beside a legend of long cell types.
    `wspace` and `hspace` set the gaps instead, as shares of a panel.
    """
    figure = root_figure(rows[0][0])
    figure.set_layout_engine("none")
    to_inches = figure.dpi_scale_trans.inverted()
    before = figure.get_size_inches().copy()
    # How far the panels of each column reach left and right of their corner, and those of each row down and up.
    across, down = np.zeros((max(map(len, rows)), 2)), np.zeros((len(rows), 2))
    places = []
    for row, panels in enumerate(rows):
        for column, panel in enumerate(panels):
            group = [panel, *(bar.ax for bar in _colorbars(panel) if bar.ax in figure.axes)]
            extent = Bbox.union([ax.get_tightbbox() or ax.bbox for ax in group]).transformed(to_inches)
            corner = panel.get_position(original=True).p0 * before
            across[column] = np.maximum(across[column], [corner[0] - extent.x0, extent.x1 - corner[0]])
            down[row] = np.maximum(down[row], [corner[1] - extent.y0, extent.y1 - corner[1]])
            places += [(ax, row, column, ax.get_position(original=True).get_points() * before - corner) for ax in group]
    across, down = across + _MARGIN_INCHES, down + _MARGIN_INCHES
    width, height = rows[0][0].get_position(original=True).size * before
    if wspace is not None:
        across[:-1, 1], across[1:, 0] = width, wspace * width
    if hspace is not None:
        down[:-1, 0], down[1:, 1] = hspace * height, height
    size = np.array([across.sum(), down.sum()])
    lefts, bottoms = np.cumsum(across.sum(axis=1)) - across[:, 1], size[1] - np.cumsum(down.sum(axis=1)) + down[:, 0]
    figure.set_size_inches(*size)
    for ax, row, column, box in places:
        ax.set_position(Bbox((box + np.array([lefts[column], bottoms[row]])) / size))
        ax.set_in_layout(True)


def in_rows(panels: Sequence[Axes], n_columns: int) -> list[Sequence[Axes]]:
    """Cut a list of panels into rows."""
    return [panels[start : start + n_columns] for start in range(0, len(panels), n_columns)]


def make_square(panel: Axes) -> None:
    """Give both axes one scale, and the panel its full size."""
    limits = np.array([panel.get_xlim(), panel.get_ylim()])
    across, up = limits.mean(axis=1, keepdims=True) + np.ptp(limits, axis=1).max() * np.array([-0.5, 0.5])
    panel.set(xlim=across, ylim=up, aspect="equal")
    panel.apply_aspect()


def finish(panels: Sequence[Axes], name: str, *, show: bool | None, return_fig: bool | None) -> Drawn:
    """Return the figure, or show it, or return its panels, as scanpy does. With `autosave`, first save it as `name`."""
    figure = root_figure(panels[0])
    if sc.settings.autosave:
        _autosave(figure, name)
    if return_fig:
        return figure
    if shown := sc.settings.autoshow if show is None else show:
        plt.show()
    if sc.settings.autosave:
        plt.close(figure)
    return None if shown else panels[0] if len(panels) == 1 else list(panels)


@contextmanager
def closing_on_error() -> Iterator[None]:
    """Leave no half-drawn figure behind, which a notebook would show beside the error. Use it as a decorator."""
    before = set(plt.get_fignums())
    try:
        yield
    except BaseException:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
        raise


@contextmanager
def without_autosave() -> Iterator[None]:
    """Keep scanpy from saving and closing a figure that is not finished."""
    before, sc.settings.autosave = sc.settings.autosave, False
    try:
        yield
    finally:
        sc.settings.autosave = before


def _autosave(figure: Figure, name: str) -> None:
    stem = re.sub(r"[^\w.+-]", "_", name)
    path = Path(sc.settings.figdir, f"{stem}{sc.settings.plot_suffix}.{sc.settings.file_format_figs}")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, bbox_inches="tight")
    log.say(f"Saved the figure to {path}.")


def root_figure(ax: Axes) -> Figure:
    """Return the whole figure of axes that may lie in a subfigure."""
    return ax.figure.figure


def _colorbars(panel: Axes) -> list[Any]:
    return [drawn.colorbar for drawn in (*panel.collections, *panel.images) if drawn.colorbar is not None]
