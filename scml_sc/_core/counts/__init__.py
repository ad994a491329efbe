"""Operations on sparse count matrices, block by block: sums, normalisation and subsetting."""

from .blocks import Block, BlockRunner, as_csr, row_blocks, row_ranges, two_copies
from .operations import column_moments, column_sums, count_nonzero, log_normalize, row_sums, size_factors, submatrix
