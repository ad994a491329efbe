"""The interactive plot of an embedding in a notebook, drawn by jupyter-scatter."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from html import escape
from importlib.util import find_spec
from itertools import islice
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex, to_rgba_array

from .._embedding import has_fidelity
from .._select import FeatureNames, quote_names, read_variables, var_for_names
from .._utils import public_function
from ._colors import category_colors, color_values
from ._figure import dot_size, get_points
from ._scale import Scale, color_scale

_GREY = to_hex("lightgray")  # as in scanpy, for missing values and for cells without a colour
_MISSING = "NA"
_HEIGHT_PIXELS = 500
_MIN_DOT_PIXELS = 1.5
_FILLED_FRACTION = 0.95  # of the canvas, so that the outermost dots are not cut off
_MAX_LEGEND_ENTRIES = 500

# jupyter-scatter drops points that arrive while it is opening or drawing, which would leave old colours beside a new
# legend. So each colouring is numbered, in the first point's spare column, and is resent until that number is drawn.
_RESEND_SCRIPT = """
async function render({ model, el }) {
  const plot = await model.widget_manager.get_model(model.get("plot"));
  const timer = setInterval(() => {
    const drawn = el.parentElement?.querySelector("canvas")?.closest("[id]")?.api;
    if (!drawn || drawn.get("isDrawing")) return;
    if (drawn.get("points")[0]?.[3] === plot.get("points").view.getFloat32(12, true)) return;
    for (const name of ["color", "point_order", "points"]) plot.trigger(`change:${name}`);
  }, 200);
  return () => clearInterval(timer);
}
export default { render };
"""


@public_function
def explore(adata: AnnData, *, basis: str = "scml", color: str | None = None) -> Any:
    """Show an interactive embedding in a notebook, where you can pan, zoom, hover over, recolour and select cells.

    It needs the extra ``scml-sc[explore]``, and works offline. The colours are those of :func:`scml_sc.pl.scml`.

    Parameters
    ----------
    adata
        Annotated data matrix with unique `obs_names`. It is not changed.
    basis
        Embedding in `obsm` whose first two dimensions are plotted, with equal scales. Default: ``"scml"``.
    color
        Column of `obs` or name of a variable to colour the cells by at first. Variables are read from `raw` if it
        exists, and otherwise from `X`. Default: None, for grey.

    Returns
    -------
    ipywidgets.Widget
        A widget with two extra attributes. `selection` is a :class:`pandas.Index` of the names of the cells selected
        with the lasso, in the order of `adata`. `color` is the current colour key; assign to it to recolour the cells.

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> widget = scml_sc.pl.explore(adata, basis="umap", color="bulk_labels")  # doctest: +SKIP
    >>> widget  # doctest: +SKIP

    Click the lasso, and draw around some cells. Then:

    >>> chosen = adata[widget.selection]  # doctest: +SKIP
    >>> widget.color = "CD3D"  # doctest: +SKIP
    """
    if find_spec("jscatter") is None:
        raise ImportError("`pl.explore` needs jupyter-scatter. Install it with `pip install 'scml-sc[explore]'`.")
    if not isinstance(adata, AnnData):
        raise TypeError(f"`adata` must be an AnnData, not {type(adata).__name__}.")
    points = get_points(adata, basis)
    if not adata.obs_names.is_unique:
        repeated = adata.obs_names[adata.obs_names.duplicated()].unique()
        raise ValueError(
            f"Selected cells are returned by name, but `adata.obs_names` has duplicates: {quote_names(repeated, 3)}. "
            "Call `adata.obs_names_make_unique()` first."
        )
    coloring = _coloring(adata, color, points)
    return _widget_class()(adata, points, coloring)


@dataclass(frozen=True)
class _Coloring:
    """What the plot, the legend and the tooltip show of one column or variable."""

    key: str | None
    palette: np.ndarray  # RGBA colours, with grey first
    codes: np.ndarray  # each cell's index into the palette
    zorder: np.ndarray  # cells with higher values are drawn on top
    legend: str  # HTML, in which the user's text is escaped
    texts: np.ndarray  # each cell's value, as the tooltip shows it


def _coloring(adata: AnnData, key: str | None, points: np.ndarray) -> _Coloring:
    if key is None:
        codes = np.zeros(adata.n_obs, dtype=np.int8)
        return _Coloring(None, to_rgba_array([_GREY]), codes, codes, "", _tooltip_texts([], codes))
    if not isinstance(key, str):
        raise TypeError(f"`color` must be the name of one column or variable, or None, not {type(key).__name__}.")
    if key not in adata.obs:
        return _continuous_coloring(key, *_read_variable(adata, key), points)
    values = color_values(adata.obs[key])
    if isinstance(values, pd.Categorical):
        return _categorical_coloring(key, values, category_colors(adata, key))
    coloring = _continuous_coloring(key, key, values, points)
    if has_fidelity(adata, key):  # the few low scores matter most, so they go on top
        return replace(coloring, zorder=-coloring.codes % (len(coloring.palette) + 1))
    return coloring


def _read_variable(adata: AnnData, name: str) -> tuple[str, np.ndarray]:
    """Read a variable. Errors are reworded, because `explore` has neither `gene_symbols` nor `layer` to suggest."""
    try:
        return read_variables(adata, [name], layer=None, use_raw=None, gene_symbols=None)[name]
    except KeyError as error:
        problem = error.args[0].partition(" If another column of `var`")[0]
        raise KeyError(f"{problem} The columns of `adata.obs` are: {quote_names(adata.obs.columns)}.") from None
    except ValueError as error:
        raise ValueError(str(error).replace("Pass `layer`.", "Assign a layer to it first.")) from None


def _categorical_coloring(key: str, labels: pd.Categorical, colors: dict[Any, str]) -> _Coloring:
    # With very many categories the colours repeat, so only the distinct ones are sent.
    indices, palette = pd.factorize(np.array([_GREY, *colors.values()]))
    is_known = labels.codes >= 0
    legend = _legend_entries(islice(colors.items(), _MAX_LEGEND_ENTRIES))
    if len(colors) > _MAX_LEGEND_ENTRIES:
        legend += f"<div>and {len(colors) - _MAX_LEGEND_ENTRIES:,} more</div>"
    return _Coloring(
        key,
        to_rgba_array(palette),
        indices[labels.codes.astype(np.intp) + 1],
        is_known,
        _legend(key, legend, has_missing=not is_known.all()),
        _tooltip_texts(map(str, labels.categories), labels.codes),
    )


def _continuous_coloring(key: str, title: str, values: np.ndarray, points: np.ndarray) -> _Coloring:
    is_known, colormap = np.isfinite(values), plt.get_cmap()
    colors = colormap(np.arange(colormap.N))
    codes, legend = np.zeros(len(values), dtype=np.int32), ""
    if is_known.any():
        known, scale = values[is_known], color_scale(values, points)
        if known.min() < known.max():
            fractions, legend = (known - scale.low) / (scale.high - scale.low), _color_bar(colors, scale)
        else:  # as scanpy draws a constant
            fractions, legend = 0.5, _legend_entries([(_format_number(known[0]), to_hex(colormap(0.5)))])
        codes[is_known] = 1 + np.minimum(fractions * len(colors), len(colors) - 1)
    indices, distinct = pd.factorize(values)
    return _Coloring(
        key,
        np.vstack([to_rgba_array([_GREY]), colors]),
        codes,
        codes,
        _legend(title, legend, has_missing=not is_known.all()),
        _tooltip_texts(map(_format_number, distinct.tolist()), indices),
    )


def _tooltip_texts(distinct: Iterable[str], codes: np.ndarray) -> np.ndarray:
    """Return the text for each cell's code. The code -1, for a missing value, selects the last text."""
    return np.array([*distinct, _MISSING], dtype=object)[codes]


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if 1_000 <= abs(value) < 1e15 else f"{value:.4g}"


