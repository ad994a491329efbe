"""`flavor="paper"` against the method written out plainly, and against the published figures."""

import numpy as np
import pytest
import real_data
from scipy import sparse
from scipy.spatial.distance import cdist, pdist
from simulated import blobs, knn_accuracy
from sklearn.decomposition import PCA

from scml_sc import SCML
from scml_sc._core import affinities, initialization, landmarks
from scml_sc._core.placement import reconstruction_weights
from scml_sc._core.spaces import DenseSpace

pytestmark = pytest.mark.filterwarnings("ignore:Starting from PCA")


def minmax(x):
    return (x - x.min(axis=0)) / np.ptp(x, axis=0)


def plain_sampling(x, searched, k1):
    lists = np.concatenate(
        [np.argsort(cdist(part, searched), axis=1)[:, : k1 + 1] for part in np.array_split(searched, 9)]
    )
    rnn = np.bincount(lists.ravel())
    chosen, covered = [], set()
    for point in sorted(range(len(x)), key=lambda i: (-rnn[i], *x[i])):
        if point not in covered:
            chosen.append(point)
            covered.update(lists[point])
    return np.sort(chosen), lists, rnn


def plain_affinities(x, lists, rnn, k2, gamma):
    snn = np.array([[rnn[np.intersect1d(a, b)].sum() for b in lists] for a in lists])
    distances = (1 - snn / np.diag(snn)[:, None]) ** gamma * cdist(x, x)
    p = np.zeros_like(distances)
    for i, row in enumerate(distances):
        nearest = np.argsort(row)[:k2]
        p[i, nearest] = np.exp(-(row[nearest] ** 2) / (2 * row[nearest].mean() ** 2))
    return (p + p.T) / 2


def plain_start(p, d):
    degrees = np.diag(p.sum(axis=1))
    vectors = np.linalg.eigh(np.sqrt(degrees) @ (degrees - p) @ np.sqrt(degrees))[1][:, 1 : d + 1]
    return vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(d)])


def plain_layout(p, y, n_epochs):
    p = p - np.diag(np.diag(p))
    p, previous, n = p / p.sum(), 0, len(y)
    for t in range(1, n_epochs + 1):
        squares = cdist(y, y) ** 2
        kernel = 1 / (1 + np.log1p(squares)) - np.eye(n)
        weights = 4 * (p - kernel / kernel.sum()) * kernel / (1 + squares)
        gradient = weights.sum(axis=1)[:, None] * y - weights @ y
        rate = 2.5 * n if t <= 10 else 2 * n + 0.25 * n * (1 + np.cos(np.pi * (t - 10) / (n_epochs - 10)))
        y, previous = y - rate * (gradient + (t - 1) / (t + 2) * previous), gradient
    return y


def plain_placement(x, marks, y, k2):
    groups = np.argsort(cdist(y, y), axis=1)[:, : k2 + 1]
    scales = [pdist(marks[g]) @ pdist(y[g]) / (pdist(marks[g]) ** 2).sum() for g in groups]
    placed = []
    for cell in x:
        near = np.argsort(np.linalg.norm(marks - cell, axis=1))[: y.shape[1] + 1]
        weights = np.linalg.solve((cell - marks[near]) @ (cell - marks[near]).T, np.ones(len(near)))
        toward = weights @ y[near] / weights.sum() - y[near[0]]
        radius = scales[near[0]] * np.linalg.norm(cell - marks[near[0]])
        placed.append(y[near[0]] + radius * toward / np.linalg.norm(toward))
    return np.array(placed)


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


@pytest.mark.parametrize("k1", [64, 65, 300])
def test_long_lists_give_the_same_landmarks(k1, monkeypatch):
    monkeypatch.setattr(landmarks, "_ENTRIES_PER_BLOCK", 10_000)
    x = minmax(blobs(1500, 6)[0].astype(float))
    np.testing.assert_array_equal(SCML(flavor="paper", k1=k1).fit(x).landmarks_, plain_sampling(x, x, k1)[0])


def test_sparse_and_dense_input_agree():
    x = sparse.random_array((400, 300), density=0.2, format="csr", random_state=0)
    first, second = (SCML(flavor="paper", n_epochs=2).fit(form) for form in (x, x.toarray()))
    np.testing.assert_array_equal(first.landmarks_, second.landmarks_)
    np.testing.assert_allclose(first.embedding_, second.embedding_, atol=0.02 * second.embedding_.std())


@pytest.mark.parametrize(("n", "k2"), [(1, 1), (8, 8), (9, 9), (49, 9), (51, 10), (999, 28), (1000, 28), (1025, 29)])
def test_default_k2(n, k2):
    assert affinities.default_k2(n) == k2


@pytest.mark.parametrize("n_points", [initialization.MOST_POINTS_DENSE, initialization.MOST_POINTS_DENSE + 1])
def test_spectral_start_agrees_with_a_dense_solver(n_points, rng):
    x = rng.uniform(size=(n_points, 2)) * [1.7, 1]
    p = plain_affinities(x, np.arange(n_points)[:, None], np.ones(n_points), 12, 0)
    np.testing.assert_allclose(initialization.spectral_start(sparse.csr_array(p), 2, rng), plain_start(p, 2), atol=1e-3)


def test_a_graph_that_hangs_by_a_thread_is_refused(rng):
    p = np.kron(np.eye(2), np.ones((20, 20)))
    p[0, 20] = p[20, 0] = 1e-9
    with pytest.raises(initialization.SpectralError, match="all but disconnected"):
        initialization.spectral_start(sparse.csr_array(p), 2, rng)


@pytest.mark.parametrize("n_points", [300, 1200])
def test_classical_scaling_is_pca(n_points, rng, workers):
    x = (rng.normal(size=(n_points, 5)) * [9, 4, 1, 1, 1]).astype(np.float32)
    space, expected = DenseSpace(x), PCA(2).fit_transform(x)
    for start in (initialization.mds_start(space, 2, rng, workers), initialization.pca_start(space, 2, workers)):
        np.testing.assert_allclose(abs(start), abs(expected / np.linalg.norm(expected, axis=0)), atol=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_singular_gram_matrix_is_regularised_in_any_unit(unit):
    gaps = unit * np.array([[1.0, 0], [-2, 1], [0, -3]])  # three anchors in the point's own plane
    gram = gaps @ gaps.T
    expected = np.linalg.solve(gram + 0.01 / 3 * np.trace(gram) * np.eye(3), np.ones(3))
    found = reconstruction_weights(np.float32([np.linalg.norm(gaps, axis=1)]), np.float32([pdist(gaps)]))
    np.testing.assert_allclose(found[0], expected / expected.sum(), rtol=1e-4)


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
