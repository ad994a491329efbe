"""The interactive plot of an embedding in a notebook, drawn by jupyter-scatter."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, partial
from html import escape
from importlib.resources import files
from importlib.util import find_spec
from itertools import islice
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_hex, to_rgba, to_rgba_array

from .._embedding import has_fidelity
from .._select import FeatureNames, quote_names, read_variables, var_for_names
from .._utils import public_function
from ._colors import category_colors, color_values
from ._figure import dot_size, get_points
from ._scale import Limit, Scale, color_scale

_GREY = to_hex("lightgray")  # as in scanpy, for missing values and for cells without a colour
_MISSING = "NA"
_ALERT_STYLE = "color: #d32f2f; line-height: 1.5"
_HEIGHT = 500  # pixels
_MIN_DOT_PIXELS = 1.5
_FILLED_FRACTION = 0.95  # of the canvas, so that the outermost dots are not cut off
_MAX_LEGEND_ENTRIES = 500
_Scaler = Callable[[np.ndarray], Scale]


@public_function
def explore(
    adata: AnnData, *, basis: str = "scml", color: str | None = None, vmin: Limit = None, vmax: Limit = None
) -> Any:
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
    vmin, vmax
        Ends of the colour scale, as numbers or percentiles such as ``"p99"``, for every numeric colour that the widget
        shows. Default: the range of the values, capped if a few extreme cells would darken the rest.

    Returns
    -------
    ipywidgets.Widget
        A widget with two extra attributes, which can be read and assigned. `color` is the current colour key.
        `selection` is a :class:`pandas.Index` of the names of the selected cells, in the order of `adata`; it takes
        names, a boolean mask or None.

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> widget = scml_sc.pl.explore(adata, basis="umap", color="bulk_labels")  # doctest: +SKIP
    >>> widget  # doctest: +SKIP

    Click the lasso, and draw around some cells. Then:

    >>> chosen = adata[widget.selection]  # doctest: +SKIP
    >>> widget.color = "CD3D"  # doctest: +SKIP
    >>> widget.selection = adata.obs["bulk_labels"] == "CD19+ B"  # doctest: +SKIP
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
    color_scale(np.zeros(1), points[:1], vmin, vmax)  # refuses bad limits now, even if the first colour needs none
    scaler = partial(color_scale, points=points.copy(), vmin=vmin, vmax=vmax)
    coloring = _coloring(adata, color, scaler)
    return _widget_class()(adata, points, coloring, scaler)


@dataclass(frozen=True)
class _Coloring:
    """What the plot, the legend and the tooltip show of one column or variable."""

    key: str | None
    palette: np.ndarray  # RGBA colours, with grey first
    codes: np.ndarray  # each cell's index into the palette
    zorder: np.ndarray  # cells with higher values are drawn on top
    legend: str  # HTML, in which the user's text is escaped
    texts: np.ndarray  # each cell's value, as the tooltip shows it


def _coloring(adata: AnnData, key: str | None, scaler: _Scaler) -> _Coloring:
    if key is None:
        codes = np.zeros(adata.n_obs, dtype=np.int8)
        return _Coloring(None, to_rgba_array([_GREY]), codes, codes, "", _tooltip_texts([], codes))
    if not isinstance(key, str):
        raise TypeError(f"`color` must be the name of one column or variable, or None, not {type(key).__name__}.")
    if key not in adata.obs:
        return _continuous_coloring(key, *_read_variable(adata, key), scaler)
    values = color_values(adata.obs[key])
    if isinstance(values, pd.Categorical):
        return _categorical_coloring(key, values, category_colors(adata, key))
    coloring = _continuous_coloring(key, key, values, scaler)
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
    codes, texts = indices[labels.codes.astype(np.intp) + 1], _tooltip_texts(map(str, labels.categories), labels.codes)
    return _Coloring(key, to_rgba_array(palette), codes, is_known, _legend(key, legend, is_known), texts)


def _continuous_coloring(key: str, title: str, values: np.ndarray, scaler: _Scaler) -> _Coloring:
    is_known, colormap = np.isfinite(values), plt.get_cmap()
    colors = colormap(np.arange(colormap.N))
    codes, legend = np.zeros(len(values), dtype=np.int32), ""
    if is_known.any():
        known, scale = values[is_known], scaler(values)
        if known.min() < known.max():
            fractions, legend = (known - scale.low) / (scale.high - scale.low), _color_bar(colors, scale, known)
        else:  # as scanpy draws a constant
            fractions, legend = 0.5, _legend_entries([(_format_number(known[0]), to_hex(colormap(0.5)))])
        codes[is_known] = 1 + np.clip(fractions * len(colors), 0, len(colors) - 1)
    indices, distinct = pd.factorize(values)
    palette, texts = np.vstack([to_rgba(_GREY), colors]), _tooltip_texts(map(_format_number, distinct), indices)
    return _Coloring(key, palette, codes, codes, _legend(title, legend, is_known), texts)


def _tooltip_texts(distinct: Iterable[str], codes: np.ndarray) -> np.ndarray:
    """Return the text for each cell's code. The code -1, for a missing value, selects the last text."""
    return np.array([*distinct, _MISSING], dtype=object)[codes]


