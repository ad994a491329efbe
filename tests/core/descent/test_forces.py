"""The refined forces against their formulas."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from simulated import blobs, random_graph

from scml_sc._core.descent import repulsion
from scml_sc._core.descent.attraction import Attraction
from scml_sc._core.descent.repulsion import make_repulsion
from scml_sc._core.landmark import Strength

FADING = Strength(150.0, 8.0, 0.8)


def plain_push(layout, strength):
    squares = cdist(layout, layout) ** 2
    factor = strength.far + (strength.near - strength.far) / (1 + squares / strength.reach**2)
    weights = factor / (1 + np.log1p(squares)) ** 2 / (1 + squares)
    return weights.sum(axis=1)[:, None] * layout - weights @ layout


def push(force, layout, workers):
    out = np.zeros_like(layout)
    workers.run(force.prepare(layout))
    force.add(layout, 0, len(layout), 1.0, out)
    return out


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("n_dims", [1, 2, 3, 10])
@pytest.mark.parametrize("strength", [Strength(), FADING])
def test_few_points_are_summed_exactly(n_dims, strength, rng, workers):
    layout = blobs(repulsion.MOST_POINTS_EXACT, n_dims)[0]
    found = push(make_repulsion(layout.shape, strength, rng), layout, workers)
    assert relative_error(found, plain_push(layout, strength)) < 1e-5


@pytest.mark.parametrize("n_points", [repulsion.MOST_POINTS_EXACT + 1, 3000])
@pytest.mark.parametrize(
    ("strength", "gap", "tolerance"), [(Strength(), 6, 0.04), (FADING, 6, 0.12), (Strength(), 120, 0.2)]
)
def test_grid_agrees_with_the_sum(n_points, strength, gap, tolerance, rng, workers):
    layout = blobs(n_points, 2, gap=gap)[0]
    force = make_repulsion(layout.shape, strength, rng)
    assert isinstance(force, repulsion.GridRepulsion)
    assert relative_error(push(force, layout, workers), plain_push(layout, strength)) < tolerance


def test_a_fine_grid_converges_to_the_sum(monkeypatch, workers):
    monkeypatch.setattr(repulsion, "_GRID_SPACING", 0.03)
    layout = blobs(800, 2, gap=1)[0]
    assert relative_error(push(repulsion.GridRepulsion(FADING), layout, workers), plain_push(layout, FADING)) < 0.003


def test_samples_average_to_the_sum(rng, workers):
    layout = blobs(repulsion.MOST_POINTS_EXACT + 1, 3)[0]
    force, expected = make_repulsion(layout.shape, FADING, rng), plain_push(layout, FADING)
    draws = [push(force, layout, workers) for _ in range(400)]
    assert relative_error(np.mean(draws, axis=0), expected) < 0.03 < relative_error(draws[0], expected)


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize(("n_points", "density"), [(4, 1), (5, 1), (90, 0.02), (90, 0.5)])
def test_springs_agree_with_their_formula(n_dims, n_points, density, rng):
    layout, graph = rng.normal(scale=3, size=(n_points, n_dims)).astype(np.float32), random_graph(n_points, density)
    force, stiffness = np.empty_like(layout), np.empty(n_points, np.float32)
    Attraction(graph, n_dims, 0.7).bind(layout, 0.2, force, stiffness)(0, n_points)
    weights, q = graph.toarray(), 1 / (1 + (cdist(layout, layout) / 0.7) ** 2)
    springs = weights * q + (weights > 0) * 0.2 * graph.data.mean() * (np.sqrt(q) - q)
    np.testing.assert_allclose(stiffness, springs.sum(axis=1), atol=1e-5)
    np.testing.assert_allclose(force, springs @ layout - springs.sum(axis=1)[:, None] * layout, atol=1e-5)
