"""Operations on sparse count matrices, block by block: sums, normalisation and subsetting."""

from .blocks import Block, Passes, as_csr, row_blocks
from .operations import column_moments, column_sums, count_nonzero, log_normalize, row_sums, size_factors, submatrix

__all__ = [
    "Block",
    "Passes",
    "as_csr",
    "column_moments",
    "column_sums",
    "count_nonzero",
    "log_normalize",
    "row_blocks",
    "row_sums",
    "size_factors",
    "submatrix",
]
