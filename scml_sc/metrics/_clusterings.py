"""The two clusterings by which the paper scores an embedding."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.clustering import cluster_by_cdc, cluster_by_kmeans
from .._core.runtime import warn


def cluster_labelled_cells(
    points: np.ndarray, types: pd.Categorical, *, name: str, cdc_k: int, cdc_ratio: float, seed: int, n_jobs: int = -1
) -> dict[str, pd.Categorical]:
    """Return the labelled cells' clusters by ``"kmeans"`` and ``"cdc"``. One that fails is left out, with a warning.

    The categories count every cluster, also one of unlabelled cells alone.
    """
    known = types.codes >= 0
    found: dict[str, pd.Categorical] = {}
    for method in ("kmeans", "cdc"):
        try:
            if method == "kmeans":  # the number of types says nothing about the unlabelled cells
                found[method] = pd.Categorical(cluster_by_kmeans(points[known], len(types.categories), seed=seed))
            else:  # without the unlabelled cells, CDC would see gaps that are not in the picture
                clusters = cluster_by_cdc(points, k=cdc_k, ratio=cdc_ratio, n_jobs=n_jobs).clusters
                found[method] = pd.Categorical(clusters)[known]
        except ValueError as error:
            warn(f"The {method} scores of {name} are NaN. {error}")
    return found
