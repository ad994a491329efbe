"""The steps from sparse counts to principal components, as passes over blocks of rows."""

from .blocks import Block, Passes, as_csr
from .normalization import log_normalize, size_factors
from .pca import principal_axes
from .selection import submatrix
from .sums import column_moments, column_sums, count_nonzero, row_sums

__all__ = [
    "Block",
    "Passes",
    "as_csr",
    "column_moments",
    "column_sums",
    "count_nonzero",
    "log_normalize",
    "principal_axes",
    "row_sums",
    "size_factors",
    "submatrix",
]
