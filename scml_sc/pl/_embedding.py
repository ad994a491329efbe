"""Scatter plots of an embedding, drawn by scanpy."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._annotated import with_loaded_tables
from .._annotated.lookup import basis_key, embedding_keys, listing, obs_column, read_variables
from .._core.runtime import warn
from ._data import category_colors, dot_size, keep_colors, ordered_categories, plane
from ._figure import (
    MOST_VECTOR_POINTS,
    Drawn,
    arrange,
    as_typed,
    basis_name,
    finish,
    in_rows,
    scanpy_plots,
    separate_labels,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Matplotlib leaves labels that start with "_" out of legends, so they are shielded until the legend is made.
_SHIELD = "\N{ZERO WIDTH SPACE}"
#: Options of scanpy that choose other dimensions than the first two.
PANEL_OPTIONS = {"components", "dimensions", "projection"}
_SCANPY_COLUMNS = 4
_LONGEST_LEGEND = 102  # scanpy has no more colours


@with_loaded_tables
def scml(
    adata: AnnData,
    *,
    color: str | Sequence[str | None] | None = None,
    basis: str = "scml",
    layer: str | None = None,
    use_raw: bool | None = None,
    gene_symbols: str | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Drawn:
    """Draw the scML embedding, as :func:`scanpy.pl.umap` draws UMAP.

    The figure grows to hold its legends, labels on the data are moved apart, and text is drawn as typed. As in scanpy,
    category colours are kept in `uns`, unless `adata` is a view.

    Parameters
    ----------
    adata
        Annotated data matrix.
    color
        Columns of `obs`, or variables, a panel for each. A variable is found in any case where that is unambiguous.
    basis
        An embedding in `obsm`, such as the `key_added` of :func:`scml_sc.tl.scml`.
    layer
        Layer to read variables from.
    use_raw
        Read variables from `raw`. The default is to do so if it exists and no `layer` is given.
    gene_symbols
        Column of `var` that holds the names used in `color`.
    ax
        Axes to draw a single panel in.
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
    """
    options = {**kwargs, "layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols}
    panels, used_colors = draw_panels(adata, basis, color_keys(color), ax=ax, options=options)
    keep_colors(adata, used_colors, replace=kwargs.get("palette") is not None)
    return finish(panels, show=show, return_fig=return_fig)


@with_loaded_tables
def landmarks(
    adata: AnnData,
    *,
    basis: str = "scml",
    key: str | None = None,
    color: str | None = None,
    landmark_color: str = "black",
    landmark_size: float | None = None,
    ax: Axes | None = None,
    show: bool | None = None,
    return_fig: bool | None = None,
    **kwargs: Any,
) -> Drawn:
    """Draw the landmarks on top of all cells (the paper's Fig. 2a).

    Parameters
    ----------
    adata
        Annotated data matrix, after :func:`scml_sc.tl.scml`.
    basis
        The embedding to draw in, by its first two dimensions. It may be any in `obsm`, such as ``"pca"``.
    key
        The `key_added` of the run whose landmarks are drawn. By default, the run that made `basis`, else ``"scml"``.
    color
        A column of `obs`, or a variable, that colours the cells. They are grey by default.
    landmark_color
        Colour of the landmarks.
    landmark_size
        Area of a landmark's dot, in square points.
    ax, show, return_fig, **kwargs
        As in :func:`scml_sc.pl.scml`.

    Returns
    -------
    matplotlib.figure.Figure, matplotlib.axes.Axes or None
        The figure if `return_fig`; otherwise the axes, unless they are shown.

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 2)))
    >>> adata.obsm["X_scml"], adata.obs["scml_landmark"] = adata.X, np.arange(100) < 20
    >>> scml_sc.pl.landmarks(adata, show=False).get_title()
    '20 landmarks of 100 cells (20.0%)'
    """
    points, obsm_key = plane(adata, basis), basis_key(adata, basis)
    if key is None and f"{obsm_key}_landmark" in adata.obs:
        key = obsm_key
    chosen = obs_column(adata, f"{embedding_keys(key)[1]}_landmark").isin([True]).to_numpy()
    if not isinstance(color, str | None) or PANEL_OPTIONS.intersection(kwargs):
        raise ValueError("`pl.landmarks` draws one panel of the first two dimensions, with at most one `color`.")
    kwargs.setdefault("title", f"{chosen.sum():,} landmarks of {len(chosen):,} cells ({chosen.mean():.1%})")
    kwargs.setdefault("alpha", 1 if color is None else 0.4)
    if landmark_size is None:
        landmark_size = max(dot_size(adata.n_obs) / 3, dot_size(max(chosen.sum(), 1)) / 10)
    panel: Any = scml(adata, color=color, basis=basis, ax=ax, show=False, **kwargs)
    panel.scatter(
        *points[chosen, :2].T,
        s=landmark_size,
        color=landmark_color,
        linewidths=0,
        rasterized=chosen.sum() > MOST_VECTOR_POINTS,
    )
    return finish([panel], show=show, return_fig=return_fig)


def color_keys(color: str | Sequence[str | None] | None) -> list[str | None]:
    """Return what colours each panel."""
    keys = [color] if color is None or isinstance(color, str) else list(color)
    if not keys:
        raise ValueError("`color` is an empty list. Name a column or variable, or leave it out.")
    return keys


def read_colors(adata: AnnData, keys: list[str | None], source: dict[str, Any]) -> dict[str, np.ndarray]:
    """Return the values of the keys that are variables, and not columns of `obs`."""
    variables = [key for key in keys if key is not None and key not in adata.obs]
    remedy = f"The columns of `adata.obs` are: {listing(adata.obs.columns)}."
    found = read_variables(adata, variables, remedy=remedy, **source) if variables else {}
    return {key: values for key, (_, values) in found.items()}


def draw_panels(
    adata: AnnData,
    basis: str,
    keys: list[str | None],
    *,
    ax: Axes | None,
    options: dict[str, Any],
    colors: Mapping[str, list[str] | None] | None = None,
    underlay: Callable[[Axes, str | None], None] | None = None,
) -> tuple[list[Axes], dict[str, list[str]]]:
    """Draw without changing `adata`, and return the panels and each categorical's colours.

    `colors` come before the stored ones. `underlay` may add to a panel, and move its frame, before labels are laid out.
    """
    options = dict(options)
    if options.pop("save", None):
        raise TypeError("`save` is not supported. Pass `return_fig=True`, and call `savefig` on the figure.")
    source = {option: options.pop(option, None) for option in ("layer", "use_raw", "gene_symbols")}
    name = basis_key(adata, basis).removeprefix("X_")
    stand_in = _stand_in(adata, basis, keys, options)
    stand_in.uns.update({f"{key}_colors": shades for key, shades in (colors or {}).items() if shades})
    for key, values in read_colors(adata, keys, source).items():
        stand_in.obs[key] = values
    _complete_options(options, stand_in)

    drawn = scanpy_plots().embedding(stand_in, name, color=keys, ax=ax, show=False, **options)
    panels = list(drawn) if isinstance(drawn, list) else [drawn]
    for place, panel in enumerate(panels):
        if underlay:
            underlay(panel, keys[place])
        _polish(panel, name, rasterize=adata.n_obs > MOST_VECTOR_POINTS)
    if ax is None and options.get("wspace") is None and "hspace" not in options:
        arrange(in_rows(panels, options.get("ncols", _SCANPY_COLUMNS)))
    return panels, {key: stand_in.uns[f"{key}_colors"] for key in _categorical_columns(stand_in)}


def _stand_in(adata: AnnData, basis: str, keys: list[str | None], options: dict[str, Any]) -> AnnData:
    """Gather the little that scanpy needs. Given the AnnData itself, it would alter columns and copy a view."""
    name = basis_key(adata, basis).removeprefix("X_")
    stand_in = AnnData(
        obs=pd.DataFrame(index=np.arange(adata.n_obs).astype(str)), obsm={f"X_{name}": plane(adata, basis)}
    )
    for key in keys:
        if key is None or key not in adata.obs:
            continue
        column = adata.obs[key]
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
            stand_in.obs[key] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            labels = ordered_categories(column)
            stand_in.obs[key] = labels.rename_categories([_shielded(label) for label in labels.categories])
            stand_in.uns[f"{key}_colors"] = list(category_colors(adata, key).values())
    if isinstance(options.get("mask_obs"), str):
        options["mask_obs"] = obs_column(adata, options["mask_obs"]).to_numpy()
    if options.get("edges"):
        stand_in.obsp = dict(adata.obsp)
        stand_in.uns.update(
            {key: adata.uns[key] for key in ("neighbors", options.get("neighbors_key")) if key in adata.uns}
        )
    if options.get("arrows"):
        stand_in.obsm.update({key: adata.obsm[key] for key in adata.obsm if key.endswith(f"_{name}")})
    return stand_in


def _complete_options(options: dict[str, Any], stand_in: AnnData) -> None:
    """Add our defaults to the options for scanpy, and name categories as the stand-in does."""
    if options.get("size") is None and "s" not in options:
        options["size"] = dot_size(stand_in.n_obs)
    if (groups := options.get("groups")) is not None:
        options["groups"] = [_shielded(group) for group in ([groups] if isinstance(groups, str) else groups)]
    if isinstance(options.get("palette"), dict):
        options["palette"] = {_shielded(label): shade for label, shade in options["palette"].items()}
    for key in _categorical_columns(stand_in):
        if len(stand_in.obs[key].cat.categories) > _LONGEST_LEGEND and "legend_loc" not in options:
            options["legend_loc"] = "none"
            message = (
                f"{key!r} has over {_LONGEST_LEGEND} categories, so no legend is drawn. Pass `legend_loc` for one."
            )
            warn(message)


def _categorical_columns(stand_in: AnnData) -> list[str]:
    return list(stand_in.obs.select_dtypes("category"))


def _shielded(label: object) -> str:
    return _SHIELD + str(label) if str(label).startswith("_") else str(label)


def _polish(panel: Axes, name: str, *, rasterize: bool) -> None:
    axis_labels = [getattr(panel, axis).label for axis in ("xaxis", "yaxis", "zaxis") if hasattr(panel, axis)]
    for label in axis_labels:
        label.set_text(label.get_text().replace(name, basis_name(name), 1))
    legend = panel.get_legend()
    names = [*panel.texts, *(legend.get_texts() if legend else [])]
    for text in names:
        text.set_text(text.get_text().removeprefix(_SHIELD))
    as_typed([panel.title, *axis_labels, *names])
    if rasterize:
        for dots in panel.collections:
            dots.set_rasterized(len(np.asarray(dots.get_offsets())) > 0)
    separate_labels(panel)
