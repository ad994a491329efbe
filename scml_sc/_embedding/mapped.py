"""The record of a query's mapping onto a reference, and the columns that belong to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._select import check_free, embedding_keys, listing, written_by
from .format import TOOL as EMBEDDING_TOOL

if TYPE_CHECKING:
    from anndata import AnnData

TOOL = "scml_sc.tl.ingest"
_SUFFIX = "_ingest"


@dataclass(frozen=True)
class MappedQuery:
    """Where a query's coordinates are, and where they belong."""

    obsm_key: str
    #: The reference's embedding.
    basis: str
    #: For each column of predicted labels, the reference's column that it came from.
    labels: dict[str, str]


def open_mapped(adata: AnnData, key_added: str | None) -> MappedQuery:
    """Read the record under a key, or by default the only one. Without a record, its novelty shows a mapping."""
    keys = [name.removesuffix(_SUFFIX) for name in adata.uns if written_by(adata, name, TOOL)]
    keys = [key for key in keys if not written_by(adata, key, EMBEDDING_TOOL)]  # those were embedded anew since
    obsm_key, key = embedding_keys(keys[0] if key_added is None and len(keys) == 1 else key_added)
    is_mapped = key in keys or f"{key}_novelty" in adata.obs
    if not is_mapped or obsm_key not in adata.obsm or written_by(adata, key, EMBEDDING_TOOL):
        others = [name for name in keys if name != key]
        raise ValueError(
            f"The query has no `obsm[{obsm_key!r}]` from `{TOOL}`, so it does not lie in a reference's picture. "
            + (f"Pass one of its mappings as `basis`: {listing(others)}." if others else "Map it first.")
        )
    basis = adata.uns[key + _SUFFIX]["params"]["basis"] if key in keys else key
    columns = [name for name in (_own_columns(adata, key) or adata.obs) if name in adata.obs]
    predicted = [name for name in columns if str(name).endswith("_predicted")]
    prefix = "" if key == "scml" else f"{key}_"
    return MappedQuery(
        obsm_key, basis, {name: name.removesuffix("_predicted").removeprefix(prefix) for name in predicted}
    )


def mapping_params(adata: AnnData, obsm_key: str) -> Mapping[str, Any] | None:
    """Return the options with which some coordinates were mapped onto a reference, if they were."""
    key = embedding_keys(obsm_key)[1] + _SUFFIX
    return adata.uns[key]["params"] if written_by(adata, key, TOOL) else None


def name_mapped_columns(adata: AnnData, key: str, labels: Iterable[str]) -> list[str]:
    """Name the novelty and then each label's two columns, and refuse to overwrite any that are not this key's."""
    check_free(adata, key + _SUFFIX, TOOL)
    taken = set(adata.obs.columns).difference(_own_columns(adata, key))
    columns = [f"{key}_novelty"]
    for label in labels:
        pair = [f"{label}_predicted", f"{label}_confidence"]
        columns += [f"{key}_{name}" for name in pair] if key != "scml" and taken.intersection(pair) else pair
    if clashes := [name for name in columns if name in taken]:
        raise ValueError(
            f"{listing(clashes)} in `adata.obs` would be overwritten, but did not come from `{TOOL}` under this key. "
            "Pass another `key_added`, or delete or rename what is there."
        )
    return columns


def write_mapped_record(adata: AnnData, key: str, columns: list[str], params: dict[str, Any]) -> None:
    """Note the options that were set, and the columns of this and earlier runs."""
    earlier = [name for name in _own_columns(adata, key) if name in adata.obs and name not in columns]
    adata.uns[key + _SUFFIX] = {
        "tool": TOOL,
        "params": {name: value for name, value in params.items() if value is not None},
        "columns": np.array(earlier + columns, dtype=object),
    }


def _own_columns(adata: AnnData, key: str) -> list[str]:
    return list(adata.uns[key + _SUFFIX]["columns"]) if written_by(adata, key + _SUFFIX, TOOL) else []
