"""The paper's gradient against its divergence."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from simulated import random_graph

from scml_sc._core.landmark.layout import divergence_gradient


@pytest.mark.parametrize("n_dims", [1, 2, 5])
def test_gradient_agrees_with_finite_differences(n_dims, rng, workers):
    layout = rng.normal(scale=3, size=(25, n_dims)).astype(np.float32)
    affinities = random_graph(25, 0.4)
    affinities /= affinities.sum()
    p = affinities.toarray().astype(float)

    def divergence(y):
        q = 1 / (1 + np.log1p(cdist(y, y) ** 2)) - np.eye(25)
        return np.sum(p[p > 0] * np.log(p[p > 0] * q.sum() / q[p > 0]))

    steps = 1e-5 * np.eye(layout.size).reshape(-1, *layout.shape)
    expected = [(divergence(layout + step) - divergence(layout - step)) / 2e-5 for step in steps]
    np.testing.assert_allclose(divergence_gradient(layout, affinities, workers).ravel(), expected, atol=1e-7)
