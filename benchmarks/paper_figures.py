"""Measure what the scML paper's Fig. 2 and 4 and Supplementary Fig. 1 to 3 plot, with `flavor="paper"`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import combinations
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import paper_sets
from cells import Cells
from pages import Texts, markdown
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist
from scores import paper_scores

from scml_sc import SCML, metrics
from scml_sc._core.clustering import cluster_by_kmeans
from scml_sc._core.landmark import layout, placement

Load = Callable[[str], Cells]
published = partial(SCML, flavor="paper")
#: The 2-D sets of the CDC paper that are nearest in size to those of Fig. 2a, and the figure's values of k1.
_PLANE_SETS = {"cdc/DS2.txt": range(2, 21), "cdc/DS3.txt": range(30, 51)}
_CUBOIDS = "uci/ds3.csv"
_UMAP_A, _UMAP_B = 1.93, 0.79
_N_IMAGES = 20_000  # of MNIST and Fashion-MNIST, since each is embedded many times


def sampling(load: Load) -> pd.DataFrame:
    """Fig. 2a: the median ODOC over k1 of plum pudding sampling, and of as many points drawn in three other ways."""
    rng, rows = np.random.default_rng(0), []
    for file, k1_values in _PLANE_SETS.items():
        name, x, labels = paper_sets.min_max_scaled(load(file))
        strata = {
            "Random": np.zeros(len(x)),
            "Within K-means clusters": cluster_by_kmeans(x, 10, seed=0),
            "Within a grid": np.minimum(4 * x, 3).astype(int) @ [4, 1],
        }
        for k1 in k1_values:
            landmarks = published(k1=k1, n_epochs=0, init_pos="pca").fit(x).landmarks_
            samples = {"Plum pudding": landmarks}
            samples |= {way: _stratified(groups, len(landmarks), rng) for way, groups in strata.items()}
            rows.append({"Set": name} | {way: 1_000 * _odoc(x, labels, drawn) for way, drawn in samples.items()})
    return pd.DataFrame(rows).groupby("Set", as_index=False).median()


def _stratified(groups: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draw from each group in proportion to its size."""
    return np.lexsort((rng.random(len(groups)), groups))[np.linspace(0, len(groups) - 1, size).astype(int)]


def _odoc(x: np.ndarray, labels: pd.Categorical, sample: np.ndarray) -> float:
    return metrics.odoc(x, labels, sample) if len(set(labels.codes[sample])) == len(labels.categories) else np.inf


def unconstrained_lle() -> AbstractContextManager[Any]:
    """Put a cell where its landmarks reconstruct it, at whatever distance."""

    def place(space: Any, positions: np.ndarray, nearest: Any, *_: Any) -> np.ndarray:
        first, second = np.triu_indices(nearest.indices.shape[1], 1)
        between = space.distances(nearest.indices[:, first], nearest.indices[:, second])
        weights = placement.reconstruction_weights(nearest.distances, between)
        return np.einsum("pa,pad->pd", weights, positions[nearest.indices]).astype(np.float32)

    return patch.object(placement, "place_by_clle", place)


def cuboids(load: Load) -> pd.DataFrame:
    """Fig. 2b to d, f and g: landmarks, CC and knnACC on the cuboids, with and without two of the steps."""
    (_, x, labels), rows = load(_CUBOIDS), []
    for k1 in (2, 5, 10, 20, 40):
        model = published(k1=k1).fit(x)
        with unconstrained_lle():
            unconstrained = published(k1=k1).fit_transform(x)
        rows.append(
            {
                "k1": k1,
                "Landmarks": len(model.landmarks_),
                "Gaps": _gap_ratio(model.embedding_, labels),
                "CC": metrics.congruence(x, model.embedding_),
                "CC, no aggregation": metrics.congruence(x, published(k1=k1, aggregation=0).fit_transform(x)),
                "knnACC": metrics.knn_accuracy(model.embedding_, labels),
                "knnACC, no constraint": metrics.knn_accuracy(unconstrained, labels),
            }
        )
    return pd.DataFrame(rows)


def _gap_ratio(picture: np.ndarray, labels: pd.Categorical) -> float:
    """Return the narrowest gap between two classes over the widest."""
    classes = [picture[labels == label] for label in labels.categories]
    gaps = [cKDTree(first).query(second)[0].min() for first, second in combinations(classes, 2)]
    return float(min(gaps) / max(gaps))


