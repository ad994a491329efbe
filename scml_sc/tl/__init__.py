"""Tools that add to an AnnData."""

from ._cdc import cdc
from ._kmeans import kmeans

__all__ = ["cdc", "kmeans"]
