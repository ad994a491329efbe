"""What all references that were embedded from PCs share, including those from a batch correction such as Harmony's.

A correction cannot be repeated on a new cell. But the cell's nearest reference cells can be found in the uncorrected
PCs, and their positions in the embedding are corrected ones. A correction is recognised by its values, not by its key.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.linalg import norm

from ..._core.mapping import shrinkage_factors
from ..._core.runtime import warn
from ..._embedding import Columns, Rows, StoredReference
from ..._select import first_rows, follows_pcs, is_centred, is_lazy, nested_record, resemble, sample_rows, to_dense
from ..._utils import log
from .space import ConvertedQuery, Query, unconverted_rows

_MAX_RECOMPUTATION_ERROR = 0.01
_MIN_CENTRED_CELLS = 10  # fewer could be centred by chance
# A query looks like empty droplets if its median cell has fewer than min(50, 1% of all) genes.
_MIN_GENES, _MIN_GENE_SHARE = 50, 0.01


@dataclass(frozen=True)
class PCASpace(ABC):
    """Principal components or a batch correction of them. A subclass knows how one tool computes them from genes."""

    reference: StoredReference
    pca: str  # the key of the uncorrected PCs in `obsm`, which the reference may have lost

    @abstractmethod
    def project(self, query: Query) -> Rows:
        """Return the query's genes, with the function that converts them to the PCs."""

    @abstractmethod
    def recompute(self) -> Rows | None:
        """Return the reference's own genes with such a function, or None if it has lost them."""

    @abstractmethod
    def fitted_shape(self) -> tuple[int, int]:
        """Return the numbers of cells and genes that the PCA was fitted to."""

    def convert(self, query: Query) -> ConvertedQuery:
        """Use an entry of the query's `obsm` if it is on the reference's axes, and otherwise project its genes."""
        adata, reference, key = query.adata, self.reference, self.reference.use_rep
        is_joint_pca = _share_pca(adata, reference.adata, self.pca)
        entry, projected = self.choose_entry(query), None
        if entry is None and not query.has_genes:
            problem = "comes from a PCA of its own" if key in adata.obsm else "is missing"
            raise ValueError(
                f"The query's `obsm[{key!r}]` {problem}, and it has no genes to put into the reference's PCs. "
                "Map it with its counts, or name an entry that is on the reference's axes with `use_rep`."
            )
        if entry is None:
            projected = ConvertedQuery(reference=self.searchable(), rows=self.project(query))
        elif query.has_genes and not is_joint_pca and pca_loadings(reference.adata, self.pca) is not None:
            projected = self._project_if_other_axes(query, entry)

        if projected is None:
            assert entry is not None
            converted = use_stored(query, entry, reference if entry == key else self._with_stored_pcs(), entry)
        else:
            shrinkage = None if is_joint_pca else _shrinkage(reference, self.pca, *self.fitted_shape())
            converted = replace(projected, shrinkage=shrinkage)
        if converted.reference.uncorrected is not None:
            log.notify(
                f"The reference's `obsm[{key!r}]` looks like a batch correction of its PCs, so neighbours are searched "
                "in the uncorrected PCs."
            )
        return converted

    def searchable(self) -> StoredReference:
        """Return the reference, set to be searched in the PCs that `project` leads to: stored or recomputed ones."""
        adata, recomputed = self.reference.adata, self.recompute()
        if recomputed is None and self.pca in adata.obsm and self.has_original_pcs() is not False:
            return self._with_stored_pcs()
        if recomputed is not None:
            pcs = sample_pcs(recomputed)
            if self.pca in adata.obsm:
                stored = sample_rows(adata.obsm[self.pca])[:, : self.reference.n_features]
                if stored.shape == pcs.shape and norm(pcs - stored) <= _MAX_RECOMPUTATION_ERROR * norm(stored):
                    return self._with_stored_pcs()
            # The stored PCs were deleted or corrected in place, unless it is the genes that have changed.
            if not (self.pca in adata.obsm and self.has_original_pcs()) and is_correction_of(self.reference, pcs):
                return replace(self.reference, uncorrected=recomputed)
        problem = "does not match the `X` or counts that it was computed from" if self.pca in adata.obsm else "is gone"
        raise ValueError(
            f"The reference's `obsm[{self.pca!r}]` {problem}, so new cells would land in a different space. "
            "Run the PCA and `scml_sc.tl.scml` on the reference again."
        )

    def has_original_pcs(self) -> bool | None:
        """Return True if the stored first PC has the variance that was recorded, or None if there is no record."""
        variance = pca_record(self.reference.adata, self.pca).get("variance")
        return None if variance is None else _agree([self.first_pc().var(dtype=np.float64, ddof=1)], variance)

    def first_pc(self) -> np.ndarray:
        return to_dense(self.reference.adata.obsm[self.pca][:, :1])[:, 0]

    def choose_entry(self, query: Query) -> str | None:
        """Return a key of `obsm` that both have, and whose values in the query may be on the reference's axes."""
        adata, reference = query.adata, self.reference.adata
        for key in (self.reference.use_rep, self.pca):
            is_shared = query.layer is None and key in adata.obsm and key in reference.obsm
            if is_shared and not is_from_own_pca(adata, key, reference, self.pca):
                return key
        return None

    def _project_if_other_axes(self, query: Query, entry: str) -> ConvertedQuery | None:
        """Project the query's genes, and return None if that confirms ``obsm[entry]`` or is impossible."""
        try:
            projected = ConvertedQuery(reference=self.searchable(), rows=self.project(query))
        except ValueError as error:
            warn(f"The query's `obsm[{entry!r}]` is assumed to be on the reference's axes, unchecked. {error}")
            return None
        if resemble(sample_rows(query.adata.obsm[entry]), sample_pcs(projected.rows)):
            return None
        log.notify(f"The query's `obsm[{entry!r}]` does not seem to be on the reference's axes. Its genes are mapped.")
        return projected

    def _with_stored_pcs(self) -> StoredReference:
        if self.reference.use_rep == self.pca:
            return self.reference
        columns = Columns(f"`adata_ref.obsm[{self.pca!r}]`", slice(self.reference.n_features))
        return replace(self.reference, uncorrected=Rows(self.reference.adata.obsm[self.pca], columns))


