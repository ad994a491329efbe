"""The forces against the energy of docs/method.md."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist, squareform
from simulated import blobs, random_graph

from scml_sc._core.descent import Tuning, forces
from scml_sc._core.descent.forces import Forces, make_repulsion
from scml_sc._core.landmark import Strength

FADING = Strength(30.0, 8.0, 0.8)


def pair_energy(squares, near, far, reach):
    return (far + (near - far) / (1 + squares / reach**2)) / (1 + np.log1p(squares)) / 2


def plain_push(layout, strength):
    squares, step = cdist(layout, layout) ** 2, 1e-6
    weights = (pair_energy(squares - step, *strength) - pair_energy(squares + step, *strength)) / step
    return weights.sum(axis=1)[:, None] * layout - weights @ layout


def plain_energy(layout, graph, global_map, constants, edge_push):
    c, squares = constants, pdist(layout, "sqeuclidean")
    weights = squareform(graph.toarray().astype(float))
    w, r2 = weights[weights > 0], squares[weights > 0]
    pull = w * c.core**2 / 2 * np.log1p(r2 / c.core**2)
    push = edge_push * w.mean() * c.min_dist**2 / 2 * np.log1p(r2 / c.min_dist**2)
    pairs = pair_energy(squares, c.near, c.far, c.reach)
    return (pull - push).sum() + pairs.sum() / len(layout) + c.tie / 2 * np.square(layout - c.size * global_map).sum()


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
    layout = blobs(forces.MAX_POINTS_EXACT, n_dims)[0]
    found = push(make_repulsion(layout.shape, strength, rng), layout, workers)
    assert relative_error(found, plain_push(layout, strength)) < 1e-5


@pytest.mark.parametrize("n_points", [forces.MAX_POINTS_EXACT + 1, 3000])
@pytest.mark.parametrize(
    ("strength", "gap", "tolerance"), [(Strength(), 6, 0.04), (FADING, 6, 0.12), (Strength(), 120, 0.2)]
)
def test_grid_agrees_with_the_sum(n_points, strength, gap, tolerance, rng, workers):
    layout = blobs(n_points, 2, gap=gap)[0]
    force = make_repulsion(layout.shape, strength, rng)
    assert isinstance(force, forces.GridRepulsion)
    assert relative_error(push(force, layout, workers), plain_push(layout, strength)) < tolerance


def test_a_fine_grid_converges_to_the_sum(monkeypatch, workers):
    monkeypatch.setattr(forces, "_GRID_SPACING", 0.03)
    layout = blobs(800, 2, gap=1)[0]
    assert relative_error(push(forces.GridRepulsion(FADING), layout, workers), plain_push(layout, FADING)) < 0.003


def test_samples_average_to_the_sum(rng, workers):
    layout = blobs(forces.MAX_POINTS_EXACT + 1, 3)[0]
    force, expected = make_repulsion(layout.shape, FADING, rng), plain_push(layout, FADING)
    draws = [push(force, layout, workers) for _ in range(400)]
    assert relative_error(np.mean(draws, axis=0), expected) < 0.03 < relative_error(draws[0], expected)


@pytest.mark.parametrize("compactness", [0, 0.5, 1])
@pytest.mark.parametrize("n_dims", [1, 2, 3])
@pytest.mark.parametrize(("n_points", "density", "spread"), [(4, 1, 1), (5, 1, 0.1), (60, 0.03, 3), (60, 0.5, 0.3)])
def test_the_forces_are_the_gradient_of_the_energy(compactness, n_dims, n_points, density, spread, rng, workers):
    layout, global_map = rng.normal(size=(2, n_points, n_dims)).astype(np.float32)
    layout *= spread
    graph = random_graph(n_points, density)
    graph *= np.float32(n_points / graph.sum())
    terms = graph, global_map, Tuning().cells(compactness, n_points), Tuning().edge_push
    total = Forces(layout, *terms, rng)
    total.prepare(workers)
    total.finish(0, n_points)
    steps = 1e-6 * np.eye(layout.size).reshape(-1, *layout.shape)
    slopes = [(plain_energy(layout + step, *terms) - plain_energy(layout - step, *terms)) / 2e-6 for step in steps]
    np.testing.assert_allclose(-total.force.ravel(), slopes, rtol=1e-4, atol=1e-5)
