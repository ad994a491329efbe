"""Simulated cells, and plain scores that share no code with the package."""

import numpy as np
from anndata import AnnData
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors


def blobs(n_cells, n_features=10, n_blobs=4, *, gap=6.0, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.arange(n_cells) % n_blobs
    centers = rng.normal(scale=gap, size=(n_blobs, n_features))
    return (centers[labels] + rng.normal(size=(n_cells, n_features))).astype(np.float32), labels


def with_pcs(x):
    return AnnData(np.zeros((len(x), 3), np.float32), obsm={"X_pca": x})


def knn_accuracy(y, labels):
    splits = ShuffleSplit(5, train_size=0.25, random_state=0)
    return cross_val_score(KNeighborsClassifier(5), y, labels, cv=splits).mean()


def neighbor_lists(x, rows, k=15):
    return NearestNeighbors(n_neighbors=k + 1).fit(x).kneighbors(x[rows], return_distance=False)[:, 1:]


def overlap(first, second):
    return (first[:, :, None] == second[:, None, :]).any(axis=2).mean()


def some_rows(x, n_rows):
    return np.random.default_rng(7).permutation(len(x))[:n_rows]


def recall(x, y):
    rows = some_rows(x, 2000)
    return overlap(neighbor_lists(x, rows), neighbor_lists(y, rows))


def rank_correlation(x, y):
    rows = some_rows(x, 800)
    return spearmanr(pdist(x[rows]), pdist(y[rows])).statistic


def random_graph(n_points, density):
    upper = sparse.triu(sparse.random_array((n_points, n_points), density=density, random_state=0), 1)
    return sparse.csr_array(upper + upper.T, dtype=np.float32)
