"""Finding things in an AnnData, naming them in messages, and guarding what the user keeps there."""

from .graphs import (
    DEFAULT_GRAPH,
    GraphRecord,
    find_graph,
    graph_keys,
    implied_input,
    is_graph_record,
    warn_if_graph_is_passed_over,
)
from .matrices import check_loaded, computed, first_rows, get_matrix, is_dask, is_lazy, layer_names, slot_name
from .names import as_names, listing, unique_names
from .representation import (
    MOST_PANEL_VARIABLES,
    PCA_KEYS,
    Source,
    choose_representation,
    find_source,
    flagged,
    load_representation,
    warn_if_components_are_new,
    warn_if_unprepared,
)
from .slots import basis_key, check_free, check_key, coordinates, embedding_keys, obs_column, written_by
from .variables import read_variables

__all__ = [
    "DEFAULT_GRAPH",
    "MOST_PANEL_VARIABLES",
    "PCA_KEYS",
    "GraphRecord",
    "Source",
    "as_names",
    "basis_key",
    "check_free",
    "check_key",
    "check_loaded",
    "choose_representation",
    "computed",
    "coordinates",
    "embedding_keys",
    "find_graph",
    "find_source",
    "first_rows",
    "flagged",
    "get_matrix",
    "graph_keys",
    "implied_input",
    "is_dask",
    "is_graph_record",
    "is_lazy",
    "layer_names",
    "listing",
    "load_representation",
    "obs_column",
    "read_variables",
    "slot_name",
    "unique_names",
    "warn_if_components_are_new",
    "warn_if_graph_is_passed_over",
    "warn_if_unprepared",
    "written_by",
]
