"""Finding things in an AnnData, naming them in messages, and guarding what the user keeps there."""

from .antigens import ISOTOPE, antigen, has_dye, has_isotope
from .feature_types import other_features
from .features import GENE_ID, Matching, Spellings, describe_ways, described, match_features
from .graphs import DEFAULT_GRAPH, GraphRecord, find_graph, graph_keys, implied_input, is_graph_record
from .labels import (
    CELLS_PER_TRAINING_CELL,
    as_categories,
    as_cluster_column,
    check_classes,
    count_cells,
    labelled_rows,
    obs_categories,
)
from .matrices import check_loaded, computed, first_rows, get_matrix, is_dask, is_lazy, layer_names, slot_name
from .names import as_names, listing, unique_names
from .passed_over import warn_if_passed_over
from .representation import (
    MOST_PANEL_VARIABLES,
    PCA_KEYS,
    Source,
    choose_representation,
    find_source,
    flagged,
    input_options,
    load_representation,
    pca_key,
    warn_if_components_are_new,
    warn_if_unprepared,
    with_recorded,
)
from .slots import basis_key, check_free, check_key, coordinates, embedding_keys, obs_column, written_by
from .variables import read_variables

__all__ = [
    "CELLS_PER_TRAINING_CELL",
    "DEFAULT_GRAPH",
    "GENE_ID",
    "ISOTOPE",
    "MOST_PANEL_VARIABLES",
    "PCA_KEYS",
    "GraphRecord",
    "Matching",
    "Source",
    "Spellings",
    "antigen",
    "as_categories",
    "as_cluster_column",
    "as_names",
    "basis_key",
    "check_classes",
    "check_free",
    "check_key",
    "check_loaded",
    "choose_representation",
    "computed",
    "coordinates",
    "count_cells",
    "describe_ways",
    "described",
    "embedding_keys",
    "find_graph",
    "find_source",
    "first_rows",
    "flagged",
    "get_matrix",
    "graph_keys",
    "has_dye",
    "has_isotope",
    "implied_input",
    "input_options",
    "is_dask",
    "is_graph_record",
    "is_lazy",
    "labelled_rows",
    "layer_names",
    "listing",
    "load_representation",
    "match_features",
    "obs_categories",
    "obs_column",
    "other_features",
    "pca_key",
    "read_variables",
    "slot_name",
    "unique_names",
    "warn_if_components_are_new",
    "warn_if_passed_over",
    "warn_if_unprepared",
    "with_recorded",
    "written_by",
]
