"""Reading what a plot needs from an AnnData, without changing it or copying its matrix."""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.colors import is_color_like, to_hex
from scipy import sparse

from .._core.warn import warn
from .._representation import is_dask
from .._slots import coordinates, listing, obs_column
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


def category_colors(adata: AnnData, column: str) -> dict[Any, str]:
    """Return the stored colour of each category, or else the one that scanpy would give it."""
    if colors := stored_colors(adata, column):
        return colors
    categories, palettes = ordered_categories(adata.obs[column]).categories, scanpy_plots().palettes
    choices = mpl.rcParams["axes.prop_cycle"].by_key().get("color", []), palettes.default_20, palettes.default_28
    palette = next((each for each in choices if len(each) >= len(categories)), palettes.default_102)
    return {category: to_hex(palette[place % len(palette)]) for place, category in enumerate(categories)}


def read_variables(
    adata: AnnData,
    names: Sequence[str],
    *,
    layer: str | None,
    use_raw: bool | None,
    gene_symbols: str | None,
    skip_missing: bool = False,
    remedy: str = "",
) -> dict[str, tuple[str, np.ndarray]]:
    """Return, for each name, its spelling in the data and its value in each cell."""
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    if use_raw and (layer is not None or adata.raw is None):
        raise ValueError("`use_raw=True` needs `adata.raw`, and cannot be combined with `layer`. Leave it out.")
    if layer is not None and layer not in adata.layers:
        present = listing(name for name in adata.layers if name is not None)
        raise KeyError(f"No layer {layer!r} in `adata.layers`, which holds: {present}.")
    spellings = _spellings(adata, use_raw, gene_symbols)
    found, problems = _locate(names, spellings)
    if problems:
        message = f"Not found in `adata{'.raw' if use_raw else ''}.var`: {'; '.join(problems)}."
        if not (skip_missing and found):
            hint = "" if gene_symbols else " If the variables are named by IDs, pass `gene_symbols`."
            raise KeyError(f"{message}{hint} {remedy}".rstrip())
        warn(f"{message} The others are drawn.")
    values = _read_columns(adata, np.array([place for _, place in found.values()]), layer=layer, use_raw=use_raw)
    return {name: (spelling, values[:, column]) for column, (name, (spelling, _)) in enumerate(found.items())}


def _natural_key(label: object) -> list[str | int]:
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", str(label)))]


def _spellings(adata: AnnData, use_raw: bool, gene_symbols: str | None) -> list[pd.Series]:
    """Return the ways to name the variables, the preferred one first."""
    var = adata.raw.var if use_raw else adata.var
    if gene_symbols is None:
        return [var.index.to_series()]
    if gene_symbols in var:
        return [var[gene_symbols], var.index.to_series()]
    if gene_symbols in adata.var and adata.var_names.is_unique:  # added after `raw` was set
        return [adata.var[gene_symbols].reindex(var.index), var.index.to_series()]
    raise KeyError(f"No column {gene_symbols!r} in `adata.var`, which holds: {listing(adata.var.columns)}.")


def _locate(names: Sequence[str], spellings: list[pd.Series]) -> tuple[dict[str, tuple[str, int]], list[str]]:
    """Find names as typed, or else in any case; describe those that match no variable or several."""
    by_folded: dict[str, dict[int, str]] = defaultdict(dict)
    for spelling in reversed(spellings):
        for place, name in enumerate(spelling):
            if isinstance(name, str):
                by_folded[name.casefold()][place] = name
    found, problems = {}, []
    for name in names:
        similar = by_folded.get(name.casefold(), {})
        matches = {place: spelling for place, spelling in similar.items() if spelling == name} or similar
        if len(matches) == 1:
            found[name] = next((spelling, place) for place, spelling in matches.items())
        elif matches:
            problems.append(f"{name!r} is ambiguous, matching {listing(spellings[-1].iloc[list(matches)])}")
        else:
            near = difflib.get_close_matches(name.casefold(), by_folded)
            suggestions = [spelling for folded in near for spelling in by_folded[folded].values()]
            problems.append(f"{name!r} (did you mean {listing(suggestions)}?)" if near else repr(name))
    return found, problems


def _read_columns(adata: AnnData, columns: np.ndarray, *, layer: str | None, use_raw: bool) -> np.ndarray:
    rows: Any = slice(None)
    # Every public way into a view's matrix first copies all its rows, so the columns are taken from its parent.
    if adata.is_view and (adata.isbacked or not use_raw) and all(hasattr(adata, a) for a in ("_adata_ref", "_oidx")):
        rows, parent = adata._oidx, adata._adata_ref
        adata, columns = parent, columns if use_raw else np.arange(parent.n_vars)[adata._vidx][columns]
    matrix = adata.raw.X if use_raw else adata.X if layer is None else adata.layers[layer]
    if matrix is None:
        raise ValueError("`adata.X` is empty, so there are no values to draw. Pass `layer`.")
    rising, back = np.unique(columns, return_inverse=True)  # HDF5 reads columns only in this order
    values = matrix[:, rising]
    values = values.compute() if is_dask(values) else values
    return np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)[rows][:, back]
