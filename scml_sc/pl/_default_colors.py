"""Choose what to colour a plot by if the user names nothing: populations and samples, or else the density of cells."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.ndimage import gaussian_filter, map_coordinates

from .._assay import detect, marker_mask
from .._select import read_variables
from .._utils import log

_DENSITY = "density of cells"
#: Words in the name of a column, in order of preference.
_POPULATION_WORDS = (
    r"cell ?types?",
    r"labels?|annot(ations?)?|populations?|(sub)?class|majority voting|predicted id",
    r"leiden|louvain|clusters?|cdc(?!\d)|kmeans",
)
_SAMPLE_WORDS = (r"samples?", r"batch|donor|patient|condition|stim|orig ident")
_EXCLUDED_WORDS = r"\b(confidence|score|prob\w*|boundary|ontology|size|counts?|n|age|date)\b"
_MAX_GROUPS = 102  # the length of scanpy's longest palette
_N_BINS = 256  # along each axis


def population_column(obs: pd.DataFrame, clusters: Sequence[str]) -> str | None:
    """Return the first of the columns `clusters` that has several values, or else a column of labels, or None."""
    return next((name for name in clusters if obs[name].nunique() > 1), None) or _find_column(obs, _POPULATION_WORDS)


def with_default_colors(adata: AnnData, basis: str, clusters: Sequence[str]) -> tuple[AnnData, list[str]]:
    """Return a copy of `adata` without matrices, and the columns of its `obs` to colour by. Report the choice."""
    obs = adata.obs.assign(**_label_channels(adata))
    found = [population_column(obs, clusters), _find_column(obs, _SAMPLE_WORDS)]
    names = [name for name in dict.fromkeys(found) if name is not None]
    for name in names:
        if pd.api.types.is_numeric_dtype(obs[name]):
            obs[name] = obs[name].astype("Int64").astype("category")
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
    names = [name for name in others if _name_matches(name, "|".join([*_POPULATION_WORDS, *_SAMPLE_WORDS]))]
    found = read_variables(adata, names, layer=None, use_raw=False, gene_symbols=None) if names else {}
    return {name: values for name, (_, values) in found.items()}


def _find_column(obs: pd.DataFrame, patterns: Sequence[str]) -> str | None:
    matching = (name for pattern in patterns for name in obs.columns if _name_matches(name, pattern))
    return next((name for name in matching if _holds_groups(obs[name])), None)


def _name_matches(name: object, pattern: str) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    return bool(re.search(rf"\b({pattern})\d*\b", words)) and not re.search(_EXCLUDED_WORDS, words)


def _holds_groups(column: pd.Series) -> bool:
    values = column.dropna()
    if pd.api.types.is_bool_dtype(values) or not 1 < values.nunique() <= min(_MAX_GROUPS, len(column) / 2):
        return False
    return not pd.api.types.is_numeric_dtype(values) or bool(((values % 1 == 0) & (values.abs() < 2**31)).all())


def _relative_density(points: np.ndarray) -> np.ndarray:
    """Return a binned kernel density estimate at each point, divided by its 99th percentile and capped at 1."""
    positions = (points - points.min(axis=0)) * (_N_BINS - 1) / (np.ptp(points, axis=0).max() or 1)
    counts = np.histogram2d(positions[:, 0], positions[:, 1], bins=np.arange(_N_BINS + 1) - 0.5)[0]
    bandwidth = _N_BINS / 18 * len(points) ** (-1 / 6)  # Scott's rule, for clusters a sixth of the plot wide
    density = map_coordinates(gaussian_filter(counts, bandwidth, mode="constant"), positions.T, order=1, mode="nearest")
    return np.minimum(density / np.quantile(density, 0.99), 1)
