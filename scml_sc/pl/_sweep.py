"""Cost and quality against k1."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import pandas as pd
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, StrMethodFormatter

from ._figure import Drawn, arrange, as_typed, basis_name, closing_on_error, finish, given_panels, in_rows, new_panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = (3.0, 2.2)
#: Each panel's axis label, and its columns with their names in the legend.
_PANELS = {
    "Landmarks": {"n_landmarks": ""},
    "Time (s)": {"seconds": ""},
    "Congruence (CC)": {"congruence": ""},
    "Clustering accuracy (ACC)": {"kmeans_accuracy": "K-means", "cdc_accuracy": "CDC"},
}
_COSTS = ("Landmarks", "Time (s)")
_REQUIRED = ("n_landmarks", "seconds", "congruence")
_WIDEST_LINEAR_RANGE = 10


@closing_on_error()
def sweep_k1(
    table: pd.DataFrame,
    *,
    reference: pd.DataFrame | None = None,
    ax: Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> Drawn:
    """Draw landmarks, time, congruence and clustering accuracy against k1 (the paper's Fig. 5g and h).

    Every axis starts at zero, and those of the scores end at one.

    Parameters
    ----------
    table
        The result of :func:`scml_sc.tl.sweep_k1`. Accuracy gets a panel only if the sweep had `labels`.
    reference
        The result of :func:`scml_sc.metrics.compare` for other embeddings, whose scores become level lines. Add a
        column ``seconds`` to draw their times too.
    ax
        Axes to draw in, one for each panel.
    show
        Show the figure; None follows ``scanpy.settings.autoshow``.
    return_fig
        Return the figure, for example to save it.

    Returns
    -------
    matplotlib.figure.Figure, list of matplotlib.axes.Axes or None
        The figure if `return_fig`; otherwise the axes, unless they are shown.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> table = scml_sc.tl.sweep_k1(anndata.AnnData(make_blobs(300, n_features=5, random_state=0)[0]), [5, 10])
    >>> [panel.get_ylabel() for panel in scml_sc.pl.sweep_k1(table, show=False)]
    ['Landmarks', 'Time (s)', 'Congruence (CC)']
    """
    if not isinstance(table, pd.DataFrame) or not isinstance(reference, pd.DataFrame | None):
        raise TypeError(
            "`table` must be the DataFrame from `tl.sweep_k1`, and `reference` that from `metrics.compare`."
        )
    table = (table.set_index("k1") if "k1" in table else table).sort_index()
    if table.empty or table.index.name != "k1" or not set(_REQUIRED) <= set(table):
        raise ValueError(f"`table` needs rows indexed by 'k1' and the columns {_REQUIRED}, as from `tl.sweep_k1`.")
    drawn = {label: curves for label, curves in _PANELS.items() if set(curves) <= set(table)}
    panels = new_panels(len(drawn), _PANEL_INCHES) if ax is None else given_panels(ax, len(drawn))
    for panel, (label, curves) in zip(panels, drawn.items(), strict=True):
        _curves(panel, table, curves, pd.DataFrame() if reference is None else reference)
        _k1_axis(panel, table.index)
        panel.set_ylabel(label)
        panel.spines[["top", "right"]].set_visible(False)
        # Scores get their whole range: stretched to fit, noise would look like a trend.
        panel.set_ylim(0, 1.05 * max(panel.dataLim.y1, 0 if label in _COSTS else 1))
    panels[0].yaxis.set(major_locator=MaxNLocator(5, integer=True), major_formatter=StrMethodFormatter("{x:,.0f}"))
    if ax is None:
        arrange(in_rows(panels, 2 if len(panels) == 4 else 3))
    return finish(panels, "sweep_k1", show=show, return_fig=return_fig)


def _curves(panel: Axes, table: pd.DataFrame, curves: dict[str, str], reference: pd.DataFrame) -> None:
    names, swept = [], "scML, paper" if table.attrs.get("flavor") == "paper" else "scml"
    for place, (column, method) in enumerate(curves.items()):
        panel.plot(table.index, table[column], marker="os"[place], markersize=4, color=f"C{place}")
        levels = reference[column].dropna() if column in reference else pd.Series()
        for level, dashes in zip(levels, cycle(["--", ":", "-."])):
            panel.axhline(level, linestyle=dashes, linewidth=1, color=f"C{place}")
        names += [f"{method} on {basis_name(str(basis))}".removeprefix(" on ") for basis in (swept, *levels.index)]
    if len(names) > 1:
        placeholders = ["-"] * len(names)  # matplotlib would drop a name that starts with "_"
        legend = panel.legend(panel.lines, placeholders, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
        legend.set_frame_on(False)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
        as_typed(legend.get_texts())


def _k1_axis(panel: Axes, k1: pd.Index) -> None:
    if 0 < k1.min() < k1.max() / _WIDEST_LINEAR_RANGE:
        panel.set_xscale("log")
        steps = (1, 3) if k1.max() <= 300 * k1.min() else (1,)
        panel.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
    else:
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))
    panel.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    panel.set_xlabel("k1")
