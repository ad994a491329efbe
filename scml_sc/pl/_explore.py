"""An embedding to pan, zoom, recolour and lasso in a notebook, drawn by jupyter-scatter."""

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

from .._embedding import holds_fidelity
from .._select import Spellings, described, listing, read_variables
from .._utils import with_loaded_tables
from ._data import category_colors, dot_size, ordered_categories, plane

_GREY = to_hex("lightgray")  # scanpy's, for missing values and for cells without a colour
_MISSING = "NA"
_HEIGHT_PIXELS = 500
_SMALLEST_DOT_PIXELS = 1.5
_FILLED = 0.95  # of the frame, so that the outermost dots are whole
_LONGEST_LEGEND = 500

# jupyter-scatter drops points that arrive while it is opening or drawing, which would leave old colours beside a new
# legend. So each colouring is numbered, in the first point's spare column, and is offered again until it is drawn.
_CATCH_UP = """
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


@with_loaded_tables
def explore(adata: AnnData, *, basis: str = "scml", color: str | None = None) -> Any:
    """Show an embedding in a notebook, to pan, zoom, hover over, recolour and lasso.

    It needs the extra ``scml-sc[explore]``, and no network. The colours are those of :func:`scml_sc.pl.scml`, and
    `adata` is not changed.

    Parameters
    ----------
    adata
        Annotated data matrix, with a different name for each cell.
    basis
        An embedding in `obsm`. Its first two dimensions are drawn, on one scale.
    color
        A column of `obs`, or a variable, to start with. Variables are read from `raw` if it exists, and else from `X`.

    Returns
    -------
    ipywidgets.Widget
        A widget with two attributes of its own. `selection` is a :class:`pandas.Index` of the names of the lassoed
        cells, in the order of `adata`. `color` is what colours the cells; assign to it to recolour them.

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
    points = plane(adata, basis)
    if not adata.obs_names.is_unique:
        repeated = adata.obs_names[adata.obs_names.duplicated()].unique()
        raise ValueError(
            f"A lasso returns cells by name, but some cells share one: {listing(repeated, 3)}. "
            "Call `adata.obs_names_make_unique()` first."
        )
    coloring = _coloring(adata, color)
    return _widget_class()(adata, _in_frame(points), coloring)


@dataclass(frozen=True)
class _Coloring:
    """What the plot, the legend and the tooltip show of one column or variable."""

    key: str | None
    #: Grey comes first.
    palette: np.ndarray
    #: Each cell's place in the palette.
    codes: np.ndarray
    #: Cells are drawn in rising order of this.
    depth: np.ndarray
    #: HTML, in which the user's text is escaped.
    legend: str
    #: Each cell's value in words.
    texts: np.ndarray


def _coloring(adata: AnnData, key: str | None) -> _Coloring:
    if key is None:
        codes = np.zeros(adata.n_obs, dtype=np.int8)
        return _Coloring(None, to_rgba_array([_GREY]), codes, codes, "", _texts([], codes))
    if not isinstance(key, str):
        raise TypeError(f"`color` must be the name of one column or variable, or None, not {type(key).__name__}.")
    if key not in adata.obs:
        return _by_number(key, *_variable(adata, key))
    column = adata.obs[key]
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        coloring = _by_number(key, key, column.to_numpy(dtype=np.float64, na_value=np.nan))
        if holds_fidelity(adata, key):  # the few low scores are what matters, and would be buried
            return replace(coloring, depth=-coloring.codes % (len(coloring.palette) + 1))
        return coloring
    return _by_label(key, ordered_categories(column), category_colors(adata, key))


def _variable(adata: AnnData, name: str) -> tuple[str, np.ndarray]:
    """Read a variable, and advise no option of `pl.scml` that `explore` lacks."""
    try:
        return read_variables(adata, [name], layer=None, use_raw=None, gene_symbols=None)[name]
    except KeyError as error:
        problem = error.args[0].partition(" If another column of `var`")[0]
        raise KeyError(f"{problem} The columns of `adata.obs` are: {listing(adata.obs.columns)}.") from None
    except ValueError as error:
        raise ValueError(str(error).replace("Pass `layer`.", "Assign a layer to it first.")) from None


