"""Clustering an embedding, by CDC or by K-means."""

from __future__ import annotations

from anndata import AnnData

from .._core.clustering import DEFAULT_K, DEFAULT_RATIO, cluster_by_cdc, cluster_by_kmeans
from .._core.runtime import Seed, as_seed
from .._select import as_cluster_column, basis_key, check_not_overwriting, coordinates
from .._utils import copy_in_memory, log, public_tool, resolve_n_jobs

_CDC_TOOL, _KMEANS_TOOL = "scml_sc.tl.cdc", "scml_sc.tl.kmeans"


@public_tool()
def cdc(
    adata: AnnData,
    *,
    k: int = DEFAULT_K,
    ratio: float = DEFAULT_RATIO,
    basis: str = "scml",
    n_jobs: int | None = -1,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Cluster an embedding by direction centrality (CDC).

    A cell whose neighbours surround it is internal, and one whose neighbours lie to one side is on a boundary. Internal
    cells are joined where no boundary lies between them, and boundary cells join the nearest internal one. So CDC
    finds the number of clusters itself, whatever their shapes and densities (Peng et al., Nat. Commun. 13, 5455, 2022).

    Parameters
    ----------
    adata
        Annotated data matrix.
    k
        Number of neighbours whose directions from a cell are compared. Default: 20.
    ratio
        Fraction of internal cells, strictly between 0 and 1. Lower it to split clusters that touch. Default: 0.95.
    basis
        Embedding in `obsm` to cluster, with or without the prefix ``X_``, of 2 to 5 dimensions. Above 2 it builds a
        convex hull for each cell, which is much slower. Default: ``"scml"``.
    {n_jobs}
    key_added
        Name to use instead of ``"cdc"`` in the keys below. Default: None.
    {copy}

    Returns
    -------
    AnnData or None
        A copy of `adata` if `copy` is set, else None. Writes ``obs["cdc"]`` (categorical, numbered from ``"0"`` by
        decreasing size), ``obs["cdc_boundary"]`` (bool) and ``uns["cdc"]["params"]``. They do not depend on `n_jobs`.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_moons
    >>> points, _ = make_moons((600, 400), noise=0.04, random_state=0)
    >>> adata = anndata.AnnData(points, obsm={"X_moons": points})
    >>> scml_sc.tl.cdc(adata, basis="moons", ratio=0.9)
    >>> adata.obs["cdc"].value_counts().to_dict()
    {'0': 600, '1': 400}
    """
    key = "cdc" if key_added is None else key_added
    check_not_overwriting(adata, key, _CDC_TOOL, columns=[key, f"{key}_boundary"])
    points, n_jobs = coordinates(adata, basis), resolve_n_jobs(n_jobs)
    start = log.info("running CDC clustering")
    result = cluster_by_cdc(points, k=k, ratio=ratio, n_jobs=n_jobs)

    adata = copy_in_memory(adata) if copy else adata
    adata.obs[key] = as_cluster_column(result.clusters)
    adata.obs[f"{key}_boundary"] = result.is_boundary
    params = {"k": int(k), "ratio": float(ratio), "basis": basis_key(adata, basis)}
    adata.uns[key] = {"tool": _CDC_TOOL, "params": params}
    log.finished(start, f"{key!r} and '{key}_boundary' (adata.obs)")
    return adata if copy else None


@public_tool()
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

    The best of 10 initialisations is kept, each run for at most 200 iterations. Above 50,000 cells, the initialisations
    are compared on a sample of that size, and the best is then run on all cells.

    Parameters
    ----------
    adata
        Annotated data matrix.
    n_clusters
        Number of clusters to find.
    basis
        Embedding in `obsm` to cluster, with or without the prefix ``X_``. Default: ``"scml"``.
    random_state
        Seed for the initialisations. Default: 0.
    key_added
        Name to use instead of ``"kmeans"`` in the keys below. Default: None.
    {copy}

    Returns
    -------
    AnnData or None
        A copy of `adata` if `copy` is set, else None. Writes ``obs["kmeans"]`` (categorical, numbered from ``"0"`` by
        decreasing size) and ``uns["kmeans"]["params"]``.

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
    check_not_overwriting(adata, key, _KMEANS_TOOL, columns=[key])
    points, seed = coordinates(adata, basis), as_seed(random_state)
    start = log.info("running K-means clustering")
    clusters = cluster_by_kmeans(points, n_clusters, seed=seed)

    adata = copy_in_memory(adata) if copy else adata
    adata.obs[key] = as_cluster_column(clusters)
    params = {"n_clusters": int(n_clusters), "basis": basis_key(adata, basis), "random_state": seed}
    adata.uns[key] = {"tool": _KMEANS_TOOL, "params": params}
    log.finished(start, f"{key!r} (adata.obs)")
    return adata if copy else None
