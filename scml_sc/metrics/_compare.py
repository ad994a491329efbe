"""Every score for several embeddings of the same cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.clustering import DEFAULT_K, DEFAULT_RATIO, check_cdc_options
from .._core.runtime import Matrix, Seed, as_seed, warn, whole_number
from .._select import (
    as_names,
    basis_key,
    check_classes,
    choose_representation,
    coordinates,
    embedding_keys,
    input_options,
    obs_categories,
    warn_if_unprepared,
    with_recorded,
)
from .._utils import given_options, log, with_loaded_tables
from . import _necks as necks
from . import _structure as structure
from ._agreement import score_clusters
from ._classifiers import KNN_NEIGHBORS, knn_accuracy, svm_accuracy
from ._clusterings import cluster_labelled_cells
from ._distances import check_spread, cosine, pair_distances

if TYPE_CHECKING:
    from anndata import AnnData


@with_loaded_tables
def compare(
    adata: AnnData,
    bases: str | Sequence[str],
    *,
    labels: str | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    n_neighbors: int = structure.RECALL_NEIGHBORS,
    cdc_k: int = DEFAULT_K,
    cdc_ratio: float = DEFAULT_RATIO,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Score several embeddings against one input and, if given, the cell types.

    All embeddings are scored on the same sampled pairs, cells and splits, and each score equals that of the function of
    the same name.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    bases
        Embeddings in `obsm`, with or without ``X_`` in front.
    labels
        Column of `obs` with the cell types. Cells with a missing label are left out of the scores that need one.
    use_rep, layer, n_pcs
        The input to score against, as in :func:`scml_sc.tl.scml`. By default it is the one recorded for the first scML
        embedding in `bases`, or else the one that :func:`scml_sc.tl.scml` would choose.
    n_neighbors
        Number of neighbours for :func:`neighbor_recall`.
    cdc_k, cdc_ratio
        `k` and `ratio` of :func:`scml_sc.tl.cdc`.
    random_state
        Seed of the samples, the splits and K-means.

    Returns
    -------
    pandas.DataFrame
        A row per basis, with ``congruence``, ``rank_correlation``, ``neighbor_recall`` and ``broken_necks``. With
        `labels` there are also ``knn_accuracy``, ``svm_accuracy``, ``kmeans_accuracy``, ``kmeans_ari``, ``kmeans_nmi``,
        ``cdc_accuracy``, ``cdc_ari``, ``cdc_nmi``, ``cdc_n_clusters``, ``odoc`` (NaN unless every type has a landmark)
        and ``n_unlabelled``. Any other score that is undefined for one embedding is NaN, with a warning that says why.
        ``attrs["input"]`` names the input.

    Examples
    --------
    >>> import anndata, scml_sc
    >>> from sklearn.datasets import make_blobs
    >>> X, kind = make_blobs(300, n_features=5, centers=3, cluster_std=0.3, random_state=0)
    >>> adata = anndata.AnnData(X, obs={"kind": kind}, obsm={"X_first": X[:, :2], "X_last": X[:, 3:]})
    >>> table = scml_sc.metrics.compare(adata, ["first", "last"], labels="kind")
    >>> table["knn_accuracy"].round(1).to_dict()
    {'first': 1.0, 'last': 1.0}
    """
    embeddings = {basis: coordinates(adata, basis) for basis in as_names(bases, "bases")}
    for basis, points in embeddings.items():
        check_spread(points, f"the embedding {basis!r}")
    check_cdc_options(cdc_k, cdc_ratio, prefix="cdc_")
    whole_number("n_neighbors", n_neighbors)
    if n_neighbors >= adata.n_obs:
        raise ValueError(f"`n_neighbors={n_neighbors}` needs more than the {adata.n_obs} cells here. Lower it.")
    types = None if labels is None else obs_categories(adata, labels)
    if types is not None:
        check_classes(types, f"`adata.obs[{labels!r}]`", n_training=KNN_NEIGHBORS)
    seed = as_seed(random_state)
    chosen = given_options(use_rep=use_rep, layer=layer, n_pcs=n_pcs)
    if use_rep is None and layer is None:
        chosen = with_recorded(chosen, _recorded_input(adata, list(embeddings)))
    representation = choose_representation(adata, **chosen)
    warn_if_unprepared(representation.source)

    start = log.info(f"scoring {len(embeddings)} embedding(s) against {representation.source.slot}")
    rows = _structure_scores(representation.matrix, embeddings, n_neighbors=n_neighbors, seed=seed)
    if types is not None:
        for basis, points in embeddings.items():
            clusterings = cluster_labelled_cells(
                points, types, name=repr(basis), cdc_k=cdc_k, cdc_ratio=cdc_ratio, seed=seed
            )
            rows[basis] |= {
                "knn_accuracy": knn_accuracy(points, types, random_state=seed),
                "svm_accuracy": svm_accuracy(points, types, random_state=seed),
                **_clustering_scores(types, clusterings),
                "odoc": _landmark_offset(adata, basis, matrix=representation.matrix, types=types),
                "n_unlabelled": int(types.isna().sum()),
            }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("basis")
    table.attrs["input"] = dict(representation.params)
    log.finished(start)
    return table


