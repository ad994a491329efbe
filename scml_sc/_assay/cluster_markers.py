"""Each cluster's mean expression, and the markers or genes that set it apart."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.counts import BlockRunner, as_csr, log_normalize, size_factors
from .._select import FeatureNames, compute_if_dask, get_matrix, non_gene_mask
from .channels import antibody_mask
from .detection import detect
from .transforms import applied_cofactors

#: The means are taken over at most this many cells of a cluster.
MAX_CELLS_AVERAGED = 2_000
# A marker's mean must exceed the median group's by this much, and by this fraction of what the best marker's does.
_MIN_EXCESS, _MIN_RELATIVE_EXCESS = 0.6, 0.25
_SPECIFIC_WEIGHT = 3


def cluster_means(adata: AnnData, groups: pd.Categorical, layer: str | None = None) -> pd.DataFrame:
    """Return the groups by the markers or genes, on a logarithmic scale. It is empty if there are no values."""
    if not adata.n_vars or (adata.X is None and layer is None):
        return pd.DataFrame(index=groups.categories)
    order = np.random.default_rng(0).permutation(np.flatnonzero(groups.codes >= 0))
    rows = np.sort(order[pd.Series(order).groupby(groups.codes[order]).cumcount() < MAX_CELLS_AVERAGED])
    found = detect(adata, layer)
    if found.is_panel:
        is_shown = antibody_mask(adata) | ~np.isnan(applied_cofactors(adata, layer))
    else:
        is_shown = ~non_gene_mask(adata.var)
    values: Any = as_csr(compute_if_dask(get_matrix(adata, layer)[rows]))[:, is_shown].astype(np.float32)
    values.data[~np.isfinite(values.data)] = 0
    if found.is_raw and found.is_panel:
        values.data = np.arcsinh(values.data / 5)
    elif found.is_raw:
        values = log_normalize(values, size_factors(values.sum(axis=1, dtype=float), 1e4), BlockRunner())
    codes = groups.codes[rows]
    shares = sparse.csr_array((1 / np.bincount(codes)[codes], (codes, np.arange(len(rows)))))
    return pd.DataFrame((shares @ values).toarray(), groups.categories, _symbols(adata.var)[is_shown])


def _symbols(var: pd.DataFrame) -> np.ndarray:
    """Return the `var_names`, with a gene's symbol in place of its id."""
    features, names = FeatureNames(var), var.index.to_numpy(object, copy=True)
    ids = set(features.ids)
    for position, symbol in features.symbols:
        if (position, names[position]) in ids and (position, symbol) not in ids:
            names[position] = symbol
    return names


def top_markers(means: pd.DataFrame, most: int) -> list[list[int]]:
    """Return the positions of each group's best markers, which lie above most other groups, and best above all."""
    values, tops = means.to_numpy(), []
    for row, own in enumerate(values):
        others = np.delete(values, row, axis=0) if len(values) > 1 else np.zeros_like(values)
        excess = own - np.median(others, axis=0)
        best = np.argsort(-(excess + np.maximum(own - others.max(axis=0), 0) * _SPECIFIC_WEIGHT), kind="stable")[:most]
        tops.append(best[excess[best] > max(_MIN_EXCESS, _MIN_RELATIVE_EXCESS * excess.max(initial=0))].tolist())
    return tops


def name_clusters(means: pd.DataFrame) -> list[str]:
    """Return the groups' names. One that is only a number is followed by its top markers, as in "3: CD19 CD20"."""
    return [
        f"{group}: {' '.join(means.columns[top])}" if str(group).isdecimal() and top else str(group)
        for group, top in zip(means.index, top_markers(means, 3), strict=True)
    ]
