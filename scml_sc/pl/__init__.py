"""Plots of embeddings, markers and scores."""

from ._agreement import agreement
from ._embedding import scml
from ._explore import explore
from ._fidelity import fidelity
from ._ingest import ingest
from ._landmarks import landmarks
from ._markers import RETINA_MARKERS, markers
from ._sankey import sankey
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
