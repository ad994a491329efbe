"""The landmarks among the cells."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._select import basis_key, embedding_keys, obs_column
from .._utils import with_loaded_tables
from ._data import dot_size, keep_colors, plane
from ._figure import MOST_VECTOR_POINTS, Drawn, closing_on_error, finish
from ._scatter import PANEL_OPTIONS, Scatter

if TYPE_CHECKING:
    from anndata import AnnData
    from matplotlib.axes import Axes
    from matplotlib.collections import PathCollection

_CELL_COLOR, _SPOT_COLOR = "#a9c9e2", "#c1121f"
_SQUARES = 50  # along each axis, in which crowding is counted
_MOST_INK = 0.2  # the share of a typical spot that dots may cover
_SMALLEST_CLEAR_DOT = 3  # in square points; smaller ones get a close-up
_STRIP, _MARGIN = 0.3, 0.02  # of the panel's width, for the close-up
_TALLEST_CLOSE_UP = 0.7  # of its height
_CLOSE_UP_DOT, _LEAST_MAGNIFICATION = 9, 3
_SMALLEST_SPOT = 4  # points across, so that its frame can be seen


@with_loaded_tables
@closing_on_error()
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

    Where they are too many to tell apart, their dots shrink so that the cells still show, and a typical spot
    is magnified.

    Parameters
    ----------
    adata
        Annotated data matrix, after :func:`scml_sc.tl.scml`.
    basis
        The embedding to draw in, by its first two dimensions. It may be any in `obsm`, such as ``"pca"``.
    key
        The `key_added` of the run whose landmarks are drawn. By default, the run that made `basis`, else ``"scml"``.
    color
        A column of `obs`, or a variable, that colours the cells. They are pale blue by default.
    landmark_color
        Colour of the landmarks.
    landmark_size
        Area of a landmark's dot, in square points. By default it follows their crowding.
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
    kwargs |= (
        {"na_color": kwargs.get("na_color", _CELL_COLOR)} if color is None else {"alpha": kwargs.get("alpha", 0.5)}
    )
    if kwargs.get("size") is None and "s" not in kwargs:
        kwargs["size"] = 2 * dot_size(adata.n_obs)
    scatter = Scatter(adata, [obsm_key], [color], kwargs)
    (panel,) = scatter.draw(obsm_key, ax)
    places = points[chosen, :2]
    if len(places):
        crowding, cells = _crowding(panel, places), scatter.dots_in(panel)
        if _MOST_INK / np.median(crowding) < _SMALLEST_CLEAR_DOT and cells:
            _magnify(panel, cells[-1], places, places[np.argsort(crowding)[len(places) // 2]], landmark_color)
        if landmark_size is None:
            landmark_size = min(_MOST_INK / np.median(_crowding(panel, places)), dot_size(len(places)) / 3)
        x, y = places.T
        panel.scatter(x, y, s=landmark_size, color=landmark_color, linewidths=0, rasterized=len(x) > MOST_VECTOR_POINTS)
    keep_colors(adata, scatter.colors, replace=kwargs.get("palette") is not None)
    return finish([panel], "landmarks", show=show, return_fig=return_fig)


def _size_in_points(panel: Axes) -> np.ndarray:
    return np.array(panel.bbox.size) * 72 / panel.figure.dpi


def _crowding(panel: Axes, places: np.ndarray) -> np.ndarray:
    """Return the landmarks per square point around each."""
    squares = np.floor(panel.transLimits.transform(places) * _SQUARES) @ [1, _SQUARES]
    _, square, counts = np.unique(squares, return_inverse=True, return_counts=True)
    return counts[square] * _SQUARES**2 / np.prod(_size_in_points(panel))


def _magnify(panel: Axes, cells: PathCollection, places: np.ndarray, middle: np.ndarray, color: str) -> None:
    """Make room at the right of the panel, and draw there the cells around `middle`, unless that gains little."""
    (left, right), (bottom, top) = panel.get_xlim(), panel.get_ylim()
    width, height = _size_in_points(panel)
    side = min((_STRIP - _MARGIN) * width, _TALLEST_CLOSE_UP * height)
    per_point = np.array([(right - left) / (1 - _STRIP) / width, (top - bottom) / height])
    drawn = np.asarray(cells.get_offsets())
    distances = np.abs((drawn - middle) / per_point).max(axis=1)
    reach = np.quantile(distances, min(_MOST_INK * side**2 / _CLOSE_UP_DOT / len(drawn), 1))
    if not 0 < 2 * reach < side / _LEAST_MAGNIFICATION:
        return
    panel.set(xlim=(left, left + per_point[0] * width), ylim=(bottom, top))
    spot: dict[str, Any] = {"marker": "s", "markersize": max(2 * reach, _SMALLEST_SPOT), "markerfacecolor": "none"}
    panel.plot(middle[0], middle[1], **spot, color=_SPOT_COLOR, zorder=3)

    across, up = np.transpose([middle - reach * per_point, middle + reach * per_point])
    box = (1 - _STRIP, 1 - (side + _MARGIN * width) / height, side / width, side / height)
    inset = panel.inset_axes(box, xlim=across, ylim=up, xticks=[], yticks=[])
    inset.spines[:].set_color(_SPOT_COLOR)
    cells.update_scalarmappable()
    shades = np.broadcast_to(np.asarray(cells.get_facecolor()), (len(drawn), 4))[distances <= reach]
    shown, near = drawn[distances <= reach], places[np.abs((places - middle) / per_point).max(axis=1) <= reach]
    others = inset.scatter(shown[:, 0], shown[:, 1], s=_CLOSE_UP_DOT, c=shades, linewidths=0, label="other cell")
    chosen = inset.scatter(near[:, 0], near[:, 1], s=_CLOSE_UP_DOT, color=color, linewidths=0, label="landmark")
    key = [chosen, others] if (shades == shades[0]).all() else [chosen]
    inset.legend(
        handles=key, loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False, fontsize="small", handletextpad=0
    )
