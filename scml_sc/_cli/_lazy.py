"""Opening an .h5ad or .zarr with its tables in memory and its matrices as Dask arrays."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py

from .._embedding import MOST_CELLS_LOADED, rows_per_range
from .._utils import explaining_failure, store_kind
from ..io._storable import make_storable
from . import _cluster, _inputs
from ._console import say
from ._options import given, refuse

_TABLES = ("obs", "var", "uns", "varm", "varp")
_MATRICES = ("obsm", "layers", "obsp")


def is_streamed(args: argparse.Namespace, *, asked: bool = False) -> bool:
    """Whether to stream the input: if flags ask for it, or if it is large and Dask is there."""
    _cluster.check_options(args)
    path = args.inputs[0].expanduser()
    if len(args.inputs) > 1 or not store_kind(path):
        refuse(args, _cluster.FLAGS, "only one .h5ad or .zarr can be streamed.")
        return False
    if not path.exists() or given(args, _inputs.OPTIONS):  # for the reader to report
        return False
    return bool(given(args, _cluster.FLAGS)) or (asked and _cluster.has_dask()) or is_large(path)


def is_large(path: Path) -> bool:
    """Whether an .h5ad or .zarr has too many cells to load, given that there is another way."""
    try:
        with _opened(path) as store:
            index = store["obs"][store["obs"].attrs["_index"]]
            n_cells = (index if hasattr(index, "shape") else index["values"]).shape[0]
    except (OSError, KeyError, ValueError, ImportError):  # an old layout, or damage that the plain reader will report
        return False
    if n_cells > MOST_CELLS_LOADED and not _cluster.has_dask():
        say(f"Loading all of {path}. To stream it instead, `pip install 'scml-sc[dask]'`.")
        return False
    return n_cells > MOST_CELLS_LOADED


def read(path: Path) -> anndata.AnnData:
    """Open the input, leaving every matrix with a row per cell in the file."""
    path = path.expanduser()
    with explaining_failure(path, str(store_kind(path))), _opened(path) as store:
        parts = {name: anndata.io.read_elem(store[name]) for name in _TABLES if name in store}
        for name in _MATRICES:
            parts[name] = {key: _lazily(store[name][key]) for key in store.get(name, ())}
        if "raw" in store and "X" in getattr(store["raw"], "keys", tuple)():
            raw = store["raw"]
            tables = {name: anndata.io.read_elem(raw[name]) for name in ("var", "varm") if name in raw}
            parts["raw"] = {"X": _lazily(raw["X"]), **tables}
        adata = anndata.AnnData(_lazily(store["X"]) if "X" in store else None, **parts)
    if adata.n_obs == 0:
        raise ValueError(f"{path} holds no cells.")
    make_storable(adata)
    say(f"Opened {adata.n_obs:,} cells and {adata.n_vars:,} variables in {path} ({store_kind(path)}).")
    return adata


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    path = path.resolve()  # workers may have another working directory
    if store_kind(path) == "h5ad":
        with h5py.File(path, "r") as file:
            yield file
    else:
        import zarr

        yield zarr.open_group(str(path), mode="r")


def _lazily(element: Any) -> Any:
    """Return a matrix as a Dask array of whole rows where its layout allows, and anything else in memory."""
    encoding = element.attrs.get("encoding-type")
    shape = tuple(element.shape if encoding == "array" else element.attrs.get("shape", ()))
    if len(shape) != 2 or 0 in shape:
        return anndata.io.read_elem(element)
    # anndata 0.12 renamed it
    read_lazily = getattr(anndata.experimental, "read_elem_lazy", None) or anndata.experimental.read_elem_as_dask
    if encoding == "csc_matrix":
        return read_lazily(element)
    stored_rows = (getattr(element, "chunks", None) or (1,))[0]  # whole stored chunks, or each is unpacked many times
    rows = -(-rows_per_range(shape[1]) // stored_rows) * stored_rows
    return read_lazily(element, chunks=(min(rows, shape[0]), shape[1]))