def stored_prefix(adata: AnnData, basis: str) -> str:
    """Return the `uns` key, and prefix in `obs`, that `tl.scml` would have used for an embedding."""
    return embedding_keys(basis_key(adata, basis))[1]


def _clustering_scores(types: pd.Categorical, clusterings: dict[str, pd.Categorical]) -> dict[str, float]:
    scores: dict[str, float] = {}
    for method in ("kmeans", "cdc"):
        result = score_clusters(types.dropna(), clusterings[method]) if method in clusterings else None
        scores |= {
            f"{method}_{name}": getattr(result, name) if result else np.nan for name in ("accuracy", "ari", "nmi")
        }
    return scores | {"cdc_n_clusters": len(clusterings["cdc"].categories) if "cdc" in clusterings else np.nan}


def _recorded_input(adata: AnnData, bases: list[str]) -> dict[str, Any]:
    records = {basis: adata.uns.get(stored_prefix(adata, basis)) for basis in bases}
    inputs = {
        basis: input_options(record["params"])
        for basis, record in records.items()
        if isinstance(record, Mapping) and str(record.get("tool")).startswith("scml_sc.") and "params" in record
    }
    first = next(iter(inputs.values()), {})
    if any(other != first for other in inputs.values()):
        warn(
            f"The embeddings were made from different inputs ({inputs}), and all are scored against the first. "
            "Pass `use_rep` or `layer` to choose."
        )
    return first


def _structure_scores(
    matrix: Matrix, embeddings: dict[str, np.ndarray], *, n_neighbors: int, seed: int
) -> dict[str, dict[str, float]]:
    distances = pair_distances(matrix, "the input", seed=seed)
    ranks = structure.centred_ranks(distances, "the input")
    queries = structure.sample_cells(matrix.shape[0], structure.MAX_QUERIES, seed)
    neighbors = structure.nearest_others(matrix, queries, n_neighbors)
    pairs, rows = necks.SampledPairs.search(matrix, necks.MAX_CELLS, seed), {}
    for basis, points in embeddings.items():
        name = f"the embedding {basis!r}"
        drawn = pair_distances(points, name, seed=seed)
        rows[basis] = {
            "congruence": cosine(distances, drawn),
            "rank_correlation": cosine(ranks, structure.centred_ranks(drawn, name)),
            "neighbor_recall": structure.shared_fraction(
                neighbors, structure.nearest_others(points, queries, n_neighbors)
            ),
            "broken_necks": pairs.broken_in(points),
        }
    return rows


def _landmark_offset(adata: AnnData, basis: str, *, matrix: Matrix, types: pd.Categorical) -> float:
    column = f"{stored_prefix(adata, basis)}_landmark"
    if column not in adata.obs:
        return np.nan
    is_landmark = adata.obs[column].isin([True]).to_numpy()
    if structure.labels_without_landmark(types, is_landmark):
        return np.nan
    return structure.odoc(matrix, types, is_landmark)
