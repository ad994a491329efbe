"""What `tl.scml` stores in an AnnData. docs/stored-keys.md describes format 1.

Nothing stored refers to a row's position, so a reference may be subset or shuffled. Files that users have saved must
keep opening: raise `FORMAT` for any change that an older release would misread, and keep reading the older formats.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._select import (
    check_not_overwriting,
    embedding_keys,
    is_written_by,
)
from .fidelity_format import remove_fidelity
from .fitting import Fit

TOOL = "scml_sc.tl.scml"
FORMAT = 1


def check_writable(adata: AnnData, key_added: str | None, *, sampled: bool) -> None:
    """Raise a `ValueError` if `write_embedding` would overwrite the user's own data."""
    obsm_key, key = embedding_keys(key_added)
    columns = [f"{key}_landmark", f"{key}_checksum"]
    if sampled:
        columns.append(f"{key}_sampled")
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
        if _was_sampled(adata, key):
            del adata.obs[f"{key}_sampled"]
        for suffix in ("landmark", "checksum"):
            if f"{key}_{suffix}" in adata.obs:
                del adata.obs[f"{key}_{suffix}"]
        del adata.uns[key]


def _was_sampled(adata: AnnData, key: str) -> bool:
    has_record = is_written_by(adata, key, TOOL) and "n_sampled" in adata.uns[key].get("input", {})
    return has_record and f"{key}_sampled" in adata.obs
