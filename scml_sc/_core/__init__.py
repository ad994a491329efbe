"""The numerical methods: arrays in, arrays out, and no knowledge of AnnData. Read `paper`, and then `refined`."""

from .flavors import embed
from .settings import (
    FLAVORS,
    KNN_METHODS,
    STARTS,
    Settings,
    is_metric,
    resolve_n_neighbors,
    resolve_search,
    resolve_settings,
)
