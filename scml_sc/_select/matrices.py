"""`X` and the layers, wherever their values are kept."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .names import listing

if TYPE_CHECKING:
    from anndata import AnnData

_ROWS_OF_LAZY_SAMPLE = 1000


class MissingLayerError(KeyError, ValueError):
    """Programs may catch it as either."""

    def __str__(self) -> str:
        return str(self.args[0])


def check_layer(adata: AnnData, layer: str | None) -> None:
    """Refuse the name of a layer that is not there."""
    if layer is not None and layer not in layer_names(adata):
        raise MissingLayerError(f"No layer {layer!r} in `adata.layers`, which holds: {listing(layer_names(adata))}.")


def slot_name(layer: str | None) -> str:
    """Name `X` or a layer in a message."""
    return "`adata.X`" if layer in (None, "X") else f"`adata.layers[{layer!r}]`"


def layer_names(adata: AnnData) -> list[str]:
    """Return the names of the layers, without the None under which newer anndata lists `X`."""
    return [name for name in adata.layers if name is not None]


def get_matrix(adata: AnnData, layer: str | None) -> Any:
    """Return `X` (for None or ``"X"``) or a layer, as it is stored."""
    if layer != "X":
        check_layer(adata, layer)
    matrix = adata.X if layer in (None, "X") else adata.layers[layer]
    if matrix is None:
        raise ValueError(f"`adata.X` is empty. Name one of the layers instead: {listing(layer_names(adata))}.")
    if matrix.dtype.kind not in "fiub":
        raise TypeError(f"{slot_name(layer)} holds {matrix.dtype} values. Convert it to real numbers first.")
    return matrix


def is_dask(values: object) -> bool:
    """Whether `values` is a Dask array, without importing Dask."""
    return hasattr(values, "__dask_graph__")


def is_lazy(values: object) -> bool:
    """Whether `values` is a Dask array or lies in a file."""
    return not (isinstance(values, np.ndarray) or sparse.issparse(values))


def computed(matrix: Any) -> Any:
    """Bring rows that were sliced from a Dask array into memory."""
    return matrix.compute() if is_dask(matrix) else matrix


def first_rows(matrix: Any) -> Any:
    """Return a matrix that is in memory, or the first rows of one that is not."""
    return computed(matrix[:_ROWS_OF_LAZY_SAMPLE]) if is_lazy(matrix) else matrix


def check_loaded(adata: AnnData, layer: str | None) -> None:
    """Refuse data that are on disk, lazy or empty."""
    if adata.isbacked or is_lazy(get_matrix(adata, layer)):
        raise ValueError(
            f"{slot_name(layer)} must be in memory, but `adata` is backed by a file or holds a lazy array. "
            "Load it first with `adata = adata.to_memory()`."
        )
    if 0 in adata.shape:
        raise ValueError(f"`adata` is empty: it has {adata.n_obs} cell(s) and {adata.n_vars} variable(s).")
