"""Scatter plots of cells: `scanpy.pl.embedding` draws them, and this module prepares its input and tidies its axes."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.collections import PathCollection
from matplotlib.colors import is_color_like
from matplotlib.path import Path

from .._assay import warn_if_untransformed
from .._core.runtime import check_integer, warn
from .._select import basis_key, obs_column, quote_names, read_variables
from . import _figure as fig
from ._colors import category_colors, color_values, largest_palette, stored_colors
from ._labels import adjust_labels, label_position
from ._scale import color_scale

# Scanpy's options that choose other dimensions than the first two, that may hold a value for each cell, and that may
# hold one for each panel.
_DIMENSION_OPTIONS = {"components", "dimensions", "projection"}
_PER_CELL_OPTIONS = ("size", "s", "mask_obs", "alpha", "linewidth", "linewidths", "edgecolor", "edgecolors")
_PER_PANEL_OPTIONS = ("title", "vmin", "vmax", "vcenter", "norm", "marker")
#: The colour of cells that have no other, where grey ones lie behind them.
PLAIN_COLOR = "tab:blue"
_DEFAULT_NCOLS = 4  # as in scanpy
_ESCAPE, _MISSING_LABEL = "\N{ZERO WIDTH SPACE}", "NA"
_ON_DATA_DEFAULTS = {"legend_fontsize": "small", "na_in_legend": False}
_LABEL_BACKGROUND = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.6, "linewidth": 0}
# Below this area in square points, a dot's shape is invisible. A diamond with the area of the marker "." draws faster.
_TINY_DOT_SIZE = 1
_DIAMOND = Path(Path.unit_regular_polygon(4).vertices * np.sqrt(np.pi / 32), closed=True)


def color_keys(color: str | Sequence[str | None] | None) -> list[str | None]:
    """Return `color` as a list with one key for each panel."""
    keys = [color] if color is None or isinstance(color, str) else list(color)
    if not keys:
        raise ValueError("`color` is an empty list. Name at least one column of `obs` or one variable.")
    return keys


def reject_dimension_options(options: Mapping[str, Any], plot: str) -> None:
    """Raise an error if the options ask for other dimensions than the first two."""
    if given := sorted(_DIMENSION_OPTIONS.intersection(options)):
        raise ValueError(f"{plot} draws only the first two dimensions. Leave out {quote_names(given)}.")


class Scatter:
    """Draws cells with scanpy, from a small AnnData that holds only their coordinates and colours.

    Given the user's AnnData, scanpy would convert its columns and copy a view. The constructor checks all names, and
    opens no figure. `palettes` take precedence over the colours in `adata.uns`.
    """

    def __init__(
        self,
        adata: AnnData,
        bases: Sequence[str],
        keys: list[str | None],
        options: Mapping[str, Any],
        *,
        palettes: Mapping[str, list[str] | None] | None = None,
        default_size: float | None = None,
    ) -> None:
        self._adata, self.keys, self._options, self._is_subset = adata, keys, dict(options), False
        if self._options.pop("save", None):
            raise TypeError("`save` is not supported. Pass `return_fig=True`, and call `savefig` on the figure.")
        source = {option: self._options.pop(option, None) for option in ("layer", "use_raw", "gene_symbols")}
        self.n_columns = check_integer("ncols", options.get("ncols", _DEFAULT_NCOLS))
        self.spacing = {option: options[option] for option in ("wspace", "hspace") if options.get(option) is not None}
        self._names = {basis: basis_key(adata, basis).removeprefix("X_") for basis in bases}
        self.points = {basis: fig.get_points(adata, basis) for basis in bases}
        obsm = {f"X_{name}": self.points[basis] for basis, name in self._names.items()}
        if self._options.get("arrows"):
            suffixes = tuple(f"_{name}" for name in self._names.values())
            obsm |= {key: adata.obsm[key] for key in adata.obsm if key.endswith(suffixes)}
        columns = _read_color_columns(adata, keys, source)
        self._categorical = [key for key, values in columns.items() if isinstance(values, pd.Categorical)]
        # In the order of the file, the last sample would hide the others and look like a batch effect.
        shuffle = self._categorical and self._options.get("sort_order", True)
        self._order = order = np.random.default_rng(0).permutation(adata.n_obs) if shuffle else np.arange(adata.n_obs)

        obs = pd.DataFrame({key: values[order] for key, values in columns.items()}, np.arange(len(order)).astype(str))
        self._cells = AnnData(obs=obs, obsm={key: np.asarray(points)[order] for key, points in obsm.items()})
        for key in self._categorical:
            self._cells.uns[f"{key}_colors"] = (palettes or {}).get(key) or list(category_colors(adata, key).values())
        if self._options.get("edges"):
            self._copy_graph(order)
        self._translate_options(order)
        self._set_defaults(default_size or fig.dot_size(adata.n_obs))
        self._notes = self._fix_scales()

    def draw(self, basis: str, ax: Axes | None, extend: Callable[[Axes, str | None], None] | None = None) -> list[Axes]:
        """Draw a panel for each key. `extend` may add to a panel, or change its limits, before labels are placed."""
        options, n_panels = self._options, len(self.keys)
        # One call of scanpy has one `legend_loc`, and before 1.13 mixes up the cells' sizes from the second panel on.
        differ = bool(self._without_legend or np.ndim(options["size"]))
        if ax is None and n_panels > 1 and differ and _DIMENSION_OPTIONS.isdisjoint(options):
            panels = fig.get_panels(None, n_panels, plt.rcParams["figure.figsize"])
            for index, panel in enumerate(panels):
                self._draw_panel(panel, basis, index)
                fig.restore_width(panel)
        else:
            legend = {"legend_loc": "none"} if self._without_legend else {}
            panels = self._call_scanpy(basis, self.keys, ax, options | legend)
        for index, panel in enumerate(panels):
            if extend:
                extend(panel, self.keys[index])
            self._tidy(panel, basis, index)
        if ax is None:
            fig.arrange(fig.in_rows(panels, self.n_columns), **self.spacing)
        return panels

    def draw_square(self, panel: Axes, basis: str, index: int, *, resize: bool, legend: bool = True) -> None:
        """Draw one key with equal axis scales; a subset lies over all cells in grey. Never `resize` a user's axes."""
        self._draw_panel(panel, basis, index, legend=legend)
        if self._is_subset:
            if self.keys[index] is None:
                panel.collections[-1].set_color(PLAIN_COLOR)
            fig.draw_background(panel, self.points[basis], "lightgray", float(np.median(self._options["size"])))
        if resize:
            fig.restore_width(panel)
        fig.make_square(panel)
        self._tidy(panel, basis, index)

    def cell_collections(self, panel: Axes) -> list[PathCollection]:
        """Return the artists that show the cells in a panel: their outlines, if any, and last their dots."""
        collections = [dots for dots in panel.collections if isinstance(dots, PathCollection)]
        return [dots for dots in collections if len(np.asarray(dots.get_offsets())) == self._cells.n_obs]

    def store_colors(self, *, overwrite: bool = False) -> None:
        """Write the categories' colours to the user's `uns`, as scanpy does."""
        if self._adata.is_view:  # writing to a view would copy its matrix
            return
        for key in self._categorical:
            if overwrite or not stored_colors(self._adata, key):
                self._adata.uns[f"{key}_colors"] = self._cells.uns[f"{key}_colors"]

    def _copy_graph(self, order: np.ndarray) -> None:
        name = self._options.get("neighbors_key") or "neighbors"
        if name in self._adata.uns:
            self._cells.uns[name] = self._adata.uns[name]
            key = self._adata.uns[name].get("connectivities_key", "connectivities")
            self._cells.obsp[key] = self._adata.obsp[key][order][:, order]

    def _translate_options(self, order: np.ndarray) -> None:
        """Put per-cell options in the drawing order, and escape the categories that options name."""
        options = self._options
        if isinstance(options.get("mask_obs"), str):
            options["mask_obs"] = obs_column(self._adata, options["mask_obs"]).to_numpy()
        for option in _PER_CELL_OPTIONS:
            values: Any = options.get(option)
            is_per_cell = pd.api.types.is_list_like(values) and len(values) == len(order)
            if is_per_cell and not ("color" in option and is_color_like(values)):
                options[option] = np.asarray(values)[order]
        labels = [label for key in self._categorical for label in self._cells.obs[key].cat.categories]
        if (groups := options.get("groups")) is not None:
            options["groups"] = [_escape(group) for group in ([groups] if isinstance(groups, str) else groups)]
            if unknown := [group.removeprefix(_ESCAPE) for group in options["groups"] if group not in labels]:
                warn(f"`groups` names {quote_names(unknown)}, but the categories are: {quote_names(labels)}.")
        if isinstance(options.get("palette"), dict):
            options["palette"] = {_escape(label): color for label, color in options["palette"].items()}
            if missing := [label.removeprefix(_ESCAPE) for label in labels if label not in options["palette"]]:
                raise KeyError(f"`palette` has no colour for {quote_names(missing)}. Add a colour for each category.")

    def _set_defaults(self, size: float) -> None:
        options, limit = self._options, len(largest_palette())
        if options.get("size") is None:
            options["size"] = options.pop("s", size)
        crowded = [key for key in self._categorical if len(self._cells.obs[key].cat.categories) > limit]
        self._without_legend = [] if "legend_loc" in options else crowded
        for key in self._without_legend:
            warn(f"{key!r} has over {limit} categories, so no legend is drawn. Pass `legend_loc` to draw one.")
        if options.get("legend_loc") == "on data":
            if options.get("projection") == "3d":
                raise ValueError("`legend_loc='on data'` needs a plot in two dimensions. Leave it or `projection` out.")
            self._options = _ON_DATA_DEFAULTS | options

    def _fix_scales(self) -> list[str]:
        """Give each colour scale its limits, so that they hold for subsets too. Return a note for each colour bar."""
        options, notes = self._options, [""] * len(self.keys)
        if any(options.get(name) is not None for name in ("norm", "components", "dimensions")):
            return notes
        limits = {name: _per_panel(options.get(name), len(self.keys)) for name in ("vmin", "vmax", "vcenter")}
        points = self._cells.obsm[f"X_{next(iter(self._names.values()))}"]
        for index, key in enumerate(self.keys):
            if key is None or key in self._categorical or self._cells.obs[key].nunique() < 2:
                continue
            values = self._cells.obs[key].to_numpy()
            low, high, center = (each(values) if callable(each := limits[name][index]) else each for name in limits)
            if options.get("mask_obs") is not None:
                values = np.where(options["mask_obs"], values, np.nan)
            scale = color_scale(values, points, low, "p100" if high is None and center is not None else high)
            limits["vmin"][index], limits["vmax"][index], notes[index] = scale
        options.update(vmin=limits["vmin"], vmax=limits["vmax"])
        return notes

    def subset(self, is_shown: np.ndarray) -> Scatter:
        """Return a copy that draws only some of the user's cells, with the same colours, scales and legends."""
        part, cells, is_shown = copy(self), self._cells, is_shown[self._order]
        obsm = {key: points[is_shown] for key, points in cells.obsm.items()}
        part._cells, part._is_subset = AnnData(obs=cells.obs[is_shown], obsm=obsm, uns=dict(cells.uns)), True
        per_cell = (name for name in _PER_CELL_OPTIONS if np.shape(self._options.get(name, ()))[:1] == is_shown.shape)
        part._options = self._options | {name: self._options[name][is_shown] for name in per_cell}
        return part

    def _draw_panel(self, panel: Axes, basis: str, index: int, *, legend: bool = True) -> None:
        options = dict(self._options)
        for option in _PER_PANEL_OPTIONS:
            if option in options:
                options[option] = _per_panel(options[option], index + 1)[index]
        if not legend or self.keys[index] in self._without_legend:
            options["colorbar_loc"] = None
            options["legend_loc"] = "on data" if options.get("legend_loc") == "on data" else "none"
        self._call_scanpy(basis, [self.keys[index]], panel, options)

    def _call_scanpy(self, basis: str, keys: list[str | None], ax: Axes | None, options: dict[str, Any]) -> list[Axes]:
        embedding = fig.scanpy_plots().embedding
        # With `autosave`, scanpy would save and close the figure before it is finished.
        autosave, sc.settings.autosave = sc.settings.autosave, False
        try:
            axes = embedding(self._cells, self._names[basis], color=keys, ax=ax, show=False, **options)
        finally:
            sc.settings.autosave = autosave
        return axes if isinstance(axes, list) else [axes]

    def _center_labels(self, panel: Axes, basis: str, key: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Put each category's label on a central cell. Return the cells' positions and their category codes."""
        if _DIMENSION_OPTIONS.intersection(self._options):  # only scanpy knows where it drew each cell
            return np.asarray(self.cell_collections(panel)[-1].get_offsets()), None
        points, labels = self._cells.obsm[f"X_{self._names[basis]}"], self._cells.obs[key]
        mask = self._options.get("mask_obs")
        for text in panel.texts:
            members = points[(labels == text.get_text()).to_numpy() & (True if mask is None else mask)]
            if len(members):
                text.set_position(tuple(label_position(members)))
        return points, labels.cat.codes.to_numpy()

    def _tidy(self, panel: Axes, basis: str, index: int) -> None:
        """Correct the text that scanpy wrote in a panel, and rasterise its dots if there are many."""
        index %= len(self.keys)
        name, key = self._names[basis], self.keys[index]
        for dots in panel.collections[-1:]:
            if dots.colorbar is not None and self._notes[index]:
                dots.colorbar.set_label(self._notes[index], size="small")
        axis_labels = [getattr(panel, axis).label for axis in ("xaxis", "yaxis", "zaxis") if hasattr(panel, axis)]
        for label in axis_labels:
            label.set_text(label.get_text().replace(name, fig.basis_name(name), 1))
        legend = panel.get_legend()
        texts = [*panel.texts, *(legend.get_texts() if legend else [])]
        fig.disable_mathtext([panel.title, *axis_labels, *texts])
        has_labels_on_data = self._options.get("legend_loc") == "on data" and key in self._categorical
        cells = self._center_labels(panel, basis, str(key)) if has_labels_on_data else None
        has_category_na = _escape(_MISSING_LABEL) in [text.get_text() for text in texts]
        for text in texts:
            is_ambiguous = has_category_na and text.get_text() == _MISSING_LABEL
            text.set_text("no label" if is_ambiguous else text.get_text().removeprefix(_ESCAPE))
        entries = [text for text in (legend.get_texts() if legend else []) if text.get_text() != _MISSING_LABEL]
        for text, label in zip(entries, fig.shortened(text.get_text() for text in entries), strict=True):
            text.set_text(label)
        if self._options.get("legend_fontoutline") is None:
            for text in panel.texts:
                text.set_bbox(_LABEL_BACKGROUND)  # an outline would turn the text of a PDF into curves
        if self._cells.n_obs > fig.MAX_VECTOR_POINTS and not hasattr(panel, "zaxis"):
            for collection in panel.collections:
                collection.set_rasterized(len(np.asarray(collection.get_offsets())) > 0)
            for dots in self.cell_collections(panel):
                if "marker" not in self._options and dots.get_sizes().max() < _TINY_DOT_SIZE:
                    dots.set_paths([_DIAMOND])
        if cells:
            adjust_labels(panel, *cells)


def _per_panel(value: Any, n_panels: int) -> list[Any]:
    """Repeat an option, or the last entry of its list, for each panel."""
    values = list(value) if isinstance(value, list | tuple) and value else [value]
    return (values + values[-1:] * n_panels)[:n_panels]


def _read_color_columns(adata: AnnData, keys: list[str | None], source: dict[str, Any]) -> dict[str, Any]:
    """Return the numbers or categories of each key, which names a column of `obs` or else a variable."""
    variables = [key for key in keys if key is not None and key not in adata.obs]
    remedy = f"The columns of `adata.obs` are: {quote_names(adata.obs.columns)}."
    found = read_variables(adata, variables, remedy=remedy, **source) if variables else {}
    warn_if_untransformed(adata, (name for name, _ in found.values()), source["layer"])
    columns: dict[str, Any] = {key: values for key, (_, values) in found.items()}
    for key in keys:
        if key is not None and key in adata.obs:
            values = color_values(adata.obs[key])
            columns[key] = values.rename_categories(_escape) if isinstance(values, pd.Categorical) else values
    return columns


def _escape(label: object) -> str:
    """Prefix a label that matplotlib would omit from a legend ("_x"), or that scanpy uses for missing values ("NA")."""
    text = str(label)
    return _ESCAPE + text if text.startswith("_") or text == _MISSING_LABEL else text
