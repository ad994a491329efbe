"""Marker expression on one or more embeddings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import Colormap, Normalize
from matplotlib.ticker import MaxNLocator

from .._core.runtime import whole_number
from .._select import as_names, basis_key, read_variables
from .._utils import with_loaded_tables
from ._data import dot_size, plane
from ._figure import (
    MOST_VECTOR_POINTS,
    Drawn,
    arrange,
    as_typed,
    basis_name,
    closing_on_error,
    finish,
    given_panels,
    new_panels,
)

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

#: The scML paper's marker for each of six major cell types of the mouse retina.
RETINA_MARKERS: dict[str, list[str]] = {
    "Rods": ["Cnga1"],
    "Amacrine cells": ["Gad1"],
    "Cone bipolar cells": ["Scgn"],
    "Rod bipolar cells": ["Sebox"],
    "Cones": ["Opn1mw"],
    "Muller glia": ["Gpr37"],
}

_PANEL_INCHES = (2.2, 2.2)
_DOT_AREA_SHARE = 0.3  # of the dots in scanpy's larger panels


@with_loaded_tables
@closing_on_error()
def markers(
    adata: AnnData,
    markers: str | Sequence[str] | Mapping[str, str | Sequence[str]],
    *,
    bases: str | Sequence[str] = "scml",
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    missing: Literal["raise", "warn"] = "raise",
    cmap: str | Colormap | None = None,
    vmin: float | str | None = None,
    vmax: float | str | None = None,
    size: float | None = None,
    ncols: int = 6,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
) -> Drawn:
    """Draw genes or proteins across and embeddings down (the paper's Fig. 5c).

    Each marker has one colour scale for all embeddings, and the cells with the highest values are on top.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    markers
        Names of variables, or a mapping from cell types to such names, like ``scml_sc.pl.RETINA_MARKERS``. A name is
        found in any case where that is unambiguous: ``"Cnga1"`` finds ``"CNGA1"``.
    bases
        Embeddings in `obsm`. The first two dimensions of each are drawn.
    layer
        Layer to read the values from.
    use_raw
        Read the values from `raw`. The default is to do so if it exists and no `layer` is given.
    gene_symbols
        Column of `var` that holds the names used in `markers`.
    missing
        Whether markers that are absent or ambiguous raise an error, or are left out with a warning.
    cmap
        Colour map; matplotlib's default if None.
    vmin, vmax
        Ends of the scales: a value, or a percentile of each marker such as ``"p99"``. By default, each marker's range.
    size
        Area of a dot, in square points.
    ncols
        Most markers side by side. Further ones go below.
    ax
        Axes to draw in: one for each basis and marker, the first basis first.
    show
        Show the figure; None follows ``scanpy.settings.autoshow``.
    return_fig
        Return the figure, for example to save it.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes, list of Axes or None
        The figure if `return_fig`; otherwise, unless it is shown, the axes (a list, ordered like `ax`, if several).

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> values = np.random.default_rng(0).random((100, 2))
    >>> adata = anndata.AnnData(values, var={"symbol": ["CNGA1", "GAD1"]}, obsm={"X_scml": values})
    >>> panels = scml_sc.pl.markers(adata, ["Cnga1", "Gad1"], gene_symbols="symbol", show=False)
    >>> [panel.get_title() for panel in panels]
    ['CNGA1', 'GAD1']
    """
    embeddings = {basis_key(adata, basis): plane(adata, basis) for basis in as_names(bases, "bases")}
    whole_number("ncols", ncols)
    if missing not in ("raise", "warn"):
        raise ValueError(f"`missing` must be 'raise' or 'warn', not {missing!r}.")
    wanted, colormap = _with_headings(markers), plt.get_cmap(cmap).with_extremes(bad="lightgray")
    found = read_variables(
        adata,
        [name for _, name in wanted],
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
        skip_missing=missing == "warn",
        remedy="With `missing='warn'`, the markers that are found are drawn.",
    )
    columns = [(heading + found[name][0], found[name][1]) for heading, name in wanted if name in found]
    scales = [_scale(values, vmin, vmax) for _, values in columns]
    n_panels = len(embeddings) * len(columns)
    panels = new_panels(n_panels, _PANEL_INCHES) if ax is None else given_panels(ax, n_panels)
    grid = np.array(panels, dtype=object).reshape(len(embeddings), len(columns))
    size = _DOT_AREA_SHARE * dot_size(adata.n_obs) if size is None else size

    for column, ((title, values), scale) in enumerate(zip(columns, scales, strict=True)):
        order = np.argsort(np.nan_to_num(values, nan=-np.inf), kind="stable")
        for panel, (key, points) in zip(grid[:, column], embeddings.items(), strict=True):
            dots = panel.scatter(
                *points[order, :2].T,
                c=values[order],
                s=size,
                norm=scale,
                cmap=colormap,
                linewidths=0,
                plotnonfinite=True,
            )
            dots.set_rasterized(len(points) > MOST_VECTOR_POINTS)
            panel.set(xticks=[], yticks=[], ylabel="" if column % ncols else basis_name(key))
            as_typed([panel.title, panel.yaxis.label])
        grid[0, column].set_title(title, fontsize="medium")
        bar = panel.inset_axes((0.1, -0.09, 0.8, 0.045))
        panel.figure.colorbar(dots, cax=bar, orientation="horizontal", ticks=MaxNLocator(3))
        bar.tick_params(labelsize="small")
    if ax is None:
        arrange([list(row[start : start + ncols]) for start in range(0, len(columns), ncols) for row in grid])
    return finish(panels, "markers", show=show, return_fig=return_fig)


def _with_headings(markers: str | Sequence[str] | Mapping[str, str | Sequence[str]]) -> list[tuple[str, str]]:
    if isinstance(markers, Mapping) and markers:
        return [
            (f"{kind}\n", name) for kind, names in markers.items() for name in as_names(names, f"markers[{kind!r}]")
        ]
    return [("", name) for name in as_names(markers, "markers")]  # type: ignore[arg-type]


def _scale(values: np.ndarray, vmin: float | str | None, vmax: float | str | None) -> Normalize:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    low, high = _bound(finite, "p0" if vmin is None else vmin), _bound(finite, "p100" if vmax is None else vmax)
    if high > low:
        return Normalize(low, high)
    if isinstance(vmax, str | None):  # a marker that few cells or none express
        return Normalize(low, finite.max() if finite.max() > low else low + 1)
    if isinstance(vmin, str | None):
        return Normalize(high - 1, high)
    raise ValueError(f"`vmin={vmin}` must be below `vmax={vmax}`.")


def _bound(values: np.ndarray, bound: float | str) -> float:
    try:
        if isinstance(bound, str) and bound.startswith("p"):
            return float(np.percentile(values, float(bound[1:])))
        return float(bound)
    except (TypeError, ValueError):
        raise ValueError(f"`vmin` and `vmax` take a number or a percentile such as 'p99', not {bound!r}.") from None
