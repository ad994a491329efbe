"""Fast, faithful embeddings of single cells for Scanpy."""

from . import datasets, io, metrics, pl, pp, tl

__version__ = "0.1.0"
__all__ = ["datasets", "io", "metrics", "pl", "pp", "tl"]
