"""CDC clustering of an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING

from .._core.clustering import DEFAULT_K, DEFAULT_RATIO, cluster_by_cdc
from .._select import as_cluster_column, basis_key, check_free, coordinates
from .._utils import check_not_backed_view, copy_in_memory, log, resolve_n_jobs, with_loaded_tables

if TYPE_CHECKING:
    from anndata import AnnData

_TOOL = "scml_sc.tl.cdc"


@with_loaded_tables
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
    cells are joined where no boundary lies between them, and boundary cells follow the nearest internal one. So CDC
    finds the number of clusters itself, whatever their shapes and densities (Peng et al., Nat. Commun. 13, 5455, 2022).

    Parameters
    ----------
    adata
        Annotated data matrix.
    k
        Number of neighbours whose directions are compared.
    ratio
        Share of internal cells, strictly between 0 and 1. Lower it to split clusters that touch.
    basis
        An embedding in `obsm` with 2 to 5 dimensions, with or without ``X_`` in front.
    n_jobs
        Number of threads; -1 is all cores, and None follows ``scanpy.settings.n_jobs``. It does not affect the result.
    key_added
        Name to write under, in place of ``"cdc"``.
    copy
        Return a copy instead of writing to `adata`.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. Writes ``obs["cdc"]`` (categorical, numbered from ``"0"`` by falling size),
        ``obs["cdc_boundary"]`` (bool) and ``uns["cdc"]["params"]``.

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
    check_free(adata, key, _TOOL, columns=[key, f"{key}_boundary"])
    check_not_backed_view(adata, copy=copy)
    points, n_jobs = coordinates(adata, basis), resolve_n_jobs(n_jobs)
    start = log.info("running CDC clustering")
    result = cluster_by_cdc(points, k=k, ratio=ratio, n_jobs=n_jobs)

    adata = copy_in_memory(adata) if copy else adata
    adata.obs[key] = as_cluster_column(result.clusters)
    adata.obs[f"{key}_boundary"] = result.is_boundary
    adata.uns[key] = {"tool": _TOOL, "params": {"k": int(k), "ratio": float(ratio), "basis": basis_key(adata, basis)}}
    log.finished(start, f"{key!r} and '{key}_boundary' (adata.obs)")
    return adata if copy else None
