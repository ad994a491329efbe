"""Telling which PCA a matrix of scores came from, and whether it has been corrected since."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.linalg import norm

from ..._assay import RECIPE_KEY, has_recipe
from ..._embedding import Rows, StoredReference
from ..._select import PCA_KEYS, pca_key
from .expression import read_rows, spread_rows
from .preparation import pca_loadings, pca_record, recipe_preparation

if TYPE_CHECKING:
    from anndata import AnnData

_CENTERED = 1e-4  # a mean of under this many standard deviations is no accident
_FEWEST_CELLS_JUDGED = 10
_CORRECTED_CORRELATION = 0.5  # of a typical PC with its corrected self; other axes stay near 0
_CORRECTED_SIZE = 1.5  # the most by which a correction changes a typical PC's spread


def find_pca(reference: StoredReference) -> str | None:
    """Return the `obsm` key of the PCA that the reference was embedded from, directly or after a correction."""
    adata, key = reference.adata, str(reference.params["use_rep"])
    if key in (*PCA_KEYS, pca_key(adata)) or (pca_record(adata, key) and key in adata.varm):
        return key
    known = pca_key(adata)
    if known and is_corrected_from(reference, read_rows(adata.obsm[known], spread_rows(adata.n_obs))):
        return known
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


def has_own_pca(adata: AnnData, reference: AnnData, pca: str) -> bool:
    """Tell from scanpy's records, or else from both sets of scores being centred on their own cells."""
    if all("variance" in pca_record(data, pca) for data in (adata, reference)):
        return not share_a_record(adata, reference, pca)
    scores = [data.obsm.get(pca) for data in (adata, reference)]
    if not all(isinstance(values, np.ndarray) and len(values) >= _FEWEST_CELLS_JUDGED for values in scores):
        return False
    leading = [values[:, :10].astype(np.float64) for values in scores]
    return all(map(is_centered, leading)) and not _agree(*(values.var(axis=0) for values in leading))


def share_a_record(adata: AnnData, reference: AnnData, pca: str) -> bool:
    """Whether both were cut from the cells of one PCA."""
    records = [pca_record(data, pca) for data in (adata, reference)]
    return all("variance" in each for each in records) and _agree(*(np.asarray(each["variance"]) for each in records))


def is_uncorrected(reference: AnnData, pca: str) -> bool:
    """Whether the records vouch for the first PC. If the values no longer give it, then it is they that changed."""
    if pca not in reference.obsm:
        return False
    first = read_rows(reference.obsm[pca][:, :1], np.arange(reference.n_obs))[:, 0]
    if is_recipes_pca(reference, pca) and "first_pc" in reference.uns[RECIPE_KEY]:
        return bool(np.isin(first.astype(np.float32), reference.uns[RECIPE_KEY]["first_pc"]).all())
    variance = pca_record(reference, pca).get("variance")
    return variance is not None and _agree(np.array([first.var(dtype=np.float64, ddof=1)]), np.asarray(variance))


def is_corrected_from(reference: StoredReference, pcs: np.ndarray) -> bool:
    """Whether the embedded columns follow the PCs of the reference's `spread_rows`, one by one."""
    rows = reference.rows()
    embedded = read_rows(rows.matrix, spread_rows(len(rows)))[:, : reference.n_features]
    return _are_alike(pcs, embedded)


def follows(stored: Any, projected: Rows) -> bool:
    """Whether the columns of a matrix follow the same cells' projected PCs."""
    rows = spread_rows(len(projected))
    return _are_alike(read_rows(stored, rows), projected.prepare(read_rows(projected.matrix, rows)))


def is_centered(scores: np.ndarray) -> bool:
    """Whether the columns have means of 0, as only those of all the cells of a PCA do."""
    return bool((np.abs(scores.mean(axis=0)) <= _CENTERED * scores.std(axis=0)).all())


def _are_alike(wider: np.ndarray, other: np.ndarray) -> bool:
    """Whether typical columns correlate with their counterparts, and are of about their size."""
    if wider.shape[1] < other.shape[1]:
        return False
    first, second = (x - x.mean(axis=0, dtype=np.float64) for x in (wider[:, : other.shape[1]], other))
    sizes = norm(first, axis=0), norm(second, axis=0)
    correlate = np.median((first * second).sum(axis=0) - _CORRECTED_CORRELATION * sizes[0] * sizes[1]) > 0
    return bool(correlate and np.median(np.maximum(*sizes) - _CORRECTED_SIZE * np.minimum(*sizes)) < 0)


def _agree(first: np.ndarray, second: np.ndarray) -> bool:
    length = min(len(first), len(second))
    return bool(np.allclose(first[:length], second[:length], rtol=1e-4, atol=0))
