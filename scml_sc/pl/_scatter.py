"""Panels of coloured cells, drawn by scanpy and then finished."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.collections import PathCollection
from matplotlib.colors import is_color_like
from matplotlib.path import Path

from .._core.runtime import warn, whole_number
from .._select import basis_key, listing, obs_column, read_variables
from ._data import category_colors, dot_size, ordered_categories, plane
from ._figure import (
    MOST_VECTOR_POINTS,
    arrange,
    as_typed,
    basis_name,
    in_rows,
    make_square,
    new_panels,
    restore_size,
    scanpy_plots,
    without_autosave,
)
from ._names import clear_names, place_of_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Options of scanpy that choose other dimensions than the first two.
PANEL_OPTIONS = {"components", "dimensions", "projection"}
_SCANPY_COLUMNS = 4
# Options that may hold a value for each cell, and those that may hold one for each colour.
_PER_CELL = ("size", "s", "mask_obs", "alpha", "linewidth", "linewidths", "edgecolor", "edgecolors")
_PER_COLOR = ("title", "vmin", "vmax", "vcenter", "norm", "marker")
# Matplotlib leaves labels that start with "_" out of legends, and scanpy keeps "NA" for cells without a label.
_SHIELD, _UNLABELLED = "\N{ZERO WIDTH SPACE}", "NA"
_LONGEST_LEGEND = 102  # scanpy has no more colours
_ON_DATA = {"legend_fontsize": "small", "na_in_legend": False}
_BEHIND_NAMES = {"boxstyle": "round,pad=0.1", "facecolor": "white", "alpha": 0.6, "linewidth": 0}
_SPECK_AREA = 1  # in square points: a dot this small has no visible shape
_SPECK = Path(Path.unit_regular_polygon(4).vertices * np.sqrt(np.pi / 32), closed=True)  # the area of the marker "."


def color_keys(color: str | Sequence[str | None] | None) -> list[str | None]:
    """Return what colours each panel."""
    keys = [color] if color is None or isinstance(color, str) else list(color)
    if not keys:
        raise ValueError("`color` is an empty list. Name a column or variable, or leave it out.")
    return keys


class Scatter:
    """The little that scanpy needs to draw some cells. Given their AnnData, it would alter columns and copy a view.

    Making one finds misspelt names, and opens no figure. `colors` come before those that `adata` stores.
    """

    def __init__(
        self,
        adata: AnnData,
        bases: Sequence[str],
        keys: list[str | None],
        options: Mapping[str, Any],
        colors: Mapping[str, list[str] | None] | None = None,
    ) -> None:
        self._keys, self._options = keys, dict(options)
        if self._options.pop("save", None):
            raise TypeError("`save` is not supported. Pass `return_fig=True`, and call `savefig` on the figure.")
        source = {option: self._options.pop(option, None) for option in ("layer", "use_raw", "gene_symbols")}
        self.n_columns = whole_number("ncols", options.get("ncols", _SCANPY_COLUMNS))
        self.gaps = {option: options[option] for option in ("wspace", "hspace") if options.get(option) is not None}
        self._names = {basis: basis_key(adata, basis).removeprefix("X_") for basis in bases}
        planes = {f"X_{name}": plane(adata, basis) for basis, name in self._names.items()}
        columns = _read_colors(adata, keys, source)
        self._labelled = [key for key, values in columns.items() if isinstance(values, pd.Categorical)]
        # In the order of the file, the last sample would hide the others and look like a batch effect.
        is_shuffled = self._labelled and self._options.get("sort_order", True)
        order = np.random.default_rng(0).permutation(adata.n_obs) if is_shuffled else np.arange(adata.n_obs)

        if self._options.get("arrows"):
            planes |= {
                key: adata.obsm[key] for key in adata.obsm for name in self._names.values() if key.endswith(f"_{name}")
            }
        self._cells = AnnData(
            obs=pd.DataFrame(
                {key: values[order] for key, values in columns.items()}, np.arange(len(order)).astype(str)
            ),
            obsm={key: np.asarray(points)[order] for key, points in planes.items()},
        )
        for key in self._labelled:
            self._cells.uns[f"{key}_colors"] = (colors or {}).get(key) or list(category_colors(adata, key).values())
        if self._options.get("edges"):
            self._copy_graph(adata, order)
        self._follow_cells(adata, order)
        self._add_defaults()

    @property
    def colors(self) -> dict[str, list[str]]:
        """The colours that each column of labels was drawn in."""
        return {key: self._cells.uns[f"{key}_colors"] for key in self._labelled}

    def draw(
        self, basis: str, ax: Axes | None, underlay: Callable[[Axes, str | None], None] | None = None
    ) -> list[Axes]:
        """Draw a panel for each colour. `underlay` may add to one, and move its frame, before labels are laid out."""
        options = self._options
        is_apart = ax is None and len(self._keys) > 1 and np.ndim(options["size"]) and not PANEL_OPTIONS & set(options)
        if is_apart:
            # In one call, scanpy before 1.13 would mix up the cells' sizes from the second panel on.
            width, height = plt.rcParams["figure.figsize"]
            panels = new_panels(len(self._keys), (width, height))
            for place, panel in enumerate(panels):
                self._draw_one(panel, basis, place)
                restore_size(panel)
        else:
            panels = self._ask_scanpy(basis, self._keys, ax, options)
        for place, panel in enumerate(panels):
            if underlay:
                underlay(panel, self._keys[place])
            self._polish(panel, basis, place)
        if ax is None:
            arrange(in_rows(panels, self.n_columns), **self.gaps)
        return panels

    def draw_square(self, panel: Axes, basis: str, place: int, *, is_ours: bool, with_key: bool = True) -> None:
        """Draw one of the colours, with one scale on both axes. A panel that `is_ours` came from `new_panels`."""
        self._draw_one(panel, basis, place, with_key=with_key)
        if is_ours:
            restore_size(panel)
        make_square(panel)
        self._polish(panel, basis, place)

    def dots_in(self, panel: Axes) -> list[PathCollection]:
        """Return the cells that were drawn in a panel: their outlines, if any, and last their dots."""
        drawn = [dots for dots in panel.collections if isinstance(dots, PathCollection)]
        return [dots for dots in drawn if len(np.asarray(dots.get_offsets())) == self._cells.n_obs]

    def _copy_graph(self, adata: AnnData, order: np.ndarray) -> None:
        name = self._options.get("neighbors_key") or "neighbors"
        if name in adata.uns:
            self._cells.uns[name] = adata.uns[name]
            key = adata.uns[name].get("connectivities_key", "connectivities")
            self._cells.obsp[key] = adata.obsp[key][order][:, order]

    def _follow_cells(self, adata: AnnData, order: np.ndarray) -> None:
        """Put the options' cells in our order, and name their categories as we do."""
        options = self._options
        if isinstance(options.get("mask_obs"), str):
            options["mask_obs"] = obs_column(adata, options["mask_obs"]).to_numpy()
        for option in _PER_CELL:
            values: Any = options.get(option)
            if (
                pd.api.types.is_list_like(values)
                and len(values) == len(order)
                and not ("color" in option and is_color_like(values))
            ):
                options[option] = np.asarray(values)[order]
        if (groups := options.get("groups")) is not None:
            options["groups"] = [_shielded(group) for group in ([groups] if isinstance(groups, str) else groups)]
        if isinstance(options.get("palette"), dict):
            options["palette"] = {_shielded(label): shade for label, shade in options["palette"].items()}
            labels = [label for key in self._labelled for label in self._cells.obs[key].cat.categories]
            if lacking := [label.removeprefix(_SHIELD) for label in labels if label not in options["palette"]]:
                raise KeyError(f"`palette` has no colour for {listing(lacking)}. Add them, or pass a list of colours.")

    def _add_defaults(self) -> None:
        options = self._options
        if options.get("size") is None:
            options["size"] = options.pop("s", dot_size(self._cells.n_obs))
        for key in self._labelled:
            if len(self._cells.obs[key].cat.categories) > _LONGEST_LEGEND and "legend_loc" not in options:
                options["legend_loc"] = "none"
                warn(
                    f"{key!r} has over {_LONGEST_LEGEND} categories, so no legend is drawn. Pass `legend_loc` for one."
                )
        if options.get("legend_loc") == "on data":
            self._options = _ON_DATA | options

    def _draw_one(self, panel: Axes, basis: str, place: int, *, with_key: bool = True) -> None:
        options = dict(self._options)
        for option in _PER_COLOR:
            if isinstance(values := options.get(option), list | tuple) and values:
                options[option] = values[min(place, len(values) - 1)]
        if not with_key:
            options["colorbar_loc"] = None
            options["legend_loc"] = "on data" if options.get("legend_loc") == "on data" else "none"
        self._ask_scanpy(basis, [self._keys[place]], panel, options)

    def _ask_scanpy(self, basis: str, keys: list[str | None], ax: Axes | None, options: dict[str, Any]) -> list[Axes]:
        with without_autosave():
            drawn = scanpy_plots().embedding(self._cells, self._names[basis], color=keys, ax=ax, show=False, **options)
        return list(drawn) if isinstance(drawn, list) else [drawn]

    def _put_names_on_cells(self, panel: Axes, basis: str, key: str) -> tuple[np.ndarray, np.ndarray | None]:
        """Put each name in the thick of its cells. Return where the cells are drawn, and their labels' codes."""
        if PANEL_OPTIONS.intersection(self._options):  # then only scanpy knows where each cell is
            return np.asarray(self.dots_in(panel)[-1].get_offsets()), None
        points, labels = self._cells.obsm[f"X_{self._names[basis]}"], self._cells.obs[key]
        mask = self._options.get("mask_obs")
        for name in panel.texts:
            members = points[(labels == name.get_text()).to_numpy() & (True if mask is None else mask)]
            if len(members):
                name.set_position(tuple(place_of_name(members)))
        return points, labels.cat.codes.to_numpy()

    def _polish(self, panel: Axes, basis: str, place: int) -> None:
        name = self._names[basis]
        axis_labels = [getattr(panel, axis).label for axis in ("xaxis", "yaxis", "zaxis") if hasattr(panel, axis)]
        for label in axis_labels:
            label.set_text(label.get_text().replace(name, basis_name(name), 1))
        legend = panel.get_legend()
        texts = [*panel.texts, *(legend.get_texts() if legend else [])]
        as_typed([panel.title, *axis_labels, *texts])
        is_named = self._options.get("legend_loc") == "on data" and self._keys[place] in self._labelled
        cells = self._put_names_on_cells(panel, basis, str(self._keys[place])) if is_named else None
        renamed = {_UNLABELLED: "no label"} if _SHIELD + _UNLABELLED in [text.get_text() for text in texts] else {}
        for text in texts:
            text.set_text(renamed.get(text.get_text(), text.get_text().removeprefix(_SHIELD)))
        for text in panel.texts if self._options.get("legend_fontoutline") is None else ():
            text.set_bbox(_BEHIND_NAMES)  # an outline would turn the text of a PDF into curves
        if self._cells.n_obs > MOST_VECTOR_POINTS:
            self._lighten(panel)
        if cells:
            clear_names(panel, *cells)

    def _lighten(self, panel: Axes) -> None:
        """Keep a file small, and spare matplotlib the curves of dots that are too small to show them."""
        for dots in panel.collections:
            dots.set_rasterized(len(np.asarray(dots.get_offsets())) > 0)
        for dots in self.dots_in(panel):
            if "marker" not in self._options and dots.get_sizes().max() < _SPECK_AREA:
                dots.set_paths([_SPECK])


def _read_colors(adata: AnnData, keys: list[str | None], source: dict[str, Any]) -> dict[str, Any]:
    """Return the numbers or labels of each key, which names a column of `obs` or else a variable."""
    variables = [key for key in keys if key is not None and key not in adata.obs]
    remedy = f"The columns of `adata.obs` are: {listing(adata.obs.columns)}."
    found = read_variables(adata, variables, remedy=remedy, **source) if variables else {}
    columns: dict[str, Any] = {key: values for key, (_, values) in found.items()}
    for key in keys:
        if key is None or key not in adata.obs:
            continue
        column = adata.obs[key]
        if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
            columns[key] = column.to_numpy(dtype=np.float64, na_value=np.nan)
        else:
            labels = ordered_categories(column)
            columns[key] = labels.rename_categories([_shielded(label) for label in labels.categories])
    return columns


def _shielded(label: object) -> str:
    text = str(label)
    return _SHIELD + text if text.startswith("_") or text == _UNLABELLED else text
