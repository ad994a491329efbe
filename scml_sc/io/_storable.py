"""Repairing the columns of `obs` and `var` that anndata can read but cannot write."""

from __future__ import annotations

import pandas as pd
from anndata import AnnData

from .._utils import log

_RESERVED = "_index"


def make_storable(adata: AnnData) -> None:
    """Rename or convert such columns in place, and report each new name."""
    tables = {"obs": adata.obs, "var": adata.var}
    if adata.raw is not None:
        tables["raw.var"] = adata.raw.var
    for slot, table in tables.items():
        _free_reserved_name(table, slot)
        for name in [name for name in table if not isinstance(name, str) or "/" in name]:
            _rename(table, slot, name, str(name).replace("/", "-"))
        if table.index.name in table and not table.index.equals(pd.Index(table[table.index.name])):
            table.index.name = None
        for name in table.columns[table.dtypes == "object"]:
            if (kind := pd.api.types.infer_dtype(table[name])) == "boolean":
                table[name] = table[name].astype("boolean")
            elif kind != "string" or table[name].isna().any():
                table[name] = table[name].map(str, na_action="ignore").astype("category")


def _free_reserved_name(table: pd.DataFrame, slot: str) -> None:
    """Remove the column ``_index``, a name that anndata reserves. SeuratDisk stores the row names in it."""
    if _RESERVED not in table:
        return
    names = pd.Index(table[_RESERVED].astype(str).tolist())
    if names.equals(table.index) or table.index.astype(str).equals(pd.RangeIndex(len(table)).astype(str)):
        del table[_RESERVED]
        table.index = names
        log.notify(f"The column {_RESERVED!r} of `{slot}` holds the row names, and is used as the index.")
    else:
        _rename(table, slot, _RESERVED, "index")


def _rename(table: pd.DataFrame, slot: str, old: object, new: str) -> None:
    while new in table:
        new += "_"
    table.rename(columns={old: new}, inplace=True)
    log.notify(f"The column {old!r} of `{slot}` was renamed to {new!r}, since an .h5ad cannot hold that name.")
