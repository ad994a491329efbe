"""Degenerate, extreme and large inputs."""

import tracemalloc

import numpy as np
import pytest
import real_data
from anndata import AnnData
from scipy import sparse
from simulated import blobs, knn_accuracy, neighbor_lists, overlap, rank_correlation, recall, with_pcs
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from scml_sc import SCML, tl
from scml_sc._core.landmark import start

pytestmark = pytest.mark.filterwarnings("ignore:Starting from PCA", "error::RuntimeWarning")
both_flavors = pytest.mark.parametrize("flavor", ["refined", "paper"])


@both_flavors
def test_equal_cells_share_their_place(flavor):
    x, labels = blobs(200)
    x = x.astype(float)
    x[:6], labels[:6] = x[0], labels[0]
    x[11], labels[11] = x[10] + 1e-7, labels[10]
    x[20, 0] = 0.0
    x[21], labels[21] = x[20], labels[20]
    x[21, 0] = -0.0
    y = SCML(flavor=flavor).fit_transform(x)
    assert (y[:6] == y[0]).all()
    assert (y[20] == y[21]).all()
    assert np.linalg.norm(y[10] - y[11]) < 0.05 * y.std()
    assert knn_accuracy(y, labels) > 0.97


@both_flavors
def test_repeats_change_nothing(flavor):
    x = blobs(300)[0]
    rows = np.r_[np.arange(300), np.repeat(np.arange(60), 9)]
    model, plain = SCML(flavor=flavor, minmax=True).fit(x[rows]), SCML(flavor=flavor, minmax=True).fit(x)
    np.testing.assert_array_equal(model.embedding_, plain.embedding_[rows])
    np.testing.assert_array_equal(model.landmarks_, plain.landmarks_)


@both_flavors
def test_an_integer_grid(flavor):
    x = np.argwhere(np.ones((25, 25)))
    y = SCML(flavor=flavor).fit_transform(x)
    np.testing.assert_array_equal(y, SCML(flavor=flavor).fit_transform(x))
    assert rank_correlation(x, y) > 0.85


@both_flavors
@pytest.mark.parametrize("n_cells", [2, 3, 4, 8, 25, 50])
@pytest.mark.parametrize("options", [{}, {"n_components": 5}, {"init_pos": "pca"}, {"init_pos": "mds"}, {"k1": 0}])
def test_a_few_cells(flavor, n_cells, options):
    y = SCML(flavor=flavor, **options).fit_transform(blobs(n_cells, n_blobs=2)[0])
    assert np.isfinite(y).all()
    assert len(np.unique(y, axis=0)) == n_cells


@both_flavors
def test_too_few_distinct_cells(flavor):
    for n_cells in (0, 1):
        with pytest.raises(ValueError, match="at least 2 cells"):
            tl.scml(with_pcs(np.zeros((n_cells, 5))), flavor=flavor)
    with pytest.raises(ValueError, match="at least 2 distinct"):
        SCML(flavor=flavor).fit(np.ones((50, 5)))
    assert len(np.unique(SCML(flavor=flavor).fit_transform(np.eye(3)[np.arange(500) % 3]), axis=0)) == 3


@both_flavors
@pytest.mark.parametrize("metric", ["euclidean", "cosine"])
def test_constant_features_and_an_empty_cell(flavor, metric):
    x, labels = blobs(200)
    x[:, 0], x[:, 1] = 0, 7
    x[5] = 0
    assert knn_accuracy(SCML(flavor=flavor, metric=metric).fit_transform(x), labels) > 0.95


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_values_that_are_not_finite_are_counted(value):
    x = blobs(50)[0]
    x[3, :2] = x[49, 9] = value
    with pytest.raises(ValueError, match=r"obsm\['X_pca'\].* 2 cell"):
        tl.scml(with_pcs(x))
    with pytest.raises(ValueError, match=r"adata\.X.* 2 cell"):
        tl.scml(AnnData(sparse.csr_matrix(x)))


@both_flavors
@pytest.mark.parametrize(("factor", "shift"), [(1000, 0), (1, 10_000), (1e29, 0), (1e-29, 0)])
def test_units_do_not_matter(flavor, factor, shift):
    x = real_data.read("pbmc3k").obsm["X_pca"]
    moved = x * np.float32(factor) + np.float32(shift)
    moved.flags.writeable = False
    plain, found = (SCML(flavor=flavor).fit_transform(values) for values in (x, moved))
    assert recall(x, found) == pytest.approx(recall(x, plain), abs=0.01)
    assert rank_correlation(x, found) == pytest.approx(rank_correlation(x, plain), abs=0.03)


