"""Leiden clusters of a stored neighbour graph."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

from .._assay import warn_if_graph_uncorrected
from .._core.clustering import N_ITERATIONS, cluster_by_leiden
from .._core.runtime import Context, Seed, Workers, as_seed, check_real
from .._select import DEFAULT_GRAPH, as_cluster_column, check_key, find_graph, has_entries, nested_record, quote_names
from .._utils import ProgressBar, copy_in_memory, log, public_tool, resolve_n_jobs

#: For each option of `sc.tl.leiden` that this function lacks, what takes its place.
_SCANPY_OPTIONS = {
    **dict.fromkeys(["adjacency", "obsp"], "`neighbors_key`, which may name any matrix in `obsp`"),
    **dict.fromkeys(
        ["flavor", "n_iterations", "directed", "use_weights", "partition_type"],
        "nothing, since it is always weighted, undirected modularity in two iterations",
    ),
    "restrict_to": "a subset of the cells, with a graph of its own",
    "rng": "`random_state`",
}


@public_tool(_SCANPY_OPTIONS)
def leiden(
    adata: AnnData,
    resolution: float = 1.0,
    *,
    neighbors_key: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
    key_added: str = "leiden",
    copy: bool = False,
) -> AnnData | None:
    """Cluster the neighbour graph with the Leiden algorithm, in place of :func:`scanpy.tl.leiden`.

    It maximises the same modularity and writes the same keys, so marker tests, PAGA and plots take the result as it is.
    Every cluster is connected in the graph (Traag et al., Sci. Rep. 9, 5233, 2019). As between two of scanpy's seeds,
    the borders within a continuum may differ from scanpy's.

    Parameters
    ----------
    adata
        The cells, with a graph from :func:`scml_sc.pp.neighbors`, :func:`scanpy.pp.neighbors` or another tool.
    resolution
        Higher values give more and smaller clusters. Default: 1.
    neighbors_key
        The graph: a key of `uns`, as given to `key_added` of those functions, or a matrix of weights in `obsp`.
        The directions of its edges are ignored. Default: ``"neighbors"``.
    random_state
        The seed or NumPy generator. None gives a fresh seed. Default: 0.
    {n_jobs}
    key_added
        The name in the keys below. As in scanpy, a column of that name is replaced. Default: ``"leiden"``.
    {copy}

    Returns
    -------
    AnnData or None
        A copy of `adata` if `copy` is set, else None. Writes ``obs["leiden"]`` (categorical, numbered from ``"0"`` by
        decreasing size), and ``uns["leiden"]`` with the ``"params"``, the ``"modularity"`` and the settings of the
        ``"graph"``.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> points, _ = make_blobs([30, 70], centers=[[0, 0], [20, 0]], random_state=0)
    >>> adata = anndata.AnnData(obsm={"X_pca": points})
    >>> scml_sc.pp.neighbors(adata)
    >>> scml_sc.tl.leiden(adata, resolution=0.1)
    >>> adata.obs["leiden"].value_counts().to_dict()
    {'0': 70, '1': 30}
    """
    check_key(key_added)
    if adata.uns.get(key_added) is not None and not has_entries(adata.uns[key_added], "params/resolution"):
        raise ValueError(
            f"`adata.uns[{key_added!r}]` would be overwritten, but is not Leiden's. Pass another `key_added`."
        )
    resolution = check_real("resolution", resolution, 0)
    seed, n_jobs = as_seed(random_state), resolve_n_jobs(n_jobs)
    graph = find_graph(adata, DEFAULT_GRAPH if neighbors_key is None else neighbors_key)
    weights = graph.weights(allow_isolated=True)
    warn_if_graph_uncorrected(graph)

    start = log.info("running Leiden clustering")
    with ProgressBar("Leiden", ["clustering"]) as progress, Workers(n_jobs, progress.heartbeat) as workers:
        progress.begin("clustering")
        clusters, modularity = cluster_by_leiden(weights, resolution, Context(seed, workers, progress))

    adata, column = copy_in_memory(adata) if copy else adata, as_cluster_column(clusters)
    if key_added in adata.obs and not column.equals(pd.Categorical(adata.obs[key_added])):
        _forget_earlier_clusters(adata, key_added)
    adata.obs[key_added] = column
    params = {"resolution": resolution, "random_state": seed, "n_iterations": N_ITERATIONS}
    built_with = {name: value for name, value in graph.params.items() if np.isscalar(value)}
    adata.uns[key_added] = {"params": params, "modularity": modularity, "graph": built_with}
    log.finished(start, f"{len(column.categories):,} clusters as {key_added!r} (adata.obs)")
    return adata if copy else None


def _forget_earlier_clusters(adata: AnnData, key: str) -> None:
    """Drop the colours of the replaced clusters, and name the results that still describe them."""
    records = {name: nested_record(adata.uns, name, "params") or nested_record(adata.uns, name) for name in adata.uns}
    groups = {name: record.get("groupby", record.get("groups")) for name, record in records.items()}
    adata.uns.pop(f"{key}_colors", None)
    if outdated := [name for name, columns in groups.items() if key in np.ravel(columns).tolist()]:
        log.notify(f"The clusters in obs[{key!r}] have changed. Compute these again: {quote_names(outdated)} in uns.")
