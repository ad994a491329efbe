"""`flavor="paper"` against the method written out plainly, and against the published figures."""

import numpy as np
import pytest
import real_data
from plain_method import minmax, plain_affinities, plain_layout, plain_placement, plain_sampling, plain_start
from scipy import sparse
from simulated import blobs, knn_accuracy
from sklearn.decomposition import PCA

from scml_sc import SCML
from scml_sc._core import paper
from scml_sc._core.landmark import graph
from scml_sc._core.search import DenseSpace, lists

pytestmark = pytest.mark.filterwarnings("ignore:Starting from PCA")


@pytest.mark.parametrize(("d", "n_epochs"), [(1, 0), (2, 0), (2, 3), (3, 3)])
def test_every_step_agrees_with_the_plain_method(d, n_epochs):
    # Long descents are chaotic, so they cannot be compared digit by digit; the schedule has its own test.
    raw = blobs(500, 8, gap=0.7)[0].astype(float)
    model = SCML(d, flavor="paper", n_epochs=n_epochs).fit(raw)
    x = minmax(raw)
    chosen, lists, rnn = plain_sampling(x, x, 20)
    np.testing.assert_array_equal(model.landmarks_, chosen)
    k2 = int(np.ceil(len(chosen) / 50)) + 8
    p = plain_affinities(x[chosen], lists[chosen], rnn, k2, 1.2)
    y = plain_layout(p, plain_start(p, d), n_epochs)
    np.testing.assert_allclose(model.embedding_[chosen], y, atol=2e-3 * y.std())
    others = np.setdiff1d(range(500), chosen)
    expected = plain_placement(x[others], x[chosen], model.embedding_[chosen].astype(float), k2)
    np.testing.assert_allclose(model.embedding_[others], expected, atol=2e-3 * y.std())


def test_the_schedule_without_sampling():
    x = minmax(blobs(60, 5, gap=0.5)[0].astype(float))
    start = SCML(flavor="paper", k1=0, n_epochs=0).fit(x)
    np.testing.assert_array_equal(start.landmarks_, range(60))
    p = plain_affinities(x, np.arange(60)[:, None], np.ones(60), 10, 0)
    expected = plain_layout(p, plain_start(p, 2), 14)
    np.testing.assert_allclose(SCML(flavor="paper", k1=0, n_epochs=14).fit_transform(x), expected, atol=0.01)


@pytest.mark.parametrize(("n_cells", "n_features", "in_pcs"), [(5000, 51, False), (5001, 50, False), (5001, 51, True)])
def test_large_wide_input_is_sampled_in_its_leading_components(n_cells, n_features, in_pcs):
    x = minmax(blobs(n_cells, n_features, gap=1)[0].astype(float))
    chosen = plain_sampling(x, PCA(0.8, svd_solver="full").fit_transform(x) if in_pcs else x, 20)[0]
    found = SCML(flavor="paper", n_epochs=0, init_pos="pca").fit(x).landmarks_
    assert len(np.setxor1d(found, chosen)) < 0.02 * len(chosen)


@pytest.mark.parametrize("k1", [0, 10])
def test_both_rounds_of_search_use_the_components_and_placement_all_features(k1, monkeypatch):
    monkeypatch.setattr(lists, "_PAPER_CELLS", 100)
    x = minmax(blobs(300, 60, gap=0.3)[0].astype(float))
    components = PCA(0.8, svd_solver="full").fit_transform(x)
    model = SCML(flavor="paper", k1=k1, k2=12, n_epochs=2).fit(x)
    chosen, neighbors, rnn = plain_sampling(x, components, k1)
    np.testing.assert_array_equal(model.landmarks_, chosen)
    p = plain_affinities(components[chosen], neighbors[chosen], rnn, 12, 1.2)
    y = plain_layout(p, plain_start(p, 2), 2)
    np.testing.assert_allclose(model.embedding_[chosen], y, atol=2e-3 * y.std())
    others = np.setdiff1d(range(300), chosen)
    expected = plain_placement(x[others], x[chosen], model.embedding_[chosen].astype(float), 12)
    np.testing.assert_allclose(model.embedding_[others], expected.reshape(-1, 2), atol=2e-3 * y.std())
    np.testing.assert_allclose(model.transform(x), model.embedding_, atol=2e-3 * y.std())


def test_one_dominant_component_does_not_flatten_the_search(monkeypatch, rng, workers):
    monkeypatch.setattr(lists, "_PAPER_CELLS", 100)
    x = (rng.normal(size=(200, 1)) + 0.1 * rng.normal(size=(200, 60))).astype(np.float32)
    assert lists.leading_components(DenseSpace(x), 3, workers).points.shape == (200, 3)


@pytest.mark.parametrize("k1", [64, 65, 300])
def test_long_lists_give_the_same_landmarks(k1, monkeypatch):
    monkeypatch.setattr(graph, "_ENTRIES_PER_BLOCK", 10_000)
    x = minmax(blobs(1500, 6)[0].astype(float))
    np.testing.assert_array_equal(SCML(flavor="paper", k1=k1).fit(x).landmarks_, plain_sampling(x, x, k1)[0])


def test_sparse_and_dense_input_agree():
    x = sparse.random_array((400, 300), density=0.2, format="csr", random_state=0)
    first, second = (SCML(flavor="paper", n_epochs=2).fit(form) for form in (x, x.toarray()))
    np.testing.assert_array_equal(first.landmarks_, second.landmarks_)
    np.testing.assert_allclose(first.embedding_, second.embedding_, atol=0.02 * second.embedding_.std())


# The authors' landmark counts, and the lower of the published knnACC and their package's.
@pytest.mark.parametrize(
    ("name", "n_landmarks", "accuracy"),
    [
        ("wine", 34, 0.910),
        ("dermat", 67, 0.874),
        ("breast", 111, 0.943),
        ("rice", 480, 0.912),
        ("spambase", 948, 0.827),
        ("drybean", 2034, 0.890),
        ("shuttle", 1429, 0.986),
    ],
)
def test_published_figures(name, n_landmarks, accuracy):
    table = np.loadtxt(real_data.path(f"uci/{name}.csv"), delimiter=",", encoding="utf-8-sig")
    model = SCML(flavor="paper").fit(table[:, :-1])
    assert len(model.landmarks_) == pytest.approx(n_landmarks, rel=0.02)
    assert knn_accuracy(model.embedding_, table[:, -1]) >= accuracy - 0.02


def test_no_global_map_is_fitted_unless_the_refinement_needs_it(calls):
    x, drawn = blobs(300)[0], calls(paper, "fit_global_map")
    SCML(flavor="paper").fit(x)
    assert len(drawn) == 0
    SCML(flavor="paper", refine_epochs=3).fit(x)
    assert len(drawn) == 1


def test_a_halved_k1_searches_the_same_components(calls, monkeypatch):
    monkeypatch.setattr(lists, "_PAPER_CELLS", 100)
    projections = calls(lists, "fit_projection")
    model = SCML(flavor="paper", k1=300, n_epochs=0, init_pos="mds").fit(blobs(500, 51, n_blobs=2)[0])
    assert model.params_["k1"] < 300
    assert len(projections) == 1
