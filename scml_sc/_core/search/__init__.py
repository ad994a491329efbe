"""From a matrix to neighbours: the working copy, spaces, indexes, lists and the graph (steps 1 and 2)."""

from .cells import distinct_cells
from .graph import cell_graph
from .index import Neighbors, keep_nearest
from .lists import CELL_RECALL, leading_components, list_search
from .neighbors import MOST_POINTS_SCANNED, MOST_TREE_FEATURES, Search
from .pivots import PivotSearch
from .projection import fit_projection, principal_components
from .spaces import OWN_METRICS, DenseSpace, Space, make_space, wide_projection
from .working_copy import Scaling, first_twins, lexicographic_order

__all__ = [
    "CELL_RECALL",
    "MOST_POINTS_SCANNED",
    "MOST_TREE_FEATURES",
    "OWN_METRICS",
    "DenseSpace",
    "Neighbors",
    "PivotSearch",
    "Scaling",
    "Search",
    "Space",
    "cell_graph",
    "distinct_cells",
    "first_twins",
    "fit_projection",
    "keep_nearest",
    "leading_components",
    "lexicographic_order",
    "list_search",
    "make_space",
    "principal_components",
    "wide_projection",
]
