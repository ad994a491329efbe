"""The picture uses its frame, draws no false threads, shows rare populations and keeps its orientation."""

import anndata
import numpy as np
import pytest
import real_data
from picture_scores import fill, moved, threads
from scipy import sparse
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from simulated import blobs
from sklearn.datasets import make_swiss_roll
from sklearn.neighbors import kneighbors_graph

from scml_sc import SCML, pp, tl

pytestmark = pytest.mark.slow


def embed(x, seed=0, **options):
    return SCML(random_state=seed, **options).fit_transform(x)


def tissue(n_cells, seed=0):
    """Simulate three overlapping types, as CD4, CD8 and NK cells are, beside three that stand apart."""
    rng = np.random.default_rng(seed)
    centers = np.zeros((6, 30))
    centers[:, :3] = [[0, 0, 0], [4, 0, 0], [8, 1, 0], [-14, 12, 0], [-17, 14, 2], [3, -5, 14]]
    labels = rng.choice(6, n_cells, p=[0.42, 0.12, 0.06, 0.19, 0.07, 0.14])
    return (centers[labels] + rng.normal(size=(n_cells, 30))).astype(np.float32)


def test_the_scores_tell_a_line_from_a_square():
    square = np.random.default_rng(0).random((50_000, 2))
    line = square[:, :1] + square / 200
    assert threads(square) < 0.01 < 0.95 < threads(line)
    assert fill(line) < 0.07 < 0.95 < fill(square) < 1.05
    assert moved(square, 3 * square + 1) == pytest.approx(0, abs=1e-9)
    assert moved(square, -square) == pytest.approx(2)


@pytest.mark.parametrize("n_cells", [1_000, 3_000, 20_000])
def test_simulated_populations_are_broad_and_fill_the_frame(n_cells):
    picture = embed(tissue(n_cells))
    assert threads(picture) <= 0.03
    assert fill(picture) >= 0.125


@pytest.mark.parametrize(
    ("name", "least_fill"),
    [("pbmc3k", 0.13), ("kang", 0.21), ("retina", 0.26), ("samusik", 0.22), ("levine", 0.23), ("pancreas", 0.29)],
)
def test_real_populations_are_broad_and_fill_the_frame(name, least_fill):
    pictures = [embed(real_data.cells(name)[0], seed) for seed in range(2)]
    assert np.mean([threads(picture) for picture in pictures]) <= 0.05
    assert np.mean([fill(picture) for picture in pictures]) >= least_fill


@pytest.mark.parametrize(("n_cells", "n_rare"), [(3_000, 20), (20_000, 40)])
def test_a_rare_population_has_an_area_and_an_island(n_cells, n_rare):
    x = tissue(n_cells)
    x[:n_rare] = 12 * np.eye(30)[5] + np.random.default_rng(1).normal(size=(n_rare, 30))
    picture = embed(x)
    rare, frame = picture[:n_rare], np.ptp(picture, axis=0).max()
    assert np.median(pdist(rare)) > 0.005 * frame  # several times what repulsion alone would give
    assert np.linalg.norm(picture[n_rare:] - rare.mean(axis=0), axis=1).min() > 0.025 * frame


@pytest.mark.parametrize("n_components", [1, 2, 3])
def test_neither_seed_nor_order_turns_the_picture(n_components):
    x = tissue(5_000)
    first = embed(x, n_components=n_components)
    for seed in range(1, 4):
        kept = np.random.default_rng(seed).permutation(5_000)[:4_500]
        assert moved(first[kept], embed(x[kept], seed, n_components=n_components)) < 0.3


@pytest.mark.parametrize("name", ["levine", "retina", "diffmap"])
def test_real_cells_stay_where_they_were(name):
    x = real_data.cells(name)[0]
    kept = np.random.default_rng(0).permutation(len(x))[len(x) // 10 :]
    assert moved(embed(x)[kept], embed(x[kept], 1)) < 0.4


def test_a_graph_alone_has_one_orientation():
    graph = sparse.csr_matrix(kneighbors_graph(real_data.cells("pancreas")[0], 14))
    adata = anndata.AnnData(shape=(graph.shape[0], 0), obsp={"connectivities": graph.maximum(graph.T)})
    adata.uns["neighbors"] = {"connectivities_key": "connectivities", "distances_key": "distances", "params": {}}
    runs = (tl.scml(adata, neighbors_key="neighbors", random_state=seed, copy=True) for seed in range(4))
    pictures = [run.obsm["X_scml"] for run in runs]
    assert all(np.corrcoef(pictures[0][:, 0], picture[:, 0])[0, 1] > 0.9 for picture in pictures[1:])


@pytest.mark.parametrize("turn", [[[0, 1], [1, 0]], [[-1, 0], [0, -1]]])
def test_a_start_decides_the_orientation(turn):
    x = tissue(3_000)
    start = embed(x) @ turn
    assert moved(start, embed(x, 1, init_pos=start)) < 0.3


def test_the_map_follows_the_graph_and_unrolls_a_sheet():
    x, along = make_swiss_roll(4_000, noise=0.15, random_state=2)
    flat = np.column_stack([along**2 / 2, x[:, 1]])  # the arc length of a spiral
    assert spearmanr(pdist(flat[:500]), pdist(embed(x)[:500])).statistic > 0.9


def test_branches_do_not_cross_on_a_graph_of_diffusion_components():
    adata, tangled = real_data.read("diffmap"), 0
    pp.neighbors(adata, n_neighbors=10)
    for seed in range(6):
        tl.scml(adata, neighbors_key="neighbors", random_state=seed)
        tl.fidelity(adata)
        tangled += len(adata.uns["scml_fidelity"]["false_contacts"]) > 0
    assert tangled <= 2


def test_equal_cells_of_a_stored_graph_get_one_place():
    x = blobs(400)[0]
    x[:40] = x[0]
    adata = anndata.AnnData(obsm={"X_pca": x})
    pp.neighbors(adata)
    tl.scml(adata, neighbors_key="neighbors")
    assert len(np.unique(adata.obsm["X_scml"], axis=0)) == 361
    assert not np.ptp(adata.obsm["X_scml"][:40], axis=0).any()
