"""Cell types and clusters as categories, and their counts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._utils import log
from .slots import obs_column

if TYPE_CHECKING:
    from anndata import AnnData

_LARGEST_TABLE = 50_000_000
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
        raise ValueError(f"{name} holds measurements, not labels. Pass cell types or clusters, or bin it (`pd.cut`).")
    return categories


def obs_categories(adata: AnnData, column: str) -> pd.Categorical:
    """Return a column of `obs` as labels."""
    if not isinstance(column, str):
        raise TypeError(f"Expected the name of one column of `adata.obs`, not a {type(column).__name__}.")
    return as_categories(obs_column(adata, column), f"`adata.obs[{column!r}]`")


def labelled_rows(labels: pd.Categorical) -> np.ndarray:
    """Return the cells that have a label, and log how many have none."""
    rows = np.flatnonzero(labels.codes >= 0)
    if len(rows) < len(labels):
        log.info(f"    leaving out {len(labels) - len(rows):,} unlabelled of {len(labels):,} cells")
    return rows


def check_classes(labels: pd.Categorical, name: str, *, n_training: int) -> None:
    """Refuse labels from which a classifier that needs `n_training` cells cannot learn."""
    if len(labels.categories) < 2:
        raise ValueError(
            f"{name} has only one label, {str(labels.categories[0])!r}, so there is nothing to separate. "
            "Pass labels with at least two cell types."
        )
    if (n_labelled := int((labels.codes >= 0).sum())) < CELLS_PER_TRAINING_CELL * n_training:
        raise ValueError(
            f"{name} labels {n_labelled} cells, but a quarter of them must make {n_training} for training. "
            f"Pass at least {CELLS_PER_TRAINING_CELL * n_training} labelled cells."
        )


def count_cells(labels: pd.Categorical, clusters: pd.Categorical) -> pd.DataFrame:
    """Count the labelled cells of each label (down) in each cluster that has any (across)."""
    rows = labelled_rows(labels)
    clusters = clusters[rows].remove_unused_categories()
    if n_missing := int((clusters.codes < 0).sum()):
        raise ValueError(
            f"{n_missing:,} labelled cell(s) have no cluster. Keep only the clustered cells, or give the others a "
            "cluster of their own."
        )
    shape = len(labels.categories), len(clusters.categories)
    if shape[0] * shape[1] > _LARGEST_TABLE:
        raise ValueError(
            f"{shape[0]:,} labels and {shape[1]:,} clusters are too many to match. Is one a column of barcodes?"
        )
    counts = np.bincount(np.ravel_multi_index((labels.codes[rows], clusters.codes), shape), minlength=np.prod(shape))
    return pd.DataFrame(counts.reshape(shape), index=labels.categories.copy(), columns=clusters.categories.copy())


def as_cluster_column(clusters: np.ndarray) -> pd.Categorical:
    """Name clusters as scanpy does: strings, in numerical order."""
    return pd.Categorical.from_codes(clusters, [str(number) for number in range(clusters.max() + 1)])
