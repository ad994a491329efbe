"""Marker expression on one or more embeddings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Literal

import matplotlib.pyplot as plt
import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, Normalize
from matplotlib.ticker import MaxNLocator

from .._assay import warn_if_untransformed
from .._core.runtime import check_integer
from .._select import as_names, basis_key, read_variables
from . import _figure as fig
from ._scale import color_scale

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
_DOT_SCALE = 0.3  # relative to the dots in scanpy's larger panels


@fig.public_plot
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
) -> fig.PlotResult:
    """Plot genes or proteins on embeddings: a column for each marker, a row for each embedding (the paper's Fig. 5c).

    Each marker has one colour scale for all embeddings, and the cells with the highest values are drawn on top.
    The panels, both in `ax` and in the returned list, are ordered by embedding and then by marker.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    markers
        Names of variables, or a mapping from cell types to such names, like ``scml_sc.pl.RETINA_MARKERS``. A name may
        be in upper or lower case if that is unambiguous: ``"Cnga1"`` finds ``"CNGA1"``.
    bases
        Embeddings in `obsm` whose first two dimensions are plotted. Default: ``"scml"``.
    {expression_source}
    missing
        Whether to ``"raise"`` an error for an absent or ambiguous marker, or ``"warn"`` and leave it out.
        Default: ``"raise"``.
    cmap
        Colour map for the values. Default: None, for matplotlib's default.
    {color_limits}
    size
        Area of a dot, in square points. Default: None, which depends on the number of cells.
    ncols
        Maximum number of markers in a row. Further markers go below. Default: 6.
    {ax}
    {show_and_return_fig}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> values = np.random.default_rng(0).random((100, 2))
    >>> adata = anndata.AnnData(values, var={"symbol": ["CNGA1", "GAD1"]}, obsm={"X_scml": values})
    >>> panels = scml_sc.pl.markers(adata, ["Cnga1", "Gad1"], gene_symbols="symbol", show=False)
    >>> [panel.get_title() for panel in panels]
    ['CNGA1', 'GAD1']
    """
    embeddings = {basis_key(adata, basis): fig.get_points(adata, basis) for basis in as_names(bases, "bases")}
    check_integer("ncols", ncols)
    requested, colormap = _with_headings(markers), plt.get_cmap(cmap).with_extremes(bad="lightgray")
    found = read_variables(
        adata,
        [name for _, name in requested],
        layer=layer,
        use_raw=use_raw,
        gene_symbols=gene_symbols,
        skip_missing=missing == "warn",
        remedy="With `missing='warn'`, the markers that are found are drawn.",
    )
    columns = [(heading + found[name][0], found[name][1]) for heading, name in requested if name in found]
    warn_if_untransformed(adata, (name for name, _ in found.values()), layer)
    scales = [color_scale(values, next(iter(embeddings.values())), vmin, vmax) for _, values in columns]
    panels = fig.get_panels(ax, len(embeddings) * len(columns), _PANEL_INCHES)
    grid = np.array(panels, dtype=object).reshape(len(embeddings), len(columns))
    size = _DOT_SCALE * fig.dot_size(adata.n_obs) if size is None else size
    style = {"s": size, "cmap": colormap, "linewidths": 0, "plotnonfinite": True}

    for column, ((title, values), scale) in enumerate(zip(columns, scales, strict=True)):
        norm = Normalize(scale.low, scale.high)
        order = np.argsort(np.nan_to_num(values, nan=-np.inf), kind="stable")
        for panel, (key, points) in zip(grid[:, column], embeddings.items(), strict=True):
            dots = fig.draw_dots(panel, points[order], c=values[order], norm=norm, **style)
            panel.set(xticks=[], yticks=[], ylabel="" if column % ncols else fig.basis_name(key))
            fig.disable_mathtext([panel.title, panel.yaxis.label])
        grid[0, column].set_title(title, fontsize="medium")
        bar = panel.inset_axes((0.1, -0.09, 0.8, 0.045))
        colorbar = panel.figure.colorbar(dots, cax=bar, orientation="horizontal", ticks=MaxNLocator(3))
        colorbar.set_label(scale.note, size="small")
        bar.tick_params(labelsize="small")
    if ax is None:
        fig.arrange([list(row[start : start + ncols]) for start in range(0, len(columns), ncols) for row in grid])
    return fig.show_or_return(panels, "markers", show=show, return_fig=return_fig)


def _with_headings(markers: str | Sequence[str] | Mapping[str, str | Sequence[str]]) -> list[tuple[str, str]]:
    """Return each marker's name, preceded by the text that its title starts with."""
    if isinstance(markers, Mapping) and markers:
        return [(f"{key}\n", name) for key, names in markers.items() for name in as_names(names, f"markers[{key!r}]")]
    return [("", name) for name in as_names(markers, "markers")]  # type: ignore[arg-type]
