"""From a matrix to neighbours (steps 1 and 2): scaling, metric spaces, searches and graphs."""

from .graph import N_NEIGHBORS, EdgeWeighting, as_graph, cell_graph, distance_matrix, fuzzy_union, list_overlaps
from .index import Neighbors, keep_nearest
from .lists import CELL_RECALL, Data, find_neighbors, leading_components, list_search, nearest_rows
from .neighbors import MAX_BRUTE_FORCE_POINTS, MAX_TREE_FEATURES, Search, TreeSearch
from .spaces import OWN_METRICS, DenseSpace, PivotSearch, Space, make_space, wide_projection
from .stored import MAX_STORED_NEIGHBORS, Origin, StoredGraph, lengths_agree
from .working_copy import MAX_NARROW_FEATURES, Scaling, distinct_cells, first_duplicates, lexicographic_order
