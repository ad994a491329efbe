"""Cell types and clusters: reading them as categories, checking them and counting their cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import index_natsorted

from .._utils import log
from .keys import obs_column, quote_names

_MAX_TABLE_SIZE = 50_000_000
_MAX_PANELS = 102
#: The classifiers train on one cell in this many.
CELLS_PER_TRAINING_CELL = 4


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
    """Return a column of `obs` as labels."""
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
    if len(values.categories) > _MAX_PANELS:
        raise ValueError(
            f"{column!r} has {len(values.categories):,} values, and a plot takes at most {_MAX_PANELS} panels. "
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


def check_classes(labels: pd.Categorical, name: str, *, n_training: int) -> None:
    """Raise unless there are two classes, and enough labelled cells to train a classifier on `n_training`."""
    if len(labels.categories) < 2:
        raise ValueError(
            f"{name} has only one label, {str(labels.categories[0])!r}, so there is nothing to separate. "
            "Pass labels with at least two cell types."
        )
    if (n_labelled := int((labels.codes >= 0).sum())) < CELLS_PER_TRAINING_CELL * n_training:
        raise ValueError(
            f"{name} labels {n_labelled} cells, but training needs {n_training} and uses only a quarter. "
            f"Pass at least {CELLS_PER_TRAINING_CELL * n_training} labelled cells."
        )


def count_cells(labels: pd.Categorical, clusters: pd.Categorical) -> pd.DataFrame:
    """Return the contingency table of the labelled cells, with labels as rows and clusters as columns."""
    rows = labelled_rows(labels)
    clusters = clusters[rows].remove_unused_categories()
    if n_missing := int((clusters.codes < 0).sum()):
        raise ValueError(f"{n_missing:,} labelled cell(s) have no cluster. Keep only the clustered cells.")
    shape = len(labels.categories), len(clusters.categories)
    if shape[0] * shape[1] > _MAX_TABLE_SIZE:
        raise ValueError(
            f"{shape[0]:,} labels and {shape[1]:,} clusters are too many to match. Is one a column of barcodes?"
        )
    counts = np.bincount(np.ravel_multi_index((labels.codes[rows], clusters.codes), shape), minlength=np.prod(shape))
    return pd.DataFrame(counts.reshape(shape), index=labels.categories.copy(), columns=clusters.categories.copy())


def as_cluster_column(clusters: np.ndarray) -> pd.Categorical:
    """Return cluster numbers as scanpy stores them: as categories of strings, in numerical order."""
    return pd.Categorical.from_codes(clusters, [str(number) for number in range(clusters.max() + 1)])
