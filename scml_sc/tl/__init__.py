"""Tools that add to an AnnData."""

from ._clustering import cdc, kmeans
from ._fidelity import fidelity
from ._ingest import ingest
from ._scml import scml
from ._sweep import sweep_k1

__all__ = ["cdc", "fidelity", "ingest", "kmeans", "scml", "sweep_k1"]
