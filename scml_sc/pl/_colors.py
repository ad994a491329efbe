"""The colours of categories, read from `uns` or chosen as scanpy chooses them."""

from __future__ import annotations

from itertools import cycle
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import is_color_like, to_hex, to_rgb
from natsort import natsorted

from .._select import obs_column
from ._figure import scanpy_plots

_LUMA, _MAX_LUMA = (0.299, 0.587, 0.114), 0.78  # the grey of other cells has 0.83


def largest_palette() -> list[str]:
    """Return 102 of scanpy's colours. Its own palettes for over 20 categories have some that vanish on white."""
    palettes = scanpy_plots().palettes
    colors = dict.fromkeys(map(to_hex, (*palettes.default_20, *palettes.default_102, *palettes.default_28)))
    return [color for color in colors if np.dot(to_rgb(color), _LUMA) < _MAX_LUMA][:102]


def color_values(column: pd.Series) -> np.ndarray | pd.Categorical:
    """Return a column of `obs` as numbers for a colour map, or as categories for a palette."""
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    return ordered_categories(column)


def ordered_categories(column: pd.Series) -> pd.Categorical:
    """Return a column with its categories in the order of its colours: a categorical's own order, or natural order."""
    labels = pd.Categorical(column)
    if isinstance(column.dtype, pd.CategoricalDtype) or labels.categories.dtype.kind in "biuf":
        return labels
    return labels.reorder_categories(natsorted(labels.categories, key=str))


def stored_colors(adata: AnnData, column: str) -> dict[Any, str]:
    """Return each category's colour from `uns`, or an empty dict unless every category has one."""
    categories = ordered_categories(obs_column(adata, column)).categories
    colors = list(adata.uns.get(f"{column}_colors", []))
    if len(colors) < len(categories) or not all(map(is_color_like, colors)):
        return {}
    return dict(zip(categories, map(to_hex, colors), strict=False))


def category_colors(adata: AnnData, column: str) -> dict[Any, str]:
    """Return the stored colour of each category, or else a default one, which for up to 20 is scanpy's."""
    if colors := stored_colors(adata, column):
        return colors
    categories, palettes = ordered_categories(adata.obs[column]).categories, scanpy_plots().palettes
    choices = mpl.rcParams["axes.prop_cycle"].by_key().get("color", []), palettes.default_20
    palette = next((choice for choice in choices if len(choice) >= len(categories)), largest_palette())
    return dict(zip(categories, map(to_hex, cycle(palette)), strict=False))
