"""What `tl.scml` and `tl.ingest` store in an AnnData. docs/stored-keys.md describes format 1.

Nothing stored refers to a row's position, so a reference may be subset or shuffled. Files that users have saved must
keep opening: raise `FORMAT` for any change that an older release would misread, and keep reading the older formats.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._select import basis_keys, check_not_overwriting, embedding_keys, is_written_by, own_record, quote_names
from .._utils import given_options
from .fidelity_format import remove_fidelity
from .fitting import Fit

TOOL = "scml_sc.tl.scml"
FORMAT = 1
INGEST_TOOL, _INGEST_SUFFIX = "scml_sc.tl.ingest", "_ingest"


def check_writable(adata: AnnData, key_added: str | None, *, sampled: bool) -> None:
    """Raise a `ValueError` if `write_embedding` would overwrite the user's own data."""
    obsm_key, key = embedding_keys(key_added)
    columns = [f"{key}_landmark", f"{key}_checksum", *([f"{key}_sampled"] if sampled else [])]
    # `anndata.concat` drops `uns` but keeps the flags and the coordinates. If both are there, they are ours.
    has_flags = columns[0] in adata.obs and pd.api.types.infer_dtype(adata.obs[columns[0]]) == "boolean"
    ours = has_flags and obsm_key in adata.obsm
    check_not_overwriting(adata, key, TOOL, columns=[] if ours else columns)
    if sampled and columns[-1] in adata.obs and is_written_by(adata, key, TOOL) and not _was_sampled(adata, key):
        raise ValueError(f"`adata.obs[{columns[-1]!r}]` would be overwritten. Pass another `key_added`.")


def write_embedding(
    adata: AnnData, key_added: str | None, fit: Fit, *, params: dict[str, Any], features: pd.Index | None
) -> None:
    """Store a run in place of any earlier one. `features` names the variables, if the input was `X` or a layer."""
    obsm_key, key = embedding_keys(key_added)
    adata.obsm[obsm_key] = fit.coordinates  # first: this turns a view into an AnnData of its own
    remove_fidelity(adata, obsm_key)
    if fit.sample is None and _was_sampled(adata, key):
        del adata.obs[f"{key}_sampled"]
    adata.obs[f"{key}_landmark"] = np.isin(np.arange(adata.n_obs), fit.landmarks)
    input_record: dict[str, Any] = {}
    if fit.reference is not None:
        adata.obs[f"{key}_checksum"] = fit.checksums
        input_record["n_features"] = fit.reference.matrix.shape[1]
        if features is not None:
            input_record["features"] = np.array(features.tolist(), dtype=object)
        if fit.reference.bounds is not None:
            input_record["bounds"] = fit.reference.bounds
        if fit.follows_corrected_graph:
            input_record["overruled"] = True
    elif f"{key}_checksum" in adata.obs:
        del adata.obs[f"{key}_checksum"]
    if fit.sample is not None:
        adata.obs[f"{key}_sampled"] = np.isin(np.arange(adata.n_obs), fit.sample)
        input_record["n_sampled"] = len(fit.sample)
    adata.uns[key] = {"tool": TOOL, "format": FORMAT, "params": params, "input": input_record}


def remove_record(adata: AnnData, key: str) -> None:
    """Delete what `tl.scml` stored about coordinates that are being replaced."""
    if is_written_by(adata, key, TOOL):
        suffixes = ["landmark", "checksum", *(["sampled"] if _was_sampled(adata, key) else [])]
        for column in adata.obs.columns.intersection([f"{key}_{suffix}" for suffix in suffixes]):
            del adata.obs[column]
        del adata.uns[key]


def _was_sampled(adata: AnnData, key: str) -> bool:
    return "n_sampled" in own_record(adata, key, TOOL).get("input", {}) and f"{key}_sampled" in adata.obs


@dataclass(frozen=True)
class MappedQuery:
    """What `tl.ingest` recorded in a query."""

    obsm_key: str
    basis: str  # the key of the reference's embedding
    labels: dict[str, str]  # for each column of predicted labels, the reference's column that it came from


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
    record = own_record(adata, _mapping_key(adata, obsm_key) + _INGEST_SUFFIX, INGEST_TOOL)
    return record.get("params", {}) if record else None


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
    names = np.array(earlier + columns, dtype=object)
    adata.uns[key + _INGEST_SUFFIX] = {"tool": INGEST_TOOL, "params": given_options(**params), "columns": names}


def _own_columns(adata: AnnData, key: str) -> list[str]:
    return list(own_record(adata, key + _INGEST_SUFFIX, INGEST_TOOL).get("columns", ()))