# jupyter-scatter's own legend covers the cells, cannot scroll, and has no entry for missing numbers.
def _legend(title: str, body: str, *, has_missing: bool) -> str:
    missing = _legend_entries([(_MISSING, _GREY)] if has_missing else [])
    return f'<div style="line-height: 1.5; overflow-wrap: anywhere"><b>{escape(title)}</b>{body}{missing}</div>'


def _legend_entries(colors: Iterable[tuple[object, str]]) -> str:
    dot = "flex: none; width: 0.8em; height: 0.8em; margin: 0.35em 0.4em 0 0; border-radius: 50%"
    return "".join(
        f'<div style="display: flex"><span style="{dot}; background: {color}"></span>{escape(str(label))}</div>'
        for label, color in colors
    )


def _color_bar(colors: np.ndarray, scale: Scale) -> str:
    ticks = "".join(f"<div>{_format_number(tick)}</div>" for tick in np.linspace(scale.high, scale.low, 5))
    gradient = f"linear-gradient(to top, {', '.join(map(to_hex, colors))})"
    return (
        '<div style="display: flex; gap: 0.4em; height: 14em">'
        f'<div style="width: 1em; margin: 0.75em 0; background: {gradient}"></div>'
        f'<div style="display: grid; align-content: space-between">{ticks}</div></div>{scale.note}'
    )


def _fit_to_canvas(points: np.ndarray) -> np.ndarray:
    """Scale the first two dimensions equally into [-1, 1], in float64 so that close cells are not rounded together."""
    points = points[:, :2].astype(np.float64)
    low, high = points.min(axis=0), points.max(axis=0)
    return ((points - (low + high) / 2) * (2 * _FILLED_FRACTION / ((high - low).max() or 1))).astype(np.float32)


def _color_suggestions(adata: AnnData) -> list[str]:
    var = adata.var if adata.raw is None else var_for_names(adata.raw.var_names, adata.raw.var, adata.var)
    columns = [name for name in adata.obs.columns if isinstance(name, str)]
    return list(dict.fromkeys([*columns, *(name for _, name in FeatureNames(var).symbols)]))


