"""What an AnnData's values are, and what has been done to them."""

from .channels import ID_NAME, antibody_mask, describe_markers, is_compensated_name, is_geometry, is_marker, marker_mask
from .cluster_markers import MAX_CELLS_AVERAGED, cluster_means, name_clusters, top_markers
from .detection import MAX_TRANSFORMED, MIN_GENES_PER_CELL, Detection, detect
from .input_checks import (
    check_not_peaks,
    load_input,
    warn_if_graph_differs,
    warn_if_graph_uncorrected,
    warn_if_input_ignored,
    warn_if_left_behind,
    warn_if_outdated,
    warn_if_unprepared,
    warn_if_untransformed,
)
from .preprocessing import (
    DROPPED_KEY,
    Choice,
    choose_preprocessing,
    complete_cells,
    count_dropped,
    find_counts,
    find_variables,
    has_layer_counts,
    has_raw_counts,
    named_markers,
    only_genes,
    record_dropped,
    stored_input,
)
from .transforms import (
    ARCSINH_KEY,
    ARCSINH_TOOL,
    HVG_FLAVORS,
    INTENSITIES_LAYER,
    RECIPE_FORMAT,
    RECIPE_KEY,
    RECIPE_TOOL,
    GeneProjection,
    applied_cofactors,
    arcsinh_columns,
    arcsinh_records,
    cofactor_column,
    has_recipe,
    rare_genes,
    record_cofactors,
    undo_arcsinh,
)
