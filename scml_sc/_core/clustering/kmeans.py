"""K-means with the settings of the scML paper's evaluation."""

from __future__ import annotations

import numpy as np
from threadpoolctl import threadpool_limits

from ..runtime import check_integer
from .cdc import number_by_size

MAX_ITERATIONS = 200
N_STARTS = 10
#: With more cells, the initialisations are compared on a sample of this size, and only the best runs on all cells.
MAX_CELLS_PER_START = 50_000


def cluster_by_kmeans(points: np.ndarray, n_clusters: int, *, seed: int) -> np.ndarray:
    """Return the cluster of each point, numbered from 0 by descending size. The points must be finite."""
    from sklearn.cluster import KMeans

    check_integer("n_clusters", n_clusters)
    sample = points
    if len(points) > MAX_CELLS_PER_START:
        sample = points[np.random.default_rng(seed).choice(len(points), MAX_CELLS_PER_START, replace=False)]
    if len(np.unique(sample, axis=0)) < n_clusters:
        sample = points
        if (n_distinct := len(np.unique(points, axis=0))) < n_clusters:
            raise ValueError(
                f"K-means cannot make {n_clusters} clusters: the {len(points)} cell(s) lie on {n_distinct} distinct "
                "point(s). Ask for fewer clusters."
            )
    # On several threads, the order of the sums and so the clusters would vary from run to run.
    with threadpool_limits(1, user_api="openmp"):
        model = KMeans(n_clusters, n_init=N_STARTS, max_iter=MAX_ITERATIONS, random_state=seed).fit(sample)
        if sample is not points:
            model = KMeans(n_clusters, init=model.cluster_centers_, n_init=1, max_iter=MAX_ITERATIONS).fit(points)
    return number_by_size(model.labels_)
