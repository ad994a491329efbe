"""Mapping a converted query block by block, correcting its batches, and telling the user about a shift."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._core.mapping import MAX_CELLS_FITTED, MAX_CELLS_SCORED, MIN_BATCH_SIZE, Alignment, Mapper, ShrinkageCorrection
from ..._core.runtime import Matrix, Workers, warn
from ..._embedding import Columns, Rows, keep_rows
from ..._select import find_batches, is_lazy, quote_names
from ..._utils import log
from .space import ConvertedQuery

#: Labels, which are transferred by a vote, or fractions, which are averaged.
Label: TypeAlias = pd.Categorical | np.ndarray
_MAX_MEDIAN_NOVELTY = 3  # well above the median of a blood cell type that a reference lacks


@dataclass(frozen=True)
class Batches:
    codes: np.ndarray
    column: str | None = None  # the column of `obs` and its values, or None and nothing if the query is one batch
    names: tuple[object, ...] = ()

    @classmethod
    def find(cls, adata: AnnData, correct_batch: object) -> Self | None:
        """Return the batches that `correct_batch` names, or None if it is off."""
        if correct_batch is None or isinstance(correct_batch, bool | np.bool_):
            if correct_batch and adata.n_obs < MIN_BATCH_SIZE:
                raise ValueError(
                    f"The query has {adata.n_obs} cell(s), too few to correct: a batch needs at least "
                    f"{MIN_BATCH_SIZE}. Leave `correct_batch` out."
                )
            return cls(np.zeros(adata.n_obs, np.uint8)) if correct_batch else None
        if not isinstance(correct_batch, str):
            kind = type(correct_batch).__name__
            raise TypeError(f"`correct_batch` must be True, False or the name of a column of `adata.obs`, not {kind}.")
        remedy = "Pass `correct_batch=True` to correct the query as one batch."
        batches = find_batches(adata, correct_batch, MIN_BATCH_SIZE, remedy)
        return cls(batches.codes, correct_batch, tuple(batches.categories))

    def sample(self, rows: Rows, cells: pd.Index, n_jobs: int) -> list[Matrix]:
        """Read some rows of each batch, in random order."""
        order = _shuffled(cells)
        order = order[np.argsort(self.codes[order], kind="stable")]
        drawn = [each[:MAX_CELLS_FITTED] for each in self._split(order)]
        read = np.sort(np.concatenate(drawn))
        matrix = rows.load(n_jobs, read)
        return [matrix[np.searchsorted(read, each)] for each in drawn]

    def report(self, alignment: Alignment, samples: list[Matrix], novelty: np.ndarray) -> None:
        """Report the batches that were not corrected, and those that still do not fit the reference."""
        outcomes = zip(alignment.corrections, alignment.ambiguous, strict=True)
        if unmoved := self._describe([correction is None and not unsure for correction, unsure in outcomes]):
            log.notify(f"Found no shift in {unmoved}, and left those cells as they are.")
        if ambiguous := self._describe(alignment.ambiguous):
            warn(
                f"The cells of {ambiguous} were not corrected: they look shifted, but span so little of the reference "
                "that they could also be a related cell type. Subset the reference to the types that they can be, "
                "which keeps its embedding."
            )
        medians = np.array([np.median(each) for each in self._split(novelty[np.argsort(self.codes, kind="stable")])])
        for batch in np.flatnonzero(medians > _MAX_MEDIAN_NOVELTY):  # a part of the shift may be left in these
            medians[batch] = alignment.usual_novelty(samples[batch], int(batch))
        if unlike := self._describe(list(medians > _MAX_MEDIAN_NOVELTY)):
            warn(
                f"Even after the correction, the median novelty is up to {max(medians):.3g} in {unlike}, so "
                "positions and labels are unreliable. Check that the query was preprocessed as the reference was."
            )

    def _split(self, by_batch: np.ndarray) -> list[np.ndarray]:
        return np.split(by_batch, np.cumsum(np.bincount(self.codes))[:-1])

    def _describe(self, flags: Sequence[bool]) -> str:
        """Return the names of the flagged batches for a message, or "" if there are none."""
        if not any(flags):
            return ""
        if self.column is None:
            return "the query"
        return f"{quote_names(name for name, flag in zip(self.names, flags, strict=True) if flag)} in {self.column!r}"


def map_query(
    query: ConvertedQuery, cells: pd.Index, batches: Batches | None, labels: Iterable[Label], n_jobs: int
) -> list[Any]:
    """Return the coordinates, the novelty, and for each label its codes and confidence, or its mean."""
    rows = query.rows
    if not is_lazy(rows.matrix):  # any bad value is then found before the reference is indexed
        rows = Rows(rows.load(n_jobs), Columns("The query"))
    reference = query.reference.load(n_jobs)
    mapper = reference.mapper(n_jobs)
    unshrink = None if query.shrinkage is None else ShrinkageCorrection(reference.matrix, query.shrinkage)
    alignment = Alignment(mapper.known, unshrink)
    encoded = [
        mapper.one_hot_labels(values.codes) if isinstance(values, pd.Categorical) else mapper.mean_values(values)
        for values in labels
    ]
    if batches is None:
        tested = np.sort(_shuffled(cells)[:MAX_CELLS_SCORED])
        sample, *results = rows.map(_MapBlock(mapper, alignment, encoded, None, tested), n_jobs)
        _warn_if_shifted(alignment, sample, results[1], n_jobs)
        return results
    if not alignment.can_shift:
        raise ValueError(
            "`correct_batch` needs a reference whose cells can be moved: dense features under a metric such as "
            "'euclidean' or 'cosine'. Embed the reference from principal components."
        )
    samples = batches.sample(rows, cells, n_jobs)
    with Workers(n_jobs) as workers:
        alignment = alignment.corrected_for(samples, workers)
    _, *results = rows.map(_MapBlock(mapper, alignment, encoded, batches.codes, np.empty(0, int)), n_jobs)
    batches.report(alignment, samples, results[1])
    return results


@dataclass(frozen=True)
class _MapBlock:
    """The `Job` that maps a block of the query. Its first result is those of the rows `kept` that lie in the block."""

    mapper: Mapper
    alignment: Alignment
    labels: Sequence[sparse.csr_array | np.ndarray]
    batches: np.ndarray | None
    kept: np.ndarray

    def __call__(self, block: Matrix, start: int, workers: Workers) -> list[Any]:
        batches = None if self.batches is None else self.batches[start : start + block.shape[0]]
        results = self.mapper.annotate(block, batches, self.alignment, self.labels, workers)
        return [*keep_rows(self.kept, block, start, workers), *results]


def _shuffled(cells: pd.Index) -> np.ndarray:
    """Return a pseudo-random order of the rows that depends on the cells' names, and not on their present order."""
    return np.argsort(pd.util.hash_array(cells.to_numpy(dtype=object), categorize=False), kind="stable")


def _warn_if_shifted(alignment: Alignment, sample: Matrix, novelty: np.ndarray, n_jobs: int) -> None:
    """Warn if an uncorrected query does not fit the reference."""
    remedy = "pass `correct_batch=True`, or the column that names its batches"
    if (median := np.median(novelty)) > _MAX_MEDIAN_NOVELTY:
        warn(
            f"The query's median novelty is {median:.3g}, where cells like the reference's have about 1, so its "
            "positions and labels are unreliable. Check that both were preprocessed alike. If they were, the query "
            f"has cell types that the reference lacks, or a strong batch effect: for that, {remedy}."
        )
        return
    with Workers(n_jobs):
        is_shifted = alignment.evidence(sample).is_plain
    if is_shifted:
        warn(
            "The query looks shifted against the reference: most of its cells lie off to one side of their nearest "
            "reference cells, so they pile up in the embedding and may get wrong labels. If that is a batch effect, "
            f"and not cell types that the reference lacks, {remedy}."
        )
