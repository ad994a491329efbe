"""Plots of an embedding: alone, beside other embeddings, or as a query over its reference."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._core.runtime import warn
from .._embedding import MappedQuery, open_mapped
from .._select import as_names, basis_key, basis_keys, quote_names, split_cells
from . import _figure as fig
from ._colors import category_colors, largest_palette, ordered_categories
from ._scatter import PLAIN_COLOR, Scatter, color_keys, reject_dimension_options

_Panels = Axes | Sequence[Axes] | None
_PANEL_SCALE = 0.85  # the side of a panel among several bases, relative to matplotlib's default figure height
_UNLABELLED_COLOR = "black"  # scanpy's grey could be mistaken for the reference


@fig.public_plot
def scml(
    adata: AnnData,
    *,
    color: str | Sequence[str | None] | None = None,
    basis: str | Sequence[str] = "scml",
    split_by: str | None = None,
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> fig.PlotResult:
    """Plot the scML embedding, as :func:`scanpy.pl.umap` plots UMAP, or several embeddings side by side.

    The figure grows to fit its legends, labels on the data are moved off small populations, and text is never parsed
    as mathematics. As in scanpy, the colours of categories are stored in `uns`, unless `adata` is a view.

    Cells that are coloured by category are drawn in a seeded random order, so that no category hides another.
    ``sort_order=False`` keeps their order. Over 1,000 cells are rasterised, so pass `dpi` to `savefig`, even for a PDF.

    Parameters
    ----------
    adata
        Annotated data matrix.
    color
        Columns of `obs` or names of variables to colour the cells by, one panel for each. A variable's name may be in
        upper or lower case if that is unambiguous. Default: None, for a single colour.
    basis
        Embedding in `obsm` to plot. Several, such as ``["scml", "umap"]``, are drawn side by side, in one row for each
        `color`, with a shared legend or colour scale. Default: ``"scml"``.
    split_by
        A column of `obs`, such as the condition. Each of its values gets a panel, with the other cells in grey. The
        panels share their limits, colour scale and legend. Default: None.
    {expression_source}
    ax
        Matplotlib axes for a single panel, or one for each panel with several bases or `split_by`. Default: None,
        which creates a figure.
    {show_and_return_fig}
    {scatter_options}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> points, kind = make_blobs(300, random_state=0)
    >>> adata = anndata.AnnData(points, obs={"kind": kind.astype(str)}, obsm={"X_scml": points})
    >>> scml_sc.pl.scml(adata, color="kind", show=False).get_xlabel()
    'scML1'
    >>> adata.obsm["X_umap"] = points[:, ::-1]
    >>> [panel.get_title() for panel in scml_sc.pl.scml(adata, basis=["scml", "umap"], color="kind", show=False)]
    ['scML: kind', 'UMAP: kind']
    """
    bases, keys = [basis_key(adata, name) for name in as_names(basis, "basis")], color_keys(color)
    parts = None if split_by is None else split_cells(adata, split_by)
    scatter = Scatter(adata, bases, keys, {**kwargs, "layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols})
    if parts is not None:
        reject_dimension_options(kwargs, "With `split_by`, `pl.scml`")
        if kwargs.get("edges") or kwargs.get("arrows"):
            raise ValueError("`edges` and `arrows` cannot be drawn for a part of the cells. Leave out `split_by`.")
        panels = _split(scatter, str(split_by), parts, ax, kwargs.get("title"))
    elif len(bases) > 1:
        reject_dimension_options(kwargs, "With several bases, `pl.scml`")
        panels = _side_by_side(scatter, bases, ax, kwargs.get("title"))
    else:
        panels = scatter.draw(bases[0], None if ax is None else fig.get_panels(ax, 1)[0])
    scatter.store_colors(overwrite=kwargs.get("palette") is not None)
    name = "_".join(key.removeprefix("X_") for key in bases)
    return fig.show_or_return(panels, name, show=show, return_fig=return_fig)


def _side_by_side(scatter: Scatter, bases: list[str], ax: _Panels, titles: Any) -> list[Axes]:
    keys, side = scatter.keys, _PANEL_SCALE * plt.rcParams["figure.figsize"][1]
    n_panels = len(keys) * len(bases)
    if titles is None:
        titles = [fig.basis_name(basis) + ("" if key is None else f": {key}") for key in keys for basis in bases]
    elif isinstance(titles, str) or len(titles) != n_panels:
        raise ValueError(f"This plot has {n_panels} panels, so `title` must be a list of {n_panels} titles.")
    panels = fig.get_panels(ax, n_panels, (side, side))
    width = min(scatter.n_columns, len(bases)) if ax is None and len(keys) == 1 else len(bases)
    for number, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        row, column = divmod(number, len(bases))
        scatter.draw_square(panel, bases[column], row, resize=ax is None, legend=column == width - 1)
        panel.title.set_text(title)
    if ax is None:
        fig.arrange(fig.in_rows(panels, width), **scatter.spacing)
    return panels


def _split(scatter: Scatter, split_by: str, parts: dict[str, np.ndarray], ax: _Panels, title: Any) -> list[Axes]:
    """Draw a block of panels for each colour and embedding, with its legend at the end of its first row."""
    blocks = list(product(enumerate(scatter.keys), scatter.points))
    side = _PANEL_SCALE * plt.rcParams["figure.figsize"][1]
    panels, rows = fig.get_panels(ax, len(blocks) * len(parts), (side, side)), []
    if not isinstance(title, str | None) and len(title) != len(panels):
        raise ValueError(f"This plot has {len(panels)} panels, so `title` must be one text or a list of as many.")
    for ((index, key), basis), block in zip(blocks, fig.in_rows(panels, len(parts)), strict=True):
        for number, (panel, name, is_shown) in enumerate(zip(block, fig.shortened(parts), parts.values(), strict=True)):
            has_legend = number == min(scatter.n_columns, len(parts)) - 1
            scatter.subset(is_shown).draw_square(panel, basis, index, resize=ax is None, legend=has_legend)
            if title is None:
                lines = [key, name if name == f"no {split_by}" else f"{split_by}: {name}"]
            elif isinstance(title, str):
                lines = [title, name]
            else:
                lines = [title[panels.index(panel)]]
            panel.title.set_text("\n".join(filter(None, lines)))
        rows += fig.in_rows(block, scatter.n_columns)
    if ax is None:
        fig.arrange(rows, **scatter.spacing)
    return panels


@fig.public_plot
def ingest(
    adata: AnnData,
    adata_ref: AnnData,
    *,
    color: str | Sequence[str | None] | None = None,
    basis: str | None = None,
    reference_color: str = "lightgray",
    reference_size: float | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> fig.PlotResult:
    """Plot mapped cells in colour over their reference in grey, in the first two dimensions.

    The reference sets the axis limits, and each label gets the colour that it has in plots of the reference. The
    colours are stored in the query's `uns` if it has none. The reference is not changed.

    Parameters
    ----------
    adata
        The query, after :func:`scml_sc.tl.ingest`.
    adata_ref
        The reference that the query was mapped onto.
    color
        Columns of ``adata.obs`` or names of variables, one panel for each. A column that only the reference has selects
        the labels predicted from it. Default: None, for all transferred labels, or a single colour if there are none.
    basis
        The `key_added` of :func:`scml_sc.tl.ingest`. Default: None, which suffices if the query was mapped only once.
    reference_color
        Colour of the reference's cells. Default: ``"lightgray"``.
    reference_size
        Area of a reference cell's dot, in square points. Default: None, which depends on the number of cells.
    ax
        Matplotlib axes to draw a single panel in. Default: None, which creates a figure.
    {show_and_return_fig}
    {scatter_options}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[:600].copy(), cells[600:].copy()
    >>> scml_sc.tl.scml(reference)
    >>> scml_sc.tl.ingest(query, reference, obs="bulk_labels")
    >>> scml_sc.pl.ingest(query, reference, show=False).get_title()
    'bulk_labels_predicted'
    """
    reject_dimension_options(kwargs, "`pl.ingest`")
    mapped = open_mapped(adata, basis)
    reference_key = basis_keys(adata_ref, mapped.basis)[0]
    if reference_key not in adata_ref.obsm:
        raise KeyError(
            f"The query was mapped onto {reference_key!r}, but `adata_ref.obsm` holds: {quote_names(adata_ref.obsm)}. "
            "Pass the reference that it was mapped onto."
        )
    reference, query = fig.get_points(adata_ref, reference_key)[:, :2], fig.get_points(adata, mapped.obsm_key)[:, :2]
    predictions = {label: column for column, label in mapped.labels.items() if label not in adata.obs}
    keys = color_keys(list(mapped.labels) or None if color is None else color)
    keys = [key if key is None else predictions.get(key, key) for key in keys]
    if keys == [None]:
        kwargs.setdefault("title", f"{len(query):,} cells on a reference of {len(reference):,}")
    if kwargs.get("mask_obs") is not None and None in keys:
        raise ValueError("`mask_obs` needs a `color` for each panel. Pass a column of `obs` or a variable as `color`.")
    if kwargs.get("groups") is None and kwargs.get("mask_obs") is None:
        kwargs.setdefault("na_color", _UNLABELLED_COLOR)

    def draw_reference(panel: Axes, key: str | None) -> None:
        if key is None:
            panel.collections[-1].set_color(PLAIN_COLOR)
            colors = {"query": PLAIN_COLOR, "reference": reference_color}
            handles = [Line2D([], [], marker="o", linestyle="", color=colors[name], label=name) for name in colors]
            panel.legend(handles=handles, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        size = fig.dot_size(len(reference)) if reference_size is None else reference_size
        fig.draw_background(panel, reference, reference_color, size)

    palettes = {key: _reference_palette(adata, adata_ref, mapped, key) for key in keys if key is not None}
    query_size = fig.dot_size(max(len(query), min(len(reference), 4 * len(query))))
    scatter = Scatter(adata, [mapped.obsm_key], keys, kwargs, palettes=palettes, default_size=query_size)
    panels = scatter.draw(mapped.obsm_key, ax, draw_reference)
    low, high = np.transpose([sorted(panels[0].get_xlim()), sorted(panels[0].get_ylim())])
    if n_outside := int(((query < low) | (query > high)).any(axis=1).sum()):
        warn(
            f"{n_outside:,} query cells lie outside the axis limits of the reference, and are not shown. "
            "Check that `adata_ref` is the whole reference, with the embedding that the query was mapped onto."
        )
    scatter.store_colors()
    return fig.show_or_return(panels, "ingest", show=show, return_fig=return_fig)


def _reference_palette(adata: AnnData, reference: AnnData, mapped: MappedQuery, key: str) -> list[str] | None:
    """Return the reference's colours for a column of the query, if it has that column or the one that it predicts."""
    source = next((name for name in (mapped.labels.get(key), key) if name in reference.obs), None)
    if source is None or key not in adata.obs:
        return None
    if pd.api.types.is_float_dtype(reference.obs[source]) or pd.api.types.is_integer_dtype(adata.obs[key]):
        return None
    known, spare = {str(name): color for name, color in category_colors(reference, source).items()}, largest_palette()
    unused = cycle([color for color in spare if color not in known.values()] or spare)  # for the query's own categories
    return [known.get(str(category)) or next(unused) for category in ordered_categories(adata.obs[key]).categories]
