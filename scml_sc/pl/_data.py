"""The coordinates and colours that a plot needs from an AnnData."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import cycle
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import is_color_like, to_hex

from .._select import coordinates, obs_column
from ._figure import scanpy_plots

if TYPE_CHECKING:
    from anndata import AnnData

_LARGEST_DEFAULT_DOT = 40


def plane(adata: AnnData, basis: str) -> np.ndarray:
    """Return an embedding that can be drawn."""
    points = coordinates(adata, basis)
    if not len(points) or points.shape[1] < 2:
        raise ValueError(f"A plot needs cells in at least 2 dimensions, but {basis!r} has the shape {points.shape}.")
    return points


def dot_size(n_cells: int) -> float:
    """Return scanpy's dot area, except that a few cells do not become discs that hide each other."""
    return min(120_000 / n_cells, _LARGEST_DEFAULT_DOT)


def ordered_categories(column: pd.Series) -> pd.Categorical:
    """Return labels in the order that their stored colours follow: a categorical's own, or else the natural one."""
    labels = pd.Categorical(column)
    if isinstance(column.dtype, pd.CategoricalDtype) or labels.categories.dtype.kind in "biuf":
        return labels
    return labels.reorder_categories(sorted(labels.categories, key=_natural_key))


def stored_colors(adata: AnnData, column: str) -> dict[Any, str]:
    """Return the colour that `uns` holds for each category, or nothing if it does not hold them all."""
    categories = ordered_categories(obs_column(adata, column)).categories
    colors = list(adata.uns.get(f"{column}_colors", []))
    if len(colors) < len(categories) or not all(map(is_color_like, colors)):
        return {}
    return dict(zip(categories, map(to_hex, colors), strict=False))


def keep_colors(adata: AnnData, colors: dict[str, list[str]], *, replace: bool = False) -> None:
    """Store the colours that columns were drawn in, as scanpy does."""
    if adata.is_view:  # writing to a view would copy its matrix
        return
    for column, shades in colors.items():
        if replace or not stored_colors(adata, column):
            adata.uns[f"{column}_colors"] = shades


def category_colors(adata: AnnData, column: str) -> dict[Any, str]:
    """Return the stored colour of each category, or else the one that scanpy would give it."""
    if colors := stored_colors(adata, column):
        return colors
    categories, palettes = ordered_categories(adata.obs[column]).categories, scanpy_plots().palettes
    choices = mpl.rcParams["axes.prop_cycle"].by_key().get("color", []), palettes.default_20, palettes.default_28
    palette = next((each for each in choices if len(each) >= len(categories)), palettes.default_102)
    return {category: to_hex(palette[place % len(palette)]) for place, category in enumerate(categories)}


def extended_colors(colors: dict[Any, str], categories: Iterable[object]) -> list[str]:
    """Return the colour of each category by its name, and an unused one for a category that has none."""
    known, palettes = {str(name): color for name, color in colors.items()}, scanpy_plots().palettes
    spare = [to_hex(color) for color in (*palettes.default_20, *palettes.default_102)]
    unused = cycle([color for color in spare if color not in known.values()] or spare)
    return [known.get(str(category)) or next(unused) for category in categories]


def _natural_key(label: object) -> list[str | int]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", str(label)))]
