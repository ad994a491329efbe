"""A neighbour graph in scanpy's format."""

from __future__ import annotations

from typing import Any, Literal

from anndata import AnnData
from scipy import sparse

from .._assay import check_not_peaks, load_input, warn_if_input_ignored, warn_if_outdated
from .._core import resolve_n_neighbors, resolve_search
from .._core.runtime import Context, Seed, Workers, as_seed, warn
from .._core.search import distance_matrix, fuzzy_union, nearest_rows
from .._select import DEFAULT_GRAPH, Source, check_key, find_source, graph_keys, implied_input, is_graph_record
from .._utils import ProgressBar, copy_in_memory, log, public_tool, resolve_n_jobs

_STAGES = ("preparing", "neighbours", "connectivities")


@public_tool()
def neighbors(
    adata: AnnData,
    n_neighbors: int = 15,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    metric: str = "euclidean",
    knn_method: Literal["auto", "exact", "approximate", "pynndescent"] = "auto",
    random_state: Seed = 0,
    n_jobs: int | None = -1,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Compute the neighbour graph, in place of :func:`scanpy.pp.neighbors`.

    It has the same keys and UMAP's connectivities, so Leiden, PAGA, diffusion maps and UMAP take it as it is, and
    ``scml_sc.tl.scml(adata, neighbors_key="neighbors")`` draws it. The input is chosen as by :func:`scml_sc.tl.scml`.

    Parameters
    ----------
    adata
        The cells by variables.
    n_neighbors
        The size of each cell's neighbourhood, including the cell itself. Default: 15.
    {embedded_input}
    metric
        The distance: ``"euclidean"``, ``"cosine"``, or another of pynndescent's metrics. Default: ``"euclidean"``.
    knn_method
        The search: ``"exact"``, ``"approximate"``, which aims for 97% of the true neighbours, or ``"pynndescent"``.
        Default: ``"auto"``, which is exact for up to 4,000 cells and approximate for more, and uses pynndescent for
        metrics other than the first two.
    random_state
        The seed or NumPy generator. None gives a fresh seed. Default: 0.
    {n_jobs}
    key_added
        If given, the results go to ``uns[key_added]``, ``obsp[key_added + "_distances"]`` and
        ``obsp[key_added + "_connectivities"]``. Default: the keys below.
    {copy}

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. It gains:

    ``obsp["distances"]``
        For each cell, the distances to its `n_neighbors` - 1 nearest. The distance to a duplicate cell is stored as
        an explicit zero, and at least one in each row is positive.
    ``obsp["connectivities"]``
        The symmetric weights, from 0 to 1.
    ``uns["neighbors"]``
        The keys of those two matrices, and the parameters.

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scml_sc.pp.neighbors(adata, 10)
    >>> adata.obsp["distances"].nnz
    6300
    >>> scml_sc.tl.scml(adata, neighbors_key="neighbors")
    """
    key = DEFAULT_GRAPH if key_added is None else key_added
    check_key(key)
    if key in adata.uns and not is_graph_record(adata, key):
        raise ValueError(f"`adata.uns[{key!r}]` would be overwritten, but is not a graph. Pass another `key_added`.")
    source = find_source(adata, n_pcs=n_pcs, use_rep=use_rep, layer=layer)
    metric, method = resolve_search((adata.n_obs, source.missing_pcs or source.n_columns), metric, knn_method)
    seed, n_jobs = as_seed(random_state), resolve_n_jobs(n_jobs)
    n_neighbors = _resolve_n_neighbors(n_neighbors, adata.n_obs)
    if use_rep is None and layer is None and key_added is None:  # `key_added` implies a deliberate second graph
        warn_if_input_ignored(adata, source, takes_graph=False)
    elif source.missing_pcs:
        check_not_peaks(adata)
    warn_if_outdated(adata, source)

    began = log.info(f"computing neighbours from {source.slot}")
    matrix, new_pcs = load_input(source, n_jobs)
    with ProgressBar("Neighbours", _STAGES) as progress, Workers(n_jobs, progress.heartbeat) as workers:
        lists = nearest_rows(matrix, n_neighbors, metric, method, Context(seed, workers, progress))
        progress.begin("connectivities")
        graphs = {"distances_key": distance_matrix(lists), "connectivities_key": fuzzy_union(lists, workers)}

    adata, names = copy_in_memory(adata) if copy else adata, graph_keys(key_added)
    for role, graph in graphs.items():
        adata.obsp[names[role]] = sparse.csr_matrix(graph)  # scanpy 1.11 does not take sparse arrays
    if new_pcs:
        new_pcs.store(adata)
    params = {"n_neighbors": n_neighbors, "method": "umap", "random_state": seed, "metric": metric}
    adata.uns[key] = names | {"params": params | _input_params(adata, source, use_rep, n_pcs)}
    log.finished(began, f"{key!r} (adata.uns), {' and '.join(map(repr, names.values()))} (adata.obsp)")
    return adata if copy else None


def _resolve_n_neighbors(n_neighbors: int, n_cells: int) -> int:
    """Check `n_neighbors`, and lower it as scanpy does if the cells are too few."""
    checked = resolve_n_neighbors(n_neighbors, n_cells)
    if n_cells < 2:
        raise ValueError(f"A graph needs at least 2 cells, but `adata` has {n_cells}.")
    if checked < n_neighbors:
        checked = 1 + n_cells // 2
        warn(f"`n_neighbors={n_neighbors}` is more than the {n_cells} cells, so {checked} is used.")
    return checked


def _input_params(adata: AnnData, source: Source, use_rep: str | None, n_pcs: int | None) -> dict[str, Any]:
    """Return the arguments that were given, as scanpy records them, and `use_rep` if scanpy might assume another."""
    if "layer" in source.params:
        return {"layer": source.params["layer"]}
    used = "X_pca" if source.missing_pcs else source.params["use_rep"]
    implied = implied_input(adata) if n_pcs is None else "X_pca"
    is_implied = used == implied and used != "pca"  # only newer versions of scanpy look for "pca"
    params = {} if use_rep is None and is_implied else {"use_rep": used}
    return params | ({} if n_pcs is None else {"n_pcs": int(n_pcs)})