def use_stored(query: Query, use_rep: str, reference: StoredReference, key: str) -> ConvertedQuery:
    """Use query values in the space of the reference's ``obsm[key]``. They are shrunk if that is a PCA of it alone."""
    adata, rows = reference.adata, unconverted_rows(query, reference, use_rep)
    if not (is_centred(adata.obsm.get(key)) and "variance_ratio" in pca_record(adata, key)):
        return ConvertedQuery(rows, reference)
    loadings = pca_loadings(adata, key)
    n_genes = 0 if loadings is None else int(loadings.any(axis=1).sum())
    return ConvertedQuery(rows, reference, _shrinkage(reference, key, adata.n_obs, n_genes))


def is_from_own_pca(query: AnnData, key: str, reference: AnnData, pca: str) -> bool:
    """Return True if the query's ``obsm[key]`` is a PCA that was run apart from the reference's, or resembles one."""
    if all("variance" in pca_record(adata, pca) for adata in (query, reference)):
        is_apart = not _share_pca(query, reference, pca)
    else:  # without records, each PCA shows by being centred on its own cells
        scores: list[Any] = [adata.obsm.get(pca) for adata in (query, reference)]
        is_apart = all(is_centred(each) and len(each) >= _MIN_CENTRED_CELLS for each in scores) and not _agree(
            *(each[:, :10].var(axis=0, dtype=np.float64) for each in scores)
        )
    if not is_apart or key == pca or pca not in query.obsm:
        return is_apart
    return follows_pcs(query.obsm[key], query.obsm[pca])


def warn_of_empty_droplets(counts: Any) -> None:
    """Warn of unfiltered counts, since mapping has no quality control and labels every empty droplet."""
    rows = first_rows(counts) if is_lazy(counts) else sample_rows(counts)
    n_genes = np.median(np.asarray((rows != 0).sum(axis=1)))
    if n_genes < min(_MIN_GENES, _MIN_GENE_SHARE * counts.shape[1]):
        warn(
            f"The query's median cell has only {n_genes:g} of {counts.shape[1]:,} genes, as an empty droplet does, and "
            "all cells are mapped. If the matrix is unfiltered, map the filtered one."
        )


def pca_record(adata: AnnData, key: str) -> Mapping[str, Any]:
    """Return what `sc.pp.pca` recorded in `uns` about ``obsm[key]``, if anything."""
    return nested_record(adata.uns, "pca" if key == "X_pca" else key)


def pca_loadings(adata: AnnData, key: str) -> np.ndarray | None:
    """Return the loadings that `sc.pp.pca` stored for ``obsm[key]``, with zeros for the genes that it left out."""
    names = {"X_pca": ["PCs"], "pca": ["pca", "PCs"]}.get(key, [key])
    return next((np.nan_to_num(np.asarray(adata.varm[name])) for name in names if name in adata.varm), None)


def is_correction_of(reference: StoredReference, pcs: np.ndarray) -> bool:
    """Return True if the embedded matrix resembles `pcs`, which are those of the reference's `sample_rows`."""
    return resemble(pcs, sample_rows(reference.rows().matrix)[:, : reference.n_features])


def sample_pcs(genes: Rows) -> np.ndarray:
    """Return the PCs of the `sample_rows`."""
    return genes.prepare(sample_rows(genes.matrix))


def _shrinkage(reference: StoredReference, pca: str, n_cells: int, n_genes: int) -> np.ndarray | None:
    record, n_pcs = pca_record(reference.adata, pca), reference.n_features
    variance, ratio = (np.asarray(record.get(name, ()), dtype=np.float64) for name in ("variance", "variance_ratio"))
    if min(len(variance), len(ratio)) < n_pcs or not ratio.sum() > 0:
        warn(
            "The reference has lost `uns['pca']`, so the shrinkage of new cells' PCs cannot be undone, and they will "
            "gather in the middle of their populations. Use the reference with that record."
        )
        return None
    return shrinkage_factors(variance, variance.sum() / ratio.sum(), n_genes, n_cells)[:n_pcs]


def _share_pca(query: AnnData, reference: AnnData, pca: str) -> bool:
    """Return True if the records show that both are subsets of the cells of one PCA."""
    records = [pca_record(adata, pca) for adata in (query, reference)]
    return all("variance" in record for record in records) and _agree(*(record["variance"] for record in records))


def _agree(first: Any, second: Any) -> bool:
    length = min(len(first), len(second))
    return bool(np.allclose(first[:length], second[:length], rtol=1e-4, atol=0))
