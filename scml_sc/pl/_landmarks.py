"""The plot of the landmarks among all cells."""

from __future__ import annotations

from typing import Any

import numpy as np
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection

from .._select import basis_key, basis_keys, obs_column
from . import _figure as fig
from ._scatter import Scatter, reject_dimension_options

_CELL_COLOR, _INSET_COLOR = "#a9c9e2", "#c1121f"
_DENSITY_BINS = 50  # along each axis
_MAX_COVERAGE = 0.2  # the fraction of the area that dots may cover, at the median density
_MIN_VISIBLE_DOT_SIZE = 3  # in square points; if landmarks must be smaller, an inset magnifies them
_INSET_WIDTH, _INSET_MARGIN, _MAX_INSET_HEIGHT = 0.3, 0.02, 0.7  # as fractions of the panel
_INSET_DOT_SIZE, _MIN_MAGNIFICATION = 9, 3
_MIN_OUTLINE_POINTS = 4  # so that the outline of the magnified region is visible


@fig.public_plot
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
) -> fig.PlotResult:
    """Plot the landmarks on top of all cells (the paper's Fig. 2a).

    If the landmarks are crowded, their dots shrink so that the cells stay visible, and an inset magnifies a region.

    Parameters
    ----------
    adata
        Annotated data matrix, after :func:`scml_sc.tl.scml`.
    basis
        Embedding in `obsm` whose first two dimensions are plotted, for example ``"pca"``. Default: ``"scml"``.
    key
        The `key_added` of the run whose landmarks are drawn. Default: the run that made `basis`, or else ``"scml"``.
    color
        Column of `obs` or name of a variable to colour the cells by. Default: None, for pale blue.
    landmark_color
        Colour of the landmarks. Default: ``"black"``.
    landmark_size
        Area of a landmark's dot, in square points. Default: None, which depends on the density of the landmarks.
    {ax}
    {show_and_return_fig}
    {scatter_options}

    Returns
    -------
    {figure_or_axes}

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> adata = anndata.AnnData(np.random.default_rng(0).normal(size=(100, 2)))
    >>> adata.obsm["X_scml"], adata.obs["scml_landmark"] = adata.X, np.arange(100) < 20
    >>> scml_sc.pl.landmarks(adata, show=False).get_title()
    '20 landmarks of 100 cells (20.0%)'
    """
    all_points, obsm_key = fig.get_points(adata, basis), basis_key(adata, basis)
    if key is None and f"{obsm_key}_landmark" in adata.obs:
        key = obsm_key
    is_landmark = obs_column(adata, f"{basis_keys(adata, key or 'scml')[1]}_landmark").isin([True]).to_numpy()
    reject_dimension_options(kwargs, "`pl.landmarks`")
    if not isinstance(color, str | None):
        raise ValueError("`pl.landmarks` draws one panel, so `color` must be a single name.")
    points = all_points[is_landmark, :2]
    kwargs.setdefault("title", f"{len(points):,} landmarks of {adata.n_obs:,} cells ({is_landmark.mean():.1%})")
    defaults = {"na_color": _CELL_COLOR} if color is None else {"alpha": 0.5}
    scatter = Scatter(adata, [obsm_key], [color], {**defaults, **kwargs}, default_size=2 * fig.dot_size(adata.n_obs))
    (panel,) = scatter.draw(obsm_key, ax)
    if len(points):
        density, cells = _density(panel, points), scatter.cell_collections(panel)
        if _MAX_COVERAGE / np.median(density) < _MIN_VISIBLE_DOT_SIZE and cells:
            _draw_inset(panel, cells[-1], points, points[np.argsort(density)[len(points) // 2]], landmark_color)
        if landmark_size is None:  # the inset changes the axis limits, and so the density
            landmark_size = min(_MAX_COVERAGE / np.median(_density(panel, points)), fig.dot_size(len(points)) / 3)
        fig.draw_dots(panel, points, s=landmark_size, color=landmark_color, linewidths=0)
    scatter.store_colors(overwrite=kwargs.get("palette") is not None)
    return fig.show_or_return([panel], "landmarks", show=show, return_fig=return_fig)


def _size_in_points(panel: Axes) -> np.ndarray:
    return np.array(panel.bbox.size) * 72 / panel.figure.dpi


def _density(panel: Axes, points: np.ndarray) -> np.ndarray:
    """Return the number of landmarks per square point around each landmark."""
    bins = np.floor(panel.transLimits.transform(points) * _DENSITY_BINS) @ [1, _DENSITY_BINS]
    _, inverse, counts = np.unique(bins, return_inverse=True, return_counts=True)
    return counts[inverse] * _DENSITY_BINS**2 / np.prod(_size_in_points(panel))


def _draw_inset(panel: Axes, cells: PathCollection, points: np.ndarray, center: np.ndarray, color: str) -> None:
    """Magnify the region around `center` in an inset at the right of the panel, unless it would magnify too little."""
    (left, right), (bottom, top) = panel.get_xlim(), panel.get_ylim()
    width, height = _size_in_points(panel)
    side = min((_INSET_WIDTH - _INSET_MARGIN) * width, _MAX_INSET_HEIGHT * height)
    units_per_point = np.array([(right - left) / (1 - _INSET_WIDTH) / width, (top - bottom) / height])
    positions = np.asarray(cells.get_offsets())
    distances = np.abs((positions - center) / units_per_point).max(axis=1)
    radius = np.quantile(distances, min(_MAX_COVERAGE * side**2 / _INSET_DOT_SIZE / len(positions), 1))
    if not 0 < 2 * radius < side / _MIN_MAGNIFICATION:
        return
    panel.set(xlim=(left, left + units_per_point[0] * width), ylim=(bottom, top))
    outline = max(2 * radius, _MIN_OUTLINE_POINTS)
    panel.plot(*center, marker="s", markersize=outline, markerfacecolor="none", color=_INSET_COLOR, zorder=3)

    xlim, ylim = np.transpose([center - radius * units_per_point, center + radius * units_per_point])
    box = (1 - _INSET_WIDTH, 1 - (side + _INSET_MARGIN * width) / height, side / width, side / height)
    inset = panel.inset_axes(box, xlim=xlim, ylim=ylim, xticks=[], yticks=[])
    inset.spines[:].set_color(_INSET_COLOR)
    cells.update_scalarmappable()
    colors = np.broadcast_to(np.asarray(cells.get_facecolor()), (len(positions), 4))[distances <= radius]
    shown, near = positions[distances <= radius], points[np.abs((points - center) / units_per_point).max(1) <= radius]
    others = inset.scatter(shown[:, 0], shown[:, 1], s=_INSET_DOT_SIZE, c=colors, linewidths=0, label="other cell")
    marked = inset.scatter(near[:, 0], near[:, 1], s=_INSET_DOT_SIZE, color=color, linewidths=0, label="landmark")
    handles = [marked, others] if (colors == colors[0]).all() else [marked]
    inset.legend(
        handles=handles, loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False, fontsize="small", handletextpad=0
    )
