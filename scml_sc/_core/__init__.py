"""The numerical methods: arrays in, arrays out, and no knowledge of AnnData. Read `paper`, and then `refined`.

`index` and `threads` are all that a script needs to check the compiled kernels against plain distances.
"""

from .flavors import embed
from .runtime import threads
from .search import index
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

__all__ = [
    "FLAVORS",
    "KNN_METHODS",
    "STARTS",
    "Settings",
    "embed",
    "index",
    "is_metric",
    "resolve_n_neighbors",
    "resolve_search",
    "resolve_settings",
    "threads",
]
