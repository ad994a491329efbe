"""Cell types, clusters and samples: finding their columns by name, checking them and counting their cells."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import index_natsorted

from .._utils import log
from .keys import obs_column, quote_names

_MAX_TABLE_SIZE = 50_000_000
#: Words in the name of a column, in order of preference.
_POPULATION_WORDS = (
    r"cell ?types?",
    r"labels?|annot(ations?)?|populations?|(sub)?class|majority voting|predicted id",
    r"leiden|louvain|clusters?|cdc(?!\d)|kmeans",
)
_SAMPLE_WORDS = (r"samples?", r"donor|patient|orig ident", r"batch|condition|stim")
_CONDITION_WORDS = (r"conditions?", r"stim\w*|treatments?|groups?|genotype|disease|time ?points?")
_EXCLUDED_WORDS = r"\b(confidence|score|prob\w*|boundary|ontology|size|counts?|n|age|date)\b"
MAX_GROUPS = 102  # the length of scanpy's longest palette


def as_categories(values: Any, name: str, n_cells: int | None = None) -> pd.Categorical:
    """Return a label per cell, with only the categories in use. A missing value gets the code -1."""
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must hold one label per cell, but has the shape {np.shape(values)}.")
    if n_cells is not None and len(values) != n_cells:
        raise ValueError(f"{name} has {len(values)} entries for {n_cells} cells. Pass one per cell, in the same order.")
    values = values.values if hasattr(values, "dims") else values  # a column of a lazy `obs`
    categories = pd.Categorical(values).remove_unused_categories()
    known = categories.categories
    if not len(known):
        raise ValueError(f"{name} has no value for any cell. Pass labels that are not all missing.")
    if known.dtype.kind == "f" and len(known) > len(categories) / 2 and np.any(known.to_numpy() % 1):
        raise ValueError(f"{name} holds measurements, not labels. Pass cell types or clusters.")
    return categories


def obs_categories(adata: AnnData, column: str) -> pd.Categorical:
    if not isinstance(column, str):
        raise TypeError(f"Expected the name of one column of `adata.obs`, not a {type(column).__name__}.")
    return as_categories(obs_column(adata, column), f"`adata.obs[{column!r}]`")


def find_batches(adata: AnnData, column: str, min_cells: int, remedy: str) -> pd.Categorical:
    """Return each cell's batch, in the order of appearance. `remedy` says what to do about one with too few cells."""
    batches = obs_categories(adata, column)
    if n_missing := int(batches.isna().sum()):
        samples = adata.obs["sample"][batches.isna()].dropna().unique() if "sample" in adata.obs else ()
        where = f" of {quote_names(samples)}" if len(samples) else ""
        raise ValueError(f"`adata.obs[{column!r}]` is missing for {n_missing:,} cell(s){where}. Give them a batch.")
    batches = batches.reorder_categories(batches.categories[pd.unique(batches.codes)])
    if (is_small := np.bincount(batches.codes) < min_cells).any():
        raise ValueError(
            f"A batch needs at least {min_cells} cells, and these in `adata.obs[{column!r}]` are too small: "
            f"{quote_names(batches.categories[is_small])}. {remedy}"
        )
    return batches


def split_cells(adata: AnnData, column: str) -> dict[str, np.ndarray]:
    """Return a mask of the cells for each value of a column, and for those without one."""
    values = obs_categories(adata, column)
    if len(values.categories) > MAX_GROUPS:
        raise ValueError(
            f"{column!r} has {len(values.categories):,} values, and a plot takes at most {MAX_GROUPS} panels. "
            "Pass a column such as the condition as `split_by`."
        )
    codes = list(range(len(values.categories)))
    if not isinstance(adata.obs[column].dtype, pd.CategoricalDtype):
        codes = index_natsorted(values.categories)
    parts = {str(values.categories[code]): values.codes == code for code in codes}
    return parts | ({f"no {column}": values.isna()} if values.isna().any() else {})


def labelled_rows(labels: pd.Categorical) -> np.ndarray:
    """Return the positions of the cells that have a label, and log how many have none."""
    rows = np.flatnonzero(labels.codes >= 0)
    if len(rows) < len(labels):
        log.info(f"    leaving out {len(labels) - len(rows):,} unlabelled of {len(labels):,} cells")
    return rows


def count_cells(labels: pd.Categorical, clusters: pd.Categorical) -> pd.DataFrame:
    """Return the contingency table of the labelled cells, with labels as rows and clusters as columns."""
    rows = labelled_rows(labels)
    clusters = clusters[rows].remove_unused_categories()
    if n_missing := int((clusters.codes < 0).sum()):
        raise ValueError(f"{n_missing:,} labelled cell(s) have no cluster. Keep only the clustered cells.")
    shape = len(labels.categories), len(clusters.categories)
    if shape[0] * shape[1] > _MAX_TABLE_SIZE:
        raise ValueError(f"{shape[0]:,} labels and {shape[1]:,} clusters are too many to match. Are they barcodes?")
    counts = np.bincount(np.ravel_multi_index((labels.codes[rows], clusters.codes), shape), minlength=np.prod(shape))
    return pd.DataFrame(counts.reshape(shape), index=labels.categories.copy(), columns=clusters.categories.copy())


def as_cluster_column(clusters: np.ndarray) -> pd.Categorical:
    """Return cluster numbers as scanpy stores them: as categories of strings, in numerical order."""
    return pd.Categorical.from_codes(clusters, [str(number) for number in range(clusters.max() + 1)])


def population_column(obs: pd.DataFrame, clusters: Sequence[str] = ()) -> str | None:
    """Return the first of the columns `clusters` that has several values, or else a column of labels, or None."""
    return next((name for name in clusters if obs[name].nunique() > 1), None) or _find_column(obs, _POPULATION_WORDS)


def sample_column(obs: pd.DataFrame) -> str | None:
    """Return a column of several samples or batches, or None."""
    return _find_column(obs, _SAMPLE_WORDS)


def sample_columns(obs: pd.DataFrame) -> list[str]:
    """Return a column each of samples, of donors and of batches, as far as there are any."""
    return list(dict.fromkeys(filter(None, (_find_column(obs, [pattern]) for pattern in _SAMPLE_WORDS))))


def condition_column(obs: pd.DataFrame) -> str | None:
    """Return a column of several conditions, or None."""
    return _find_column(obs, _CONDITION_WORDS)


def is_named_like_labels(name: object) -> bool:
    return _name_matches(name, "|".join([*_POPULATION_WORDS, *_SAMPLE_WORDS]))


def _find_column(obs: pd.DataFrame, patterns: Sequence[str]) -> str | None:
    matching = (name for pattern in patterns for name in obs.columns if _name_matches(name, pattern))
    return next((name for name in matching if _holds_groups(obs[name])), None)


def _name_matches(name: object, pattern: str) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    return bool(re.search(rf"\b({pattern})\d*\b", words)) and not re.search(_EXCLUDED_WORDS, words)


def _holds_groups(column: pd.Series) -> bool:
    values = column.dropna()
    if pd.api.types.is_bool_dtype(values) or not 1 < values.nunique() <= min(MAX_GROUPS, len(column) / 2):
        return False
    return not pd.api.types.is_numeric_dtype(values) or bool(((values % 1 == 0) & (values.abs() < 2**31)).all())
