"""What an argument means in an AnnData: a representation, a graph, a feature name or a column of `obs`."""

from .columns import condition_column, is_named_like_labels, population_column, sample_column, sample_columns
from .earlier import find_earlier
from .feature_names import (
    CONTROL_PROBE,
    GENE_ID,
    ISOTOPE,
    PEAK,
    FeatureNames,
    antigen,
    has_dye,
    has_isotope,
    match_features,
    other_features,
    unique_names,
    var_for_names,
)
from .graphs import (
    DEFAULT_GRAPH,
    GraphRecord,
    find_graph,
    graph_keys,
    implied_input,
    is_graph_record,
    paga_positions,
    stored_graphs,
)
from .keys import (
    as_names,
    basis_key,
    basis_keys,
    check_key,
    check_not_overwriting,
    coordinates,
    embedding_keys,
    has_entries,
    has_fcs_keywords,
    is_written_by,
    obs_column,
    quote_names,
)
from .labels import (
    CELLS_PER_TRAINING_CELL,
    as_categories,
    as_cluster_column,
    check_classes,
    count_cells,
    find_batches,
    labelled_rows,
    obs_categories,
    split_cells,
)
from .matrices import (
    MAX_PANEL_VARIABLES,
    Source,
    check_loaded,
    compute_if_dask,
    first_rows,
    get_matrix,
    is_dask,
    is_lazy,
    layer_names,
    read_variables,
    slot_name,
    to_dense,
)
from .pcs import NewPCs, is_centred, load_representation, load_with_pcs, resemble, sample_rows
from .representation import (
    INTEGRATE_TOOL,
    PCA_KEYS,
    find_source,
    flagged_positions,
    input_options,
    integration_record,
    pca_key,
    with_recorded,
)
