"""Embedded points that new ones can be placed from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers
from .mapper import Mapper


@dataclass(frozen=True)
class Reference:
    """Embedded points: all that new ones are placed from.

    An `SCML` pickled in format 1 holds these fields but the last, under the name ``scml_sc._core.mapping.Reference``.
    """

    matrix: Matrix
    layout: np.ndarray
    metric: str
    knn_method: str
    #: Each feature's minimum and maximum, as two rows, if the points were min-max scaled.
    bounds: np.ndarray | None
    #: Pickles that lack this field weigh by distance alone, and so go on placing each row where they always did.
    discounts_hubs: bool = False

    def mapper(self, n_jobs: int) -> Mapper:
        """Return the mapper, which the first call builds."""
        if "_mapper" not in vars(self):
            with Workers(n_jobs) as workers:
                vars(self)["_mapper"] = Mapper(
                    self.matrix,
                    self.layout,
                    self.metric,
                    self.knn_method,
                    self.bounds,
                    workers,
                    discounts_hubs=self.discounts_hubs,
                )
        return vars(self)["_mapper"]

    def to_plain(self) -> dict[str, Any]:
        """Return the fields as arrays and strings, without the indexes, which are built again."""
        matrix = self.matrix
        if sparse.issparse(matrix):
            matrix = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}
        return vars(replace(self, matrix=matrix))

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Self:
        """Undo `to_plain`."""
        matrix = fields["matrix"]
        if isinstance(matrix, dict):
            matrix = sparse.csr_array((matrix["data"], matrix["indices"], matrix["indptr"]), shape=matrix["shape"])
        return cls(**fields | {"matrix": matrix})


def feature_bounds(matrix: Matrix) -> np.ndarray:
    """Return each feature's minimum and maximum, as two rows."""
    extremes = [matrix.min(axis=0), matrix.max(axis=0)]
    return np.array([(row.toarray() if sparse.issparse(row) else row).ravel() for row in extremes], np.float64)
