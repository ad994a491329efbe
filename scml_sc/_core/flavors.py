"""The one place where a flavor becomes a pipeline."""

from __future__ import annotations

import numpy as np

from .paper import embed_as_published
from .refined import embed_refined
from .runtime import Matrix, Observer, Run, Workers
from .settings import Embedding, Settings

_PIPELINES = {"refined": embed_refined, "paper": embed_as_published}


def embed(matrix: Matrix, settings: Settings, observer: Observer) -> Embedding:
    """Embed the rows of a finite matrix."""
    with Workers(settings.n_jobs, observer.heartbeat) as workers:
        result = _PIPELINES[settings.flavor](matrix, settings, Run(settings.random_state, workers, observer))
    if not np.isfinite(result.coordinates).all():
        raise FloatingPointError("The layout diverged. Try the default options, and please report this.")
    return result
