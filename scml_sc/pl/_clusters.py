"""Plots that compare clusters with cell types: a heatmap of accuracies, and a Sankey diagram."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path
from scipy.cluster.hierarchy import leaves_list, linkage

from .. import metrics
from .._core.runtime import check_integer
from .._select import as_names, count_cells, obs_categories
from . import _figure as fig
from ._colors import category_colors, stored_colors

_MAX_TYPES = 200
_UNLABELLED = "{:,} unlabelled cell(s) left out"
# The heatmap
_ROW_SPACING = 2.2  # relative to the font size
_SWATCH_INCHES, _COLUMN_PADDING_INCHES, _COLORBAR_INCHES = 0.1, 0.15, 0.12
_LUMINANCE = np.array([0.299, 0.587, 0.114, 0])
# The Sankey diagram
_LINE_SPACING = 1.3
_MAX_LABEL_FRACTION, _GAP_FRACTION = 0.65, 0.1  # of the height
_RIBBON_INCHES, _BAR_INCHES, _LABEL_PADDING_INCHES, _MIN_HEIGHT_INCHES = 2.2, 0.1, 0.05, 4.0
_CLUSTER_GREY = "#555555"
_RIBBON_CODES = [Path.MOVETO, *[Path.CURVE4] * 3, Path.LINETO, *[Path.CURVE4] * 3, Path.CLOSEPOLY]
_N_RANDOM_STARTS, _MAX_SWEEPS = 4, 8


@fig.public_plot
def agreement(
    adata: AnnData,
    labels: str,
    clusters: str | Sequence[str] = "cdc",
    *,
    cmap: str | Colormap = "Blues",
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> fig.PlotResult:
    """Plot a heatmap of each cell type's accuracy under one or more clusterings (the paper's Fig. 5e).

    A type's accuracy is the fraction of its cells in the cluster matched to it (:func:`scml_sc.metrics.agreement`).
    The accuracy over all labelled cells (ACC) is written under each clustering's name.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    {label_column}
    clusters
        Columns of `obs` that hold clusters, for example one for each embedding. Default: ``"cdc"``.
    cmap
        Colour map for accuracies from 0 to 1. Default: ``"Blues"``.
    {ax}
    {show_and_return_fig}

    Returns
    -------
    {figure_or_axes}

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
    _check_n_types(len(types), labels)
    accuracies = np.column_stack([result.per_type["accuracy"] for result in results.values()])
    headings = [f"{name}\nACC {result.accuracy:.3f}" for name, result in results.items()]

    fontsize = FontProperties(size="small").get_size_in_points()
    (panel,) = fig.get_panels(ax, 1, (1, len(types) * fontsize * _ROW_SPACING / 72))
    needed_width = len(headings) * (fig.text_width(panel, headings, fontsize) + _COLUMN_PADDING_INCHES)
    if ax is None:
        fig.root_figure(panel).set_figwidth(needed_width)
    width, height = panel.bbox.width / panel.figure.dpi, panel.bbox.height / panel.figure.dpi
    fontsize = min(fontsize, fontsize * width / needed_width, 72 * height / len(types) / 1.2)

    image = panel.imshow(accuracies, cmap=colormap, vmin=0, vmax=1, aspect="auto", interpolation="nearest")
    for (row, column), accuracy in np.ndenumerate(accuracies):
        text_color = "black" if _LUMINANCE @ colormap(accuracy) > 0.5 else "white"
        panel.text(column, row, f"{accuracy:.2f}", ha="center", va="center", color=text_color, fontsize=fontsize)
    names = [f"{name} ({n_cells:,})" for name, n_cells in first.per_type["n_cells"].items()]
    panel.set_xticks(range(len(headings)), headings, fontsize=fontsize)
    panel.set_yticks(range(len(types)), names, fontsize=fontsize)
    panel.xaxis.tick_top()
    panel.tick_params(length=0)
    panel.grid(visible=False)
    fig.disable_mathtext([*panel.get_xticklabels(), *panel.get_yticklabels()])
    _draw_swatches(panel, [colors[name] for name in types], width)
    if first.n_unlabelled:
        panel.set_xlabel(_UNLABELLED.format(first.n_unlabelled), fontsize=fontsize)
    bar_height = min(1, 2 / height)
    bar = panel.inset_axes((1 + _COLUMN_PADDING_INCHES / width, 1 - bar_height, _COLORBAR_INCHES / width, bar_height))
    colorbar = panel.figure.colorbar(image, cax=bar, ticks=[0, 1] if height < 1 else [0, 0.5, 1])
    colorbar.set_label("Accuracy", size=fontsize)
    bar.tick_params(labelsize=fontsize)
    if ax is None:
        fig.arrange([[panel]])
    return fig.show_or_return([panel], "agreement", show=show, return_fig=return_fig)


