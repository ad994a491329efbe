"""What scores and their figures share: labels, pairwise distances and clusterings."""

from .clusterings import cluster_labelled_cells
from .distances import MAX_PAIRS, check_spread, cosine, pair_distances
from .labels import (
    CELLS_PER_TRAINING_CELL,
    as_categories,
    as_cluster_column,
    check_classes,
    count_cells,
    labelled_rows,
    obs_categories,
)

__all__ = [
    "CELLS_PER_TRAINING_CELL",
    "MAX_PAIRS",
    "as_categories",
    "as_cluster_column",
    "check_classes",
    "check_spread",
    "cluster_labelled_cells",
    "cosine",
    "count_cells",
    "labelled_rows",
    "obs_categories",
    "pair_distances",
]