def _new_plot(n_cells: int) -> Any:
    """Return jupyter-scatter's widget with just two corner points, so that the cells are sent only once, later."""
    from jscatter import Scatter

    plot = Scatter(
        [-1.0, 1.0], [-1.0, 1.0], height=_HEIGHT_PIXELS, axes=False, opacity=1, opacity_unselected=0.3
    ).widget
    with plot.hold_sync():
        plot.size = max(dot_size(n_cells) ** 0.5, _MIN_DOT_PIXELS)
        plot.color_by, plot.color_scale, plot.color_domain = "valueA", "linear", [0, 1]
        plot.color, plot.color_histogram = to_rgba_array([_GREY]).tolist(), [1]
        plot.non_spatial_points_update = True  # keeps the spatial index that the lasso uses
        plot.lasso_on_long_press = False  # at a low frame rate, it would turn a pan into a lasso
        plot.tooltip_enable, plot.tooltip_histograms, plot.tooltip_size = True, False, "medium"
        # The titles are fixed, because jupyter-scatter would reformat a column's name.
        plot.tooltip_properties_non_visual_info = {"cell": {"scale": None}, "value": {"scale": None}}
    return plot


@cache
def _widget_class() -> type:
    """Define the widget on first use, because its base class is an optional dependency."""
    import anywidget
    import ipywidgets
    import traitlets

    class Resender(anywidget.AnyWidget):
        _esm = _RESEND_SCRIPT
        plot = traitlets.Unicode().tag(sync=True)

    class Explorer(ipywidgets.VBox):
        """The widget of :func:`scml_sc.pl.explore`."""

        def __init__(self, adata: AnnData, points: np.ndarray, coloring: _Coloring) -> None:
            self._adata, self._names, self._points, self._n_colorings = adata, adata.obs_names.copy(), points.copy(), 0
            self._on_canvas = _fit_to_canvas(points)
            self._plot = _new_plot(len(points))
            self._plot.layout = {"flex": "1 1 0", "min_width": "0"}
            self._box = ipywidgets.Combobox(description="Colour", placeholder="Column or gene", continuous_update=False)
            self._status = ipywidgets.HTML(layout={"flex": "1 1 0"})
            self._legend = ipywidgets.HTML(
                layout={"width": "14em", "max_height": f"{_HEIGHT_PIXELS}px", "overflow": "auto"}
            )
            self._apply_coloring(coloring)
            self._box.observe(self._on_color_entered, "value")
            self._plot.observe(self._update_status, "selection")
            rows = [self._box, self._status], [self._plot, self._legend, Resender(plot=self._plot.model_id)]
            super().__init__([ipywidgets.HBox(row) for row in rows])

        @property
        def selection(self) -> pd.Index:
            """The names of the selected cells, in the order of the AnnData."""
            return self._names[np.unique(self._plot.selection)]

        @property
        def color(self) -> str | None:
            """The column of `obs`, or the variable, that colours the cells. Assign to it to recolour them."""
            return self._color

        @color.setter
        def color(self, key: str | None) -> None:
            if not self._adata.obs_names.equals(self._names):
                raise ValueError(
                    "The cells of `adata` have changed since the widget was created. Call `pl.explore` again."
                )
            self._apply_coloring(_coloring(self._adata, key, self._points))

        def close(self) -> None:
            """Close the child widgets too, which hold the data."""
            for row in self.children:
                for part in (*row.children, row):
                    part.close()
            super().close()

        def __repr__(self) -> str:
            return f"<pl.explore of {len(self._names):,} cells>"

        def _apply_coloring(self, coloring: _Coloring) -> None:
            self._color = coloring.key
            self._n_colorings += 1
            points = np.zeros((len(self._points), 4), dtype=np.float32)
            points[:, :2], points[:, 2], points[0, 3] = self._on_canvas, coloring.codes, self._n_colorings
            self._plot.data = pd.DataFrame({"cell": self._names, "value": coloring.texts})  # read at each hover
            with self._plot.hold_sync():
                self._plot.points, self._plot.color = points, coloring.palette.tolist()
                self._plot.point_order = np.argsort(coloring.zorder, kind="stable").astype(np.uint32)
                self._plot.tooltip_properties = ["cell"] if coloring.key is None else ["cell", "value"]
            self._legend.value = coloring.legend
            self._box.options, self._box.value = _color_suggestions(self._adata), coloring.key or ""
            self._update_status()

        def _update_status(self, change: object = None) -> None:
            n_selected, n_cells = len(self._plot.selection), len(self._names)
            self._status.value = (
                f"{n_selected:,} of {n_cells:,} cells selected"
                if n_selected
                else f"{n_cells:,} cells. To select some, click the lasso and draw around them."
            )

        def _on_color_entered(self, change: Any) -> None:
            if change.new == (self.color or ""):
                self._update_status()
                return
            try:
                self.color = change.new if change.new in self._adata.obs else change.new.strip() or None
            except (KeyError, ValueError, OSError) as error:  # an exception here would reach only Jupyter's log
                message = error.args[0] if isinstance(error, KeyError) else str(error)
                self._status.value = (
                    f'<div role="alert" style="color: #d32f2f; line-height: 1.5">{escape(message)}</div>'
                )

    return Explorer
