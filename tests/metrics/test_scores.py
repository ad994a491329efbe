import itertools
import tracemalloc

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist, cosine, pdist
from scipy.stats import spearmanr
from sklearn.datasets import make_blobs
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from scml_sc import metrics

X, LABELS = make_blobs(600, n_features=12, centers=5, cluster_std=2, random_state=0)
Y = X[:, :2]
STRUCTURE_SCORES = [metrics.congruence, metrics.rank_correlation, metrics.neighbor_recall]
CLASSIFIERS = [metrics.knn_accuracy, metrics.svm_accuracy]


@pytest.mark.parametrize(
    ("true", "predicted", "expected"),
    [
        ("aabbcc", "221100", 1),
        ("aaaabb", "001122", 4 / 6),
        ("aabbcc", "000011", 4 / 6),
        ("aaaaabb", "0001100", 4 / 7),  # taking the largest overlap first would give 3 / 7
        ("aaaa", "0001", 3 / 4),
        ("aaab", "0001", 1),
    ],
)
def test_accuracy_worked_by_hand(true, predicted, expected):
    assert metrics.cluster_accuracy(list(true), list(predicted)) == pytest.approx(expected)


@pytest.mark.parametrize(("n_labels", "n_clusters"), [(3, 5), (5, 3), (4, 4)])
def test_accuracy_is_the_best_of_all_matchings(n_labels, n_clusters):
    rng = np.random.default_rng(n_labels)
    true, predicted = rng.integers(n_labels, size=60), rng.integers(n_clusters, size=60)
    best = max(np.mean(np.array(names)[predicted] == true) for names in itertools.permutations(range(5)))
    assert metrics.cluster_accuracy(true, predicted) == pytest.approx(best)


def test_agreement_worked_by_hand():
    obs = pd.DataFrame({"type": [*"BBBBTTTN", None, None], "cluster": list("0001111122")}, index=list("abcdefghij"))
    obs["type"] = pd.Categorical(obs["type"], ["T", "unused", "B", "N"])
    result = metrics.agreement(anndata.AnnData(obs=obs), "type", "cluster")
    assert (result.accuracy, result.n_cells, result.n_unlabelled) == (6 / 8, 8, 2)
    assert result.ari == pytest.approx(adjusted_rand_score(list("BBBBTTTN"), list("00011111")))
    assert result.nmi == pytest.approx(normalized_mutual_info_score(list("BBBBTTTN"), list("00011111")))
    assert result.contingency.to_numpy().tolist() == [[0, 3], [3, 1], [0, 1]]
    assert list(result.per_type.index) == ["T", "B", "N"]
    assert list(result.per_type["cluster"].dropna()) == ["1", "0"]
    expected = [[3, 1, 3 / 5, 6 / 8], [4, 3 / 4, 1, 6 / 7], [1, 0, 0, 0]]
    np.testing.assert_allclose(result.per_type[["n_cells", "accuracy", "precision", "f1"]], expected)


def test_agreement_lists_the_columns_present():
    with pytest.raises(KeyError, match=r"'cdc'.*'type'"):
        metrics.agreement(anndata.AnnData(obs={"type": ["B", "T"]}), "type", "cdc")


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame, sparse.csr_matrix, sparse.csc_array])
def test_structure_scores_are_exact_on_small_input(container):
    before, after = (np.argsort(cdist(each, each))[:, 1:16] for each in (X, Y))
    recall = np.mean([len(set(a) & set(b)) / 15 for a, b in zip(before, after, strict=True)])
    expected = [1 - cosine(pdist(X), pdist(Y)), spearmanr(pdist(X), pdist(Y)).statistic, recall]
    assert [score(container(X), Y) for score in STRUCTURE_SCORES] == pytest.approx(expected, abs=1e-12)


def test_tied_distances_share_a_rank():
    grid = np.random.default_rng(0).integers(3, size=(80, 4)).astype(np.uint8)
    expected = spearmanr(pdist(grid.astype(float)), pdist(grid[:, :2].astype(float))).statistic
    assert metrics.rank_correlation(grid, grid[:, :2]) == pytest.approx(expected)


def test_a_cell_is_not_its_own_neighbour_among_duplicates():
    # Each cell's one neighbour is its twin, and the two pairings have no pair in common.
    before, after = np.arange(40)[:, None] // 2, np.arange(40)[:, None] % 20
    assert metrics.neighbor_recall(before, after, k=1) == 0


