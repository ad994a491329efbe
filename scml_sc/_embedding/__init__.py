"""Fitting an embedding, reading its input in blocks, and the formats in which results are stored in an AnnData."""

from .blocks import Columns, Rows, check_shape, is_streamable, keep_rows, load_source, rows_per_range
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
from .format import check_writable, remove_record, write_embedding
from .mapped_format import (
    INGEST_TOOL,
    MappedQuery,
    mapping_params,
    name_mapped_columns,
    open_mapped,
    write_mapped_record,
)
from .reference import StoredReference, open_own_embedding, open_reference
