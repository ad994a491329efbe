"""New cells on a finished embedding, across a batch effect too, and the sample that a streamed input is mapped onto."""

from .alignment import Alignment
from .checksums import row_checksums
from .correction import CELLS_FITTED
from .mapper import Mapper
from .reference import Reference, feature_bounds
from .sample import sample_rows
from .shift import CELLS_JUDGED, FEWEST_CELLS
from .shrinkage import Inflation, shrinkage_factors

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
