"""Stored AnnData: opening it with its matrices left on disk, and repairing columns that cannot be stored again."""

from __future__ import annotations

import math
import socket
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import anndata
import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from .._embedding import rows_per_range
from .._utils import explain_read_errors, log, store_kind

_CSC_COLUMNS_PER_BLOCK = 1000


def count_cells(path: Path) -> int:
    """Return the number of cells without reading them, or 0 if the file has an old layout or is damaged."""
    try:
        with _open(path) as store:
            index = store["obs"][store["obs"].attrs["_index"]]
            return (index if hasattr(index, "shape") else index["values"]).shape[0]
    except (OSError, KeyError, ValueError, ImportError):
        return 0


def read_lazily(path: Path) -> anndata.AnnData:
    """Open a file, and leave every matrix that has a row per cell on disk."""
    with explain_read_errors(path, str(store_kind(path))), _open(path) as store:
        parts = _read_in_memory(store, ["obs", "var", "uns", "varm", "varp"])
        for name in ("obsm", "layers", "obsp"):
            parts[name] = {key: _read_matrix(path, store[name][key]) for key in store.get(name, ())}
        if hasattr(raw := store.get("raw"), "keys") and "X" in raw:  # a missing `raw` may be a scalar
            parts["raw"] = {"X": _read_matrix(path, raw["X"]), **_read_in_memory(raw, ["var", "varm"])}
        adata = anndata.AnnData(_read_matrix(path, store["X"]) if "X" in store else None, **parts)
    if adata.n_obs == 0:
        raise ValueError(f"{path} holds no cells.")
    make_storable(adata)
    log.notify(f"Opened {adata.n_obs:,} cells and {adata.n_vars:,} variables in {path} ({store_kind(path)}).")
    return adata


def read_embeddings(path: Path) -> anndata.AnnData:
    """Read only `obs`, `obsm` and `uns`."""
    with explain_read_errors(path, str(store_kind(path))), _open(path) as store:
        return anndata.AnnData(**_read_in_memory(store, ["obs", "obsm", "uns"]))


def _open(path: Path) -> AbstractContextManager[Any]:
    if store_kind(path) == "h5ad":
        return h5py.File(path, "r")
    import zarr

    return nullcontext(zarr.open_group(str(path), mode="r"))


def _read_in_memory(group: Any, names: list[str]) -> dict[str, Any]:
    return {name: anndata.io.read_elem(group[name]) for name in names if name in group}


def _read_matrix(path: Path, element: Any) -> Any:
    """Return a matrix as a Dask array, in blocks of whole rows unless it is CSC. Anything else is read into memory."""
    import dask.array as da

    encoding = element.attrs.get("encoding-type")
    shape = tuple(element.shape if encoding == "array" else element.attrs.get("shape", ()))
    if len(shape) != 2 or 0 in shape:
        return anndata.io.read_elem(element)
    matrix = _as_sliceable(element)
    # A block is a whole number of stored chunks, or each chunk would be decompressed several times.
    rows_per_chunk = (getattr(element, "chunks", None) or (1,))[0]
    n_rows = math.ceil(rows_per_range(shape[1]) / rows_per_chunk) * rows_per_chunk
    size = (shape[0], _CSC_COLUMNS_PER_BLOCK) if encoding == "csc_matrix" else (n_rows, shape[1])
    empty = np.empty((0, 0), matrix.dtype)
    return da.map_blocks(
        partial(_read_block, path.resolve(), element.name, matrix.shape),  # workers may be in another folder
        chunks=da.core.normalize_chunks(size, matrix.shape),
        dtype=matrix.dtype,
        meta=empty if encoding == "array" else getattr(sparse, encoding)(empty),
        name=f"read-{uuid4().hex}",
    )


def _as_sliceable(element: Any) -> Any:
    return element if hasattr(element, "shape") else anndata.io.sparse_dataset(element)


def _read_block(path: Path, key: str, shape: tuple[int, int], block_info: Any = None) -> Any:
    # Each task opens the file itself. A Zarr array that was opened elsewhere gives zeros where it cannot see its files.
    with ExitStack() as stack:
        try:
            matrix = _as_sliceable(stack.enter_context(_open(path))[key])
            if matrix.shape != shape:
                raise ValueError(f"it has a matrix of the shape {matrix.shape} where {shape} was opened")
        except (OSError, KeyError, ValueError) as error:
            cause = f"A worker on {socket.gethostname()} cannot read the input, {path} ({error})."
            raise OSError(f"{cause} Put it where every worker sees it under this path.") from None
        return matrix[tuple(slice(*ends) for ends in block_info[None]["array-location"])]


def make_storable(adata: anndata.AnnData) -> None:
    """Rename or convert, in place, the columns of `obs` and `var` that anndata can read but cannot write."""
    tables = {"obs": adata.obs, "var": adata.var} | ({} if adata.raw is None else {"raw.var": adata.raw.var})
    for slot, table in tables.items():
        if "_index" in table:  # anndata reserves this name, under which SeuratDisk stores the row names
            names = pd.Index(table["_index"].astype(str).tolist())
            if names.equals(table.index) or table.index.astype(str).equals(pd.RangeIndex(len(table)).astype(str)):
                del table["_index"]
                table.index = names
                log.notify(f"The column '_index' of `{slot}` holds the row names, and is used as the index.")
        for old in [name for name in table if not isinstance(name, str) or "/" in name or name == "_index"]:
            new = "index" if old == "_index" else str(old).replace("/", "-")
            while new in table:
                new += "_"
            table.rename(columns={old: new}, inplace=True)
            log.notify(f"The column {old!r} of `{slot}` was renamed to {new!r}, since an .h5ad cannot hold that name.")
        if table.index.name in table and not table.index.equals(pd.Index(table[table.index.name])):
            table.index.name = None
        for name in table.columns[table.dtypes == "object"]:
            if (kind := pd.api.types.infer_dtype(table[name])) == "boolean":
                table[name] = table[name].astype("boolean")
            elif kind != "string" or table[name].isna().any():
                table[name] = table[name].map(str, na_action="ignore").astype("category")
