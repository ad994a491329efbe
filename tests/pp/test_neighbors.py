import subprocess
import sys

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist
from scipy.stats import spearmanr
from simulated import blobs, knn_accuracy, neighbor_lists, overlap, some_rows
from sklearn.metrics import homogeneity_score

from scml_sc import pp


def cells(x):
    return anndata.AnnData(np.zeros((len(x), 60), np.float32), obsm={"X_pca": x})


def lists(adata):
    distances = adata.obsp["distances"]
    assert len(set(np.diff(distances.indptr))) == 1
    return distances.indices.reshape(adata.n_obs, -1), distances.data.reshape(adata.n_obs, -1)


def scanpy_weights(adata):
    indices, distances = lists(adata)
    indices, distances = np.c_[np.arange(adata.n_obs), indices], np.pad(distances, ((0, 0), (1, 0)))
    return sc.neighbors._connectivity.umap(indices, distances, n_obs=adata.n_obs, n_neighbors=indices.shape[1])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_neighbors": 4, "n_pcs": 5},
        {"metric": "cosine", "use_rep": "X_pca"},
        {"n_neighbors": 60, "key_added": "k"},
    ],
)
@pytest.mark.slow
@pytest.mark.peers
def test_is_what_scanpy_writes(options):
    ours = cells(blobs(400)[0] * 300 + 1000)
    theirs = sc.pp.neighbors(ours, copy=True, **options)
    assert pp.neighbors(ours, **options) is None
    assert ours.uns == theirs.uns
    assert set(ours.obsp) == set(theirs.obsp)
    for key, graph in ours.obsp.items():
        assert (type(graph), graph.dtype) == (sparse.csr_matrix, np.float32)
        np.testing.assert_allclose(graph.toarray(), theirs.obsp[key].toarray(), rtol=1e-3, atol=2e-3 * graph.mean())


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.slow
@pytest.mark.peers
def test_same_lists_give_scanpys_weights(scale):
    x = real_data.cells("pbmc3k")[0] * np.float32(scale)
    adata = cells(np.r_[x, x[:50], x[[0] * 30]])
    pp.neighbors(adata)
    weights = adata.obsp["connectivities"]
    gaps = abs(weights - scanpy_weights(adata))
    assert gaps.max() < 1e-5  # where rounding ends UMAP's bisection a step sooner or later
    assert gaps.sum() / weights.nnz < 4 * np.finfo(np.float32).eps  # the kernels of scanpy 1.11 and 1.13 differ by 3
    assert (weights != weights.T).nnz == 0


@pytest.mark.parametrize("name", ["kang", "levine"])
def test_finds_the_true_neighbours_on_any_number_of_threads(name):
    x = real_data.cells(name)[0]
    adata, rows = cells(x), some_rows(x, 1000)
    pp.neighbors(adata, n_jobs=2)
    indices, distances = lists(adata)
    assert overlap(neighbor_lists(x, rows, 14), indices[rows]) > 0.95
    np.testing.assert_allclose(distances[rows], np.linalg.norm(x[indices[rows]] - x[rows, None], axis=2), rtol=1e-4)
    for key, graph in pp.neighbors(adata, n_jobs=1, copy=True).obsp.items():
        assert (graph != adata.obsp[key]).nnz == 0


@pytest.mark.parametrize("container", [np.array, sparse.csr_matrix])
def test_wide_input_gets_its_own_distances(container):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=(500, 6)) @ rng.normal(size=(6, 300)) + rng.normal(size=(500, 300))).clip(0)
    adata = anndata.AnnData(container(x))
    pp.neighbors(adata, use_rep="X", knn_method="approximate")
    indices, distances = lists(adata)
    assert overlap(neighbor_lists(x, np.arange(500), 14), indices) > 0.99
    np.testing.assert_allclose(distances, np.take_along_axis(cdist(x, x), indices, axis=1), rtol=1e-4)


