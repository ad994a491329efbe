"""Keys of `obs`, `obsm` and `uns`: looking them up, listing them in messages, and not overwriting the user's."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData


def quote_names(names: Iterable[object], most: int = 20) -> str:
    """Quote names for a message. Only the first `most` are shown."""
    quoted = [repr(str(name)) for name in names]
    n_hidden = len(quoted) - most
    return (", ".join(quoted[:most]) or "none") + (f" and {n_hidden} more" if n_hidden > 0 else "")


def as_names(names: str | Sequence[str], option: str) -> list[str]:
    """Return the value of an option that takes one name or several as a list without duplicates."""
    listed = [names] if isinstance(names, str) or not np.iterable(names) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise ValueError(f"`{option}` must be a name or a non-empty list of names.")
    return list(dict.fromkeys(listed))


def obs_column(adata: AnnData, name: str) -> pd.Series:
    """Return a column of `obs`, or raise a KeyError that lists the columns."""
    if name not in adata.obs:
        raise KeyError(f"No column {name!r} in `adata.obs`, which holds: {quote_names(adata.obs.columns)}.")
    return adata.obs[name]


def basis_key(adata: AnnData, basis: str) -> str:
    """Return the `obsm` key of an embedding. As in scanpy, that is `basis` itself or else ``X_{basis}``."""
    for key in (basis, f"X_{basis}"):
        if key in adata.obsm:
            return key
    remedy = "Run `scml_sc.tl.scml` first." if basis in ("scml", "X_scml") or not adata.obsm else "Name one of those."
    raise KeyError(f"No embedding {basis!r} in `adata.obsm`, which holds: {quote_names(adata.obsm)}. {remedy}")


def coordinates(adata: AnnData, basis: str) -> np.ndarray:
    """Return an embedding as a finite array of cells by dimensions."""
    key = basis_key(adata, basis)
    points = np.asarray(adata.obsm[key])
    if points.ndim != 2 or points.dtype.kind not in "fiu":
        raise ValueError(f"`adata.obsm[{key!r}]` is not a dense numeric matrix of cells by dimensions.")
    if n_bad := int((~np.isfinite(points)).any(axis=1).sum()):
        raise ValueError(f"`adata.obsm[{key!r}]` has NaN or infinite coordinates in {n_bad} cell(s). Drop those cells.")
    return points


def embedding_keys(key: str | None) -> tuple[str, str]:
    """Return the `obsm` key and the `uns` key for a `key_added`. The `uns` key also prefixes the `obs` columns."""
    if key is None or key in ("scml", "X_scml"):
        return "X_scml", "scml"
    check_key(key)
    return key, key


def basis_keys(adata: AnnData, basis: str) -> tuple[str, str]:
    """Return the `embedding_keys` that `basis` names. As in scanpy, ``"k"`` also finds ``obsm["X_k"]``."""
    keys = embedding_keys(basis)
    return embedding_keys(f"X_{basis}") if keys[0] not in adata.obsm and f"X_{basis}" in adata.obsm else keys


def check_key(key: object) -> None:
    """Raise if `key_added` could not be stored in an .h5ad file."""
    if not isinstance(key, str) or not key or "/" in key:
        raise ValueError(f"`key_added` must be a non-empty string without '/', not {key!r}.")


def nested_record(parent: object, *keys: str) -> Mapping[str, Any]:
    """Return ``parent[keys[0]][keys[1]]...`` if that is a mapping, and otherwise an empty one."""
    for key in keys:
        parent = parent.get(key) if isinstance(parent, Mapping) else None
    return parent if isinstance(parent, Mapping) else {}


def own_record(adata: AnnData, key: str, tool: str) -> Mapping[str, Any]:
    """Return `uns[key]` if `tool` wrote it, and otherwise an empty record."""
    return adata.uns[key] if is_written_by(adata, key, tool) else {}


def is_written_by(adata: AnnData, key: str, tool: str) -> bool:
    """Return True if `tool` wrote `uns[key]`. Each of our functions stores its name there, under ``"tool"``."""
    return nested_record(adata.uns, key).get("tool") == tool


def has_entries(record: object, *paths: str) -> bool:
    """Return True if a record has all these entries, such as ``"params/basis"``.

    Of the records of several samples, `anndata.concat` keeps only the entries on which they agree.
    """
    return all(name in nested_record(record, *parents) for *parents, name in (path.split("/") for path in paths))


def has_fcs_keywords(record: object) -> bool:
    """Return True if ``uns["fcs"]`` has the keywords of each of its files."""
    return has_entries(record, "samples", "keywords/names", "keywords/values")


def check_not_overwriting(
    adata: AnnData, key: str, tool: str, *, columns: Iterable[str] = (), remedy: str = "Pass another `key_added`."
) -> None:
    """Raise if `uns[key]` or one of the `obs` columns exists, unless an earlier call of `tool` wrote them."""
    check_key(key)
    taken = [f"`adata.obs[{name!r}]`" for name in columns if name in adata.obs]
    if key in adata.uns:
        taken.append(f"`adata.uns[{key!r}]`")
    if taken and not is_written_by(adata, key, tool):
        raise ValueError(f"{' and '.join(taken)} would be overwritten, but did not come from `{tool}`. {remedy}")
