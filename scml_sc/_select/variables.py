"""Finding genes and markers by name, and reading their values without copying the matrix."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._core.runtime import warn
from .features import Spellings, described
from .matrices import check_layer, is_dask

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
    found, beside, problems = {}, {}, []
    for name in names:
        if len(matches := spellings.find(name)) == 1:
            ((place, spelling),) = matches.items()
            found[name] = spelling, place
        elif not matches and (column := _find_beside(adata, name)):
            beside[name] = column
        else:
            problems.append(spellings.describe_failure(name))
    if problems:
        message = f"Not found in `adata{'.raw' if use_raw else ''}.var`: {'; '.join(problems)}."
        if not (skip_missing and (found or beside)):
            hint = "" if gene_symbols else " If another column of `var` holds these names, pass it as `gene_symbols`."
            raise KeyError(f"{message}{hint} {remedy}".rstrip())
        warn(f"{message} The others are drawn.")
    if not found:
        return beside
    values = _read_columns(adata, np.array([place for _, place in found.values()]), layer=layer, use_raw=use_raw)
    return beside | {name: (spelling, values[:, column]) for column, (name, (spelling, _)) in enumerate(found.items())}


def _spellings(adata: AnnData, use_raw: bool, gene_symbols: str | None) -> Spellings:
    # Columns may have been added to `var` after `raw` was set.
    var = described(adata.raw.var_names, adata.raw.var, adata.var) if use_raw else adata.var
    return Spellings(var, gene_symbols)


def _find_beside(adata: AnnData, name: str) -> tuple[str, np.ndarray] | None:
    """Look among the antibodies and other features that were set aside in `obsm`."""
    tables = [table.select_dtypes("number") for table in adata.obsm.values() if isinstance(table, pd.DataFrame)]
    found = [
        (spelling, table.iloc[:, place].to_numpy(dtype=np.float64))
        for table in tables
        for place, spelling in Spellings(pd.DataFrame(index=table.columns)).find(name).items()
    ]
    return found[0] if len(found) == 1 else None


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
