"""Carrying over to the recipe's result all that it does not replace."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

import numpy as np
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._core.runtime import warn
from .._select import layer_names
from ._quality import Quality


def kept_annotations(adata: AnnData, quality: Quality, *, copy: bool) -> AnnData:
    """Return what passed quality control, without `X` and the counts. `adata` is not changed.

    If the result is to replace `adata` and everything passed, it takes over the arrays and copies only the tables.
    """
    takes_over = quality.keeps_all and not copy and not adata.is_view
    kept = adata if takes_over else adata[quality.cells, quality.genes]

    def owned(value: Any) -> Any:
        return value if takes_over else value.copy()

    obs, var = kept.obs.copy(), kept.var.copy()
    if not adata.var_names.is_unique:
        warn("Repeated gene names were made unique, with -1, -2 and so on.")
        var.index = make_index_unique(adata.var_names)[quality.genes]
    for name, values in quality.measures.items():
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
        result.raw = AnnData(raw.X, var=raw.var, varm=dict(raw.varm)) if takes_over else raw.to_adata()
    return result


def is_held_elsewhere(adata: AnnData, counts: sparse.csr_array) -> bool:
    """Whether a matrix that outlasts the recipe shares memory with `counts`, as `raw` does after ``raw = adata``."""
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
