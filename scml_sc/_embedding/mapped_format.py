"""What `tl.ingest` stores in a query, and reading it back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._select import (
    basis_keys,
    check_not_overwriting,
    embedding_keys,
    is_written_by,
    quote_names,
)
from .format import TOOL

INGEST_TOOL, _INGEST_SUFFIX = "scml_sc.tl.ingest", "_ingest"


@dataclass(frozen=True)
class MappedQuery:
    """What `tl.ingest` recorded in a query."""

    obsm_key: str
    #: The key of the reference's embedding.
    basis: str
    #: For each column of predicted labels, the reference's column that it came from.
    labels: dict[str, str]


def open_mapped(adata: AnnData, key_added: str | None) -> MappedQuery:
    """Read the mapping under a key, or by default the only one. If `uns` is lost, the novelty column identifies it."""
    keys = [name.removesuffix(_INGEST_SUFFIX) for name in adata.uns if is_written_by(adata, name, INGEST_TOOL)]
    keys = [key for key in keys if not is_written_by(adata, key, TOOL)]  # `tl.scml` has overwritten those
    obsm_key = basis_keys(adata, key_added or (keys[0] if len(keys) == 1 else "scml"))[0]
    key = _mapping_key(adata, obsm_key)
    is_mapped = key in keys or f"{key}_novelty" in adata.obs
    if not is_mapped or obsm_key not in adata.obsm or is_written_by(adata, key, TOOL):
        others = [name for name in keys if name != key]
        raise ValueError(
            f"The query has no `obsm[{obsm_key!r}]` from `{INGEST_TOOL}`. "
            + (f"Pass one of its mappings as `basis`: {quote_names(others)}." if others else "Map it first.")
        )
    basis = (mapping_params(adata, obsm_key) or {}).get("basis", key)
    columns = [name for name in (_own_columns(adata, key) or adata.obs) if name in adata.obs]
    predicted = [name for name in columns if str(name).endswith("_predicted")]
    prefix = "" if key == "scml" else f"{key}_"
    labels = {name: name.removesuffix("_predicted").removeprefix(prefix) for name in predicted}
    return MappedQuery(obsm_key, basis, labels)


def mapping_params(adata: AnnData, obsm_key: str) -> Mapping[str, Any] | None:
    """Return the options with which `tl.ingest` computed ``obsm[obsm_key]``, or None if it did not."""
    key = _mapping_key(adata, obsm_key) + _INGEST_SUFFIX
    return adata.uns[key].get("params", {}) if is_written_by(adata, key, INGEST_TOOL) else None


def _mapping_key(adata: AnnData, obsm_key: str) -> str:
    """Return the prefix of a mapping's record and columns. For another tool's ``X_umap`` it is ``umap``."""
    key, bare = embedding_keys(obsm_key)[1], obsm_key.removeprefix("X_")
    is_bare = f"{bare}_novelty" in adata.obs and f"{key}_novelty" not in adata.obs and bare not in adata.obsm
    return bare if is_bare else key


def name_mapped_columns(adata: AnnData, key: str, labels: Mapping[str, Any]) -> list[str]:
    """Return the names of the novelty and of each label's columns, unless they would overwrite other data."""
    check_not_overwriting(adata, key + _INGEST_SUFFIX, INGEST_TOOL)
    taken = set(adata.obs.columns).difference(_own_columns(adata, key))
    columns = [f"{key}_novelty"]
    for label, values in labels.items():
        pair = [f"{label}_predicted", *([f"{label}_confidence"] if isinstance(values, pd.Categorical) else [])]
        columns += [f"{key}_{name}" for name in pair] if key != "scml" and taken.intersection(pair) else pair
    if clashes := [name for name in columns if name in taken]:
        raise ValueError(
            f"{quote_names(clashes)} in `adata.obs` would be overwritten, but did not come from `{INGEST_TOOL}` under "
            "this key. Pass another `key_added`."
        )
    return columns


def write_mapped_record(adata: AnnData, key: str, columns: list[str], params: dict[str, Any]) -> None:
    """Record the options that were set, and the columns that this and earlier calls of `tl.ingest` wrote."""
    earlier = [name for name in _own_columns(adata, key) if name in adata.obs and name not in columns]
    adata.uns[key + _INGEST_SUFFIX] = {
        "tool": INGEST_TOOL,
        "params": {name: value for name, value in params.items() if value is not None},
        "columns": np.array(earlier + columns, dtype=object),
    }


def _own_columns(adata: AnnData, key: str) -> list[str]:
    key += _INGEST_SUFFIX
    return list(adata.uns[key].get("columns", ())) if is_written_by(adata, key, INGEST_TOOL) else []
