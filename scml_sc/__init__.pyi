from . import datasets, io, metrics, pl, pp, tl
from ._estimator import SCML

__version__: str
__all__ = ["SCML", "datasets", "io", "metrics", "pl", "pp", "tl"]
