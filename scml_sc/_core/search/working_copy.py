"""Step 1: a scaled float32 copy of the input, without duplicate rows."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from ..runtime import Matrix, Workers

#: An input with more features is "wide": it stays sparse if it is sparse, and is searched in its PCs.
MAX_NARROW_FEATURES = 256
_MAX_VALUE = 1e15  # after scaling; the sum of a million such squares still fits in float32
_VALUES_PER_BLOCK = 2**18
_ROWS_SAMPLED = 1_000


@dataclass(frozen=True)
class Scaling:
    """The transform before distances are taken: ``(row - offset) * factor``, then optionally to unit length."""

    offset: np.ndarray
    factor: np.ndarray
    unit_length: bool
    keep_sparse: bool

    @classmethod
    def fit(cls, matrix: Matrix, *, minmax: bool, metric: str) -> Self:
        """Fit the paper's min-max scaling, or else one that keeps all neighbours and avoids float32 overflow."""
        keep_sparse = sparse.issparse(matrix) and matrix.shape[1] > MAX_NARROW_FEATURES
        offset, factor = np.zeros(matrix.shape[1]), np.ones(matrix.shape[1])
        if minmax:
            offset, high = (_flat(extreme(axis=0)) for extreme in (matrix.min, matrix.max))
            factor = np.divide(1, high - offset, out=np.zeros_like(offset), where=high > offset)
            if keep_sparse and metric != "euclidean" and offset.any():
                raise ValueError(
                    f"Min-max scaling would make this sparse matrix dense under `metric={metric!r}`. "
                    "Pass `minmax=False`."
                )
        elif metric == "euclidean":
            sample = matrix[:: -(-matrix.shape[0] // _ROWS_SAMPLED)].astype(np.float64)
            if not keep_sparse:
                sample = _dense(sample)
                offset = np.quantile(sample, 0.5, axis=0, method="lower")
                sample = sample - offset
            sizes = _flat(abs(sample).max(axis=1))
            typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
            factor = np.ldexp(factor, -np.frexp(typical)[1])  # a power of two causes no rounding
        # A shift changes no Euclidean distance, so it is skipped to keep the matrix sparse.
        return cls(np.zeros_like(offset) if keep_sparse else offset, factor, metric == "cosine", keep_sparse)

    def apply(self, matrix: Matrix, workers: Workers) -> Matrix:
        """Return a scaled float32 copy."""
        if self.keep_sparse:
            return self._apply_sparse(matrix)
        scaled = np.empty(matrix.shape, np.float32)

        def scale(start: int, stop: int) -> None:
            block = _dense(matrix[start:stop]) - self.offset
            block *= self.factor
            if self.unit_length:
                block /= _nonzero(np.abs(block).max(axis=1))[:, None]  # so that no square overflows
                block /= _nonzero(np.linalg.norm(block, axis=1))[:, None]
            scaled[start:stop] = np.clip(block, -_MAX_VALUE, _MAX_VALUE, out=block)
            scaled[start:stop] += 0  # turns -0.0 into 0.0, so that equal rows have equal bits

        workers.map(scale, matrix.shape[0], _VALUES_PER_BLOCK // matrix.shape[1])
        return scaled

    def _apply_sparse(self, matrix: Matrix) -> Matrix:
        scaled = sparse.csr_array(matrix, dtype=np.float32, copy=True)
        scaled.sum_duplicates()
        rows = _VALUES_PER_BLOCK * scaled.shape[0] // (scaled.nnz + 1) + 1
        for start in range(0, scaled.shape[0], rows):
            ends = scaled.indptr[start : start + rows + 1]
            stored = slice(ends[0], ends[-1])
            values = scaled.data[stored] * self.factor[scaled.indices[stored]]
            if self.unit_length:
                row_of = np.repeat(np.arange(len(ends) - 1), np.diff(ends))
                values /= _nonzero(np.sqrt(np.bincount(row_of, values**2)))[row_of]
            scaled.data[stored] = np.clip(values, -_MAX_VALUE, _MAX_VALUE)
        scaled.eliminate_zeros()
        return scaled


def _dense(block: Matrix) -> np.ndarray:
    return block.toarray() if sparse.issparse(block) else block


def _flat(vector: Matrix) -> np.ndarray:
    return np.asarray(_dense(vector), dtype=np.float64).ravel()


def _nonzero(divisors: np.ndarray) -> np.ndarray:
    return np.where(divisors > 0, divisors, 1)


def first_duplicates(points: Matrix, workers: Workers) -> np.ndarray:
    """Return, for each row of a scaled copy, the index of the first row that equals it."""
    rng = np.random.default_rng(0)
    first_equal = np.arange(points.shape[0])
    unresolved, candidates = first_equal.copy(), points
    while len(unresolved):  # a second round is needed only if different rows had the same hash
        hashes = _hash_rows(candidates, rng, workers)
        if np.diff(np.sort(hashes)).all():  # no duplicates, which a sort finds several times faster than np.unique
            break
        _, first, group = np.unique(hashes, return_index=True, return_inverse=True)
        later = np.flatnonzero(first[group] != np.arange(len(group)))
        rows, earlier = unresolved[later], unresolved[first[group[later]]]
        same = _flat((points[rows] != points[earlier]).sum(axis=1)) == 0
        first_equal[rows[same]] = earlier[same]
        unresolved = rows[~same]
        candidates = points[unresolved]
    return first_equal


def _hash_rows(points: Matrix, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    multipliers = rng.integers(2**64, size=points.shape[1], dtype=np.uint64)

    def hash_block(start: int, stop: int) -> np.ndarray:
        block = points[start:stop]
        if sparse.issparse(block):
            bits = block.data.view(np.uint32).astype(np.uint64)
            return sparse.csr_array((bits, block.indices, block.indptr), shape=block.shape) @ multipliers
        return block.view(np.uint32) @ multipliers

    return np.concatenate(workers.map(hash_block, points.shape[0], _VALUES_PER_BLOCK // points.shape[1] + 256))


def lexicographic_order(points: Matrix) -> np.ndarray:
    """Order distinct rows by their first feature, then their second, and so on."""
    columns = points.tocsc() if sparse.issparse(points) else points
    ranks = np.zeros(points.shape[0], np.int64)
    step = 8
    for start in range(0, points.shape[1], step):
        keys = np.column_stack([ranks, _dense(columns[:, start : start + step])])
        order = np.lexsort(keys.T[::-1])
        ranks[order[1:]] = np.cumsum(np.diff(keys[order], axis=0).any(axis=1))
        ranks[order[0]] = 0
        if ranks.max() == len(ranks) - 1:
            break
    return np.argsort(ranks, kind="stable")


@dataclass(frozen=True)
class RowMapping:
    """Maps between input rows and cells, because the pipelines drop duplicate rows and reorder the others."""

    #: The input row of each cell.
    rows: np.ndarray
    #: For each input row, the first row that equals it.
    duplicates: np.ndarray

    def take(self, order: np.ndarray) -> RowMapping:
        """Return the mapping after the cells are put into this order."""
        return RowMapping(self.rows[order], self.duplicates)

    def cells(self) -> np.ndarray:
        """Return the cell of each input row. Duplicate rows share one."""
        cell_of_row = np.empty(len(self.duplicates), np.int64)
        cell_of_row[self.rows] = np.arange(len(self.rows))
        return cell_of_row[self.duplicates]


def distinct_cells(matrix: Matrix, scaling: Scaling, workers: Workers) -> tuple[Matrix, RowMapping]:
    """Return a scaled float32 copy without duplicate rows, and the mapping back to the input."""
    points = scaling.apply(matrix, workers)
    first_equal = first_duplicates(points, workers)
    rows = np.flatnonzero(first_equal == np.arange(len(first_equal)))
    if len(rows) < 2:
        raise ValueError(
            f"All {len(first_equal):,} cells have the same values, and embedding needs at least 2 distinct ones. "
            "Check that the right features were chosen."
        )
    return points[rows] if len(rows) < len(first_equal) else points, RowMapping(rows, first_equal)
