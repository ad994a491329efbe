"""From a matrix to neighbours: the working copy, spaces, indexes, lists and the graph (steps 1 and 2)."""

from .cells import NeighborResult, RowMapping, distinct_cells
from .fuzzy import distance_matrix, fuzzy_union
from .graph import N_NEIGHBORS, EdgeWeighting, as_graph, cell_graph, list_overlaps
from .groups import connected_groups, grow_groups
from .index import Neighbors, keep_nearest
from .lists import CELL_RECALL, leading_components, list_search, searched_lists
from .neighbors import MOST_POINTS_SCANNED, MOST_TREE_FEATURES, Search, TreeSearch
from .pivots import PivotSearch
from .projection import fit_projection, principal_components
from .rows import nearest_rows
from .spaces import OWN_METRICS, DenseSpace, Space, make_space, wide_projection
from .stored import LONGEST_LIST, Origin, StoredGraph, lengths_agree, stored_lists
from .working_copy import Scaling, first_twins, lexicographic_order

__all__ = [
    "CELL_RECALL",
    "LONGEST_LIST",
    "MOST_POINTS_SCANNED",
    "MOST_TREE_FEATURES",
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
