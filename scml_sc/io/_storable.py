"""Mending the tables of an AnnData that could be read, but could not be written again."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pandas as pd

from .._utils import log

if TYPE_CHECKING:
    from anndata import AnnData

_RESERVED = "_index"


def make_storable(adata: AnnData) -> None:
    """Mend them in place, and say what changed."""
    for slot, table in _tables(adata):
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


def _tables(adata: AnnData) -> Iterator[tuple[str, pd.DataFrame]]:
    yield from (("obs", adata.obs), ("var", adata.var))
    if adata.raw is not None:
        yield "raw.var", adata.raw.var


def _free_reserved_name(table: pd.DataFrame, slot: str) -> None:
    """SeuratDisk leaves the row names in a column that anndata keeps for itself."""
    if _RESERVED not in table:
        return
    names = pd.Index(table[_RESERVED].astype(str).tolist())
    if names.equals(table.index) or table.index.astype(str).equals(pd.RangeIndex(len(table)).astype(str)):
        del table[_RESERVED]
        table.index = names
        log.say(f"The column {_RESERVED!r} of `{slot}` holds its row names, and is used as those.")
    else:
        _rename(table, slot, _RESERVED, "index")


def _rename(table: pd.DataFrame, slot: str, old: object, new: str) -> None:
    while new in table:
        new += "_"
    table.rename(columns={old: new}, inplace=True)
    log.say(f"The column {old!r} of `{slot}` is now {new!r}, since an .h5ad cannot hold that name.")
