"""The plot of the results of `tl.sweep_k1`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from . import _figure as fig

_PANEL_INCHES = (3.0, 2.2)
#: Each panel's axis label, and its columns with their names in the legend.
_PANELS = {
    "Landmarks": {"n_landmarks": ""},
    "Time (s)": {"seconds": ""},
    "Congruence (CC)": {"congruence": ""},
    "Clustering accuracy (ACC)": {"kmeans_accuracy": "K-means", "cdc_accuracy": "CDC"},
}
_COSTS = ("Landmarks", "Time (s)")
_REQUIRED_COLUMNS = ("n_landmarks", "seconds", "congruence")
_MAX_LINEAR_RATIO = 10  # of the largest k1 to the smallest; above it, the axis is logarithmic


@fig.public_plot
def sweep_k1(
    table: pd.DataFrame,
    *,
    reference: pd.DataFrame | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> fig.PlotResult:
    """Plot the number of landmarks, time, congruence and clustering accuracy against k1 (the paper's Fig. 5g and h).

    Every y axis starts at zero, and those of the scores end at one.

    Parameters
    ----------
    table
        The result of :func:`scml_sc.tl.sweep_k1`. Accuracy is plotted only if the sweep was given `labels`.
    reference
        The result of :func:`scml_sc.metrics.compare` for other embeddings, whose scores are drawn as horizontal lines.
        Add a column ``seconds`` to draw their times too. Default: None.
    {ax}
    {show_and_return_fig}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> table = scml_sc.tl.sweep_k1(anndata.AnnData(make_blobs(300, n_features=5, random_state=0)[0]), [5, 10])
    >>> [panel.get_ylabel() for panel in scml_sc.pl.sweep_k1(table, show=False)]
    ['Landmarks', 'Time (s)', 'Congruence (CC)']
    """
    if not isinstance(table, pd.DataFrame) or not isinstance(reference, pd.DataFrame | None):
        raise TypeError("`table` and `reference` must be the DataFrames from `tl.sweep_k1` and `metrics.compare`.")
    table = (table.set_index("k1") if "k1" in table else table).sort_index()
    if table.empty or table.index.name != "k1" or not set(_REQUIRED_COLUMNS) <= set(table):
        raise ValueError(f"`table` needs the index 'k1' and the columns {_REQUIRED_COLUMNS}, as from `tl.sweep_k1`.")
    drawn = {label: curves for label, curves in _PANELS.items() if set(curves) <= set(table)}
    panels = fig.get_panels(ax, len(drawn), _PANEL_INCHES)
    for panel, (label, curves) in zip(panels, drawn.items(), strict=True):
        _draw_curves(panel, table, curves, pd.DataFrame() if reference is None else reference)
        _format_k1_axis(panel, table.index)
        panel.set_ylabel(label)
        panel.spines[["top", "right"]].set_visible(False)
        # Scores are shown from 0 to 1, because on a tight range noise would look like a trend.
        panel.set_ylim(0, 1.05 * max(panel.dataLim.y1, 0 if label in _COSTS else 1))
    panels[0].yaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=StrMethodFormatter("{x:,.0f}"))
    if ax is None:
        fig.arrange(fig.in_rows(panels, 2 if len(panels) == 4 else 3))
    return fig.show_or_return(panels, "sweep_k1", show=show, return_fig=return_fig)


def _draw_curves(panel: Axes, table: pd.DataFrame, curves: dict[str, str], reference: pd.DataFrame) -> None:
    names, swept = [], "scML, paper" if table.attrs.get("flavor") == "paper" else "scml"
    for index, (column, method) in enumerate(curves.items()):
        panel.plot(table.index, table[column], marker="os"[index], markersize=4, color=f"C{index}")
        levels = reference[column].dropna() if column in reference else pd.Series()
        for level, dashes in zip(levels, cycle(["--", ":", "-."])):
            panel.axhline(level, linestyle=dashes, linewidth=1, color=f"C{index}")
        names += [f"{method} on {fig.basis_name(str(basis))}".removeprefix(" on ") for basis in (swept, *levels.index)]
    if len(names) > 1:
        placeholders = ["-"] * len(names)  # matplotlib would drop a name that starts with "_"
        legend = panel.legend(panel.lines, placeholders, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        legend.set_frame_on(False)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
        fig.disable_mathtext(legend.get_texts())


def _format_k1_axis(panel: Axes, k1: pd.Index) -> None:
    if 0 < k1.min() < k1.max() / _MAX_LINEAR_RATIO:
        panel.set_xscale("log")
        steps = (1, 3) if k1.max() <= 300 * k1.min() else (1,)
        panel.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    else:
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    panel.set_xlabel("k1")
