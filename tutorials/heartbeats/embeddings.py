"""Embedding the beats' features with each method, all from the same scaled values."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from numbers import Integral

import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.decomposition import PCA
from sklearn.preprocessing import minmax_scale

from scml_sc import SCML

from .beats import FEATURES

RAW = "Raw features"
METHODS = ["PCA", "UMAP", "scML, paper", "scML, default"]
FEWEST_BEATS = 100

_K1 = 20  # the paper's


def check_dimensions(dimensions: Sequence[int]) -> None:
    """Refuse what `embed` cannot give, or what would leave nothing to draw."""
    allowed = range(1, len(FEATURES))
    whole = isinstance(dimensions, Sequence) and all(isinstance(n, Integral) and n in allowed for n in dimensions)
    if not whole or 2 not in dimensions:
        raise ValueError(
            f"The dimensions must be a list of whole numbers from 1 to {allowed[-1]} that includes 2, for the "
            f"pictures, but are {dimensions!r}."
        )


def embed(features: pd.DataFrame, dimensions: Sequence[int]) -> dict[tuple[str, int], np.ndarray]:
    """Scale each feature to [0, 1], and return these values and their embeddings by method and dimension."""
    check_dimensions(dimensions)
    if len(features) < FEWEST_BEATS:
        raise ValueError(f"{len(features)} beats are too few to embed. Read a stretch with {FEWEST_BEATS} or more.")
    scaled = minmax_scale(features[FEATURES].to_numpy())
    graph = sc.AnnData(scaled)
    sc.pp.neighbors(graph, n_pcs=0, transformer="sklearn")
    embeddings = {(RAW, len(FEATURES)): scaled}
    for n in dimensions:
        sc.tl.umap(graph, n_components=n)
        embeddings["PCA", n] = PCA(n).fit_transform(scaled)
        embeddings["UMAP", n] = graph.obsm["X_umap"]
        with warnings.catch_warnings():
            # Kinds of beats often share no neighbours, and the notebook says what the paper's flavor does then.
            warnings.filterwarnings("ignore", "Starting from PCA, because the landmark graph falls into")
            embeddings["scML, paper", n] = SCML(n, flavor="paper", k1=_K1, minmax=False).fit_transform(scaled)
        embeddings["scML, default", n] = SCML(n, k1=_K1, minmax=False).fit_transform(scaled)
    return embeddings
