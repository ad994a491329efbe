"""What scanpy's `normalize_total`, `log1p` and `scale` did to a matrix, told from their records and its values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique
from scipy import sparse

from ..._assay import Values, inspect_values
from ..._select import computed, get_matrix, slot_name

if TYPE_CHECKING:
    from anndata import AnnData

_TOTAL_COLUMNS = ("total_counts", "n_counts", "nCount_RNA")
#: Undoing a scaling in float32 leaves less than this of a zero.
ROUNDING = 1e-4
_CELLS_READ = 400
_LARGEST_LOG = 30
_EQUAL_TOTALS = 0.05  # of the totals' interquartile range; capping and later gene filters take a little from each


def spread_rows(n_rows: int) -> np.ndarray:
    """Return a few hundred rows from all over a matrix."""
    return np.arange(0, n_rows, -(-n_rows // _CELLS_READ))


def read_rows(matrix: Any, rows: np.ndarray) -> np.ndarray:
    """Return rising rows of any matrix as a dense array."""
    block = computed(matrix.iloc[rows] if isinstance(matrix, pd.DataFrame) else matrix[rows])
    return np.asarray(block.toarray() if sparse.issparse(block) else block)


@dataclass(frozen=True)
class Expression:
    """A matrix of genes as it is stored, of which only `spread_rows` are read."""

    adata: AnnData
    matrix: Any
    var: pd.DataFrame
    #: The matrix as the user would type it, for messages.
    name: str

    @classmethod
    def of(cls, adata: AnnData, layer: str | None) -> Self:
        """Describe `X` or a layer."""
        return cls(adata, get_matrix(adata, layer), adata.var, slot_name(layer))

    @classmethod
    def of_raw(cls, adata: AnnData) -> Self | None:
        """Describe `raw`, if there is one."""
        return None if adata.raw is None else cls(adata, adata.raw.X, adata.raw.var, "`adata.raw.X`")

    @cached_property
    def genes(self) -> pd.Index:
        """The names of the columns, made unique."""
        return make_index_unique(self.var.index)

    @cached_property
    def sample(self) -> np.ndarray:
        """Some rows."""
        return read_rows(self.matrix, spread_rows(self.adata.n_obs))

    @cached_property
    def values(self) -> Values:
        """The sample's range."""
        return inspect_values(self.sample, self.name)

    @cached_property
    def recorded_scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The means and standard deviations that `sc.pp.scale` noted, whichever matrix it scaled."""
        if not all(name in self.var and self.var[name].dtype.kind == "f" for name in ("mean", "std")):
            return None
        mean, std = (self.var[name].to_numpy(dtype=np.float64) for name in ("mean", "std"))
        return (mean, np.where(std > 0, std, 1)) if np.isfinite([mean, std]).all() else None

    @cached_property
    def scaling(self) -> tuple[np.ndarray, np.ndarray] | None:
        """What was subtracted from this matrix and what it was divided by, if it was scaled."""
        if self.recorded_scaling is None or self.values.are_counts:
            return None
        mean, std = self.recorded_scaling
        if self.values.lowest < 0:
            return mean, std
        total = self.sample.mean(axis=0).sum()  # without `zero_center`, only the size of the values tells
        return (np.zeros_like(mean), std) if abs(total - (mean / std).sum()) < abs(total - mean.sum()) else None

    @cached_property
    def cap(self) -> float:
        """The `max_value` of the scaling, which shows as a tie between genes for the highest value."""
        is_capped = self.scaling is not None and (self.sample.max(axis=0) == self.values.highest).sum() > 1
        return self.values.highest if is_capped else np.inf

    @cached_property
    def log_factor(self) -> float:
        """What turns the logarithms into natural ones."""
        record = self.adata.uns.get("log1p")
        return float(np.log(record["base"])) if isinstance(record, Mapping) and record.get("base") else 1.0

    @cached_property
    def unscaled(self) -> np.ndarray:
        """The sample before any scaling, with natural logarithms."""
        values = self.sample if self.scaling is None else self.sample * self.scaling[1] + self.scaling[0]
        return np.where(np.abs(values) < ROUNDING, 0, values * self.log_factor)

    @cached_property
    def is_logged(self) -> bool:
        """Whether `unscaled` holds logarithms of normalised counts, and not counts, residuals or unknown z-scores."""
        return not self.values.are_counts and self.unscaled.min() >= 0 and self.unscaled.max() <= _LARGEST_LOG

    @cached_property
    def has_all_genes(self) -> bool:
        """Whether the normalised values add up to the same total in each cell."""
        is_subset = "highly_variable" in self.var and self.var["highly_variable"].all()
        return self.is_logged and not is_subset and _unevenness(np.expm1(self.unscaled).sum(axis=1)) <= _EQUAL_TOTALS

    @cached_property
    def target_sum(self) -> float | None:
        """The total that the cells were normalised to, from what a single count became or else from the sums."""
        if not self.is_logged:
            return None
        normalised, obs = np.expm1(self.unscaled), self.adata.obs.iloc[spread_rows(self.adata.n_obs)]
        unit = np.where((normalised > 0) & (self.sample < self.cap), normalised, np.inf).min(axis=1)
        columns = [obs[name] for name in _TOTAL_COLUMNS if name in obs and obs[name].dtype.kind in "fiu"]
        estimates = [unit * column.to_numpy(dtype=np.float64, na_value=np.nan) for column in columns]
        best = min([normalised.sum(axis=1)] * self.has_all_genes + estimates, key=_unevenness, default=np.empty(0))
        return float(np.median(best[np.isfinite(best)])) if _unevenness(best) <= _EQUAL_TOTALS else None


def _unevenness(totals: np.ndarray) -> float:
    totals = totals[np.isfinite(totals) & (totals > 0)]
    if len(totals) < 2:
        return np.inf
    low, middle, high = np.quantile(totals, [0.25, 0.5, 0.75])
    return float((high - low) / middle)
