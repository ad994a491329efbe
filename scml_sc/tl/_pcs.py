"""References that were embedded from principal components, or from a batch correction of them such as Harmony's.

A correction cannot be repeated on a new cell. But its nearest reference cells can be found in the uncorrected PCs, and
their places in the picture are corrected ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import norm

from .._annotated import log
from .._annotated.assays import (
    RECIPE_KEY,
    Preparation,
    has_recipe,
    pca_input,
    pca_loadings,
    pca_record,
    read_rows,
    recipe_preparation,
    scanpy_preparation,
    spread_rows,
)
from .._annotated.embedding import Columns, Rows, StoredReference
from .._annotated.lookup import PCA_KEYS, layer_names
from .._core.mapping import shrinkage_factors
from .._core.runtime import warn
from ._expression import plan_expression, plan_values
from ._transfer import Plan, plan_counts

if TYPE_CHECKING:
    from anndata import AnnData

_CENTERED = 1e-4  # a mean of under this many standard deviations is no accident
_FEWEST_CELLS_JUDGED = 10
_CORRECTED_CORRELATION = 0.5  # of a typical PC with its corrected self; other axes stay near 0
_REPLAY_ERROR = 0.01


@dataclass(frozen=True)
class Query:
    """A query's matrix, unread, with what takes its rows to the space of `reference`."""

    rows: Rows
    reference: StoredReference
    #: For each PC, if the query is projected on axes that were fitted without it.
    shrinkage: np.ndarray | None = None


@dataclass(frozen=True)
class _Leading:
    """Keeps the first columns of what a transform returns."""

    transform: Callable[[Any], np.ndarray]
    n_columns: int

    def __call__(self, block: Any) -> np.ndarray:
        return self.transform(block)[:, : self.n_columns]


def find_pca(reference: StoredReference) -> str | None:
    """Return the `obsm` key of the PCA that the reference was embedded from, directly or after a correction."""
    adata, key = reference.adata, str(reference.params["use_rep"])
    if key in PCA_KEYS or (pca_record(adata, key) and key in adata.varm):
        return key
    known = [name for name in PCA_KEYS if name in adata.obsm]
    if known and _is_corrected_from(reference, read_rows(adata.obsm[known[0]], spread_rows(adata.n_obs))):
        return known[0]
    return "X_pca" if "harmony" in key.lower() and not known else None


def is_recipes_pca(reference: AnnData, pca: str) -> bool:
    """Whether the axes are the recipe's, and not those of a later `sc.pp.pca`."""
    if pca != "X_pca" or not has_recipe(reference):
        return False
    loadings = pca_loadings(reference, pca)
    if loadings is None:
        return True
    columns, projection = recipe_preparation(reference).match(reference.var_names)
    n_pcs = min(loadings.shape[1], projection.loadings.shape[1])
    return np.allclose(loadings[columns, :n_pcs], projection.loadings[:, :n_pcs], atol=1e-6)


def project(adata: AnnData, reference: StoredReference, pca: str, *, layer: str | None, force: bool) -> Query:
    """Plan the way from the query's genes to the reference's PCs."""
    known = reference.adata
    if is_recipes_pca(known, pca):
        preparation = recipe_preparation(known)
        searched, n_fitted = _by_recipe(reference, preparation), len(known.uns[RECIPE_KEY].get("first_pc", known.obs))
        if layer is None and has_recipe(adata) and "counts" in layer_names(adata):
            layer, force = "counts", True  # the recipe put them there, and has judged them
        plan = plan_counts(adata, known, layer=layer, force=force)
    else:
        loadings, source = _loadings(known, pca), pca_input(known, pca)
        preparation = scanpy_preparation(source, loadings, known.obsm.get(pca, reference.rows().matrix))
        searched, n_fitted = _by_replay(reference, pca, plan_values(source, source, preparation)), known.n_obs
        plan = plan_expression(adata, source, preparation, layer=layer, force=force)
    rows = Rows(plan.matrix, _Leading(plan.transform, reference.n_features))
    if _share_a_record(adata, known, pca):  # the query's cells helped to fit the axes
        return Query(rows, searched)
    return Query(rows, searched, _shrinkage(known, pca, preparation, n_fitted, reference.n_features))


def uncorrected(reference: StoredReference, pca: str) -> StoredReference:
    """Return the reference as it is searched by the PCs in ``obsm[pca]``."""
    if reference.params["use_rep"] == pca:
        return reference
    _announce(reference, f"`obsm[{pca!r}]`")
    columns = Columns(f"`adata_ref.obsm[{pca!r}]`", slice(reference.n_features))
    return replace(reference, stand_in=Rows(reference.adata.obsm[pca], columns))


