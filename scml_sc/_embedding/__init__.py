"""Fitting an embedding, reading its input in blocks, and the formats in which results are stored in an AnnData."""

from .blocks import Columns, Rows, is_streamable, keep_rows, load_source, rows_per_range
from .fidelity_format import (
    FidelityResult,
    check_storable,
    fidelity_key,
    has_fidelity,
    is_checked,
    read_fidelity,
    remove_fidelity,
    write_fidelity,
)
from .fitting import (
    MAX_CELLS_LOADED,
    Fit,
    check_options,
    choose_sample_size,
    fit_all,
    fit_sample,
    map_rows,
    storable_params,
)
from .format import (
    INGEST_TOOL,
    MappedQuery,
    check_writable,
    mapping_params,
    name_mapped_columns,
    open_mapped,
    remove_record,
    write_embedding,
    write_mapped_record,
)
from .reference import StoredReference, open_own_embedding, open_reference
