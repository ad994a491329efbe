"""Judging from a matrix's values and records what has been done to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._core.runtime import Workers, as_matrix
from .detection import detect
from .transforms import has_recipe

if TYPE_CHECKING:
    from anndata import AnnData


# log2 of a million counts is 19.9, and arcsinh of a 24-bit intensity over a cofactor of 5 is 15.7.
_LARGEST_LOG = 20
LARGEST_ARCSINH = 16
_VALUES_PER_BLOCK = 1 << 18


@dataclass(frozen=True)
class Values:
    """The range of some numbers, and whether all are whole."""

    lowest: float
    highest: float
    whole: bool

    @property
    def are_counts(self) -> bool:
        """Whether they are whole and not negative."""
        return self.whole and self.lowest >= 0

    @property
    def look_logged(self) -> bool:
        """Whether they are fractions in the range of logarithms."""
        return not self.whole and self.highest <= _LARGEST_LOG

    @property
    def fit_arcsinh(self) -> bool:
        """Whether they are in the range of arcsinh-transformed intensities."""
        return max(self.highest, -self.lowest) <= LARGEST_ARCSINH

    @property
    def look_arcsinh(self) -> bool:
        """Whether they are fractions in that range."""
        return not self.whole and self.fit_arcsinh


def inspect_values(matrix: Any, name: str, workers: Workers | None = None) -> Values:
    """Summarise a matrix in memory, and refuse NaN and infinity."""
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    if values.size == 0:
        return Values(0.0, 0.0, whole=True)

    def inspect(start: int, stop: int) -> tuple[float, float, bool]:
        block = values[start:stop]
        return float(block.min()), float(block.max()), block.dtype.kind != "f" or np.array_equal(block, np.rint(block))

    found = (workers or Workers(1)).map(inspect, len(values), _VALUES_PER_BLOCK * len(values) / values.size)
    lowest, highest, whole = zip(*found, strict=True)
    if not np.isfinite([lowest, highest]).all():
        as_matrix(matrix, name)  # raises, with the number of such cells
    return Values(min(lowest), max(highest), all(whole))


def is_recorded_as_logged(adata: AnnData, layer: str | None) -> bool:
    """Whether scanpy or the recipe has noted a logarithm of `X`. Scanpy keeps no such note for layers."""
    return layer in (None, "X") and ("log1p" in adata.uns or has_recipe(adata))


def is_panel(adata: AnnData) -> bool:
    """Ask `detect`."""
    return detect(adata).is_panel


def holds_counts(matrix: Any) -> bool:
    """Ask `detect`."""
    return matrix is not None and detect(matrix).has_counts
