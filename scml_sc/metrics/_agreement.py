"""How well clusters match annotations."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._select import as_categories, count_cells, obs_categories
from .._utils import with_loaded_tables

if TYPE_CHECKING:
    from anndata import AnnData
    from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Agreement:
    """What :func:`agreement` returns."""

    #: The share of labelled cells that lie in the cluster matched to their type (ACC).
    accuracy: float
    #: Adjusted Rand index.
    ari: float
    #: Mutual information, divided by the mean of the two entropies.
    nmi: float
    #: The number of labelled cells, on which the scores rest.
    n_cells: int
    #: The number of cells left out for want of a label.
    n_unlabelled: int
    #: Each cell type's ``n_cells``, matched ``cluster`` (missing if there is none), ``accuracy`` (the share of
    #: the type that lies in that cluster), ``precision`` (the share of that cluster that has the type) and ``f1``.
    per_type: pd.DataFrame = field(repr=False)
    #: Counts of cells, with types down and clusters across.
    contingency: pd.DataFrame = field(repr=False)


def cluster_accuracy(true: ArrayLike, predicted: ArrayLike) -> float:
    """Score clusters against labels under their best one-to-one matching (ACC, the paper's eq. 22).

    Cells in a cluster that is left unmatched count as wrong, and so do the cells of a label that is.

    Parameters
    ----------
    true
        A label per cell. Cells with a missing label (NaN or None) are left out.
    predicted
        A cluster per cell.

    Returns
    -------
    float
        The share of labelled cells that lie in the cluster matched to their label.

    Examples
    --------
    >>> import scml_sc
    >>> scml_sc.metrics.cluster_accuracy(["B", "B", "T", "T"], [7, 7, 1, 2])
    0.75
    """
    labels = as_categories(true, "`true`")
    counts = count_cells(labels, as_categories(predicted, "`predicted`", len(labels))).to_numpy()
    return float(counts[best_matching(counts)].sum() / counts.sum())


@with_loaded_tables
def agreement(adata: AnnData, labels: str, clusters: str) -> Agreement:
    """Compare clusters with annotations, overall and for each cell type.

    Parameters
    ----------
    adata
        Annotated data matrix. It is not changed.
    labels
        Column of `obs` with the annotations. Cells with a missing label are left out and counted.
    clusters
        Column of `obs` with the clusters, such as ``"cdc"``, ``"kmeans"`` or ``"leiden"``.

    Returns
    -------
    Agreement
        ACC, ARI and NMI, a table with the accuracy of each cell type, and the contingency table.

    Examples
    --------
    >>> import anndata, pandas as pd, scml_sc
    >>> obs = pd.DataFrame({"type": ["B", "B", "T", "T", None], "cluster": list("00122")}, index=list("abcde"))
    >>> result = scml_sc.metrics.agreement(anndata.AnnData(obs=obs), "type", "cluster")
    >>> result.accuracy, result.n_unlabelled
    (0.75, 1)
    >>> result.per_type["accuracy"].to_dict()
    {'B': 1.0, 'T': 0.5}
    """
    result = score_clusters(obs_categories(adata, labels), obs_categories(adata, clusters))
    result.per_type.index.name = result.contingency.index.name = labels
    result.contingency.columns.name = clusters
    return result


def score_clusters(labels: pd.Categorical, clusters: pd.Categorical) -> Agreement:
    """Compute every score of `agreement`."""
    from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

    table = count_cells(labels, clusters)
    counts = table.to_numpy()
    types, matches = best_matching(counts)
    hits, match, match_sizes = np.zeros(len(counts)), np.full(len(counts), -1), np.ones(len(counts))
    hits[types], match[types], match_sizes[types] = counts[types, matches], matches, counts.sum(axis=0)[matches]
    sizes = counts.sum(axis=1)
    per_type = pd.DataFrame(
        {
            "n_cells": sizes,
            "cluster": pd.Categorical.from_codes(match, table.columns),
            "accuracy": hits / sizes,
            "precision": hits / match_sizes,
            "f1": 2 * hits / (sizes + match_sizes),
        },
        index=table.index,
    )
    known = labels.codes >= 0
    codes = labels.codes[known], clusters.codes[known]
    return Agreement(
        accuracy=float(hits.sum() / sizes.sum()),
        ari=float(adjusted_rand_score(*codes)),
        nmi=float(normalized_mutual_info_score(*codes)),
        n_cells=int(known.sum()),
        n_unlabelled=int((~known).sum()),
        per_type=per_type,
        contingency=table,
    )


def best_matching(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and columns of the Hungarian matching, without pairs that share no cell."""
    from scipy.optimize import linear_sum_assignment

    rows, columns = linear_sum_assignment(counts, maximize=True)
    shared = counts[rows, columns] > 0
    return rows[shared], columns[shared]
