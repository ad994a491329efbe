"""Neighbour searches and distances against all-pairs formulas."""

import numpy as np
import pytest
import real_data
from scipy import sparse
from scipy.spatial.distance import cdist
from simulated import blobs, neighbor_lists, overlap, some_rows
from sklearn.decomposition import PCA

from scml_sc._core.search import index, neighbors, working_copy
from scml_sc._core.search.spaces import DenseSpace, SparseSpace, reduce_if_wide

BRUTE_FORCE = neighbors.MAX_BRUTE_FORCE_POINTS


def assert_exact(found, points, queries):
    distances = cdist(queries, points)
    k = found.indices.shape[1]
    np.testing.assert_allclose(found.distances, np.sort(distances, axis=1)[:, :k], rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(found.distances, np.take_along_axis(distances, found.indices, 1), rtol=1e-5, atol=1e-6)
    assert all(len(set(row)) == k for row in found.indices)


@pytest.mark.parametrize("n_points", [1, 5, 17, BRUTE_FORCE, BRUTE_FORCE + 1])
@pytest.mark.parametrize("n_features", [1, neighbors.MAX_TREE_FEATURES, neighbors.MAX_TREE_FEATURES + 1, 600])
def test_exact_search(n_points, n_features, rng, workers):
    points, queries = (rng.normal(size=(n, n_features)).astype(np.float32) for n in (n_points, 23))
    for k in {1, min(16, n_points), min(700, n_points)}:
        assert_exact(DenseSpace(points, "exact").search(k, 1, rng, workers)(queries), points, queries)


def test_far_offsets_cancel_nothing(rng, workers):
    points = (10_000 + rng.normal(size=(500, 20))).astype(np.float32)
    assert_exact(DenseSpace(points, "exact").search(10, 1, rng, workers)(points), points, points)


def test_ties_go_to_the_lower_row(rng, workers):
    points = rng.integers(3, size=(400, 12)).astype(np.float32)
    found = DenseSpace(points, "exact").search(9, 1, rng, workers)(points)
    np.testing.assert_array_equal(found.indices, np.argsort(cdist(points, points), axis=1, kind="stable")[:, :9])


def test_sparse_search_and_distances(rng, workers):
    points = sparse.random_array((300, 900), density=0.05, format="csr", dtype=np.float32, random_state=0)
    space, dense = SparseSpace(points), points.toarray()
    assert_exact(space.search(12, 1, rng, workers)(points), dense, dense)
    rows = np.arange(300)
    np.testing.assert_allclose(space.distances(rows[:, None], rows, workers), cdist(dense, dense), atol=1e-5)


@pytest.mark.parametrize("max_centers", [8, 1024])
def test_probing_every_bucket_is_exact(max_centers, monkeypatch, rng, workers):
    monkeypatch.setattr(index, "_MAX_BRUTE_FORCE_CENTERS", max_centers)
    points = blobs(3000)[0]
    buckets = index.bucket_index(points, *index.partition(points, rng, workers, 16), workers)
    assert (buckets.centers.centers is not None) == (max_centers == 8)
    assert_exact(buckets.with_probes(buckets.n_buckets).search(points[:200], 15, workers), points, points[:200])
    # One bucket holds too few for these lists, so the search must widen by itself.
    assert all(len(set(row)) == 200 for row in buckets.search(points[:50], 200, workers).indices)


@pytest.mark.parametrize("name", ["noise", "kang", "levine"])
def test_approximate_search_reaches_its_recall(name, rng, workers):
    if name == "noise":
        points = rng.normal(size=(12_000, 30)).astype(np.float32)
    else:
        adata = real_data.read(name)
        points = np.ascontiguousarray(adata.obsm.get("X_pca", adata.X), np.float32)
    search, rows = DenseSpace(points).search(16, 0.93, rng, workers), some_rows(points, 1000)
    assert search.index.n_probes < search.index.n_buckets / 2
    assert overlap(search.around(points, rows).indices[:, 1:], neighbor_lists(points, rows)) > 0.9


def test_a_list_starts_with_its_own_point_among_equals(rng, workers):
    points = np.repeat(rng.normal(size=(5, 3)), 6, axis=0).astype(np.float32)
    lists = DenseSpace(points).search(4, 1, rng, workers).around(points, slice(None)).indices
    np.testing.assert_array_equal(lists[:, 0], np.arange(30))
    assert all(len(set(row)) == 4 for row in lists)


def test_axes_from_a_sample_keep_a_rare_population_apart(rng, workers):
    x = rng.standard_normal((30_000, 300), np.float32)
    x[-60:, :20] += 4  # at the end, where a sample of the first rows would miss it
    components = reduce_if_wide(x, "approximate", workers)
    assert np.mean(np.argsort(cdist(components[-60:], components), axis=1)[:, :15] >= len(x) - 60) > 0.95


@pytest.mark.parametrize("decay", [0.95, 0.985, 1])
def test_an_embedding_drops_only_components_of_little_variance(decay, rng, workers):
    x = (rng.normal(size=(1000, 300)) * decay ** np.arange(300)).astype(np.float32)
    explained = np.cumsum(PCA(100, svd_solver="full").fit(x).explained_variance_)
    expected = max(np.count_nonzero(explained < 0.95 * explained[-1]) + 1, 50)
    assert reduce_if_wide(x, "approximate", workers).shape[1] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("colliding", [False, True])
def test_duplicates_and_their_order_agree_with_numpy(container, colliding, monkeypatch, rng, workers):
    if colliding:
        monkeypatch.setattr(working_copy, "_hash_rows", lambda points, *_: np.zeros(points.shape[0]))
    rows = np.zeros((40, 20), np.float32)
    rows[:, [0, 9, 19]] = rng.integers(-1, 2, size=(40, 3))
    _, first, group = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    np.testing.assert_array_equal(working_copy.first_duplicates(container(rows), workers), first[group.ravel()])
    distinct = np.sort(first)
    np.testing.assert_array_equal(distinct[working_copy.lexicographic_order(container(rows[distinct]))], first)
