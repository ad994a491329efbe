"""From a matrix to neighbours (steps 1 and 2): scaling, metric spaces, searches and graphs."""

from ..pca import fit_projection, principal_components
from .graph import (
    N_NEIGHBORS,
    EdgeWeighting,
    as_graph,
    cell_graph,
    connected_groups,
    distance_matrix,
    fuzzy_union,
    grow_groups,
    list_overlaps,
)
from .index import Neighbors, keep_nearest
from .lists import CELL_RECALL, NeighborResult, leading_components, list_search, nearest_rows, searched_lists
from .neighbors import MAX_BRUTE_FORCE_POINTS, MAX_TREE_FEATURES, Search, TreeSearch
from .spaces import OWN_METRICS, DenseSpace, PivotSearch, Space, make_space, wide_projection
from .stored import LONGEST_LIST, Origin, StoredGraph, lengths_agree, stored_lists
from .working_copy import RowMapping, Scaling, distinct_cells, first_twins, lexicographic_order

__all__ = [
    "CELL_RECALL",
    "LONGEST_LIST",
    "MAX_BRUTE_FORCE_POINTS",
    "MAX_TREE_FEATURES",
    "N_NEIGHBORS",
    "OWN_METRICS",
    "DenseSpace",
    "EdgeWeighting",
    "NeighborResult",
    "Neighbors",
    "Origin",
    "PivotSearch",
    "RowMapping",
    "Scaling",
    "Search",
    "Space",
    "StoredGraph",
    "TreeSearch",
    "as_graph",
    "cell_graph",
    "connected_groups",
    "distance_matrix",
    "distinct_cells",
    "first_twins",
    "fit_projection",
    "fuzzy_union",
    "grow_groups",
    "keep_nearest",
    "leading_components",
    "lengths_agree",
    "lexicographic_order",
    "list_overlaps",
    "list_search",
    "make_space",
    "nearest_rows",
    "principal_components",
    "searched_lists",
    "stored_lists",
    "wide_projection",
]
