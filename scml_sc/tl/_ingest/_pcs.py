"""References that were embedded from principal components, or from a batch correction of them such as Harmony's.

A correction cannot be repeated on a new cell. But its nearest reference cells can be found in the uncorrected PCs, and
their places in the picture are corrected ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import norm

from ..._assay import RECIPE_KEY, has_recipe
from ..._core.mapping import shrinkage_factors
from ..._core.runtime import warn, worded
from ..._embedding import Columns, Rows, StoredReference
from ..._select import layer_names
from ..._utils import log
from ._expression import plan_expression, plan_values
from ._provenance import is_centered, is_corrected_from, is_recipes_pca, is_uncorrected, share_a_record
from ._transfer import Plan, plan_counts
from .expression import read_rows, spread_rows
from .preparation import Preparation, pca_input, pca_loadings, pca_record, recipe_preparation, scanpy_preparation

if TYPE_CHECKING:
    from anndata import AnnData

_REPLAY_ERROR = 0.01


@dataclass(frozen=True)
class Query:
    """A query's matrix, unread, with what takes its rows to the space of `reference`."""

    rows: Rows
    reference: StoredReference
    #: Estimates a factor for each PC, if the query is projected on axes that were fitted without it.
    shrinkage: Callable[[], np.ndarray | None] | None = None


@dataclass(frozen=True)
class _Leading:
    """Keeps the first columns of what a transform returns."""

    transform: Callable[[Any], np.ndarray]
    n_columns: int

    def __call__(self, block: Any) -> np.ndarray:
        return self.transform(block)[:, : self.n_columns]


def project(
    adata: AnnData, reference: StoredReference, pca: str, *, layer: str | None, force: bool, gene_symbols: str | None
) -> Query:
    """Plan the way from the query's genes to the reference's PCs."""
    known = reference.adata
    if is_recipes_pca(known, pca):
        preparation = recipe_preparation(known)
        searched, n_fitted = _by_recipe(reference, preparation), len(known.uns[RECIPE_KEY].get("first_pc", known.obs))
        if layer is None and has_recipe(adata) and "counts" in layer_names(adata):
            layer, force = "counts", True  # the recipe put them there, and has judged them
        plan = plan_counts(adata, known, layer=layer, force=force, gene_symbols=gene_symbols)
    else:
        loadings, source = _loadings(known, pca), pca_input(known, pca)
        preparation = scanpy_preparation(source, loadings, known.obsm.get(pca, reference.rows().matrix))
        searched, n_fitted = _by_replay(reference, pca, plan_values(source, source, preparation)), known.n_obs
        plan = plan_expression(adata, source, preparation, layer=layer, force=force, gene_symbols=gene_symbols)
    rows = Rows(plan.matrix, _Leading(plan.transform, reference.n_features))
    if share_a_record(adata, known, pca):  # the query's cells helped to fit the axes
        return Query(rows, searched)
    n_genes = len(preparation.variable_genes)
    return Query(rows, searched, partial(_shrinkage, known, pca, n_genes, n_fitted, reference.n_features))


def uncorrected(reference: StoredReference, pca: str) -> StoredReference:
    """Return the reference as it is searched by the PCs in ``obsm[pca]``."""
    if reference.params["use_rep"] == pca:
        return reference
    _announce(reference, f"`obsm[{pca!r}]`")
    columns = Columns(f"`adata_ref.obsm[{pca!r}]`", slice(reference.n_features))
    return replace(reference, stand_in=Rows(reference.adata.obsm[pca], columns))


def as_scored(rows: Rows, reference: StoredReference, key: str) -> Query:
    """Take values in the space of ``obsm[key]``. If that is a PCA of the reference's cells alone, they are shrunk."""
    known, scores = reference.adata, reference.adata.obsm.get(key)
    is_whole_fit = isinstance(scores, np.ndarray) and is_centered(scores[:, :10].astype(np.float64))
    if not (is_whole_fit and "variance_ratio" in pca_record(known, key)):
        return Query(rows, reference)
    loadings = pca_loadings(known, key)
    n_genes = 0 if loadings is None else int(loadings.any(axis=1).sum())
    return Query(rows, reference, partial(_shrinkage, known, key, n_genes, known.n_obs, reference.n_features))


