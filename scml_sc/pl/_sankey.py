"""Annotations against clusters, as ribbons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.font_manager import FontProperties
from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from .._core.runtime import whole_number
from .._select import as_names, count_cells, obs_categories
from .._utils import with_loaded_tables
from ._crossings import untangle
from ._data import category_colors, stored_colors
from ._figure import Drawn, arrange, as_typed, closing_on_error, finish, given_panels, new_panels, text_width

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

_MOST_TYPES = 200
_LINE_SPACING = 1.3
_LABEL_SHARE = 0.65  # of the height, at most; the rest shows the sizes
_GAP_SHARE = 0.1
_RIBBON_INCHES, _BAR_INCHES, _PADDING_INCHES, _LEAST_HEIGHT_INCHES = 2.2, 0.1, 0.05, 4.0
_CLUSTER_GREY = "#555555"
_RIBBON_CODES = [Path.MOVETO, *[Path.CURVE4] * 3, Path.LINETO, *[Path.CURVE4] * 3, Path.CLOSEPOLY]


@dataclass
class _Column:
    """A stack of bars. Heights are in cells, and y runs downward."""

    title: str
    sizes: pd.Series
    colors: dict[Any, str]
    tops: np.ndarray


@with_loaded_tables
@closing_on_error()
def sankey(
    adata: AnnData,
    labels: str,
    clusters: str | Sequence[str] = "cdc",
    *,
    max_clusters: int = 60,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> Drawn:
    """Draw how the cells of each type flow into the clusters of one or two embeddings (the paper's Fig. 5d).

    A ribbon is as wide as its cells are many, and has the colour of their type. Types and clusters are ordered so that
    few ribbons cross.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    labels
        Column of `obs` with the annotations. Cells with a missing label are left out, and counted below the diagram.
    clusters
        One column of `obs` with clusters, drawn to the right of the annotations, or two, drawn on either side.
    max_clusters
        Most bars for one clustering. Beyond that, its smallest clusters share a bar.
    ax
        Axes to draw in. The text shrinks to fit.
    show
        Show the figure; None follows ``scanpy.settings.autoshow``.
    return_fig
        Return the figure, for example to save it.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes or None
        The figure if `return_fig`; otherwise the axes, unless they are shown. Their y unit is one cell.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> adata = anndata.AnnData(obs={"type": list("BBBTTT"), "cdc": list("001112"), "kmeans": list("111000")})
    >>> ax = scml_sc.pl.sankey(adata, "type", ["cdc", "kmeans"], show=False)
    """
    names = as_names(clusters, "clusters")
    if len(names) > 2:
        raise ValueError(f"A Sankey diagram has room for one or two clusterings, not {len(names)}. Use `pl.agreement`.")
    whole_number("max_clusters", max_clusters, 2)
    types = obs_categories(adata, labels)
    if len(types.categories) > _MOST_TYPES:
        raise ValueError(f"{labels!r} has {len(types.categories):,} labels; a diagram holds {_MOST_TYPES}. Merge some.")
    tables = [_pool_smallest(count_cells(types, obs_categories(adata, name)), max_clusters) for name in names]
    rows, orders = untangle([table.to_numpy() for table in tables])
    tables = [table.iloc[rows, order] for table, order in zip(tables, orders, strict=True)]
    sizes = [tables[0].sum(axis=1), *(table.sum() for table in tables)]

    n_bars, fontsize = max(map(len, sizes)), FontProperties(size="small").get_size_in_points()
    inches_per_point = n_bars * _LINE_SPACING / _LABEL_SHARE / 72
    height = max(_LEAST_HEIGHT_INCHES, fontsize * inches_per_point)
    (panel,) = new_panels(1, (1, height)) if ax is None else given_panels(ax, 1)
    height = panel.bbox.height / panel.figure.dpi
    fontsize = min(fontsize, height / inches_per_point)
    tops, total = _stack([each.to_numpy() for each in sizes], line_share=fontsize * _LINE_SPACING / 72 / height)
    colors = [category_colors(adata, labels), *(stored_colors(adata, name) for name in names)]
    columns = [_Column(*fields) for fields in zip([labels, *names], sizes, colors, tops, strict=True)]

    _draw(panel, columns, tables, fontsize=fontsize, resize=ax is None)
    panel.set_ylim(total, 0)
    panel.set_axis_off()
    if n_unlabelled := int(types.isna().sum()):
        _caption(panel, f"{n_unlabelled:,} unlabelled cell(s) left out", fontsize)
    if ax is None:
        arrange([[panel]])
    return finish([panel], "sankey", show=show, return_fig=return_fig)


def _pool_smallest(table: pd.DataFrame, most: int) -> pd.DataFrame:
    if table.shape[1] <= most:
        return table
    by_size = np.argsort(-table.sum().to_numpy(), kind="stable")
    pooled = table.iloc[:, by_size[most - 1 :]]
    return pd.concat(
        [table.iloc[:, by_size[: most - 1]], pooled.sum(axis=1).rename(f"{pooled.shape[1]} others")], axis=1
    )


def _stack(columns: list[np.ndarray], *, line_share: float) -> tuple[list[np.ndarray], float]:
    """Return the top of each bar and the total height. A bar thinner than a line of text gets the room of one."""
    total = float(columns[0].sum())
    for _ in range(50):  # a line's height depends on the total, and the total on it; this converges geometrically
        slots = [np.maximum(sizes, line_share * total) for sizes in columns]
        total = max(each.sum() for each in slots) / (1 - _GAP_SHARE)
    tops = []
    for sizes, room in zip(columns, slots, strict=True):
        room = room + (total - room.sum()) / len(room)
        tops.append(np.cumsum(room) - (room + sizes) / 2)
    return tops, total


def _draw(panel: Axes, columns: list[_Column], tables: list[pd.DataFrame], *, fontsize: float, resize: bool) -> None:
    """Draw with x in inches. The types' names stand in a band of their own, so that no text lies on a ribbon."""
    types, *clusterings = columns
    widths = [text_width(panel, map(str, each.sizes.index), fontsize) + 2 * _PADDING_INCHES for each in columns]
    half_band = widths[0] / 2
    fixed = sum(widths) + 2 * _BAR_INCHES * len(tables)
    if resize:
        titles = text_width(panel, [each.title for each in columns], "medium")
        width = fixed + len(tables) * max(_RIBBON_INCHES, titles)
        panel.figure.figure.set_figwidth(width)
    width = panel.bbox.width / panel.figure.dpi
    span = max(width - fixed, width / 4) / len(tables)
    outer = half_band + 2 * _BAR_INCHES + span

    sides = [1] if len(tables) == 1 else [-1, 1]
    for side, clustering, table in zip(sides, clusterings, tables, strict=True):
        _bars(panel, types, side * half_band, side * _BAR_INCHES)
        _bars(panel, clustering, side * outer, -side * _BAR_INCHES)
        _ribbons(panel, table, (types, clustering), (side * (half_band + _BAR_INCHES), side * (outer - _BAR_INCHES)))
        _names(panel, clustering, side * (outer + _PADDING_INCHES), "left" if side > 0 else "right", fontsize)
        _title(panel, clustering.title, side * outer)
    if len(tables) == 1:
        _names(panel, types, half_band - _PADDING_INCHES, "right", fontsize)
        _title(panel, types.title, half_band)
        panel.set_xlim(-half_band, outer + widths[1])
    else:
        _bars(panel, types, -half_band, 2 * half_band, alpha=0.15)
        _names(panel, types, 0, "center", fontsize)
        _title(panel, types.title, 0)
        panel.set_xlim(-outer - widths[1], outer + widths[2])
    as_typed(panel.texts)


def _bars(panel: Axes, column: _Column, x: float, width: float, alpha: float = 1) -> None:
    for top, (name, size) in zip(column.tops, column.sizes.items(), strict=True):
        color = column.colors.get(name, _CLUSTER_GREY)
        outline = 0.3 if alpha == 1 else 0  # keeps a bar of a few cells visible, but must not strike a name through
        panel.add_artist(Rectangle((x, top), width, size, color=color, alpha=alpha, linewidth=outline, zorder=2))


def _ribbons(panel: Axes, table: pd.DataFrame, ends: tuple[_Column, _Column], x: tuple[float, float]) -> None:
    counts, (types, clustering) = table.to_numpy(), ends
    starts = types.tops[:, None] + np.cumsum(counts, axis=1) - counts
    stops = clustering.tops + np.cumsum(counts, axis=0) - counts
    along = np.array([x[0], sum(x) / 2, sum(x) / 2, x[1]])
    for row, column in sorted(zip(*np.nonzero(counts), strict=True), key=lambda pair: -counts[pair]):
        upper = np.column_stack([along, np.repeat([starts[row, column], stops[row, column]], 2)])
        outline = Path(np.vstack([upper, upper[::-1] + np.array([0, counts[row, column]]), upper[:1]]), _RIBBON_CODES)
        panel.add_artist(PathPatch(outline, color=types.colors[table.index[row]], alpha=0.55, linewidth=0.1))


def _names(panel: Axes, column: _Column, x: float, alignment: str, fontsize: float) -> None:
    for top, (name, size) in zip(column.tops, column.sizes.items(), strict=True):
        panel.text(x, top + size / 2, str(name), ha=alignment, va="center", fontsize=fontsize)


def _title(panel: Axes, title: str, x: float) -> None:
    place = panel.get_xaxis_transform()
    panel.annotate(title, (x, 1), (0, 4), xycoords=place, textcoords="offset points", ha="center", va="bottom")


def _caption(panel: Axes, text: str, fontsize: float) -> None:
    place: dict[str, Any] = {"xycoords": "axes fraction", "textcoords": "offset points", "ha": "center", "va": "top"}
    panel.annotate(text, (0.5, 0), (0, -4), fontsize=fontsize, **place)