def test_rounding_noise_keeps_neighbours_and_clusters():
    x = real_data.read("pbmc3k").obsm["X_pca"].astype(float)
    noisy = x * (1 + 1e-7 * np.random.default_rng(0).normal(size=x.shape))
    embeddings = [SCML().fit_transform(values) for values in (x, noisy)]
    assert overlap(*(neighbor_lists(y, np.arange(len(x))) for y in embeddings)) > 0.5
    assert adjusted_rand_score(*(KMeans(4, n_init=10, random_state=0).fit_predict(y) for y in embeddings)) > 0.9


@both_flavors
def test_a_graph_in_parts_starts_from_pca(flavor):
    x, labels = blobs(9000, n_blobs=30, gap=50)
    with pytest.warns(UserWarning, match="Starting from PCA, because .* 30 parts"):
        model = SCML(flavor=flavor, init_pos="spectral").fit(x)
    assert model.params_["init_pos"] == "pca"
    assert knn_accuracy(model.embedding_, labels) > 0.97


@both_flavors
def test_two_blobs_with_a_bridge(flavor):
    x, labels = blobs(4000, n_blobs=2, gap=100)
    x[0] = x.mean(axis=0)
    assert knn_accuracy(SCML(flavor=flavor, init_pos="spectral").fit_transform(x), labels) > 0.99


def test_an_eigensolver_that_does_not_converge_is_given_up(monkeypatch):
    monkeypatch.setattr(start, "_LANCZOS_RESTARTS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        SCML(flavor="paper", k1=0, n_epochs=1).fit(np.arange(1500.0)[:, None])


@pytest.mark.parametrize(("n_events", "size"), [(3, 1e4), (40, 1e6), (5, 1e30)])
def test_saturated_events_leave_the_embedding_alone(n_events, size):
    x = real_data.read("samusik").X
    events = size * np.random.default_rng(0).uniform(0.9, 1, size=(n_events, x.shape[1])).astype(np.float32)
    clean, y = SCML().fit_transform(x), SCML().fit_transform(np.vstack([events, x]))
    cells = y[n_events:]
    assert recall(x, cells) > recall(x, clean) - 0.015
    assert rank_correlation(x, cells) > rank_correlation(x, clean) - 0.03
    assert np.ptp(cells, axis=0).max() > 0.75 * np.ptp(y, axis=0).max()


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@both_flavors
@pytest.mark.parametrize("n_components", [2, 3])
@pytest.mark.slow
def test_memory_is_linear(flavor, n_components):
    model = SCML(n_components, flavor=flavor, n_epochs=2, refine_epochs=2, n_jobs=1)
    model.fit(blobs(5000, 12)[0])
    for n_cells in (10_000, 20_000, 40_000):
        assert peak_bytes(lambda n=n_cells: model.fit(blobs(n, 12)[0])) < 15e6 + 1000 * n_cells


@pytest.mark.parametrize(("flavor", "n_cells"), [("refined", 1500), ("refined", 4500), ("paper", 1500)])
def test_wide_sparse_input_stays_sparse(flavor, n_cells):
    rng, n_genes, labels = np.random.default_rng(0), 30_000, np.arange(n_cells) % 3
    genes = np.hstack(
        [rng.integers(n_genes, size=(n_cells, 10)), rng.integers(40, size=(n_cells, 30)) + 40 * labels[:, None]]
    )
    x = sparse.csr_matrix((np.ones(genes.size), genes.ravel(), np.arange(n_cells + 1) * 40), shape=(n_cells, n_genes))
    before, model = x.copy(), SCML(flavor=flavor, minmax=False, n_jobs=1)
    assert peak_bytes(lambda: model.fit(x)) < 0.5 * 4 * n_cells * n_genes
    assert knn_accuracy(model.embedding_, labels) > 0.95
    np.testing.assert_array_equal(x.indices, before.indices)


def test_cosine_ignores_each_cell_s_size():
    x, labels = blobs(300, gap=2)
    sizes = np.exp(np.random.default_rng(0).uniform(-8, 8, size=(300, 1)))
    scores = {m: knn_accuracy(SCML(metric=m).fit_transform(x * sizes), labels) for m in ("cosine", "euclidean")}
    assert scores["cosine"] > 0.97 > scores["euclidean"]


@pytest.mark.timeout(900)  # pynndescent compiles for minutes
@pytest.mark.slow
def test_other_metrics_go_through_pynndescent():
    x, labels = blobs(600, 20, gap=2)
    shifted = x + np.random.default_rng(0).uniform(-300, 300, size=(600, 1))  # which correlation ignores
    model = SCML(metric="correlation").fit(shifted)
    assert model.params_["knn_method"] == "pynndescent"
    assert knn_accuracy(model.embedding_, labels) > 0.97 > knn_accuracy(SCML().fit_transform(shifted), labels)
    with pytest.raises(ValueError, match="'manhattan'"):
        SCML(metric="taxi").fit(x)
    with pytest.raises(ValueError, match=r"knn_method='exact'.*manhattan"):
        SCML(metric="manhattan", knn_method="exact").fit(x)