def _loadings(reference: AnnData, pca: str) -> np.ndarray:
    loadings = pca_loadings(reference, pca)
    if loadings is None:
        raise ValueError(
            "The reference lacks the loadings of its PCs, `varm['PCs']`, so the query cannot be put into them, and "
            "a PCA of its own has other axes. Prepare the reference with `scml_sc.pp.recipe_scrna`"
            f"{worded(' or `sc.pp.pca`', '')}, and embed it again. "
            f"If the query does have PCs on the same axes, pass `use_rep={pca!r}`."
        )
    return loadings


def _by_recipe(reference: StoredReference, preparation: Preparation) -> StoredReference:
    """Replay the reference's counts or, if they are gone, look its scores up among those that the recipe gave."""
    known = reference.adata
    if "counts" in layer_names(known) and preparation.genes.isin(known.var_names).all():
        return _by_replay(reference, "X_pca", Plan(known.layers["counts"], preparation.for_counts(known.var_names)))
    if "X_pca" not in known.obsm:
        raise _replaced(reference, "X_pca")
    if "first_pc" in known.uns[RECIPE_KEY] and not is_uncorrected(known, "X_pca"):
        raise _replaced(reference, "X_pca")
    return uncorrected(reference, "X_pca")


def _by_replay(reference: StoredReference, pca: str, own: Plan) -> StoredReference:
    """Return the reference with its stored PCs if its own values give those, and else with what they do give."""
    rows, n_pcs = spread_rows(reference.adata.n_obs), reference.n_features
    replayed = own.transform(read_rows(own.matrix, rows))[:, :n_pcs]
    if pca in reference.adata.obsm:
        stored = read_rows(reference.adata.obsm[pca], rows)[:, :n_pcs]
        if stored.shape == replayed.shape and norm(replayed - stored) <= _REPLAY_ERROR * norm(stored):
            return uncorrected(reference, pca)
    if is_uncorrected(reference.adata, pca) or not is_corrected_from(reference, replayed):
        raise _replaced(reference, pca)
    _announce(reference, "the PCs that its values give")
    return replace(reference, stand_in=Rows(own.matrix, _Leading(own.transform, n_pcs)))


def _replaced(reference: StoredReference, pca: str) -> ValueError:
    fate = "no longer what its PCA made of its values" if pca in reference.adata.obsm else "gone"
    return ValueError(
        f"The reference's `obsm[{pca!r}]` is {fate}, so new cells would land in a different space. Put back the PCs, "
        "or the `X` or counts that they were computed from, whichever has changed; or run the PCA and the embedding "
        "again; or give both data sets a shared representation in `obsm`."
    )


def _announce(reference: StoredReference, searched: str) -> None:
    """Say that the embedded matrix is not the one searched: in a warning, unless its name leaves no doubt."""
    key = str(reference.params["use_rep"])
    (log.info if "harmony" in key.lower() else warn)(
        f"The reference's `obsm[{key!r}]` is taken for a batch correction of {searched}, by which cells are compared."
    )


def _shrinkage(reference: AnnData, pca: str, n_genes: int, n_cells: int, n_pcs: int) -> np.ndarray | None:
    record = pca_record(reference, pca)
    variance, ratio = (np.asarray(record.get(name, ()), dtype=np.float64) for name in ("variance", "variance_ratio"))
    if min(len(variance), len(ratio)) < n_pcs or not ratio.sum() > 0:
        warn(
            "The reference has lost `uns['pca']`, so the shrinkage of new cells' PCs cannot be undone, and they will "
            "gather toward the middle of their populations. Use the reference with that record."
        )
        return None
    return shrinkage_factors(variance, variance.sum() / ratio.sum(), n_genes, n_cells)[:n_pcs]
