"""Tools that add to an AnnData."""

from ._cdc import cdc
from ._fidelity import fidelity
from ._ingest import ingest
from ._kmeans import kmeans
from ._scml import scml
from ._sweep import sweep_k1

__all__ = ["cdc", "fidelity", "ingest", "kmeans", "scml", "sweep_k1"]
