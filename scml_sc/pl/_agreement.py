"""The accuracy of each cell type, as a heatmap."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colormaps
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Rectangle

from .. import metrics
from .._select import as_names
from .._utils import with_loaded_tables
from ._data import category_colors
from ._figure import Drawn, arrange, as_typed, closing_on_error, finish, given_panels, new_panels, text_width

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

_MOST_TYPES = 200
_LINE_SPACING = 2.2
_SWATCH_INCHES, _PADDING_INCHES, _BAR_INCHES = 0.1, 0.15, 0.12
_LUMINANCE = np.array([0.299, 0.587, 0.114, 0])


@with_loaded_tables
@closing_on_error()
def agreement(
    adata: AnnData,
    labels: str,
    clusters: str | Sequence[str] = "cdc",
    *,
    cmap: str | Colormap = "Blues",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> Drawn:
    """Draw the accuracy of each cell type under one or more clusterings (the paper's Fig. 5e).

    A type's accuracy is the share of its cells in the cluster matched to it, as in :func:`scml_sc.metrics.agreement`.
    The accuracy over all labelled cells (ACC) stands under each clustering's name.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    labels
        Column of `obs` with the annotations. Cells with a missing label are left out, and counted below the heatmap.
    clusters
        Columns of `obs` with clusters, for example one from each embedding.
    cmap
        Colour map, from 0 to 1.
    ax
        Axes to draw in.
    show
        Show the figure; None follows ``scanpy.settings.autoshow``.
    return_fig
        Return the figure, for example to save it.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes or None
        The figure if `return_fig`; otherwise the axes, unless they are shown.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> adata = anndata.AnnData(obs={"type": list("BBTT"), "cdc": list("0012"), "kmeans": list("1100")})
    >>> ax = scml_sc.pl.agreement(adata, "type", ["cdc", "kmeans"], show=False)
    >>> ax.images[0].get_array().tolist()
    [[1.0, 1.0], [0.5, 1.0]]
    """
    results = {name: metrics.agreement(adata, labels, name) for name in as_names(clusters, "clusters")}
    first, colormap = next(iter(results.values())), colormaps.get_cmap(cmap)
    types, colors = first.per_type.index, category_colors(adata, labels)
    if len(types) > _MOST_TYPES:
        raise ValueError(f"{labels!r} has {len(types):,} labels; a heatmap holds {_MOST_TYPES}. Merge some.")
    accuracies = np.column_stack([result.per_type["accuracy"] for result in results.values()])
    headings = [f"{name}\nACC {result.accuracy:.3f}" for name, result in results.items()]

    fontsize = FontProperties(size="small").get_size_in_points()
    (panel,) = new_panels(1, (1, len(types) * fontsize * _LINE_SPACING / 72)) if ax is None else given_panels(ax, 1)
    needed = len(headings) * (text_width(panel, headings, fontsize) + _PADDING_INCHES)
    if ax is None:
        panel.figure.figure.set_figwidth(needed)
    width, height = panel.bbox.width / panel.figure.dpi, panel.bbox.height / panel.figure.dpi
    fontsize = min(fontsize, fontsize * width / needed, 72 * height / len(types) / 1.2)

    image = panel.imshow(accuracies, cmap=colormap, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for (row, column), accuracy in np.ndenumerate(accuracies):
        ink = "black" if _LUMINANCE @ colormap(accuracy) > 0.5 else "white"
        panel.text(column, row, f"{accuracy:.2f}", ha="center", va="center", color=ink, fontsize=fontsize)
    names = [f"{name} ({n_cells:,})" for name, n_cells in first.per_type["n_cells"].items()]
    panel.set_xticks(range(len(headings)), headings, fontsize=fontsize)
    panel.set_yticks(range(len(types)), names, fontsize=fontsize)
    panel.xaxis.tick_top()
    panel.tick_params(length=0)
    panel.grid(visible=False)
    as_typed([*panel.get_xticklabels(), *panel.get_yticklabels()])
    _swatches(panel, [colors[name] for name in types], width)
    if first.n_unlabelled:
        panel.set_xlabel(f"{first.n_unlabelled:,} unlabelled cell(s) left out", fontsize=fontsize)
    bar_height = min(1, 2 / height)
    bar = panel.inset_axes((1 + _PADDING_INCHES / width, 1 - bar_height, _BAR_INCHES / width, bar_height))
    panel.figure.colorbar(image, cax=bar, ticks=[0, 1] if height < 1 else [0, 0.5, 1]).set_label(
        "Accuracy", size=fontsize
    )
    bar.tick_params(labelsize=fontsize)
    if ax is None:
        arrange([[panel]])
    return finish([panel], "agreement", show=show, return_fig=return_fig)


def _swatches(panel: Axes, colors: list[str], width: float) -> None:
    """Put each type's colour between its name and its row. `width` is the panel's, in inches."""
    panel.tick_params(axis="y", pad=72 * 1.8 * _SWATCH_INCHES)
    for row, color in enumerate(colors):
        corner, transform = (-1.4 * _SWATCH_INCHES / width, row - 0.4), panel.get_yaxis_transform()
        swatch = Rectangle(corner, _SWATCH_INCHES / width, 0.8, facecolor=color, transform=transform, clip_on=False)
        panel.add_artist(swatch)
