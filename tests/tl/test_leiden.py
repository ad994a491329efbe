"""`tl.leiden` on graphs with a known answer, and beside igraph."""

import itertools
import random

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from interruption import stopped_by_ctrl_c
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from sklearn.metrics import adjusted_rand_score

from scml_sc import pp, tl
from scml_sc._utils import ProgressBar


def with_graph(weights):
    return anndata.AnnData(shape=(weights.shape[0], 1), obsp={"connectivities": sparse.csr_matrix(weights)})


def clusters_of(weights, **options):
    return tl.leiden(with_graph(weights), copy=True, **options).obs["leiden"].cat.codes.to_numpy()


def modularity(weights, labels, resolution=1):
    edges = sparse.coo_array(weights + weights.T, dtype=float)
    inside = edges.data[labels[edges.row] == labels[edges.col]].sum() / edges.sum()
    return inside - resolution * ((np.bincount(labels[edges.row], edges.data) / edges.sum()) ** 2).sum()


def n_pieces(weights, labels):
    edges = sparse.coo_array(weights)
    edges.data = edges.data * (labels[edges.row] == labels[edges.col])
    edges.eliminate_zeros()
    return connected_components(edges, directed=False)[0]


def ring_of_cliques(n_cliques, size):
    weights = linalg.block_diag(*[1 - np.eye(size)] * n_cliques)
    ends = np.arange(n_cliques) * size
    weights[ends, ends - 1] = weights[ends - 1, ends] = 1
    return weights


@pytest.fixture(scope="module")
def cloud():
    """A graph with no clear clusters, and with enough edges for the nodes to move in parallel."""
    adata = anndata.AnnData(obsm={"X_pca": np.random.default_rng(0).random((30_000, 4))})
    pp.neighbors(adata)
    return adata


