"""A run of the engine: its options, its input in blocks, and the format that it is stored in."""

from .blocks import Columns, Rows, check_shape, keep_rows, rows_per_range
from .fitting import MOST_CELLS_LOADED, Fit, choose_sample_size, fit_all, fit_sample, map_rows
from .format import StoredReference, check_writable, named_columns, open_reference, remove_record, write_embedding
from .mapped import MappedQuery, name_mapped_columns, open_mapped, write_mapped_record
from .options import check_options, storable_params, with_option_text

__all__ = [
    "MOST_CELLS_LOADED",
    "Columns",
    "Fit",
    "MappedQuery",
    "Rows",
    "StoredReference",
    "check_options",
    "check_shape",
    "check_writable",
    "choose_sample_size",
    "fit_all",
    "fit_sample",
    "keep_rows",
    "map_rows",
    "name_mapped_columns",
    "named_columns",
    "open_mapped",
    "open_reference",
    "remove_record",
    "rows_per_range",
    "storable_params",
    "with_option_text",
    "write_embedding",
    "write_mapped_record",
]
