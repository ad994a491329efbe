from ._clusters import agreement, sankey
from ._embedding import ingest, scml
from ._explore import explore
from ._fidelity import fidelity
from ._landmarks import landmarks
from ._markers import RETINA_MARKERS, markers
from ._sweep import sweep_k1

__all__ = [
    "RETINA_MARKERS",
    "agreement",
    "explore",
    "fidelity",
    "ingest",
    "landmarks",
    "markers",
    "sankey",
    "scml",
    "sweep_k1",
]
