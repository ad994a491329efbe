"""What colours the plot when ``--color`` names nothing."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import islice

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy.ndimage import gaussian_filter, map_coordinates

from .._assay import is_panel, marker_mask
from .._select import read_variables
from ._console import say

_DENSITY = "density of cells"
_REMEDY = "--color chooses columns, genes or markers."
#: Words in the name of a column, in order of preference.
_POPULATIONS = (
    r"cell ?types?",
    r"labels?|annot(ations?)?|populations?|(sub)?class|majority voting|predicted id",
    r"leiden|louvain|clusters?|cdc(?!\d)|kmeans",
)
_SAMPLES = (r"samples?", r"batch|donor|patient|condition|stim|orig ident")
_NO_NAMES = r"\b(confidence|score|prob\w*|boundary|ontology|size|counts?|n|age|date)\b"
_MOST_GROUPS = 102  # scanpy has no more colours
_SQUARES = 256  # along each axis, in which cells are counted


def population_column(obs: pd.DataFrame, clusters: Sequence[str]) -> list[str]:
    """Return the `clusters` that the run made, or else one column of labels or clusters if there is any."""
    return [name for name in clusters if obs[name].nunique() > 1] or _first_named(obs, _POPULATIONS)


def colored_cells(adata: AnnData, basis: str, clusters: Sequence[str]) -> tuple[AnnData, list[str]]:
    """Choose the plot's colours and say so. Return their names, and a light copy of `adata` that has them."""
    obs = adata.obs.assign(**_label_channels(adata))
    names = list(dict.fromkeys([*population_column(obs, clusters), *_first_named(obs, _SAMPLES)]))
    for name in names:
        if pd.api.types.is_numeric_dtype(obs[name]):
            obs[name] = obs[name].astype("Int64").astype("category")
    if names:
        say(f"Coloured the plot by {' and by '.join(map(repr, names))}. {_REMEDY}")
    else:
        obs[_DENSITY] = _relative_density(np.asarray(adata.obsm[basis])[:, :2])
        say(
            f"Coloured the plot by the {_DENSITY}, since no column is named like clusters, labels or samples. {_REMEDY}"
        )
    return AnnData(obs=obs, obsm={basis: adata.obsm[basis]}, uns=dict(adata.uns)), names or [_DENSITY]


def _label_channels(adata: AnnData) -> dict[str, np.ndarray]:
    """Read the channels that are no markers and are named like labels: an FCS file has no other place for them."""
    if adata.X is None or not is_panel(adata):
        return {}
    others = adata.var_names[~marker_mask(adata)].difference(adata.obs.columns)
    names = [name for name in others if _is_named(name, "|".join([*_POPULATIONS, *_SAMPLES]))]
    found = read_variables(adata, names, layer=None, use_raw=False, gene_symbols=None) if names else {}
    return {name: values for name, (_, values) in found.items()}


def _first_named(obs: pd.DataFrame, patterns: Sequence[str]) -> list[str]:
    named = (name for pattern in patterns for name in obs.columns if _is_named(name, pattern))
    return list(islice((name for name in named if _holds_groups(obs[name])), 1))


def _is_named(name: object, pattern: str) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    return bool(re.search(rf"\b({pattern})\d*\b", words)) and not re.search(_NO_NAMES, words)


def _holds_groups(column: pd.Series) -> bool:
    values = column.dropna()
    if pd.api.types.is_bool_dtype(values) or not 1 < values.nunique() <= min(_MOST_GROUPS, len(column) / 2):
        return False
    return not pd.api.types.is_numeric_dtype(values) or bool(((values % 1 == 0) & (values.abs() < 2**31)).all())


def _relative_density(points: np.ndarray) -> np.ndarray:
    """Return the smoothed number of cells around each, over that around the most crowded hundredth."""
    places = (points - points.min(axis=0)) * (_SQUARES - 1) / (np.ptp(points, axis=0).max() or 1)
    counts = np.histogram2d(places[:, 0], places[:, 1], bins=np.arange(_SQUARES + 1) - 0.5)[0]
    width = _SQUARES / 18 * len(points) ** (-1 / 6)  # Scott's rule, for islands a sixth of the frame across
    density = map_coordinates(gaussian_filter(counts, width, mode="constant"), places.T, order=1, mode="nearest")
    return np.minimum(density / np.quantile(density, 0.99), 1)
