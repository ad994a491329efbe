"""The findings of `tl.fidelity`, drawn on the picture."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from .._core.fidelity import DOUBTFUL
from .._core.runtime import real_number, whole_number
from .._embedding import CheckedPicture, open_check
from .._select import as_names, basis_key, listing
from .._utils import with_loaded_tables
from ._data import dot_size, keep_colors, plane
from ._figure import (
    MOST_VECTOR_POINTS,
    Drawn,
    arrange,
    as_typed,
    basis_name,
    closing_on_error,
    finish,
    given_panels,
    in_rows,
    make_square,
    new_panels,
)
from ._names import clear_names, place_of_name
from ._scatter import Scatter, color_keys

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which the colour-blind can tell apart.
_SOUND, _DOUBTFUL, _GAP, _CONTACT = "0.8", "#D55E00", "#0072B2", "black"
_PANEL_INCHES = (4.2, 4.2)
_MOST_LISTED = 6  # of each kind
_MOST_GROUPS_LABELLED = 30
_DOUBTFUL_DOT, _FAINT = 4, 0.3
_OVER_NAMES = 4  # matplotlib draws text at 3
_CHARACTERS_PER_INCH, _SHORTEST_LINE = 15, 20  # of the key
_HALO = [withStroke(linewidth=2, foreground="white")]
_STYLES: dict[str, dict[str, Any]] = {
    "gap": {"marker": "o", "markersize": 3, "color": _GAP, "linewidth": 1.4},
    "contact": {"marker": "o", "linestyle": "", "color": _CONTACT, "markerfacecolor": "none"},
}
_NAME: dict[str, Any] = {"color": "0.25", "size": 7}
_RING: dict[str, Any] = {"markersize": 16, "markeredgewidth": 1.4}


@with_loaded_tables
@closing_on_error()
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
) -> Drawn:
    """Draw where a picture misleads, after :func:`scml_sc.tl.fidelity`.

    Cells that score under 0.5 are marked. A line crosses each false gap and a ring surrounds each false contact. The
    strongest six of each are numbered, and named below the panel by the `groupby` of the check, with their strength.

    Parameters
    ----------
    adata
        Annotated data matrix.
    basis
        One or several embeddings that have been checked, a panel for each.
    color
        Columns of `obs`, or variables, to draw beside each picture's panel.
    label_groups
        Write the names of the 30 largest groups on the picture, or without `groupby` the numbers of the islands named.
    size
        Area of a cell's dot, in square points.
    ncols
        Panels in a row. Several bases with `color` get a row each.
    ax
        Axes to draw in, one for each panel.
    show, return_fig
        As in :func:`scml_sc.pl.scml`.
    **kwargs
        Passed to :func:`scml_sc.pl.scml` for the panels of `color`.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes, list of Axes or None
        The figure if `return_fig`; otherwise, unless it is shown, the axes (a list if there are several panels).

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
    pictures = {name: (plane(adata, name), open_check(adata, name)) for name in as_names(basis, "basis")}
    keys = [] if color is None else color_keys(color)
    whole_number("ncols", ncols)
    size = dot_size(adata.n_obs) / 4 if size is None else real_number("size", size, 0, 10_000)
    if kwargs and not keys:
        raise TypeError(f"Unknown options, or ones that only the panels of `color` take: {listing(kwargs)}.")
    scatter = Scatter(adata, list(pictures), keys, kwargs | {"size": 4 * size}) if keys else None
    n_panels = len(pictures) * (len(keys) + 1)
    panels = new_panels(n_panels, _PANEL_INCHES) if ax is None else given_panels(ax, n_panels)
    for (*beside, panel), (name, (points, check)) in zip(in_rows(panels, len(keys) + 1), pictures.items(), strict=True):
        if scatter:
            for place, other in enumerate(beside):
                scatter.draw_square(other, name, place, is_ours=ax is None)
            keep_colors(adata, scatter.colors)
        n_other_lines = len(panel.lines)
        entries = [_draw_cells(panel, points, check, size), *_draw_findings(panel, check)]
        _frame(panel, basis_name(basis_key(adata, name)), entries)
        groups = pd.Categorical(adata.obs[check.groupby]) if check.groupby in adata.obs else None
        if label_groups and check.groupby is None:
            _label_islands(panel, check)
        elif label_groups and groups is not None:
            _label_groups(panel, points, groups)
        as_typed(panel.texts)
        clear_names(panel, points, None if groups is None else groups.codes, panel.lines[n_other_lines:])
    if ax is None:
        n_columns = len(keys) + 1 if keys and len(pictures) > 1 else ncols
        arrange(in_rows(panels, n_columns), **(scatter.gaps if scatter else {}))
    return finish(panels, "fidelity", show=show, return_fig=return_fig)


