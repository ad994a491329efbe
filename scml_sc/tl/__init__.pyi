from ._clustering import cdc, kmeans
from ._fidelity import fidelity
from ._ingest import ingest
from ._leiden import leiden
from ._scml import scml
from ._sweep import sweep_k1

__all__ = ["cdc", "fidelity", "ingest", "kmeans", "leiden", "scml", "sweep_k1"]
