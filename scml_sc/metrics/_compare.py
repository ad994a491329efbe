"""A table of all scores for several embeddings of the same cells."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _select
from .._assay import warn_if_unprepared
from .._core.clustering import DEFAULT_K, DEFAULT_RATIO, check_cdc_options
from .._core.fidelity import count_broken_necks, find_islands
from .._core.runtime import Matrix, Seed, as_seed, check_integer, warn
from .._utils import given_options, log, public_function
from . import _structure as structure
from ._labels import KNN_NEIGHBORS, check_classes, clustering_scores, knn_accuracy, svm_accuracy
from ._structure import centered_ranks, check_spread, cosine, pair_distances


@public_function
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
    """Score several embeddings against one representation of the data and, if given, the cell types.

    By default, the representation is the one recorded for the first scML embedding in `bases`, or else the one that
    :func:`scml_sc.tl.scml` would choose. All embeddings are scored on the same sampled pairs, cells and splits, and
    each score equals that of the function of the same name. Distances are Euclidean, whatever metric made an embedding.
    K-means runs on the labelled cells with as many clusters as there are labels, and CDC runs on all cells.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    bases
        Embeddings in `obsm` to score, with or without the prefix ``X_``.
    {optional_label_column}
    {representation}
    n_neighbors
        Number of neighbours for :func:`neighbor_recall`. Default: 15.
    {cdc_options}
    random_state
        Seed for the samples, the splits and K-means. Default: 0.

    Returns
    -------
    pandas.DataFrame
        One row per basis, with ``congruence``, ``rank_correlation``, ``neighbor_recall`` and ``broken_necks``. With
        `labels` there are also ``knn_accuracy``, ``svm_accuracy``, ``kmeans_accuracy``, ``kmeans_ari``, ``kmeans_nmi``,
        ``cdc_accuracy``, ``cdc_ari``, ``cdc_nmi``, ``cdc_n_clusters``, ``odoc`` (NaN unless every type has a landmark)
        and ``n_unlabelled``. Any other score that is undefined for one embedding is NaN, with a warning that says why.
        ``attrs["input"]`` names the representation.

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
    embeddings = {basis: _select.coordinates(adata, basis) for basis in _select.as_names(bases, "bases")}
    for basis, points in embeddings.items():
        check_spread(points, f"the embedding {basis!r}")
    check_cdc_options(cdc_k, cdc_ratio, prefix="cdc_")
    check_integer("n_neighbors", n_neighbors)
    if n_neighbors >= adata.n_obs:
        raise ValueError(f"`n_neighbors={n_neighbors}` must be less than the number of cells, {adata.n_obs}.")
    types = None if labels is None else _select.obs_categories(adata, labels)
    if types is not None:
        check_classes(types, f"`adata.obs[{labels!r}]`", n_training=KNN_NEIGHBORS)
    seed = as_seed(random_state)
    options = given_options(use_rep=use_rep, layer=layer, n_pcs=n_pcs)
    if use_rep is None and layer is None:
        options = _select.with_recorded(options, _recorded_input(adata, list(embeddings)))
    source = _select.find_source(adata, **options)
    matrix = _select.load_representation(source, -1)
    warn_if_unprepared(source)

    start = log.info(f"scoring {len(embeddings)} embedding(s) against {source.slot}")
    rows = _structure_scores(matrix, embeddings, n_neighbors=n_neighbors, seed=seed)
    if types is not None:
        for basis, points in embeddings.items():
            rows[basis] |= {
                "knn_accuracy": knn_accuracy(points, types, random_state=seed),
                "svm_accuracy": svm_accuracy(points, types, random_state=seed),
                **clustering_scores(points, types, name=repr(basis), cdc_k=cdc_k, cdc_ratio=cdc_ratio, seed=seed),
                "odoc": _odoc_or_nan(adata, basis, matrix=matrix, types=types),
                "n_unlabelled": int(types.isna().sum()),
            }
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("basis")
    table.attrs["input"] = dict(source.params)
    log.finished(start)
    return table


def _uns_key(adata: AnnData, basis: str) -> str:
    """Return the `uns` key, and prefix in `obs`, that `tl.scml` would have used for an embedding."""
    return _select.embedding_keys(_select.basis_key(adata, basis))[1]


def _recorded_input(adata: AnnData, bases: list[str]) -> dict[str, Any]:
    """Return the `use_rep`, `layer` and `n_pcs` that the first scML embedding was made with."""
    records = {basis: _select.nested_record(adata.uns, _uns_key(adata, basis)) for basis in bases}
    ours = {basis: record for basis, record in records.items() if str(record.get("tool")).startswith("scml_sc.")}
    inputs = {basis: _select.input_options(record["params"]) for basis, record in ours.items() if "params" in record}
    first = next(iter(inputs.values()), {})
    if any(other != first for other in inputs.values()):
        warn(
            f"The embeddings were made from different inputs ({inputs}), and all are scored against the first. "
            "Pass `use_rep` to choose another."
        )
    return first


def _odoc_or_nan(adata: AnnData, basis: str, *, matrix: Matrix, types: pd.Categorical) -> float:
    try:
        return structure.odoc(matrix, types, adata.obs[f"{_uns_key(adata, basis)}_landmark"].isin([True]))
    except (KeyError, ValueError):  # the embedding has no landmarks, or a type has none
        return np.nan


def _structure_scores(
    matrix: Matrix, embeddings: dict[str, np.ndarray], *, n_neighbors: int, seed: int
) -> dict[str, dict[str, float]]:
    distances = pair_distances(matrix, "the input", seed=seed)
    ranks = centered_ranks(distances, "the input")
    queries = structure.sample_cells(matrix.shape[0], structure.RECALL_CELLS, seed)
    neighbors = structure.exact_neighbors(matrix, queries, n_neighbors)
    cells, pairs = structure.sample_mutual_neighbors(matrix, structure.NECK_CELLS, seed)
    rows = {}
    for basis, points in embeddings.items():
        name = f"the embedding {basis!r}"
        embedded = pair_distances(points, name, seed=seed)
        nearest = structure.exact_neighbors(points, queries, n_neighbors)
        rows[basis] = {
            "congruence": cosine(distances, embedded),
            "rank_correlation": cosine(ranks, centered_ranks(embedded, name)),
            "neighbor_recall": structure.shared_fraction(neighbors, nearest),
            "broken_necks": count_broken_necks(find_islands(points)[cells], pairs),
        }
    return rows