def _by_label(key: str, labels: pd.Categorical, colors: dict[Any, str]) -> _Coloring:
    # Colours repeat among very many labels, so the palette stays short.
    places, palette = pd.factorize(np.array([_GREY, *colors.values()]))
    known = labels.codes >= 0
    legend = _entries(islice(colors.items(), _LONGEST_LEGEND))
    if len(colors) > _LONGEST_LEGEND:
        legend += f"<div>and {len(colors) - _LONGEST_LEGEND:,} more</div>"
    return _Coloring(
        key,
        to_rgba_array(palette),
        places[labels.codes.astype(np.intp) + 1],
        known,
        _legend(key, legend, has_missing=not known.all()),
        _texts(map(str, labels.categories), labels.codes),
    )


def _by_number(key: str, title: str, values: np.ndarray) -> _Coloring:
    known, colormap = np.isfinite(values), plt.get_cmap()
    shades = colormap(np.arange(colormap.N))
    codes, legend = np.zeros(len(values), dtype=np.int32), ""
    if known.any():
        low, high = values[known].min(), values[known].max()
        shares = (values[known] - low) / (high - low) if low < high else 0.5  # as scanpy draws a constant
        codes[known] = 1 + np.minimum(shares * len(shades), len(shades) - 1)
        legend = _color_bar(shades, low, high) if low < high else _entries([(_number(low), to_hex(colormap(0.5)))])
    places, distinct = pd.factorize(values)
    return _Coloring(
        key,
        np.vstack([to_rgba_array([_GREY]), shades]),
        codes,
        codes,
        _legend(title, legend, has_missing=not known.all()),
        _texts(map(_number, distinct.tolist()), places),
    )


def _texts(distinct: Iterable[str], places: np.ndarray) -> np.ndarray:
    """Give each cell the text at its place, which pandas makes -1 for a missing value."""
    return np.array([*distinct, _MISSING], dtype=object)[places]


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1_000 <= abs(value) < 1e15 else f"{value:.4g}"


# jupyter-scatter's own legend covers the cells, cannot scroll, and has no place for missing numbers.
def _legend(title: str, body: str, *, has_missing: bool) -> str:
    missing = _entries([(_MISSING, _GREY)] if has_missing else [])
    return f'<div style="line-height: 1.5; overflow-wrap: anywhere"><b>{escape(title)}</b>{body}{missing}</div>'


def _entries(colors: Iterable[tuple[object, str]]) -> str:
    dot = "flex: none; width: 0.8em; height: 0.8em; margin: 0.35em 0.4em 0 0; border-radius: 50%"
    return "".join(
        f'<div style="display: flex"><span style="{dot}; background: {shade}"></span>{escape(str(label))}</div>'
        for label, shade in colors
    )


def _color_bar(shades: np.ndarray, low: float, high: float) -> str:
    ticks = "".join(f"<div>{_number(tick)}</div>" for tick in np.linspace(high, low, 5))
    gradient = f"linear-gradient(to top, {', '.join(map(to_hex, shades))})"
    return (
        '<div style="display: flex; gap: 0.4em; height: 14em">'
        f'<div style="width: 1em; margin: 0.75em 0; background: {gradient}"></div>'
        f'<div style="display: grid; align-content: space-between">{ticks}</div></div>'
    )


def _in_frame(points: np.ndarray) -> np.ndarray:
    """Fit the first two dimensions between -1 and 1, on one scale, before single precision can round them together."""
    points = points[:, :2].astype(np.float64)
    low, high = points.min(axis=0), points.max(axis=0)
    return ((points - (low + high) / 2) * (2 * _FILLED / ((high - low).max() or 1))).astype(np.float32)


def _suggestions(adata: AnnData) -> list[str]:
    var = adata.var if adata.raw is None else described(adata.raw.var_names, adata.raw.var, adata.var)
    columns = [name for name in adata.obs.columns if isinstance(name, str)]
    return list(dict.fromkeys([*columns, *(name for _, name in Spellings(var).symbols)]))


def _new_plot(n_cells: int) -> Any:
    """Return jupyter-scatter's widget with only its corners, so that the cells are sent once."""
    from jscatter import Scatter

    plot = Scatter(
        [-1.0, 1.0], [-1.0, 1.0], height=_HEIGHT_PIXELS, axes=False, opacity=1, opacity_unselected=0.3
    ).widget
    with plot.hold_sync():
        plot.size = max(dot_size(n_cells) ** 0.5, _SMALLEST_DOT_PIXELS)
        plot.color_by, plot.color_scale, plot.color_domain = "valueA", "linear", [0, 1]
        plot.color, plot.color_histogram = to_rgba_array([_GREY]).tolist(), [1]
        plot.non_spatial_points_update = True  # the search tree of the lasso is kept
        plot.lasso_on_long_press = False  # where frames are slow, it would turn a pan into a lasso
        plot.tooltip_enable, plot.tooltip_histograms, plot.tooltip_size = True, False, "medium"
        # The titles are fixed, because jupyter-scatter would respell a column's name.
        plot.tooltip_properties_non_visual_info = {"cell": {"scale": None}, "value": {"scale": None}}
    return plot