def has_own_pca(adata: AnnData, reference: AnnData, pca: str) -> bool:
    """Tell from scanpy's records, or else from both sets of scores being centred on their own cells."""
    if all("variance" in pca_record(data, pca) for data in (adata, reference)):
        return not _share_a_record(adata, reference, pca)
    scores = [data.obsm.get(pca) for data in (adata, reference)]
    if not all(isinstance(values, np.ndarray) and len(values) >= _FEWEST_CELLS_JUDGED for values in scores):
        return False
    leading = [values[:, :10].astype(np.float64) for values in scores]
    centered = all((np.abs(values.mean(axis=0)) <= _CENTERED * values.std(axis=0)).all() for values in leading)
    return centered and not _agree(*(values.var(axis=0) for values in leading))


def _loadings(reference: AnnData, pca: str) -> np.ndarray:
    loadings = pca_loadings(reference, pca)
    if loadings is None:
        raise ValueError(
            "The reference lacks the loadings of its PCs, `varm['PCs']`, so the query cannot be put into them, and "
            "a PCA of its own has other axes. Run `sc.pp.pca` or `scml_sc.pp.recipe_scrna` on the reference, and "
            f"embed it again. If the query does have PCs on the same axes, pass `use_rep={pca!r}`."
        )
    return loadings


def _by_recipe(reference: StoredReference, preparation: Preparation) -> StoredReference:
    """Replay the reference's counts or, if they are gone, look its scores up among those that the recipe gave."""
    known = reference.adata
    if "counts" in layer_names(known) and preparation.genes.isin(known.var_names).all():
        return _by_replay(reference, "X_pca", Plan(known.layers["counts"], preparation.for_counts(known.var_names)))
    if "X_pca" not in known.obsm:
        raise _replaced(reference, "X_pca")
    first = read_rows(known.obsm["X_pca"], spread_rows(known.n_obs))[:, 0].astype(np.float32)
    if not np.isin(first, known.uns[RECIPE_KEY].get("first_pc", first)).all():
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
    if not _is_corrected_from(reference, replayed):
        raise _replaced(reference, pca)
    _announce(reference, "the PCs that its values give")
    return replace(reference, stand_in=Rows(own.matrix, _Leading(own.transform, n_pcs)))


def _replaced(reference: StoredReference, pca: str) -> ValueError:
    fate = "no longer what its PCA made of its values" if pca in reference.adata.obsm else "gone"
    return ValueError(
        f"The reference's `obsm[{pca!r}]` is {fate}, so new cells would land in a different space. Put those PCs back, "
        "and keep a batch correction of them under another key; or run the PCA and the embedding again; or give both "
        "data sets a shared representation in `obsm`."
    )


def _announce(reference: StoredReference, searched: str) -> None:
    """Say that the embedded matrix is not the one searched: in a warning, unless its name leaves no doubt."""
    key = str(reference.params["use_rep"])
    (log.info if "harmony" in key.lower() else warn)(
        f"The reference's `obsm[{key!r}]` is taken for a batch correction of {searched}, by which cells are compared."
    )


def _is_corrected_from(reference: StoredReference, pcs: np.ndarray) -> bool:
    """Whether the embedded columns follow the PCs of the reference's `spread_rows`, one by one."""
    rows = reference.rows()
    embedded = read_rows(rows.matrix, spread_rows(len(rows)))[:, : reference.n_features]
    if pcs.shape[1] < reference.n_features:
        return False
    first, second = (x - x.mean(axis=0, dtype=np.float64) for x in (embedded, pcs[:, : reference.n_features]))
    sizes = norm(first, axis=0) * norm(second, axis=0)
    return bool(np.median((first * second).sum(axis=0) - _CORRECTED_CORRELATION * sizes) > 0)


def _shrinkage(reference: AnnData, pca: str, preparation: Preparation, n_cells: int, n_pcs: int) -> np.ndarray | None:
    record = pca_record(reference, pca)
    variance, ratio = (np.asarray(record.get(name, ()), dtype=np.float64) for name in ("variance", "variance_ratio"))
    if min(len(variance), len(ratio)) < n_pcs or not ratio.sum() > 0:
        warn(
            "The reference has lost `uns['pca']`, so the shrinkage of new cells' PCs cannot be undone, and they will "
            "gather toward the middle of their populations. Use the reference with that record."
        )
        return None
    return shrinkage_factors(variance, variance.sum() / ratio.sum(), len(preparation.variable_genes), n_cells)[:n_pcs]


def _share_a_record(adata: AnnData, reference: AnnData, pca: str) -> bool:
    records = [pca_record(data, pca) for data in (adata, reference)]
    return all("variance" in each for each in records) and _agree(*(np.asarray(each["variance"]) for each in records))


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    length = min(len(first), len(second))
    return bool(np.allclose(first[:length], second[:length], rtol=1e-4, atol=0))