def test_an_empty_cell_is_orthogonal_to_all():
    x = blobs(40)[0]
    x[0] = 0
    np.testing.assert_allclose(lists(pp.neighbors(cells(x), metric="cosine", copy=True))[1][0], 1, rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_equal_cells(seed):
    rng = np.random.default_rng(seed)
    distinct = rng.normal(size=(rng.choice([2, 5, 80]), 4)).astype(np.float32)
    x = rng.permutation(np.repeat(distinct, rng.choice([1, 2, 13, 14, 15, 60], len(distinct)) + 7 * (seed % 2), axis=0))
    x = np.r_[x, x[[0] * 15]]
    adata = cells(x)
    pp.neighbors(adata)
    indices, distances = lists(adata)
    everything = cdist(x, x) + np.diag(np.full(len(x), np.inf))
    expected = np.sort(everything, axis=1)[:, :14]
    expected[:, -1] = np.maximum(expected[:, -1], np.where(everything > 0, everything, np.inf).min(axis=1))
    np.testing.assert_allclose(distances, expected, rtol=1e-4)
    np.testing.assert_allclose(distances, np.take_along_axis(everything, indices, axis=1), rtol=1e-4)
    assert all(len(set(row)) == 14 for row in indices)
    assert 0 < adata.obsp["connectivities"].data.min() <= adata.obsp["connectivities"].data.max() <= 1
    groups = connected_components(adata.obsp["connectivities"])[1]
    assert (groups[np.argmax(cdist(x, x) == 0, axis=1)] == groups).all()


def test_picks_its_input_as_the_picture_does():
    x = blobs(200)[0]
    adata = anndata.AnnData(np.c_[x, np.arange(200)], layers={"other": np.c_[x[::-1], np.arange(200)]})
    adata.var["is_marker"] = np.arange(11) < 10
    expected = neighbor_lists(x, np.arange(200), 14)
    assert_equal(lists(pp.neighbors(adata, copy=True))[0], expected)
    assert_equal(lists(pp.neighbors(adata, layer="other", copy=True))[0], 199 - expected[::-1])
    assert not adata.obsp
    adata.obsm["pca"] = da.from_array(x[::-1])
    pp.neighbors(adata)
    assert_equal(lists(adata)[0], 199 - expected[::-1])
    assert adata.uns["neighbors"]["params"]["use_rep"] == "pca"


def test_missing_components_are_computed_aloud():
    adata = anndata.AnnData(blobs(100, 150)[0])
    with pytest.warns(UserWarning, match="X_pca"):
        pp.neighbors(adata)
    assert_equal(lists(adata)[0], neighbor_lists(adata.obsm["X_pca"], np.arange(100), 14))


def test_few_cells_lower_n_neighbors_as_in_scanpy():
    adata = cells(blobs(10)[0])
    with pytest.warns(UserWarning, match="6 is used"):
        pp.neighbors(adata)
    assert lists(adata)[0].shape == (10, 5)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"n_neighbors": 1}, "from 2 to"),
        ({"n_neighbors": 15.0}, "whole number"),
        ({"use_rep": "X_scvi"}, "holds: 'X_pca'"),
        ({"use_rep": "spoilt"}, "NaN"),
        ({"use_rep": "X"}, "same values"),
        ({"knn_method": "best"}, "'approximate'"),
        ({"key_added": "mine"}, "would be overwritten"),
        ({"key_added": "a/b"}, "without '/'"),
        ({"random_state": -1}, "random_state"),
    ],
)
def test_refusals_write_nothing(options, match):
    adata = cells(blobs(50)[0])
    adata.obsm["spoilt"], adata.uns["mine"] = np.full((50, 2), np.nan), {"kept": 1}
    before = adata.copy()
    with pytest.raises(ValueError, match=match):
        pp.neighbors(adata, **options)
    assert_equal(adata, before)


@pytest.mark.slow
def test_needs_no_umap():
    script = (
        "import sys, scanpy as sc, scml_sc\n"
        "adata = sc.datasets.pbmc68k_reduced()\n"
        "scml_sc.pp.neighbors(adata)\n"
        "scml_sc.tl.scml(adata, neighbors_key='neighbors')\n"
        "print(sorted({'umap', 'pynndescent'} & set(sys.modules)))\n"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


class TestScanpysTools:
    @pytest.fixture
    def clusters(self):
        x, labels = blobs(600)
        adata = cells(np.r_[x, x[:20], x[[0] * 20]])
        adata.obs["label"] = pd.Categorical(np.r_[labels, labels[:20], [0] * 20].astype(str))
        return pp.neighbors(adata, copy=True)

    @pytest.fixture
    def lineage(self):
        rng = np.random.default_rng(0)
        time = np.linspace(0, 5, 500)
        adata = cells(np.c_[np.sin(time), np.cos(time), time] + rng.normal(scale=0.3, size=(500, 3)))
        adata.obs["time"], adata.obs["stage"] = time, pd.cut(time, 4, labels=list("abcd"))
        return pp.neighbors(adata, copy=True)

    def test_leiden(self, clusters, reopen):
        adata = reopen(clusters)
        sc.tl.leiden(adata, 0.1, flavor="igraph", n_iterations=2)
        assert homogeneity_score(adata.obs["label"], adata.obs["leiden"]) == pytest.approx(1)
        assert adata.obs["leiden"].nunique() <= 5

    @pytest.mark.slow
    @pytest.mark.peers
    def test_umap(self, clusters):
        sc.tl.umap(clusters, maxiter=50, init_pos="random")
        assert knn_accuracy(clusters.obsm["X_umap"], clusters.obs["label"]) > 0.95

    def test_paga(self, lineage):
        sc.tl.paga(lineage, "stage")
        assert_equal(lineage.uns["paga"]["connectivities"].toarray() > 0, np.eye(4, k=1) + np.eye(4, k=-1) > 0)

    def test_diffmap_and_dpt(self, lineage):
        lineage.uns["iroot"] = 0
        sc.tl.diffmap(lineage)
        sc.tl.dpt(lineage)
        assert abs(spearmanr(lineage.obsm["X_diffmap"][:, 1], lineage.obs["time"]).statistic) > 0.97
        assert spearmanr(lineage.obs["dpt_pseudotime"], lineage.obs["time"]).statistic > 0.95

    def test_morans_i(self, lineage):
        time, weights = (lineage.obs["time"] - lineage.obs["time"].mean()).to_numpy(), lineage.obsp["connectivities"]
        expected = 500 / weights.sum() * (time @ weights @ time) / (time @ time)
        assert sc.metrics.morans_i(lineage, vals=time) == pytest.approx(expected, rel=1e-5)
        assert expected > 0.9