@pytest.mark.parametrize(
    ("score", "limit"),
    list(zip(STRUCTURE_SCORES, [{"max_pairs": 60_000}, {"max_pairs": 60_000}, {"max_cells": 300}], strict=True)),
)
def test_samples_are_seeded_and_close(score, limit):
    by_label = np.argsort(LABELS)
    first, again, other = (score(X[by_label], Y[by_label], **limit, random_state=seed) for seed in (0, 0, 1))
    assert first == again != other
    assert first == pytest.approx(score(X, Y), abs=0.02)


def test_memory_does_not_grow_with_the_pairs():
    points = np.random.default_rng(0).normal(size=(50_000, 4))
    tracemalloc.start()
    metrics.rank_correlation(points, points[:, :2], max_pairs=100_000)
    metrics.neighbor_recall(points, points[:, :2], max_cells=500)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


@pytest.mark.parametrize(
    ("score", "classifier"), list(zip(CLASSIFIERS, [KNeighborsClassifier(5), SVC(kernel="linear")], strict=True))
)
def test_classifiers_match_scikit_learn(score, classifier):
    points, labels = make_blobs(2000, centers=8, cluster_std=1.5, random_state=0)
    splits = ShuffleSplit(5, train_size=0.25, test_size=0.75, random_state=0)
    expected = cross_val_score(classifier, points, labels, cv=splits).mean()
    assert 0.5 < expected < 0.9
    assert score(points, labels) == pytest.approx(expected, abs=0.015)


@pytest.mark.parametrize("score", CLASSIFIERS)
def test_classifiers_ignore_units_and_unlabelled_cells(score):
    expected = score(Y, LABELS)
    assert score(Y * 1e-4 + 3, LABELS) == pytest.approx(expected, abs=0.002)
    assert score(np.vstack([Y, Y + 1]), [*LABELS, *[None] * len(Y)]) == expected
    assert score(np.vstack([Y[1:], [1e9, 1e9]]), np.roll(LABELS, -1)) == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("score", CLASSIFIERS)
def test_a_class_of_one_cell_costs_at_most_that_cell(score):
    assert 29 / 30 <= score(np.vstack([Y[:39], [99, 99]]), ["many"] * 39 + ["one"]) < 1


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("landmarks", [[0, 3, 4, 5], [True, False, False, True, True, True]])
def test_odoc_worked_by_hand(container, landmarks):
    points = container(np.array([[0, 0], [2, 4], [10, 0], [16, 0], [16, 3], [99, 99]]))
    # B: (1, 2) against (0, 0). T: (14, 1) against (16, 1.5).
    assert metrics.odoc(points, [*"BBTTT", None], landmarks) == pytest.approx(5 + 4.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.cluster_accuracy([1, 2], [1]), "`predicted`.* 1 .* 2 cells"),
        (lambda: metrics.cluster_accuracy([None, None], [1, 2]), "`true`"),
        (lambda: metrics.cluster_accuracy([1, 2], [1, None]), "^1 .*cluster"),
        (lambda: metrics.cluster_accuracy(range(8000), range(8000)), "8,000"),
        (lambda: metrics.cluster_accuracy(Y, LABELS), "`true`.*shape"),
        (lambda: metrics.knn_accuracy(Y, Y[:, 0]), "`labels`"),
        (lambda: metrics.knn_accuracy(Y, ["B"] * 600), "`labels`.*'B'"),
        (lambda: metrics.svm_accuracy(Y, ["B"] * 600), "`labels`.*'B'"),
        (lambda: metrics.knn_accuracy(Y, LABELS, k=151), "604"),
        (lambda: metrics.svm_accuracy(Y * np.nan, LABELS), "NaN"),
        (lambda: metrics.congruence(X, Y[1:]), "600 rows.*599"),
        (lambda: metrics.congruence(X, Y * 0), "identical.*`Y`"),
        (lambda: metrics.congruence(X[:1], Y[:1]), "two cells"),
        (lambda: metrics.congruence(X, Y, random_state=-1), "random_state"),
        (lambda: metrics.rank_correlation(np.eye(3), Y[:3]), "`X`.*equal"),
        (lambda: metrics.neighbor_recall(X, Y, k=600), "`k=600`"),
        (lambda: metrics.neighbor_recall(sparse.csr_array(X * 0), Y), "identical.*`X`"),
        (lambda: metrics.odoc(Y[:3], list("BBT"), [0]), "landmark.*'T'"),
        (lambda: metrics.odoc(Y[:3], list("BBT"), [0, 3]), "`landmarks`.* 3"),
        (lambda: metrics.odoc(Y[:3], list("BBT"), [1, 0, 1]), "booleans"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
