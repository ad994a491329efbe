"""Choose what to colour a plot by if the user names nothing: populations and samples, or else the density of cells."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.ndimage import gaussian_filter, map_coordinates

from .._assay import cluster_means, detect, marker_mask, name_clusters
from .._select import as_categories, is_named_like_labels, population_column, read_variables, sample_column
from .._utils import log

_DENSITY = "density of cells"
_N_BINS = 256  # along each axis


def with_default_colors(
    adata: AnnData, basis: str, clusters: Sequence[str], layer: str | None, split_by: str | None
) -> tuple[AnnData, list[str]]:
    """Return a copy of `adata` without matrices, and the columns of its `obs` to colour by. Report the choice."""
    obs = adata.obs.assign(**_label_channels(adata))
    found = [population_column(obs, clusters), sample_column(obs) if split_by is None else None]
    names = [name for name in dict.fromkeys(found) if name is not None]
    for name in names:
        if pd.api.types.is_numeric_dtype(obs[name]):
            obs[name] = obs[name].astype("Int64").astype("category")
    for name in set(names) & set(clusters):
        groups = as_categories(obs[name], name)
        obs[name] = groups.rename_categories(name_clusters(cluster_means(adata, groups, layer)))
    chosen = " and by ".join(map(repr, names))
    if not names:
        obs[_DENSITY] = _relative_density(np.asarray(adata.obsm[basis])[:, :2])
        chosen = f"the {_DENSITY}, since no column is named like clusters, labels or samples"
    log.notify(f"Coloured the plot by {chosen}. Choose columns, genes or markers with `color`.")
    return AnnData(obs=obs, obsm={basis: adata.obsm[basis]}, uns=dict(adata.uns)), names or [_DENSITY]


def _label_channels(adata: AnnData) -> dict[str, np.ndarray]:
    """Read the channels that are not markers and are named like labels. An FCS file has no other place for labels."""
    if adata.X is None or not detect(adata).is_panel:
        return {}
    others = adata.var_names[~marker_mask(adata)].difference(adata.obs.columns)
    names = [name for name in others if is_named_like_labels(name)]
    found = read_variables(adata, names, layer=None, use_raw=False, gene_symbols=None) if names else {}
    return {name: values for name, (_, values) in found.items()}


def _relative_density(points: np.ndarray) -> np.ndarray:
    """Return a binned kernel density estimate at each point, divided by its 99th percentile and capped at 1."""
    positions = (points - points.min(axis=0)) * (_N_BINS - 1) / (np.ptp(points, axis=0).max() or 1)
    counts = np.histogram2d(positions[:, 0], positions[:, 1], bins=np.arange(_N_BINS + 1) - 0.5)[0]
    bandwidth = _N_BINS / 18 * len(points) ** (-1 / 6)  # Scott's rule, for clusters a sixth of the plot wide
    density = map_coordinates(gaussian_filter(counts, bandwidth, mode="constant"), positions.T, order=1, mode="nearest")
    return np.minimum(density / np.quantile(density, 0.99), 1)
