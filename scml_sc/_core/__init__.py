"""The numerical methods: arrays in, arrays out, and no knowledge of AnnData. Read `paper`, and then `refined`."""

from __future__ import annotations

import numpy as np

from .descent import Tuning
from .paper import embed_as_published
from .refined import embed_refined
from .runtime import Context, Matrix, Observer, Workers
from .search import Data, StoredGraph
from .settings import (
    FLAVORS,
    KNN_METHODS,
    STARTS,
    Embedding,
    Settings,
    is_metric,
    resolve_n_neighbors,
    resolve_search,
    resolve_settings,
)


def embed(
    matrix: Matrix,
    settings: Settings,
    observer: Observer,
    graph: StoredGraph | None = None,
    tuning: Tuning | None = None,
) -> Embedding:
    """Embed the rows of a finite matrix. With a `graph`, its neighbours are used in place of a search."""
    data = Data(matrix, settings.metric, settings.knn_method, settings.minmax, graph)
    pipeline = embed_as_published if settings.flavor == "paper" and graph is None else embed_refined
    with Workers(settings.n_jobs, observer.heartbeat) as workers:
        result = pipeline(data, settings, tuning or Tuning(), Context(settings.random_state, workers, observer))
    if not np.isfinite(result.coordinates).all():
        raise FloatingPointError("The optimisation diverged. Try the default options, and please report this.")
    return result