def _draw_cells(panel: Axes, points: np.ndarray, check: CheckedPicture, size: float) -> Line2D:
    doubtful = check.scores < DOUBTFUL
    marked = max(size, min(_DOUBTFUL_DOT, dot_size(doubtful.sum() + 1) / 8))  # a few must show among many
    for cells, color, area in ((~doubtful, _SOUND, size), (doubtful, _DOUBTFUL, marked)):
        x, y = points[cells, :2].T
        panel.scatter(x, y, s=area, color=color, linewidths=0, rasterized=len(x) > MOST_VECTOR_POINTS)
    return Line2D([], [], marker="o", markersize=3, linestyle="", color=_DOUBTFUL, label=check.describe_doubtful())


def _draw_findings(panel: Axes, check: CheckedPicture) -> list[Line2D]:
    """Draw every finding, number the strongest, and return their entries for the key."""
    entries = []
    for kind, findings in check.findings.items():
        style, ends = _STYLES[kind], findings[["x_1", "y_1", "x_2", "y_2"]].to_numpy().reshape(-1, 2, 2)
        for number, (places, words) in enumerate(zip(ends, check.describe(kind), strict=True), 1):
            middle, is_listed = places.mean(axis=0), number <= _MOST_LISTED
            shape, more = (places.T, {}) if kind == "gap" else (middle, _RING)
            panel.plot(*shape, **style, **more, alpha=1 if is_listed else _FAINT, zorder=_OVER_NAMES)
            if is_listed:
                tag, place = f"{kind[0].upper()}{number}", places[1] if kind == "gap" else middle
                _write(panel, place, tag, color=style["color"], weight="bold", size=8, zorder=_OVER_NAMES + 1)
                entries.append(Line2D([], [], **style, label=f"{tag}: false {kind} {words}"))
        if not 0 < len(findings) <= _MOST_LISTED:
            rest = f"and {len(findings) - _MOST_LISTED} weaker" if len(findings) else f"No false {kind}"
            entries.append(Line2D([], [], **style, alpha=_FAINT, label=rest))
    return entries


def _frame(panel: Axes, name: str, key_entries: list[Line2D]) -> None:
    panel.set(xticks=[], yticks=[], title=name, xlabel=f"{name}1", ylabel=f"{name}2")
    panel.grid(False)
    make_square(panel)
    n_characters = int(panel.bbox.width / panel.figure.dpi * _CHARACTERS_PER_INCH)
    for entry in key_entries:
        words = str(entry.get_label()).replace("(strength ", "(strength\N{NO-BREAK SPACE}")
        entry.set_label(fill(words, max(n_characters, _SHORTEST_LINE), break_on_hyphens=False))
    key = panel.legend(
        handles=key_entries, loc="upper left", bbox_to_anchor=(0, -0.07), frameon=False, fontsize=8, borderaxespad=0
    )
    as_typed([panel.title, panel.xaxis.label, panel.yaxis.label, *key.get_texts()])


def _label_groups(panel: Axes, points: np.ndarray, groups: pd.Categorical) -> None:
    counts = np.bincount(groups.codes[groups.codes >= 0], minlength=len(groups.categories))
    for code in np.argsort(-counts, kind="stable")[: min(np.count_nonzero(counts), _MOST_GROUPS_LABELLED)]:
        _write(panel, place_of_name(points[groups.codes == code]), str(groups.categories[code]), **_NAME)


def _label_islands(panel: Axes, check: CheckedPicture) -> None:
    sides = ([f"group_{side}", f"x_{side}", f"y_{side}"] for side in (1, 2))
    rows = [table[columns][:_MOST_LISTED].to_numpy() for columns in sides for table in check.findings.values()]
    for island, place in {int(row[0]): row[1:] for row in np.vstack(rows)}.items():
        _write(panel, place, f"island {island}", **_NAME)


def _write(panel: Axes, place: np.ndarray, text: str, **style: Any) -> None:
    panel.text(place[0], place[1], text, ha="center", va="center", path_effects=_HALO, **style)
