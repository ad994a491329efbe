"""Mapping new cells (the query) onto a finished embedding (the reference). Start with `mapper`."""

from .alignment import Alignment, ShrinkageCorrection, shrinkage_factors
from .batch_effect import MAX_CELLS_FITTED, MAX_CELLS_SCORED, MIN_BATCH_SIZE, integrate_batches, split_by_mixing
from .mapper import Mapper, Reference, feature_bounds, row_checksums
from .sample import sample_rows
