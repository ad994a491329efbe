"""A run of the engine: its options, its input in blocks, and the format that it is stored in."""

from .blocks import Columns, Rows, check_shape, keep_rows, rows_per_range
from .checked import (
    CheckedPicture,
    check_key_of,
    check_storable,
    holds_fidelity,
    open_check,
    remove_checks,
    write_check,
)
from .fitting import MOST_CELLS_LOADED, Fit, choose_sample_size, fit_all, fit_sample, map_rows
from .format import (
    StoredReference,
    check_writable,
    named_columns,
    open_own_embedding,
    open_reference,
    remove_record,
    write_embedding,
)
from .mapped import MappedQuery, mapping_params, name_mapped_columns, open_mapped, write_mapped_record
from .options import check_options, storable_params, with_option_text

__all__ = [
    "MOST_CELLS_LOADED",
    "CheckedPicture",
    "Columns",
    "Fit",
    "MappedQuery",
    "Rows",
    "StoredReference",
    "check_key_of",
    "check_options",
    "check_shape",
    "check_storable",
    "check_writable",
    "choose_sample_size",
    "fit_all",
    "fit_sample",
    "holds_fidelity",
    "keep_rows",
    "map_rows",
    "mapping_params",
    "name_mapped_columns",
    "named_columns",
    "open_check",
    "open_mapped",
    "open_own_embedding",
    "open_reference",
    "remove_checks",
    "remove_record",
    "rows_per_range",
    "storable_params",
    "with_option_text",
    "write_check",
    "write_embedding",
    "write_mapped_record",
]
