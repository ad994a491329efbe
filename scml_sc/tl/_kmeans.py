"""K-means clustering of an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core.clustering import cluster_by_kmeans
from .._core.runtime import Seed, as_seed
from .._select import as_cluster_column, basis_key, check_free, coordinates
from .._utils import check_not_backed_view, copy_in_memory, log, with_loaded_tables

if TYPE_CHECKING:
    from anndata import AnnData

_TOOL = "scml_sc.tl.kmeans"


@with_loaded_tables
def kmeans(
    adata: AnnData,
    n_clusters: int,
    *,
    basis: str = "scml",
    random_state: Seed = 0,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cluster an embedding with scikit-learn's K-means.

    The best of 10 starts is kept, each of at most 200 iterations. Above 50,000 cells the starts compete on a sample of
    that size, and the winner then runs on all cells.

    Parameters
    ----------
    adata
        Annotated data matrix.
    n_clusters
        Number of clusters.
    basis
        An embedding in `obsm`, with or without ``X_`` in front.
    random_state
        Seed of the starts.
    key_added
        Name to write under, in place of ``"kmeans"``.
    copy
        Return a copy instead of writing to `adata`.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Writes ``obs["kmeans"]`` (categorical, numbered from ``"0"`` by falling size)
        and ``uns["kmeans"]["params"]``.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> points, _ = make_blobs([30, 70], centers=[[0, 0], [20, 0]], random_state=0)
    >>> adata = anndata.AnnData(points, obsm={"X_blobs": points})
    >>> scml_sc.tl.kmeans(adata, 2, basis="blobs")
    >>> adata.obs["kmeans"].value_counts().to_dict()
    {'0': 70, '1': 30}
    """
    key = "kmeans" if key_added is None else key_added
    check_free(adata, key, _TOOL, columns=[key])
    check_not_backed_view(adata, copy=copy)
    points, seed = coordinates(adata, basis), as_seed(random_state)
    start = log.info("running K-means clustering")
    clusters = cluster_by_kmeans(points, n_clusters, seed=seed)

    adata = copy_in_memory(adata) if copy else adata
    adata.obs[key] = as_cluster_column(clusters)
    params = {"n_clusters": int(n_clusters), "basis": basis_key(adata, basis), "random_state": seed}
    adata.uns[key] = {"tool": _TOOL, "params": params}
    log.finished(start, f"{key!r} (adata.obs)")
    return adata if copy else None