def _format_number(value: float) -> str:
    return f"{value:,.0f}" if 1_000 <= abs(value) < 1e15 else f"{value:.4g}"


# jupyter-scatter's own legend covers the cells, cannot scroll, and has no entry for missing numbers.
def _legend(title: str, body: str, is_known: np.ndarray) -> str:
    missing = _legend_entries([] if is_known.all() else [(_MISSING, _GREY)])
    return f'<div style="line-height: 1.5; overflow-wrap: anywhere"><b>{escape(title)}</b>{body}{missing}</div>'


def _legend_entries(colors: Iterable[tuple[object, str]]) -> str:
    dot = "flex: none; width: 0.8em; height: 0.8em; margin: 0.35em 0.4em 0 0; border-radius: 50%"
    return "".join(
        f'<div style="display: flex"><span style="{dot}; background: {color}"></span>{escape(str(label))}</div>'
        for label, color in colors
    )


def _color_bar(colors: np.ndarray, scale: Scale, values: np.ndarray) -> str:
    labels, note = [_format_number(tick) for tick in np.linspace(scale.high, scale.low, 5)], ""
    if values.max() > scale.high:
        labels[0], note = f"≥ {labels[0]}", scale.note or f"capped at {scale.high:.3g} (maximum {values.max():.3g})"
    if values.min() < scale.low:
        labels[-1] = f"≤ {labels[-1]}"
    ticks = "".join(f"<div>{label}</div>" for label in labels)
    gradient = f"linear-gradient(to top, {', '.join(map(to_hex, colors))})"
    return (
        '<div style="display: flex; gap: 0.4em; height: 14em">'
        f'<div style="width: 1em; margin: 0.75em 0; background: {gradient}"></div>'
        f'<div style="display: grid; align-content: space-between">{ticks}</div></div>{note}'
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


def _selected_rows(cells: Any, names: pd.Index) -> np.ndarray:
    """Return the rows of the cells that are given by name or by a mask."""
    cells = [] if cells is None else [cells] if isinstance(cells, str) else cells
    if not pd.api.types.is_list_like(cells) or getattr(cells, "ndim", 1) != 1:
        raise TypeError(f"`selection` takes cell names, a 1-D boolean mask or None, not this {type(cells).__name__}.")
    given = pd.Series(cells if hasattr(cells, "dtype") else list(cells))
    if pd.api.types.is_bool_dtype(given):
        if len(given) != len(names) or not (isinstance(given.index, pd.RangeIndex) or given.index.equals(names)):
            raise ValueError(f"A mask for `selection` needs one value for each of the {len(names):,} cells, in order.")
        return np.flatnonzero(given.to_numpy(dtype=bool, na_value=False))
    rows = names.get_indexer(given)
    if (rows < 0).any():
        unknown = quote_names(given[rows < 0].unique().tolist(), 3)
        raise KeyError(f"`selection` takes names in `adata.obs_names` or a boolean mask. Not found: {unknown}.")
    return np.unique(rows)


def _new_plot(n_cells: int) -> Any:
    """Return jupyter-scatter's widget with just two corner points, so that the cells are sent only once, later."""
    from jscatter import Scatter

    style = {"height": _HEIGHT, "axes": False, "opacity": 1, "opacity_unselected": 0.3, "tooltip_size": "medium"}
    plot = Scatter([-1.0, 1.0], [-1.0, 1.0], color_by=[0.0, 1.0], **style).widget
    # With less room the legend goes below. The layout is edited, because anywidget ignores a new one that comes late.
    plot.layout.flex, plot.layout.min_width = "1 1 20em", "0"
    with plot.hold_sync():
        plot.size = max(dot_size(n_cells) ** 0.5, _MIN_DOT_PIXELS)
        plot.non_spatial_points_update = True  # keeps the spatial index that the lasso uses
        plot.lasso_on_long_press = False  # at a low frame rate, it would turn a pan into a lasso
        plot.regl_scatterplot_options = {"deselectOnEscape": False}  # it listens to the whole page
        # Full screen is left out: it would lose the box and the legend, and its panel throws an error.
        plot.toolbar_buttons = [name for name in plot.toolbar_buttons if name != "full_screen"]
        plot.tooltip_enable, plot.tooltip_histograms = True, False
        # The titles are fixed, because jupyter-scatter would reformat a column's name.
        plot.tooltip_properties_non_visual_info = {"cell": {"scale": None}, "value": {"scale": None}}
    return plot


@cache
def _widget_class() -> type:
    """Define the widget on first use, because its base class is an optional dependency."""
    import anywidget
    import ipywidgets
    import traitlets

    class Workarounds(anywidget.AnyWidget):
        _esm = files(__package__).joinpath("_explore.js").read_text(encoding="utf-8")
        plot, box = traitlets.Unicode().tag(sync=True), traitlets.Unicode().tag(sync=True)

    class Explorer(ipywidgets.VBox):
        """The widget of :func:`scml_sc.pl.explore`."""

        def __init__(self, adata: AnnData, points: np.ndarray, coloring: _Coloring, scaler: _Scaler) -> None:
            self._adata, self._names, self._scaler, self._n_colorings = adata, adata.obs_names.copy(), scaler, 0
            self._on_canvas, self._plot = _fit_to_canvas(points), _new_plot(len(points))
            self._box = ipywidgets.Combobox(description="Colour", placeholder="Column or gene", continuous_update=False)
            self._status = ipywidgets.HTML(layout={"flex": "1 1 20em"})
            self._legend = ipywidgets.HTML(layout={"width": "14em", "max_height": f"{_HEIGHT}px", "overflow": "auto"})
            workarounds = Workarounds(plot=self._plot.model_id, box=self._box.model_id)
            workarounds.on_msg(self._on_color_entered)
            self._box.observe(self._on_color_entered, "value")
            self._plot.observe(self._update_status, "selection")
            self._apply_coloring(coloring)
            rows = [self._box, self._status], [self._plot, self._legend, workarounds]
            super().__init__([ipywidgets.HBox(row, layout={"flex_flow": "row wrap"}) for row in rows])

        @property
        def selection(self) -> pd.Index:
            """The names of the selected cells, in the order of the AnnData. Assign names, a boolean mask or None."""
            return self._names[np.unique(self._plot.selection)]

        @selection.setter
        def selection(self, cells: Any) -> None:
            self._check_cells()
            self._plot.selection = _selected_rows(cells, self._names).astype(np.uint32)

        @property
        def color(self) -> str | None:
            """The column of `obs`, or the variable, that colours the cells. Assign to it to recolour them."""
            return self._color

        @color.setter
        def color(self, key: str | None) -> None:
            self._check_cells()
            self._apply_coloring(_coloring(self._adata, key, self._scaler))

        def close(self) -> None:
            """Close the child widgets too, which hold the data."""
            for row in self.children:
                for part in (*row.children, row):
                    part.close()
            super().close()

        def __repr__(self) -> str:
            return f"<pl.explore of {len(self._names):,} cells>"

        def _check_cells(self) -> None:
            if not self._adata.obs_names.equals(self._names):
                raise ValueError("The cells of `adata` have changed since they were drawn. Call `pl.explore` again.")

        def _apply_coloring(self, coloring: _Coloring) -> None:
            self._color = coloring.key
            self._n_colorings += 1
            points = np.zeros((len(self._names), 4), dtype=np.float32)
            points[:, :2], points[:, 2], points[0, 3] = self._on_canvas, coloring.codes, self._n_colorings
            self._plot.data = pd.DataFrame({"cell": self._names, "value": coloring.texts})  # read at each hover
            with self._plot.hold_sync():
                self._plot.points, self._plot.color = points, coloring.palette.tolist()
                self._plot.point_order = np.argsort(coloring.zorder, kind="stable").astype(np.uint32)
                self._plot.tooltip_properties = ["cell"] if coloring.key is None else ["cell", "value"]
            self._legend.value = coloring.legend
            self._box.unobserve(self._on_color_entered, "value")
            self._box.options, self._box.value = _color_suggestions(self._adata), coloring.key or ""
            self._box.observe(self._on_color_entered, "value")
            self._update_status()

        def _update_status(self, change: object = None) -> None:
            n_selected, n_cells = len(self._plot.selection), len(self._names)
            hint = f"{n_cells:,} cells. To select some, click the lasso and draw around them."
            self._status.value = f"{n_selected:,} of {n_cells:,} cells selected" if n_selected else hint

        def _on_color_entered(self, *_: object) -> None:
            text = self._box.value
            try:
                self.color = text if text in self._adata.obs else text.strip() or None
            except (KeyError, ValueError, OSError) as error:  # an exception here would reach only Jupyter's log
                message = error.args[0] if isinstance(error, KeyError) else str(error)
                self._status.value = f'<div role="alert" style="{_ALERT_STYLE}">{escape(message)}</div>'

    return Explorer
