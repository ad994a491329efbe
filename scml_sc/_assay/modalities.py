"""Setting aside the antibodies, hashtags, guides, peaks and controls that are counted beside the genes."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._select import layer_names, listing, other_features
from .._utils import log

_MOST_FRAME_COLUMNS = 2_000


def genes_alone(adata: AnnData, layer: str | None = None) -> AnnData | None:
    """Return a copy with the counts of all other features moved to `obsm`, or None if there are none."""
    kinds = other_features(adata.var)
    if not kinds:
        return None
    counts = adata.layers[layer] if layer in layer_names(adata) else adata.X
    genes = adata[:, ~np.any(list(kinds.values()), axis=0)].copy()
    for kind, chosen in kinds.items():
        key = re.sub(r"\W+", "_", kind).lower()
        while key in genes.obsm:
            key += "_counts"
        _store(genes, key, counts[:, np.flatnonzero(chosen)], adata.var_names[chosen])
        log.say(
            f"Leaving out {chosen.sum():,} features of the type {kind!r}, such as "
            f"{listing(adata.var_names[chosen][:3])}. Their counts are in `obsm[{key!r}]`."
        )
    return genes


def _store(adata: AnnData, key: str, counts: Any, names: pd.Index) -> None:
    is_storable = names.is_unique and not names.str.contains("/|^_index$").any()
    if is_storable and len(names) <= _MOST_FRAME_COLUMNS:
        values = counts.toarray() if sparse.issparse(counts) else np.asarray(counts)
        adata.obsm[key] = pd.DataFrame(values, index=adata.obs_names, columns=list(names))
    else:
        adata.obsm[key], adata.uns[f"{key}_names"] = counts, np.array(names.tolist(), dtype=object)