@cache
def _widget_class() -> type:
    """Define the widget on first use, because its base class comes with the extra."""
    import anywidget
    import ipywidgets
    import traitlets

    class CatchUp(anywidget.AnyWidget):
        _esm = _CATCH_UP
        plot = traitlets.Unicode().tag(sync=True)

    class Explorer(ipywidgets.VBox):
        """The widget of :func:`scml_sc.pl.explore`."""

        def __init__(self, adata: AnnData, points: np.ndarray, coloring: _Coloring) -> None:
            self._adata, self._names, self._points, self._n_colorings = adata, adata.obs_names.copy(), points, 0
            self._plot = _new_plot(len(points))
            self._plot.layout = {"flex": "1 1 0", "min_width": "0"}
            self._box = ipywidgets.Combobox(description="Colour", placeholder="Column or gene", continuous_update=False)
            self._status = ipywidgets.HTML(layout={"flex": "1 1 0"})
            self._legend = ipywidgets.HTML(
                layout={"width": "14em", "max_height": f"{_HEIGHT_PIXELS}px", "overflow": "auto"}
            )
            self._paint(coloring)
            self._box.observe(self._on_typing, "value")
            self._plot.observe(self._count, "selection")
            rows = [self._box, self._status], [self._plot, self._legend, CatchUp(plot=self._plot.model_id)]
            super().__init__([ipywidgets.HBox(row) for row in rows])

        @property
        def selection(self) -> pd.Index:
            """The names of the lassoed cells, in the order of the AnnData."""
            return self._names[np.unique(self._plot.selection)]

        @property
        def color(self) -> str | None:
            """The column of `obs`, or the variable, that colours the cells. Assign to it to recolour them."""
            return self._color

        @color.setter
        def color(self, key: str | None) -> None:
            if not self._adata.obs_names.equals(self._names):
                raise ValueError("The cells of `adata` have changed since this was drawn. Call `pl.explore` again.")
            self._paint(_coloring(self._adata, key))

        def close(self) -> None:
            """Close the parts too, which hold the cells."""
            for row in self.children:
                for part in (*row.children, row):
                    part.close()
            super().close()

        def __repr__(self) -> str:
            return f"<pl.explore of {len(self._names):,} cells>"

        def _paint(self, coloring: _Coloring) -> None:
            self._color = coloring.key
            self._n_colorings += 1
            points = np.zeros((len(self._points), 4), dtype=np.float32)
            points[:, :2], points[:, 2], points[0, 3] = self._points, coloring.codes, self._n_colorings
            self._plot.data = pd.DataFrame({"cell": self._names, "value": coloring.texts})  # read at each hover
            with self._plot.hold_sync():
                self._plot.points, self._plot.color = points, coloring.palette.tolist()
                self._plot.point_order = np.argsort(coloring.depth, kind="stable").astype(np.uint32)
                self._plot.tooltip_properties = ["cell"] if coloring.key is None else ["cell", "value"]
            self._legend.value = coloring.legend
            self._box.options, self._box.value = _suggestions(self._adata), coloring.key or ""
            self._count()

        def _count(self, change: object = None) -> None:
            n_selected, n_cells = len(self._plot.selection), len(self._names)
            self._status.value = (
                f"{n_selected:,} of {n_cells:,} cells selected"
                if n_selected
                else f"{n_cells:,} cells. To select some, click the lasso and draw around them."
            )

        def _on_typing(self, change: Any) -> None:
            if change.new == (self.color or ""):
                self._count()
                return
            try:
                self.color = change.new if change.new in self._adata.obs else change.new.strip() or None
            except (KeyError, ValueError, OSError) as error:  # raised here, it would reach only Jupyter's log
                message = error.args[0] if isinstance(error, KeyError) else str(error)
                self._status.value = (
                    f'<div role="alert" style="color: #d32f2f; line-height: 1.5">{escape(message)}</div>'
                )

    return Explorer
