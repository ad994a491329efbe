"""Finding things in an AnnData, naming them in messages, and guarding what the user keeps there."""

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
    warn_if_unprepared,
)
from .slots import basis_key, check_free, check_key, coordinates, embedding_keys, obs_column, written_by
from .variables import read_variables

__all__ = [
    "MOST_PANEL_VARIABLES",
    "PCA_KEYS",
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
    "find_source",
    "first_rows",
    "flagged",
    "get_matrix",
    "is_dask",
    "is_lazy",
    "layer_names",
    "listing",
    "load_representation",
    "obs_column",
    "read_variables",
    "slot_name",
    "unique_names",
    "warn_if_unprepared",
    "written_by",
]
