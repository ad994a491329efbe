"""A query drawn over the reference that it was mapped onto."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.lines import Line2D

from .._core.runtime import warn
from .._embedding import MappedQuery, open_mapped
from .._select import embedding_keys, listing
from .._utils import with_loaded_tables
from ._data import category_colors, dot_size, extended_colors, keep_colors, ordered_categories, plane
from ._figure import MOST_VECTOR_POINTS, Drawn, closing_on_error, finish
from ._scatter import PANEL_OPTIONS, Scatter, color_keys

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

_QUERY_COLOR = "tab:blue"
_UNLABELLED_COLOR = "black"  # scanpy's grey would pass for the reference


@with_loaded_tables
@closing_on_error()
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
) -> Drawn:
    """Draw mapped cells in colour over their reference in grey, in the reference's frame.

    A label gets the colour that it has in the reference's own plots. The reference is not changed, and the query
    keeps the colours in `uns` if it has none.

    Parameters
    ----------
    adata
        The query, after :func:`scml_sc.tl.ingest`.
    adata_ref
        The reference that it was mapped onto.
    color
        Columns of ``adata.obs``, or variables, a panel for each. A label that only the reference has stands for its
        prediction. The default is the labels that were carried over, or else one colour for the whole query.
    basis
        The query's embedding: the `key_added` of :func:`scml_sc.tl.ingest`. It is needed only if there are several.
    reference_color
        Colour of the reference's cells.
    reference_size
        Area of their dots, in square points.
    ax, show, return_fig, **kwargs
        As in :func:`scml_sc.pl.scml`, for the first two dimensions.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes, list of Axes or None
        The figure if `return_fig`; otherwise, unless it is shown, the axes (a list if there are several panels).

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
    if unfit := PANEL_OPTIONS.intersection(kwargs):
        raise ValueError(f"`pl.ingest` draws the first two dimensions, so it takes no {listing(sorted(unfit))}.")
    mapped = open_mapped(adata, basis)
    reference_key = embedding_keys(mapped.basis)[0]
    if reference_key not in adata_ref.obsm:
        raise KeyError(
            f"The query was mapped onto {reference_key!r}, but `adata_ref.obsm` holds: {listing(adata_ref.obsm)}. "
            "Pass the reference that it was mapped onto."
        )
    known, points = plane(adata_ref, reference_key)[:, :2], plane(adata, mapped.obsm_key)[:, :2]
    predictions = {label: column for column, label in mapped.labels.items() if label not in adata.obs}
    keys = color_keys(list(mapped.labels) or None if color is None else color)
    keys = [key if key is None else predictions.get(key, key) for key in keys]
    if kwargs.get("size") is None and "s" not in kwargs:
        kwargs["size"] = dot_size(max(len(points), min(len(known), 4 * len(points))))
    if keys == [None]:
        kwargs.setdefault("title", f"{len(points):,} cells on a reference of {len(known):,}")
    if kwargs.get("mask_obs") is not None and None in keys:
        raise ValueError("`mask_obs` needs a `color` for each panel. Name one, or subset the query instead.")
    if kwargs.get("groups") is None and kwargs.get("mask_obs") is None:
        kwargs.setdefault("na_color", _UNLABELLED_COLOR)

    def underlay(panel: Axes, key: str | None) -> None:
        if key is None:
            panel.collections[-1].set_color(_QUERY_COLOR)
            _name_the_two(panel, reference_color)
        _draw_reference(
            panel, known, reference_color, dot_size(len(known)) if reference_size is None else reference_size
        )

    colors = {key: _reference_colors(adata, adata_ref, mapped, key) for key in keys if key is not None}
    scatter = Scatter(adata, [mapped.obsm_key], keys, kwargs, colors)
    panels = scatter.draw(mapped.obsm_key, ax, underlay)
    low, high = np.transpose([sorted(panels[0].get_xlim()), sorted(panels[0].get_ylim())])
    if n_outside := int(((points < low) | (points > high)).any(axis=1).sum()):
        warn(
            f"{n_outside:,} of the query's cells lie outside the reference's frame, and are not seen. "
            "Check that this is the whole reference, with the embedding that they were mapped onto."
        )
    keep_colors(adata, scatter.colors)
    return finish(panels, "ingest", show=show, return_fig=return_fig)


def _reference_colors(adata: AnnData, reference: AnnData, mapped: MappedQuery, key: str) -> list[str] | None:
    """Return the colours of a column's labels, if the reference has the column or the one that it predicts."""
    source = next((name for name in (mapped.labels.get(key), key) if name in reference.obs), None)
    if source is None or key not in adata.obs or pd.api.types.is_float_dtype(reference.obs[source]):
        return None
    if pd.api.types.is_integer_dtype(adata.obs[key]):
        return None
    return extended_colors(category_colors(reference, source), ordered_categories(adata.obs[key]).categories)


def _draw_reference(panel: Axes, points: np.ndarray, color: str, size: float) -> None:
    """Draw the grey cells at the bottom, and let them alone set the frame."""
    panel.scatter(
        points[:, 0],
        points[:, 1],
        s=size,
        color=color,
        marker=".",
        edgecolors="none",
        zorder=0,
        rasterized=len(points) > MOST_VECTOR_POINTS,
    )
    panel.ignore_existing_data_limits = True
    panel.update_datalim(points)
    panel.autoscale_view()


def _name_the_two(panel: Axes, reference_color: str) -> None:
    dots = {"query": _QUERY_COLOR, "reference": reference_color}
    handles = [Line2D([], [], marker="o", linestyle="", color=color, label=name) for name, color in dots.items()]
    panel.legend(handles=handles, frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
