"""Mapping new cells (the query) onto a finished embedding (the reference). Start with `mapper`."""

from .alignment import Alignment, Inflation, shrinkage_factors
from .batch_effect import CELLS_FITTED, CELLS_JUDGED, FEWEST_CELLS
from .mapper import Mapper, Reference, feature_bounds, row_checksums
from .sample import sample_rows

__all__ = [
    "CELLS_FITTED",
    "CELLS_JUDGED",
    "FEWEST_CELLS",
    "Alignment",
    "Inflation",
    "Mapper",
    "Reference",
    "feature_bounds",
    "row_checksums",
    "sample_rows",
    "shrinkage_factors",
]
