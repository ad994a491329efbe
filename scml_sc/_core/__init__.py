"""The numerical methods: arrays in, arrays out, and no knowledge of AnnData. Read `paper`, and then `refined`."""

from __future__ import annotations

from functools import partial

import numpy as np

from .descent import Tuning
from .paper import embed_as_published
from .refined import embed_graph, embed_refined
from .runtime import Context, Matrix, Observer, Workers
from .search import StoredGraph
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

_PIPELINES = {"refined": embed_refined, "paper": embed_as_published}


def embed(
    matrix: Matrix,
    settings: Settings,
    observer: Observer,
    graph: StoredGraph | None = None,
    tuning: Tuning | None = None,
) -> Embedding:
    """Embed the rows of a finite matrix. With a `graph`, its neighbours are used in place of a search."""
    pipeline = _PIPELINES[settings.flavor] if graph is None else partial(embed_graph, graph)
    with Workers(settings.n_jobs, observer.heartbeat) as workers:
        result = pipeline(matrix, settings, tuning or Tuning(), Context(settings.random_state, workers, observer))
    if not np.isfinite(result.coordinates).all():
        raise FloatingPointError("The optimisation diverged. Try the default options, and please report this.")
    return result
