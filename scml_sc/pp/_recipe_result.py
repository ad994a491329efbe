"""Building the recipe's result with few copies, yet without sharing an array that could later be changed."""

from __future__ import annotations

import mmap
import os
import sys
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._core.runtime import warn
from .._select import layer_names
from ._quality import Quality

# Each memory map holds a file descriptor, so small arrays are simply copied.
_MIN_MAPPED_BYTES = 1 << 26
_BYTES_PER_WRITE = 1 << 25


def kept_annotations(adata: AnnData, quality: Quality, *, copy: bool) -> AnnData:
    """Return the cells and genes that passed quality control, without `X` and the counts. `adata` is not changed.

    If everything passed and the result will replace `adata`, it reuses the arrays and copies only the tables.
    """
    reuses_arrays = quality.keeps_all and not copy and not adata.is_view
    kept = adata if reuses_arrays else adata[quality.cells, quality.genes]

    def owned(value: Any) -> Any:
        return value if reuses_arrays else value.copy()

    obs, var = kept.obs.copy(), kept.var.copy()
    if not adata.var_names.is_unique:
        warn("Repeated gene names were made unique, with -1, -2 and so on.")
        var.index = make_index_unique(adata.var_names)[quality.genes]
    for name, values in quality.metrics.items():
        if name not in obs:
            obs[name] = values[quality.cells]
    if "mt" not in var:
        var["mt"] = quality.mitochondrial[quality.genes]
    aligned = {
        slot: {key: owned(value) for key, value in getattr(kept, slot).items()}
        for slot in ("obsm", "varm", "obsp", "varp")
    }
    layers = {name: owned(kept.layers[name]) for name in layer_names(adata) if name != "counts"}
    result = AnnData(obs=obs, var=var, uns=deepcopy(dict(kept.uns)), layers=layers, **aligned)
    if (raw := kept.raw) is not None:
        result.raw = AnnData(raw.X, var=raw.var, varm=dict(raw.varm)) if reuses_arrays else raw.to_adata()
    return result


def is_shared(adata: AnnData, counts: sparse.csr_array) -> bool:
    """Return True if a matrix that the recipe keeps shares memory with `counts`, as after ``adata.raw = adata``."""
    if adata.is_view:
        return False
    others = [adata.layers[name] for name in layer_names(adata) if name != "counts"]
    others += [*adata.obsm.values(), None if adata.raw is None else adata.raw.X]
    return any(
        np.may_share_memory(getattr(other, part), getattr(counts, part))
        for other in others
        if sparse.issparse(other) and other.format in ("csr", "csc")
        for part in ("data", "indices", "indptr")
    )


def two_copies(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return two independent vectors that equal `values`.

    On Linux, large ones are copy-on-write maps of one file in memory, and so take the memory of one. Otherwise they are
    a copy and `values` itself.
    """
    if sys.platform == "linux" and values.nbytes >= _MIN_MAPPED_BYTES:
        with suppress(AttributeError, OSError):  # a system without such files, or no descriptor left
            return _map_twice(values)
    return values.copy(), values


def _map_twice(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    assert sys.platform == "linux"  # for type checkers
    content = np.ascontiguousarray(values).view(np.uint8)
    with open(os.memfd_create("scml_sc"), "wb") as file:  # noqa: PTH123  (it has no path)
        for start in range(0, len(content), _BYTES_PER_WRITE):
            file.write(content[start : start + _BYTES_PER_WRITE].data)
        file.flush()
        first, second = (mmap.mmap(file.fileno(), len(content), access=mmap.ACCESS_COPY) for _ in range(2))
    # Pages count as this process's memory only once it has read them, and memory monitors should see them.
    np.frombuffer(first, np.uint8)[:: mmap.PAGESIZE].max()
    return np.frombuffer(first, values.dtype), np.frombuffer(second, values.dtype)
