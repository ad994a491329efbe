"""The plot of the results of `tl.fidelity`."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._core.fidelity import DOUBTFUL
from .._core.runtime import check_integer, check_real
from .._embedding import FidelityResult, read_fidelity
from .._select import as_names, basis_key, quote_names
from . import _figure as fig
from ._labels import adjust_labels, label_position
from ._scatter import Scatter, color_keys

# From Okabe and Ito's colour-blind safe palette.
_CELL_COLOR, _DOUBTFUL_COLOR, _GAP_COLOR, _CONTACT_COLOR = "0.8", "#D55E00", "#0072B2", "black"
_PANEL_INCHES = (4.2, 4.2)
_MAX_LISTED = 6  # gaps, and as many contacts
_MAX_GROUP_LABELS = 30
_DOUBTFUL_DOT_SIZE, _WEAK_ALPHA = 4, 0.3
_ABOVE_LABELS = 4  # a zorder; matplotlib draws text at 3
_CHARACTERS_PER_INCH, _MIN_LINE_LENGTH = 15, 20  # in the legend
_TEXT_OUTLINE = [withStroke(linewidth=2, foreground="white")]
_STYLES: dict[str, dict[str, Any]] = {
    "gap": {"marker": "o", "markersize": 3, "color": _GAP_COLOR, "linewidth": 1.4},
    "contact": {"marker": "o", "linestyle": "", "color": _CONTACT_COLOR, "markerfacecolor": "none"},
}
_LABEL_STYLE: dict[str, Any] = {"color": "0.25", "size": 7}
_RING_STYLE: dict[str, Any] = {"markersize": 16, "markeredgewidth": 1.4}


@fig.public_plot
def fidelity(
    adata: AnnData,
    *,
    basis: str | Sequence[str] = "scml",
    color: str | Sequence[str | None] | None = None,
    label_groups: bool = True,
    size: float | None = None,
    ncols: int = 3,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> fig.PlotResult:
    """Plot where an embedding misrepresents the data, as found by :func:`scml_sc.tl.fidelity`.

    Cells that score below 0.5 are highlighted. A line crosses each false gap, and a ring surrounds each false contact.
    The six strongest of each are numbered, and the legend gives their groups (from `groupby`) and their strength.

    Parameters
    ----------
    adata
        Annotated data matrix, after :func:`scml_sc.tl.fidelity`.
    basis
        Embeddings in `obsm` to plot, one panel for each. Default: ``"scml"``.
    color
        Columns of `obs` or names of variables to plot in extra panels, which also take `**kwargs`. Default: None.
    label_groups
        Whether to label the 30 largest groups, or without `groupby` the islands that the legend names. Default: True.
    size
        Area of a cell's dot, in square points. Default: None, which depends on the number of cells.
    ncols
        Number of panels in a row. With several bases and `color`, each basis gets one row instead. Default: 3.
    {ax}
    {show_and_return_fig}
    {scatter_options}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> adata = anndata.AnnData(make_blobs(600, n_features=10, random_state=0)[0])
    >>> scml_sc.tl.scml(adata)
    >>> scml_sc.tl.fidelity(adata)
    >>> [text.get_text() for text in scml_sc.pl.fidelity(adata, show=False).get_legend().get_texts()]
    ['Doubtful cells: 0 of 600 (0.0%)', 'No false gap', 'No false contact']
    """
    results = {name: (fig.get_points(adata, name), read_fidelity(adata, name)) for name in as_names(basis, "basis")}
    keys = [] if color is None else color_keys(color)
    check_integer("ncols", ncols)
    size = fig.dot_size(adata.n_obs) / 4 if size is None else check_real("size", size, 0, 10_000)
    if kwargs and not keys:
        raise TypeError(f"These options are unknown, or apply only together with `color`: {quote_names(kwargs)}.")
    scatter = Scatter(adata, list(results), keys, kwargs | {"size": 4 * size}) if keys else None
    panels = fig.get_panels(ax, len(results) * (len(keys) + 1), _PANEL_INCHES)
    rows = fig.in_rows(panels, len(keys) + 1)
    for (*color_panels, panel), (name, (points, result)) in zip(rows, results.items(), strict=True):
        if scatter:
            for index, color_panel in enumerate(color_panels):
                scatter.draw_square(color_panel, name, index, resize=ax is None)
            scatter.store_colors()
        n_earlier_lines = len(panel.lines)
        handles = [_draw_cells(panel, points, result, size), *_draw_findings(panel, result)]
        _format_panel(panel, fig.basis_name(basis_key(adata, name)), handles)
        groups = pd.Categorical(adata.obs[result.groupby]) if result.groupby in adata.obs else None
        if label_groups and result.groupby is None:
            _label_islands(panel, result)
        elif label_groups and groups is not None:
            _label_groups(panel, points, groups)
        fig.disable_mathtext(panel.texts)
        adjust_labels(panel, points, None if groups is None else groups.codes, avoid=panel.lines[n_earlier_lines:])
    if ax is None:
        layout = rows if keys and len(results) > 1 else fig.in_rows(panels, ncols)
        fig.arrange(layout, **(scatter.spacing if scatter else {}))
    return fig.show_or_return(panels, "fidelity", show=show, return_fig=return_fig)


def _draw_cells(panel: Axes, points: np.ndarray, result: FidelityResult, size: float) -> Line2D:
    """Draw the cells, and return the legend entry for the doubtful ones."""
    doubtful = result.scores < DOUBTFUL
    larger = max(size, min(_DOUBTFUL_DOT_SIZE, fig.dot_size(doubtful.sum() + 1) / 8))  # a few must show among many
    fig.draw_dots(panel, points[~doubtful], s=size, color=_CELL_COLOR, linewidths=0)
    fig.draw_dots(panel, points[doubtful], s=larger, color=_DOUBTFUL_COLOR, linewidths=0)
    label = result.describe_doubtful()
    return Line2D([], [], marker="o", markersize=3, linestyle="", color=_DOUBTFUL_COLOR, label=label)


def _draw_findings(panel: Axes, result: FidelityResult) -> list[Line2D]:
    """Draw every false gap and false contact, number the strongest, and return their legend entries."""
    handles = []
    for kind, findings in result.findings.items():
        style, all_ends = _STYLES[kind], findings[["x_1", "y_1", "x_2", "y_2"]].to_numpy().reshape(-1, 2, 2)
        for number, (ends, description) in enumerate(zip(all_ends, result.describe(kind), strict=True), 1):
            middle, is_listed = ends.mean(axis=0), number <= _MAX_LISTED
            xy, extra_style = (ends.T, {}) if kind == "gap" else (middle, _RING_STYLE)
            panel.plot(*xy, **style, **extra_style, alpha=1 if is_listed else _WEAK_ALPHA, zorder=_ABOVE_LABELS)
            if is_listed:
                tag, position = f"{kind[0].upper()}{number}", ends[1] if kind == "gap" else middle
                _write(panel, position, tag, color=style["color"], weight="bold", size=8, zorder=_ABOVE_LABELS + 1)
                handles.append(Line2D([], [], **style, label=f"{tag}: false {kind} {description}"))
        if not 0 < len(findings) <= _MAX_LISTED:
            label = f"and {len(findings) - _MAX_LISTED} weaker" if len(findings) else f"No false {kind}"
            handles.append(Line2D([], [], **style, alpha=_WEAK_ALPHA, label=label))
    return handles


def _format_panel(panel: Axes, name: str, handles: list[Line2D]) -> None:
    """Label the axes, and put the legend below them, wrapped to their width."""
    panel.set(xticks=[], yticks=[], title=name, xlabel=f"{name}1", ylabel=f"{name}2")
    panel.grid(False)
    fig.make_square(panel)
    line_length = max(int(panel.bbox.width / panel.figure.dpi * _CHARACTERS_PER_INCH), _MIN_LINE_LENGTH)
    for handle in handles:
        label = str(handle.get_label()).replace("(strength ", "(strength\N{NO-BREAK SPACE}")
        handle.set_label(fill(label, line_length, break_on_hyphens=False))
    legend = panel.legend(
        handles=handles, loc="upper left", bbox_to_anchor=(0, -0.07), frameon=False, fontsize=8, borderaxespad=0
    )
    fig.disable_mathtext([panel.title, panel.xaxis.label, panel.yaxis.label, *legend.get_texts()])


def _label_groups(panel: Axes, points: np.ndarray, groups: pd.Categorical) -> None:
    counts = np.bincount(groups.codes[groups.codes >= 0], minlength=len(groups.categories))
    for code in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MAX_GROUP_LABELS)]:
        _write(panel, label_position(points[groups.codes == code]), str(groups.categories[code]), **_LABEL_STYLE)


def _label_islands(panel: Axes, result: FidelityResult) -> None:
    sides = ([f"group_{side}", f"x_{side}", f"y_{side}"] for side in (1, 2))
    rows = [table[columns][:_MAX_LISTED].to_numpy() for columns in sides for table in result.findings.values()]
    for island, position in {int(row[0]): row[1:] for row in np.vstack(rows)}.items():
        _write(panel, position, f"island {island}", **_LABEL_STYLE)


def _write(panel: Axes, position: np.ndarray, text: str, **style: Any) -> None:
    panel.text(position[0], position[1], text, ha="center", va="center", path_effects=_TEXT_OUTLINE, **style)
