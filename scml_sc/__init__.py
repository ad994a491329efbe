"""Fast, faithful embeddings of single cells for Scanpy."""

from . import datasets, io, metrics, pl, pp, tl
from ._estimator import SCML

__version__ = "0.2.0"
__all__ = ["SCML", "datasets", "io", "metrics", "pl", "pp", "tl"]