def _check_n_types(n_types: int, column: str) -> None:
    if n_types > _MAX_TYPES:
        raise ValueError(f"{column!r} has {n_types:,} labels, but this plot has room for {_MAX_TYPES}. Merge some.")


def _draw_swatches(panel: Axes, colors: list[str], panel_inches: float) -> None:
    """Draw each type's colour between its name and its row of the heatmap."""
    panel.tick_params(axis="y", pad=72 * 1.8 * _SWATCH_INCHES)
    x, width = -1.4 * _SWATCH_INCHES / panel_inches, _SWATCH_INCHES / panel_inches
    transform = panel.get_yaxis_transform()
    for row, color in enumerate(colors):
        panel.add_artist(Rectangle((x, row - 0.4), width, 0.8, facecolor=color, transform=transform, clip_on=False))


class _Column(NamedTuple):
    """A stack of bars in a Sankey diagram. Heights are in cells, and y runs downward."""

    title: str
    sizes: pd.Series
    colors: dict[Any, str]
    tops: np.ndarray


@fig.public_plot
def sankey(
    adata: AnnData,
    labels: str,
    clusters: str | Sequence[str] = "cdc",
    *,
    max_clusters: int = 60,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> fig.PlotResult:
    """Plot a Sankey diagram from cell types to the clusters of one or two clusterings (the paper's Fig. 5d).

    A ribbon's width is its number of cells, which is the unit of the y axis, and its colour is that of their type.
    Types and clusters are ordered so that few ribbons cross. In axes that you pass, the text shrinks to fit.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    {label_column}
    clusters
        One column of `obs` with clusters, drawn right of the types, or two, drawn on either side. Default: ``"cdc"``.
    max_clusters
        Maximum number of bars for one clustering. If there are more clusters, the smallest share a bar. Default: 60.
    {ax}
    {show_and_return_fig}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import anndata, scml_sc
    >>> adata = anndata.AnnData(obs={"type": list("BBBTTT"), "cdc": list("001112"), "kmeans": list("111000")})
    >>> ax = scml_sc.pl.sankey(adata, "type", ["cdc", "kmeans"], show=False)
    """
    names = as_names(clusters, "clusters")
    if len(names) > 2:
        raise ValueError(f"A Sankey diagram has room for one or two clusterings, not {len(names)}. Use `pl.agreement`.")
    check_integer("max_clusters", max_clusters, 2)
    types = obs_categories(adata, labels)
    _check_n_types(len(types.categories), labels)
    tables = [_pool_smallest(count_cells(types, obs_categories(adata, name)), max_clusters) for name in names]
    rows, orders = _minimize_crossings([table.to_numpy() for table in tables])
    tables = [table.iloc[rows, order] for table, order in zip(tables, orders, strict=True)]
    sizes = [tables[0].sum(axis=1), *(table.sum() for table in tables)]

    n_bars, fontsize = max(map(len, sizes)), FontProperties(size="small").get_size_in_points()
    inches_per_point = n_bars * _LINE_SPACING / _MAX_LABEL_FRACTION / 72
    (panel,) = fig.get_panels(ax, 1, (1, max(_MIN_HEIGHT_INCHES, fontsize * inches_per_point)))
    height = panel.bbox.height / panel.figure.dpi
    fontsize = min(fontsize, height / inches_per_point)
    tops, total = _stack_bars([bars.to_numpy() for bars in sizes], line_fraction=fontsize * _LINE_SPACING / 72 / height)
    colors = [category_colors(adata, labels), *(stored_colors(adata, name) for name in names)]
    columns = [_Column(*fields) for fields in zip([labels, *names], sizes, colors, tops, strict=True)]

    _draw_sankey(panel, columns, tables, fontsize=fontsize, resize=ax is None)
    panel.set_ylim(total, 0)
    panel.set_axis_off()
    if n_unlabelled := int(types.isna().sum()):
        text = _UNLABELLED.format(n_unlabelled)
        panel.annotate(text, (0.5, 0), (0, -4), "axes fraction", "offset points", ha="center", va="top", size=fontsize)
    if ax is None:
        fig.arrange([[panel]])
    return fig.show_or_return([panel], "sankey", show=show, return_fig=return_fig)


def _pool_smallest(table: pd.DataFrame, max_columns: int) -> pd.DataFrame:
    if table.shape[1] <= max_columns:
        return table
    largest, rest = np.split(np.argsort(-table.sum().to_numpy(), kind="stable"), [max_columns - 1])
    return pd.concat([table.iloc[:, largest], table.iloc[:, rest].sum(axis=1).rename(f"{len(rest)} others")], axis=1)


def _stack_bars(columns: list[np.ndarray], *, line_fraction: float) -> tuple[list[np.ndarray], float]:
    """Return the top of each bar and the total height. Every bar gets at least the space of one line of text."""
    total = float(columns[0].sum())
    for _ in range(50):  # the line height and the total depend on each other; this converges geometrically
        spaces = [np.maximum(sizes, line_fraction * total) for sizes in columns]
        total = max(space.sum() for space in spaces) / (1 - _GAP_FRACTION)
    tops = []
    for sizes, space in zip(columns, spaces, strict=True):
        padded = space + (total - space.sum()) / len(space)
        tops.append(np.cumsum(padded) - (padded + sizes) / 2)
    return tops, total


def _draw_sankey(
    panel: Axes, columns: list[_Column], tables: list[pd.DataFrame], *, fontsize: float, resize: bool
) -> None:
    """Draw with x in inches. The types' names have a band of their own around x = 0, so no text lies on a ribbon."""
    types, *clusterings = columns
    padding = _LABEL_PADDING_INCHES
    widths = [fig.text_width(panel, map(str, column.sizes.index), fontsize) + 2 * padding for column in columns]
    fixed_width = sum(widths) + 2 * _BAR_INCHES * len(tables)
    if resize:
        title_width = fig.text_width(panel, [column.title for column in columns], "medium")
        fig.root_figure(panel).set_figwidth(fixed_width + len(tables) * max(_RIBBON_INCHES, title_width))
    width = panel.bbox.width / panel.figure.dpi
    inner = widths[0] / 2
    outer = inner + 2 * _BAR_INCHES + max(width - fixed_width, width / 4) / len(tables)

    sides = [1] if len(tables) == 1 else [-1, 1]
    for side, clustering, table in zip(sides, clusterings, tables, strict=True):
        _draw_bars(panel, types, side * inner, side * _BAR_INCHES)
        _draw_bars(panel, clustering, side * outer, -side * _BAR_INCHES)
        _draw_ribbons(panel, table, types, clustering, (side * (inner + _BAR_INCHES), side * (outer - _BAR_INCHES)))
        _label_column(panel, clustering, side * outer, side * padding, fontsize)
    if len(tables) == 1:
        _label_column(panel, types, inner, -padding, fontsize)
        panel.set_xlim(-inner, outer + widths[1])
    else:
        _draw_bars(panel, types, -inner, 2 * inner, alpha=0.15)
        _label_column(panel, types, 0, 0, fontsize)
        panel.set_xlim(-outer - widths[1], outer + widths[2])
    fig.disable_mathtext(panel.texts)


def _draw_bars(panel: Axes, column: _Column, x: float, width: float, alpha: float = 1) -> None:
    outline = 0.3 if alpha == 1 else 0  # keeps a bar of a few cells visible, but would strike through a name
    for top, (name, size) in zip(column.tops, column.sizes.items(), strict=True):
        color = column.colors.get(name, _CLUSTER_GREY)
        panel.add_artist(Rectangle((x, top), width, size, color=color, alpha=alpha, linewidth=outline, zorder=2))


def _draw_ribbons(panel: Axes, table: pd.DataFrame, types: _Column, clusters: _Column, x: tuple[float, float]) -> None:
    counts = table.to_numpy()
    starts = types.tops[:, None] + np.cumsum(counts, axis=1) - counts
    stops = clusters.tops + np.cumsum(counts, axis=0) - counts
    control_x = np.array([x[0], sum(x) / 2, sum(x) / 2, x[1]])
    for row, column in sorted(zip(*np.nonzero(counts), strict=True), key=lambda pair: -counts[pair]):
        upper = np.column_stack([control_x, np.repeat([starts[row, column], stops[row, column]], 2)])
        outline = Path(np.vstack([upper, upper[::-1] + np.array([0, counts[row, column]]), upper[:1]]), _RIBBON_CODES)
        panel.add_artist(PathPatch(outline, color=types.colors[table.index[row]], alpha=0.55, linewidth=0.1))


def _label_column(panel: Axes, column: _Column, x: float, offset: float, fontsize: float) -> None:
    """Write a column's title above `x`, and the names of its bars at `offset` from `x`."""
    alignment = {-1: "right", 0: "center", 1: "left"}[np.sign(offset)]
    for top, (name, size) in zip(column.tops, column.sizes.items(), strict=True):
        panel.text(x + offset, top + size / 2, str(name), ha=alignment, va="center", fontsize=fontsize)
    transform = panel.get_xaxis_transform()
    panel.annotate(column.title, (x, 1), (0, 4), transform, textcoords="offset points", ha="center", va="bottom")


def _minimize_crossings(tables: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Order the rows that the contingency tables share, and the columns of each, so that few ribbons cross.

    The problem is NP-hard, so this is a local search from several initial orders.
    """
    weights = [np.sqrt(table) for table in tables]  # a thin ribbon clutters the plot more than its count suggests
    rng, n_rows = np.random.default_rng(0), len(tables[0])
    starts = [np.arange(n_rows)]
    if n_rows > 2:
        starts.append(leaves_list(linkage(np.hstack(weights), "average", metric="cosine", optimal_ordering=True)))
    starts += [rng.permutation(n_rows) for _ in range(_N_RANDOM_STARTS)]
    return min((_local_search(weights, start) for start in starts), key=lambda result: result[0])[1:]


def _local_search(weights: list[np.ndarray], rows: np.ndarray) -> tuple[float, np.ndarray, list[np.ndarray]]:
    """Reorder columns and rows in turn until the cost stops falling. Return the cost and the orders."""
    best: tuple[float, np.ndarray, list[np.ndarray]] = (np.inf, rows, [])
    for _ in range(_MAX_SWEEPS):
        columns = []
        for table in weights:
            by_column = table[rows].T
            barycenters = by_column @ np.arange(len(rows)) / by_column.sum(axis=1)
            columns.append(_sift(np.argsort(barycenters, kind="stable"), _pair_costs(by_column)))
        costs = np.sum([_pair_costs(table[:, order]) for table, order in zip(weights, columns, strict=True)], axis=0)
        rows = _sift(rows, costs)
        total = float(np.triu(costs[np.ix_(rows, rows)], 1).sum())
        if total >= best[0]:
            break
        best = total, rows, columns
    return best


def _pair_costs(weights: np.ndarray) -> np.ndarray:
    """Return, at [a, b], the weight of the crossings between the ribbons of rows a and b if a is above b."""
    return weights @ (np.cumsum(weights, axis=1) - weights).T


def _sift(order: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Move each node in turn to the position where its ribbons cross least (the sifting heuristic)."""
    nodes = list(order)
    for node in order:
        old = nodes.index(node)
        del nodes[old]
        totals = np.concatenate([[0], np.cumsum(costs[nodes, node] - costs[node, nodes])])
        nodes.insert(int(totals.argmin()) if totals.min() < totals[old] - 1e-9 else old, node)
    return np.array(nodes)
