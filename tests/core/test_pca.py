"""The PCA solvers against scikit-learn."""

import anndata
import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import PCA

from scml_sc._core import pca
from scml_sc._core.pca import fit_projection, quick_projection
from scml_sc._core.runtime import Workers
from scml_sc._select import find_source, load_representation


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("n_features", [1000, 1001])
def test_projection_agrees_with_scikit_learn(container, n_features, rng, workers):
    x = (rng.normal(size=(300, 4)) * [9, 6, 4, 2]) @ rng.normal(size=(4, n_features)) + rng.normal(
        size=(300, n_features)
    )
    x = x.clip(0)
    found, expected = fit_projection(container(x), 4, workers), PCA(4, svd_solver="full").fit(x)
    np.testing.assert_allclose(found.variance_ratio, expected.explained_variance_ratio_, rtol=1e-3)
    np.testing.assert_allclose(abs(found.apply(container(x), workers)), abs(expected.transform(x)), atol=0.5)


@pytest.mark.parametrize(("outlier", "in_float64"), [(0, False), (1e6, True)])
def test_a_quick_projection_agrees_with_scikit_learn(outlier, in_float64, calls, rng, workers):
    x = (rng.normal(size=(600, 4)) * [9, 6, 4, 2]) @ rng.normal(size=(4, 300)) + rng.normal(5, size=(600, 300))
    x[0] += outlier * rng.normal(size=300)
    x, fallbacks = x.astype(np.float32), calls(pca, "fit_projection")
    expected = PCA(4, svd_solver="full").fit_transform(x.astype(float))
    np.testing.assert_allclose(
        abs(quick_projection(x, 4, workers).apply(x, workers)), abs(expected), rtol=1e-4, atol=0.01
    )
    assert bool(fallbacks) == in_float64


def test_a_quick_projection_has_the_same_bits_on_any_number_of_threads(monkeypatch, rng, workers):
    monkeypatch.setattr(pca, "_VALUES_PER_BLOCK", 3_000)
    x = rng.normal(size=(600, 300)).astype(np.float32)
    with Workers(1) as alone:
        np.testing.assert_array_equal(quick_projection(x, 10, alone).axes, quick_projection(x, 10, workers).axes)


@pytest.mark.parametrize("n_jobs", [1, 3])
def test_principal_components_use_the_given_threads(n_jobs, calls, rng):
    runs = calls(Workers, "run")
    load_representation(find_source(anndata.AnnData(rng.normal(size=(50, 10))), n_pcs=2), n_jobs)
    assert {workers.n_threads for workers, _ in runs} == {n_jobs}