def epochs(load: Load) -> pd.DataFrame:
    """Fig. 2e: CC on the cuboids against the epochs, without sampling."""
    x = load(_CUBOIDS).matrix
    scores = {str(n): metrics.congruence(x, published(k1=0, n_epochs=n).fit_transform(x)) for n in (5, 10, 20, 50, 100)}
    return pd.DataFrame([{"Epochs": "CC"} | scores])


def rates(load: Load) -> pd.DataFrame:
    """Fig. 4c and d: the accuracies on MNIST against k1."""
    (_, x, labels), rows = load("mnist"), []
    for k1 in (0, 10, 20, 50, 100, 200):
        model = published(k1=k1).fit(x)
        rows.append({"k1": k1, "Landmarks": len(model.landmarks_)} | paper_scores(model.embedding_, labels))
    return pd.DataFrame(rows)


def kernels(load: Load) -> pd.DataFrame:
    """Fig. 4e and Supplementary Fig. 1: clusACC on MNIST against the epochs, under three kernels in the picture."""
    (_, x, labels), rows = load("mnist"), []
    kernels = {
        "Logarithmic": nullcontext(),
        "t-SNE's": _rational_kernel(1, 1),
        "UMAP's": _rational_kernel(_UMAP_A, _UMAP_B),
    }
    for name, kernel in kernels.items():
        with kernel:
            pictures = {n: published(k1=50, n_epochs=n).fit_transform(x) for n in (10, 30, 50)}
        rows.append({"Kernel": name} | {f"{n} epochs": _clus_acc(y, labels) for n, y in pictures.items()})
    return pd.DataFrame(rows)


def _rational_kernel(a: float, b: float) -> Any:
    """Descend the divergence under 1 / (1 + a r^2b), with everything else as published."""

    def gradient(points: np.ndarray, affinities: sparse.csr_array, _: Any) -> np.ndarray:
        squares = np.maximum(cdist(points, points, "sqeuclidean"), 1e-12).astype(np.float32)
        powers = a * squares**b
        kernel = 1 / (1 + powers)
        np.fill_diagonal(kernel, 0)
        weights = 4 * b * (affinities.toarray() - kernel / kernel.sum()) * kernel * powers / squares
        return weights.sum(axis=1)[:, None] * points - weights @ points

    return patch.object(layout, "divergence_gradient", gradient)


def _clus_acc(picture: np.ndarray, labels: pd.Categorical) -> float:
    return metrics.cluster_accuracy(labels, cluster_by_kmeans(picture, len(labels.categories), seed=0))


def starts(load: Load) -> pd.DataFrame:
    """Supplementary Fig. 2: knnACC from the three starts. A blank is a spectral start that gave way to PCA."""
    rows = []
    for key, about in paper_sets.SETS.items():
        if about.drawn:
            name, x, labels = load(key)
            rows.append({"Set": name})
            for start in ("spectral", "pca", "mds"):
                model = published(k1=about.k1, init_pos=start).fit(x)
                used = model.params_["init_pos"] == start
                rows[-1][start] = metrics.knn_accuracy(model.embedding_, labels) if used else np.nan
    return pd.DataFrame(rows)


def aggregation(load: Load) -> pd.DataFrame:
    """Supplementary Fig. 3: knnACC on MNIST against k1 and the strength of early aggregation."""
    (_, x, labels), rows = load("mnist"), []
    for k1 in (20, 50, 100):
        pictures = {gamma: published(k1=k1, aggregation=gamma).fit_transform(x) for gamma in (0, 1.2, 2.4)}
        rows.append({"k1": k1} | {f"`aggregation={g}`": metrics.knn_accuracy(y, labels) for g, y in pictures.items()})
    return pd.DataFrame(rows)


def _load(folder: Path, name: str) -> Cells:
    if name not in paper_sets.SETS:
        return Cells(Path(name).stem, *paper_sets.read_table(folder / name))
    title, x, labels = paper_sets.load(name, folder)
    return Cells(title, x[:_N_IMAGES], labels[:_N_IMAGES])


def measure(data: Path) -> Texts:
    """Return a table for each figure."""
    parts = sampling, cuboids, epochs, rates, kernels, starts, aggregation
    return {part.__name__: markdown(part(partial(_load, data))) for part in parts}
