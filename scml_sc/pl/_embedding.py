"""One embedding, or several side by side."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt

from .._select import as_names, basis_key, listing
from .._utils import with_loaded_tables
from ._data import keep_colors
from ._figure import Drawn, arrange, basis_name, closing_on_error, finish, given_panels, in_rows, new_panels
from ._scatter import PANEL_OPTIONS, Scatter, color_keys

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes

_SIDE = 0.85  # of a panel among several bases, over the height of matplotlib's figures


@with_loaded_tables
@closing_on_error()
def scml(
    adata: AnnData,
    *,
    color: str | Sequence[str | None] | None = None,
    basis: str | Sequence[str] = "scml",
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Drawn:
    """Draw the scML embedding, as :func:`scanpy.pl.umap` draws UMAP, or several embeddings side by side.

    The figure grows to hold its legends, names on the data make way for small populations, and text is drawn as typed.
    As in scanpy, category colours are kept in `uns`, unless `adata` is a view.

    Labelled cells are drawn in a seeded random order, so that no category hides another; ``sort_order=False`` keeps
    their own. Over 1,000 cells are rasterised, so give `savefig` a `dpi`, for a PDF too.

    Parameters
    ----------
    adata
        Annotated data matrix.
    color
        Columns of `obs`, or variables, a panel for each. A variable is found in any case where that is unambiguous.
    basis
        An embedding in `obsm`, such as the `key_added` of :func:`scml_sc.tl.scml`. Several, such as
        ``["scml", "umap"]``, stand side by side, in a row for each `color` and with one legend or colour scale.
    layer
        Layer to read variables from.
    use_raw
        Read variables from `raw`. The default is to do so if it exists and no `layer` is given.
    gene_symbols
        Column of `var` that holds the names used in `color`.
    ax
        Axes to draw a single panel in. With several bases, one for each panel.
    show
        Show the figure; None follows ``scanpy.settings.autoshow``.
    return_fig
        Return the figure, for example to save it.
    **kwargs
        Passed to :func:`scanpy.pl.embedding`: `size`, `palette`, `groups`, `legend_loc`, `vmax`, `ncols` and others.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes, list of Axes or None
        The figure if `return_fig`; otherwise, unless it is shown, the axes (a list if there are several panels).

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
    scatter = Scatter(adata, bases, keys, {**kwargs, "layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols})
    if len(bases) > 1:
        panels = _side_by_side(scatter, bases, keys, ax, kwargs)
    else:
        panels = scatter.draw(bases[0], None if ax is None else given_panels(ax, 1)[0])
    keep_colors(adata, scatter.colors, replace=kwargs.get("palette") is not None)
    return finish(panels, "_".join(key.removeprefix("X_") for key in bases), show=show, return_fig=return_fig)


def _side_by_side(
    scatter: Scatter,
    bases: list[str],
    keys: list[str | None],
    ax: Axes | Sequence[Axes] | None,
    options: dict[str, Any],
) -> list[Axes]:
    if unfit := PANEL_OPTIONS.intersection(options):
        raise ValueError(f"Several bases are drawn by their first two dimensions. Leave out {listing(sorted(unfit))}.")
    n_columns = scatter.n_columns if len(keys) == 1 else len(bases)
    n_panels, side = len(keys) * len(bases), _SIDE * plt.rcParams["figure.figsize"][1]
    titles = options.get("title")
    if titles is None:
        titles = [basis_name(basis) + ("" if key is None else f": {key}") for key in keys for basis in bases]
    elif isinstance(titles, str) or len(titles) != n_panels:
        raise ValueError(f"This plot has {n_panels} panels, so `title` must be a list of as many. Or leave it out.")
    panels = new_panels(n_panels, (side, side)) if ax is None else given_panels(ax, n_panels)
    for number, (panel, title) in enumerate(zip(panels, titles, strict=True)):
        place, column = divmod(number, len(bases))
        scatter.draw_square(panel, bases[column], place, is_ours=ax is None, with_key=column == len(bases) - 1)
        panel.title.set_text(title)
    if ax is None:
        arrange(in_rows(panels, n_columns), **scatter.gaps)
    return panels
