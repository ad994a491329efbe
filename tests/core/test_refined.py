"""Floors for the pictures of real cells, so that no speed-up costs quality unnoticed.

Each floor lies between what the defaults reach and what scanpy 1.11's UMAP does, or just under both where they tie.
Scores are means over three seeds, since another processor gives other pictures.
"""

import numpy as np
import pytest
from picture_scores import fill
from plain_islands import islands
from real_data import cells
from simulated import knn_accuracy, neighbor_lists, rank_correlation, recall, some_rows

from scml_sc import SCML

pytestmark = pytest.mark.slow


def torn(x, y):
    """The share of true neighbours that lie on another island, where an island is a patch of a coarse raster."""
    island, rows = islands(y), some_rows(x, 2000)
    return np.mean(island[neighbor_lists(x, rows)] != island[rows, None])


def scores(name, n_seeds=3, **options):
    x, labels = cells(name)
    rows = []
    for seed in range(n_seeds):
        y = SCML(random_state=seed, **options).fit_transform(x)
        accuracy = knn_accuracy(y[labels >= 0], labels[labels >= 0])
        rows.append([recall(x, y), rank_correlation(x, y), accuracy, torn(x, y[:, :2])])
    return dict(zip(["recall", "rank", "knn", "torn"], np.mean(rows, axis=0), strict=True))


@pytest.mark.parametrize(
    ("name", "least_recall", "least_rank", "least_knn", "most_torn"),
    [
        ("pbmc3k", 0.128, 0.64, 0.87, 0.03),
        ("paul15", 0.21, 0.62, 0.575, 0.03),
        ("kang", 0.115, 0.6, 0.948, 0.025),
        ("retina", 0.35, 0.67, 0.945, 0.03),
        ("samusik", 0.205, 0.81, 0.948, 0.03),
        ("levine", 0.105, 0.78, 0.979, 0.01),
    ],
)
def test_the_default_keeps_its_quality(name, least_recall, least_rank, least_knn, most_torn):
    found = scores(name)
    assert found["recall"] >= least_recall
    assert found["rank"] >= least_rank
    assert found["knn"] >= least_knn
    assert found["torn"] <= most_torn


def test_the_last_stage_does_the_work():
    without, default = (scores("retina", 1, refine_epochs=n_epochs) for n_epochs in (0, None))
    assert without["recall"] < 0.9 * default["recall"]
    assert without["knn"] < default["knn"]


def test_compactness_runs_from_a_full_frame_to_tight_clusters():
    x, labels = cells("kang")
    pictures = [SCML(compactness=compactness).fit_transform(x) for compactness in (0, 0.5, 1)]
    fills = [fill(y) for y in pictures]
    widths = [np.median([y[labels == label].std(axis=0).min() for label in set(labels)]) / y.std() for y in pictures]
    assert fills[0] > 1.3 * fills[1] > 1.3**2 * fills[2]
    assert widths == sorted(widths, reverse=True)
    assert recall(x, pictures[0]) > 1.15 * recall(x, pictures[1])


@pytest.mark.parametrize("n_components", [3, 10])
def test_more_dimensions_keep_more(n_components):
    found = scores("levine", 1, n_components=n_components)
    assert found["knn"] >= 0.981
    assert found["recall"] >= 0.17


def test_a_long_descent_neither_explodes_nor_decays():
    x = cells("pbmc3k")[0]
    usual, long = (SCML(refine_epochs=n_epochs).fit_transform(x) for n_epochs in (100, 1500))
    assert np.ptp(long) < 3 * np.ptp(usual)
    assert recall(x, long) > recall(x, usual) - 0.02
