"""Finding things in an AnnData, and guarding what the user keeps there."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from .names import listing

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

_OTHER_KEY = "Pass another `key_added`, or delete or rename what is there."


def basis_key(adata: AnnData, basis: str) -> str:
    """Return the `obsm` key that `basis` stands for, by scanpy's rule: itself, else with ``X_`` in front."""
    for key in (basis, f"X_{basis}"):
        if key in adata.obsm:
            return key
    raise KeyError(
        f"No embedding {basis!r} in `adata.obsm`, which holds: {listing(adata.obsm)}. "
        "Name one of those, or compute it first, for example with `scml_sc.tl.scml(adata)`."
    )


def coordinates(adata: AnnData, basis: str) -> np.ndarray:
    """Return an embedding as a finite array of cells by dimensions."""
    key = basis_key(adata, basis)
    points = np.asarray(adata.obsm[key])
    if points.ndim != 2 or points.dtype.kind not in "fiu":
        raise ValueError(f"`adata.obsm[{key!r}]` is not a dense numeric matrix of cells by dimensions.")
    if n_bad := int((~np.isfinite(points)).any(axis=1).sum()):
        raise ValueError(
            f"`adata.obsm[{key!r}]` has NaN or infinite coordinates in {n_bad} cell(s). "
            "Drop those cells, or compute the embedding again."
        )
    return points


def obs_column(adata: AnnData, name: str) -> pd.Series:
    """Return a column of `obs`, or say which ones there are."""
    if name not in adata.obs:
        raise KeyError(f"No column {name!r} in `adata.obs`, which holds: {listing(adata.obs.columns)}.")
    return adata.obs[name]


def embedding_keys(key: str | None) -> tuple[str, str]:
    """Return an embedding's `obsm` key, and its `uns` key, which also prefixes its `obs` columns."""
    if key in (None, "scml", "X_scml"):
        return "X_scml", "scml"
    check_key(key)
    assert key is not None
    return key, key


def check_key(key: object) -> None:
    """Refuse a `key_added` that an .h5ad could not hold."""
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`key_added` must be a non-empty string without '/', not {key!r}.")


def written_by(adata: AnnData, key: str, tool: str) -> bool:
    """Whether `uns[key]` is a record of `tool`. Every tool signs its record with ``"tool"``."""
    record = adata.uns.get(key)
    return isinstance(record, Mapping) and record.get("tool") == tool


def check_free(adata: AnnData, key: str, tool: str, *, columns: Iterable[str] = (), remedy: str = _OTHER_KEY) -> None:
    """Refuse to replace `uns[key]` or the `obs` columns unless an earlier call of `tool` wrote them."""
    check_key(key)
    if written_by(adata, key, tool):
        return
    taken = [f"`adata.obs[{name!r}]`" for name in columns if name in adata.obs]
    taken += [f"`adata.uns[{key!r}]`"] if key in adata.uns else []
    if taken:
        raise ValueError(f"{' and '.join(taken)} would be overwritten, but did not come from `{tool}`. {remedy}")
