"""Finding genes and markers by name, and reading their values without copying the matrix."""

from __future__ import annotations

import difflib
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._core.runtime import warn
from .matrices import check_layer, is_dask
from .names import listing

if TYPE_CHECKING:
    from anndata import AnnData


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
    check_layer(adata, layer)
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