def test_finds_the_cliques_of_a_ring():
    assert adjusted_rand_score(np.arange(72) // 6, clusters_of(ring_of_cliques(12, 6))) == 1


def test_has_the_resolution_limit_of_modularity():
    """Fortunato and Barthélemy (2007): among 30 cliques of 5, pairs score 0.888 and single cliques 0.876."""
    weights = ring_of_cliques(30, 5)
    assert 0.884 < modularity(weights, clusters_of(weights)) < 0.888
    assert adjusted_rand_score(np.arange(150) // 5, clusters_of(weights, resolution=2)) == 1


def test_reaches_the_proven_optimum_of_the_karate_club():
    weights = pytest.importorskip("igraph").Graph.Famous("Zachary").get_adjacency_sparse()
    scores = [modularity(weights, clusters_of(weights, random_state=seed)) for seed in range(10)]
    assert np.median(scores) == pytest.approx(0.4198, abs=1e-4)


def test_follows_the_weights():
    groups = np.arange(40) % 4
    assert adjusted_rand_score(groups, clusters_of(np.where(groups[:, None] == groups, 1, 0.1))) == 1


def test_mostly_finds_the_best_of_all_partitions():
    rng = np.random.default_rng(0)
    partitions = np.array(list(itertools.product(*[range(size) for size in range(1, 8)])))
    together, shortfalls = partitions[:, :, None] == partitions[:, None, :], []
    for _ in range(30):
        weights = np.triu(rng.random((7, 7)) ** 4, 1)
        weights += weights.T
        gains = weights / weights.sum() - np.outer(*[weights.sum(axis=0) / weights.sum()] * 2)
        shortfalls.append((together * gains).sum(axis=(1, 2)).max() - modularity(weights, clusters_of(weights)))
    assert np.mean(np.abs(shortfalls) < 1e-6) >= 0.9


@pytest.mark.filterwarnings("ignore:The graph .* no neighbour")
@pytest.mark.parametrize("seed", range(25))
def test_clusters_of_any_graph_are_connected_and_their_modularity_is_recorded(seed):
    """These graphs have directed edges, loops, stored zeros, a hub, and weights of any size."""
    rng = np.random.default_rng(seed)
    n_cells, resolution = rng.integers(3, 1_500), rng.choice([0.05, 1, 1, 8])
    ends = rng.integers(n_cells, size=(2, n_cells * rng.integers(1, 5)))
    ends[0, : n_cells // 4] = 0
    values = rng.lognormal(0, 2, ends.shape[1]) * (rng.random(ends.shape[1]) < 0.9) * 10.0 ** rng.choice([-25, 0, 33])
    weights = sparse.csr_matrix((values, tuple(ends)), shape=(n_cells, n_cells))
    adata = tl.leiden(with_graph(weights), resolution, random_state=seed, copy=True)
    labels = adata.obs["leiden"].cat.codes.to_numpy()
    assert n_pieces(weights, labels) == labels.max() + 1
    assert adata.uns["leiden"]["modularity"] == pytest.approx(modularity(weights, labels, resolution), abs=1e-5)
    assert (np.diff(np.bincount(labels)) <= 0).all()


def test_resolution_0_gives_the_connected_components():
    weights = linalg.block_diag(ring_of_cliques(5, 4), ring_of_cliques(3, 4))
    assert clusters_of(weights, resolution=0).tolist() == [0] * 20 + [1] * 12


def shortfall_against_igraph(weights, resolution):
    igraph = pytest.importorskip("igraph")
    upper = sparse.triu(weights).tocoo()
    graph = igraph.Graph(weights.shape[0], np.c_[upper.row, upper.col].tolist())
    igraph.set_random_number_generator(random.Random(0))
    theirs = [graph.community_leiden("modularity", upper.data.tolist(), resolution).membership for _ in range(3)]
    ours = [clusters_of(weights, resolution=resolution, random_state=seed) for seed in range(3)]
    assert all(n_pieces(weights, labels) == labels.max() + 1 for labels in ours)
    scores = [[modularity(weights, np.array(labels), resolution) for labels in each] for each in (theirs, ours)]
    return np.mean(scores[0]) - np.mean(scores[1])


def test_scores_as_well_as_igraph_on_a_continuum(cloud):
    assert shortfall_against_igraph(cloud.obsp["connectivities"], 1) < 0.002


@pytest.mark.parametrize(("name", "resolution"), [("pbmc3k", 1), ("paul15", 3), ("kang", 0.3), ("samusik", 1)])
def test_scores_as_well_as_igraph_on_real_cells(name, resolution):
    adata = anndata.AnnData(obsm={"X_pca": real_data.cells(name)[0]})
    pp.neighbors(adata)
    assert shortfall_against_igraph(adata.obsp["connectivities"], resolution) < 0.002


def test_the_seed_decides_and_not_the_threads(cloud):
    first, *same = (clusters_of(cloud.obsp["connectivities"], n_jobs=n_jobs) for n_jobs in (1, 2, 7))
    assert all(np.array_equal(first, labels) for labels in same)
    assert not np.array_equal(first, clusters_of(cloud.obsp["connectivities"], random_state=1))


def test_progress_only_rises(cloud, calls):
    reports = calls(ProgressBar, "advance")
    tl.leiden(cloud.copy())
    shares = [share for _, share in reports]
    assert shares == sorted(shares)
    assert len(set(shares)) > 5
    assert 0.95 < shares[-1] <= 1


def test_ctrl_c_leaves_the_cells_as_they_were(cloud):
    adata = cloud.copy()
    with stopped_by_ctrl_c("clustering"):
        tl.leiden(adata, n_jobs=1)
    assert_equal(adata, cloud)


@pytest.mark.filterwarnings("ignore")
def test_scanpy_follows(tmp_path):
    adata = sc.datasets.pbmc68k_reduced()
    pp.neighbors(adata)
    theirs = sc.tl.leiden(adata, 0.8, flavor="igraph", n_iterations=2, random_state=0, copy=True)
    tl.leiden(adata, 0.8)
    assert adata.uns["leiden"]["params"] == theirs.uns["leiden"]["params"]
    assert adata.obs["leiden"].cat.categories[:5].equals(theirs.obs["leiden"].cat.categories[:5])
    assert adjusted_rand_score(adata.obs["leiden"], theirs.obs["leiden"]) > 0.8
    sc.tl.rank_genes_groups(adata, "leiden", method="t-test")
    sc.tl.paga(adata, "leiden")
    assert adata.uns["paga"]["connectivities"].shape[0] == adata.obs["leiden"].nunique()
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad(tmp_path / "out.h5ad")
    assert anndata.read_h5ad(tmp_path / "out.h5ad").uns["leiden"] == adata.uns["leiden"]


def test_names_the_results_that_new_clusters_outdate(capsys, monkeypatch):
    monkeypatch.setattr("scml_sc._utils.log.stream", lambda: None)  # standard output
    adata = tl.leiden(with_graph(ring_of_cliques(6, 5)), copy=True)
    adata.uns |= {"leiden_colors": ["red"] * 6, "paga": {"groups": "leiden"}, "other": {"params": {"groupby": "type"}}}
    adata.uns |= {"rank_genes_groups": {"params": {"groupby": "leiden"}}, "dendrogram_leiden": {"groupby": ["leiden"]}}
    tl.leiden(adata)
    assert "leiden_colors" in adata.uns
    assert not capsys.readouterr().out
    tl.leiden(adata, 0)
    assert "leiden_colors" not in adata.uns
    assert "'paga', 'rank_genes_groups', 'dendrogram_leiden' in uns" in capsys.readouterr().out


def test_takes_a_named_graph_a_bare_matrix_or_distances_alone():
    groups = np.arange(90) // 30
    adata = anndata.AnnData(obsm={"X_pca": np.random.default_rng(0).normal(30 * groups[:, None], size=(90, 5))})
    pp.neighbors(adata, key_added="near")
    adata.obsp["dense"] = adata.obsp["near_connectivities"].toarray()
    for key in ("near", "dense", "near_distances"):
        tl.leiden(adata, 0.2, neighbors_key=key, key_added=f"from_{key}")
        assert adjusted_rand_score(groups, adata.obs[f"from_{key}"]) == 1


def test_a_cell_without_neighbours_is_its_own_cluster():
    with pytest.warns(UserWarning, match="2 of 14 cells no neighbour"):
        labels = clusters_of(linalg.block_diag(ring_of_cliques(3, 4), np.zeros((2, 2))))
    assert np.bincount(labels).tolist() == [4, 4, 4, 1, 1]


@pytest.mark.parametrize(
    ("weight", "options", "error", "message"),
    [
        (-1, {}, ValueError, "negative, NaN or infinite"),
        (np.nan, {}, ValueError, "negative, NaN or infinite"),
        (np.inf, {}, ValueError, "negative, NaN or infinite"),
        (0, {}, ValueError, "no neighbour"),
        (1, {"neighbors_key": "other"}, ValueError, "'other' does not exist.*pp.neighbors"),
        (1, {"resolution": -1}, ValueError, "`resolution`"),
        (1, {"resolution": "1"}, ValueError, "`resolution`"),
        (1, {"key_added": "pca"}, ValueError, "would be overwritten"),
        (1, {"flavor": "igraph"}, TypeError, "`flavor`"),
    ],
)
def test_bad_input_changes_nothing(weight, options, error, message):
    adata = with_graph(np.array([[0, weight], [weight, 0]], float))
    adata.uns["pca"] = {"params": {"zero_center": True}}
    with pytest.raises(error, match=message):
        tl.leiden(adata, **options)
    pd.testing.assert_index_equal(adata.obs.columns, with_graph(np.eye(2)).obs.columns)
    assert list(adata.uns) == ["pca"]


def test_a_missing_graph_names_the_function_that_builds_one():
    with pytest.raises(ValueError, match=r"scml_sc\.pp\.neighbors"):
        tl.leiden(anndata.AnnData(np.eye(3)))
