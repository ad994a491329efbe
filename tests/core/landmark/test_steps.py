"""Single steps of the published method against their formulas."""

import numpy as np
import pytest
from plain_method import plain_affinities, plain_start
from scipy import sparse
from scipy.spatial.distance import pdist
from sklearn.decomposition import PCA

from scml_sc._core.landmark import graph, start
from scml_sc._core.landmark.placement import reconstruction_weights
from scml_sc._core.search import DenseSpace


@pytest.mark.parametrize(("n", "k2"), [(1, 1), (8, 8), (9, 9), (49, 9), (51, 10), (999, 28), (1000, 28), (1025, 29)])
def test_default_k2(n, k2):
    assert graph.default_k2(n) == k2


@pytest.mark.parametrize("n_points", [start.MAX_POINTS_DENSE, start.MAX_POINTS_DENSE + 1])
def test_spectral_start_agrees_with_a_dense_solver(n_points, rng):
    x = rng.uniform(size=(n_points, 2)) * [1.7, 1]
    p = plain_affinities(x, np.arange(n_points)[:, None], np.ones(n_points), 12, 0)
    np.testing.assert_allclose(start.spectral_start(sparse.csr_array(p), 2, rng), plain_start(p, 2), atol=1e-3)


def test_an_almost_disconnected_graph_is_refused(rng):
    p = np.kron(np.eye(2), np.ones((20, 20)))
    p[0, 20] = p[20, 0] = 1e-9
    with pytest.raises(start.SpectralError, match="disconnected"):
        start.spectral_start(sparse.csr_array(p), 2, rng)


@pytest.mark.parametrize("n_points", [300, 1200])
def test_classical_scaling_is_pca(n_points, rng, workers):
    x = (rng.normal(size=(n_points, 5)) * [9, 4, 1, 1, 1]).astype(np.float32)
    space, expected = DenseSpace(x), PCA(2).fit_transform(x)
    for found in (start.mds_start(space, 2, rng, workers), start.pca_start(space, 2, workers)):
        np.testing.assert_allclose(abs(found), abs(expected / np.linalg.norm(expected, axis=0)), atol=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_a_singular_gram_matrix_is_regularised_in_any_unit(unit):
    gaps = unit * np.array([[1.0, 0], [-2, 1], [0, -3]])  # three anchors in the point's own plane
    gram = gaps @ gaps.T
    expected = np.linalg.solve(gram + 0.01 / 3 * np.trace(gram) * np.eye(3), np.ones(3))
    found = reconstruction_weights(np.float32([np.linalg.norm(gaps, axis=1)]), np.float32([pdist(gaps)]))
    np.testing.assert_allclose(found[0], expected / expected.sum(), rtol=1e-4)


@pytest.mark.parametrize("by_lobpcg", [False, True])
def test_the_iterative_spectral_start_is_repeatable_and_that_of_the_dense_solver(rng, monkeypatch, by_lobpcg):
    monkeypatch.setattr(start, "_CAN_SEED_ARPACK", start._CAN_SEED_ARPACK and not by_lobpcg)
    x = rng.uniform(size=(start.MAX_POINTS_DENSE + 50, 30))
    p = sparse.csr_array(plain_affinities(x, np.arange(len(x))[:, None], np.ones(len(x)), 12, 0))
    first, *others = (start.spectral_start(p, 2, np.random.default_rng(0)) for _ in range(4))
    np.testing.assert_array_equal(others, [first] * 3)
    monkeypatch.setattr(start, "MAX_POINTS_DENSE", len(x))
    np.testing.assert_allclose(first, start.spectral_start(p, 2, rng), atol=1e-3)
