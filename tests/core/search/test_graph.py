"""The graph over all cells against its formula."""

import numpy as np
from simulated import blobs

from scml_sc._core.search import graph
from scml_sc._core.search.index import exact_index


def test_cell_graph_agrees_with_its_formula(workers):
    points = blobs(300)[0]
    lists, distances = neighbors = exact_index(points, workers).search(points, 16, workers)
    expected, sizes = np.zeros((300, 300)), distances[:, 1:].mean(axis=1)
    for cell, others in enumerate(lists[:, 1:]):
        excess = (distances[cell, 1:] / sizes[others] ** 0.7) ** 2
        excess -= excess.min()
        shared = np.array([len(set(lists[cell]) & set(lists[other])) for other in others])
        mutual = (lists[others] == cell).any(axis=1)
        weights = np.exp(-excess / excess.mean()) * shared
        expected[cell, others] = weights / weights.sum() * (1 + 2 * mutual * np.minimum(shared - 2, 4) / 4)
    expected += expected.T
    expected /= np.outer(expected.sum(axis=1), expected.sum(axis=1)) ** 0.3
    found = graph.cell_graph(neighbors, 16, workers, graph.EdgeWeighting(0.7, 0.3, 2)).toarray()
    np.testing.assert_allclose(found, expected * 300 / expected.sum(), rtol=1e-3)
