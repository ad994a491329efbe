"""`tl.scml` with `neighbors_key` and `n_neighbors`, and beside a graph that it was not asked to draw."""

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from scipy import sparse
from scipy.spatial.distance import cdist
from simulated import blobs, knn_accuracy, neighbor_lists, overlap, rank_correlation, recall, with_pcs

import scml_sc
from scml_sc import SCML, pp, tl
from scml_sc._core.search import neighbors as searches

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_scml_graphs", "error::RuntimeWarning:scml_sc")


@pytest.fixture
def adata():
    x, labels = blobs(600)
    adata = with_pcs(x)
    adata.obs["label"] = pd.Categorical(labels)
    return pp.neighbors(adata, copy=True)


def mixing(picture, batches):
    """The share of a cell's neighbours in the picture that come from another batch."""
    batches = np.asarray(batches)
    return (batches[neighbor_lists(picture, np.arange(len(picture)))] != batches[:, None]).mean()


def assert_refused(adata, match, **options):
    before = adata.copy()
    with pytest.raises(ValueError, match=match):
        tl.scml(adata, **{"neighbors_key": "neighbors"} | options)
    assert_equal(adata, before)


@pytest.mark.parametrize("name", ["pbmc3k", "samusik"])
def test_our_graph_gives_as_good_a_picture_without_a_search_of_the_cells(name, calls):
    x, labels = real_data.cells(name)
    adata = pp.neighbors(with_pcs(x), copy=True)
    searched, seen = SCML().fit_transform(x), calls(searches.IndexSearch, "__call__")
    tl.scml(adata, neighbors_key="neighbors", n_jobs=2)
    picture = adata.obsm["X_scml"]
    assert 0 < max(len(queries) for _, queries in seen) < len(x) / 2
    assert recall(x, picture) > recall(x, searched) - 0.015
    assert rank_correlation(x, picture) > rank_correlation(x, searched) - 0.04
    assert knn_accuracy(picture, labels) > knn_accuracy(searched, labels) - 0.015
    assert_equal(tl.scml(adata, neighbors_key="neighbors", n_jobs=1, copy=True).obsm["X_scml"], picture)


@pytest.mark.parametrize("options", [{}, {"n_neighbors": 3, "n_pcs": 6}, {"n_neighbors": 40, "metric": "cosine"}])
@pytest.mark.slow
@pytest.mark.peers
def test_scanpys_graph_is_recorded_and_replayed(adata, options, reopen):
    adata = anndata.AnnData(np.zeros((600, 60)), obs=adata.obs, obsm=dict(adata.obsm))
    sc.pp.neighbors(adata, key_added="theirs", **options)
    tl.scml(adata, neighbors_key="theirs")
    assert knn_accuracy(adata.obsm["X_scml"], adata.obs["label"]) > 0.99
    again = reopen(adata)
    params = again.uns["scml"]["params"]
    assert params.items() >= ({"neighbors_key": "theirs", "use_rep": "X_pca", "n_neighbors": 15} | options).items()
    tl.scml(again, **params)
    assert_equal(again.obsm["X_scml"], adata.obsm["X_scml"])


@pytest.mark.slow
@pytest.mark.extras
def test_bbknn_mixes_as_well_as_in_umap():
    bbknn = pytest.importorskip("bbknn")
    kang = real_data.read("kang")
    adata = anndata.AnnData(obs=kang.obs, obsm={"X_pca": kang.obsm["X_pca"]})
    query, adata = adata[::10].copy(), adata[np.arange(adata.n_obs) % 10 > 0].copy()
    bbknn.bbknn(adata, batch_key="condition", computation="cKDTree")
    with pytest.warns(UserWarning, match="BBKNN.*`neighbors_key='neighbors'`"):
        tl.scml(adata, key_added="plain")
    tl.scml(adata, neighbors_key="neighbors")
    sc.tl.umap(adata, init_pos="random")
    plain, ours, umap = (mixing(adata.obsm[key], adata.obs["condition"]) for key in ("plain", "X_scml", "X_umap"))
    assert plain < umap / 2 < umap <= ours
    assert knn_accuracy(adata.obsm["X_scml"], adata.obs["label"]) > 0.93
    with pytest.warns(UserWarning, match="uncorrected.*`correct_batch=True`"):
        tl.ingest(query, adata, obs="label", use_rep="X_pca")
    homes = cdist(query.obsm["X_scml"], adata.obsm["X_scml"]).argmin(axis=1)
    assert (adata.obs["label"].to_numpy()[homes] == query.obs["label"].to_numpy()).mean() > 0.9


def test_a_balanced_graph_overrules_a_batch_effect_that_dwarfs_the_types():
    x, labels = blobs(900, n_blobs=3, gap=3)
    batches = np.arange(900) // 450
    x = np.c_[x, 100 * batches]
    distances, rows = cdist(x, x), np.arange(900)[:, None]
    graph = np.zeros((900, 900))
    for batch in (0, 1):
        graph[rows, np.argsort(np.where(batches == batch, distances, np.inf), axis=1)[:, :4]] = 1
    adata = with_pcs(x)
    adata.obsp["balanced"] = sparse.csr_matrix(graph)
    with pytest.raises(ValueError, match="Drop `density`"):
        tl.scml(adata, neighbors_key="balanced", use_rep="X_pca", density=1)
    tl.scml(adata, neighbors_key="balanced", use_rep="X_pca")
    assert mixing(adata.obsm["X_scml"], batches) > 0.45
    assert knn_accuracy(adata.obsm["X_scml"], labels) > 0.99


@pytest.mark.parametrize("kept", ["connectivities", "distances"])
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_array, lambda graph: graph.toarray()])
def test_one_matrix_alone_will_do(adata, kept, container):
    bare = anndata.AnnData(obs=adata.obs, obsp={kept: container(adata.obsp[kept])})
    tl.scml(bare, neighbors_key="neighbors")
    assert knn_accuracy(bare.obsm["X_scml"], bare.obs["label"]) > 0.99


def test_a_kernel_over_all_pairs(adata):
    adata.obsp["connectivities"] = 1 / (1 + cdist(adata.obsm["X_pca"], adata.obsm["X_pca"]))
    tl.scml(adata, neighbors_key="neighbors")
    assert knn_accuracy(adata.obsm["X_scml"], adata.obs["label"]) > 0.99


def test_a_graph_alone_keeps_a_lineage_in_order():
    time = np.linspace(0, 1, 1500)
    x = np.c_[20 * time, np.random.default_rng(0).normal(scale=0.3, size=(1500, 4))]
    bare = anndata.AnnData(
        obsp={"connectivities": pp.neighbors(with_pcs(x), copy=True).obsp["connectivities"]}, shape=(1500, 0)
    )
    tl.scml(bare, neighbors_key="neighbors")
    assert rank_correlation(time[:, None], bare.obsm["X_scml"]) > 0.95


@pytest.mark.parametrize("change", ["shuffled", "deleted"])
def test_the_graph_decides_when_its_representation_is_lost(adata, change, reopen):
    tl.scml(adata)
    if change == "deleted":
        del adata.obsm["X_pca"]
    else:
        adata.obsm["X_pca"] = np.random.default_rng(0).permutation(adata.obsm["X_pca"])
    with pytest.warns(UserWarning, match="from the graph alone"):
        tl.scml(adata, neighbors_key="neighbors")
    assert knn_accuracy(adata.obsm["X_scml"], adata.obs["label"]) > 0.99
    assert "scml_checksum" not in adata.obs
    with pytest.raises(ValueError, match="from the graph 'neighbors' alone"):
        tl.ingest(with_pcs(blobs(5)[0]), reopen(adata))


def test_reference_cells_land_on_their_places(adata):
    tl.scml(adata, neighbors_key="neighbors")
    query = with_pcs(adata.obsm["X_pca"][:50])
    tl.ingest(query, adata, use_rep="X_pca")
    np.testing.assert_allclose(query.obsm["X_scml"], adata.obsm["X_scml"][:50], atol=1e-4)


@pytest.mark.parametrize("n_cells", [2, 3, 7, 40])
@pytest.mark.parametrize("n_components", [1, 3])
def test_tiny_graphs_with_equal_cells(n_cells, n_components):
    x = blobs(n_cells)[0]
    x[2::2] = x[0]
    adata = pp.neighbors(with_pcs(x), 2, copy=True)
    tl.scml(adata, neighbors_key="neighbors", n_components=n_components)
    assert adata.obsm["X_scml"].shape == (n_cells, n_components)
    assert np.ptp(adata.obsm["X_scml"], axis=0).min() > 0


def test_subsets(adata):
    whole_types = adata[adata.obs["label"].isin([0, 1])]
    tl.scml(whole_types, neighbors_key="neighbors", copy=True)
    with pytest.warns(UserWarning, match="built with 14 neighbours a cell.*subset"):
        tl.scml(adata[:280].copy(), neighbors_key="neighbors")
    assert_refused(adata[:30].copy(), r"of 30 cells no neighbour.*subset.*scml_sc.pp.neighbors")


def test_cells_that_were_trimmed_away_keep_their_distances(adata):
    kept = sparse.diags((np.arange(600) >= 8).astype(np.float32))
    adata.obsp["connectivities"] = kept @ adata.obsp["connectivities"] @ kept
    tl.scml(adata, neighbors_key="neighbors")
    assert (neighbor_lists(adata.obsm["X_scml"], np.arange(8)) % 4 == np.arange(8)[:, None] % 4).all()


def test_missing_graphs(adata):
    assert_refused(adata, "'other' does not exist.*'neighbors'", neighbors_key="other")
    assert_refused(adata, "does not exist", neighbors_key=True)
    adata.obsp.clear()
    assert_refused(adata, r"not in `adata.obsp`.*pp.neighbors")


@pytest.mark.parametrize("value", [np.nan, np.inf, -1])
def test_spoilt_weights(adata, value):
    adata.obsp["connectivities"].data[5] = value
    assert_refused(adata, "negative, NaN or infinite")


def test_a_graph_of_the_wrong_shape(adata):
    adata.obsp["connectivities"].resize(500, 500)
    with pytest.raises(ValueError, match=r"a row and a column for each of the 600 cells.*scml_sc.pp.neighbors"):
        tl.scml(adata, neighbors_key="neighbors")
    assert "scml" not in adata.uns
    assert "X_scml" not in adata.obsm


@pytest.mark.parametrize(
    "options",
    [
        {"flavor": "paper"},
        {"refine_epochs": 0},
        {"minmax": True},
        {"sample_size": 99},
        {"metric": "cosine"},
        {"n_neighbors": 9},
    ],
)
def test_options_that_contradict_the_graph(adata, options):
    assert_refused(adata, f"`{next(iter(options))}.*Drop", **options)


def test_a_corrected_space_is_not_passed_over_in_silence(adata):
    adata.obsm["X_pca_harmony"] = adata.obsm["X_pca"][::-1]
    pp.neighbors(adata, use_rep="X_pca_harmony", key_added="harmony")
    with pytest.warns(UserWarning, match="`use_rep='X_pca_harmony'`.*`neighbors_key='harmony'`"):
        tl.scml(adata, 5)
    for confirmed in ({"use_rep": "X_pca"}, {"use_rep": "X_pca_harmony"}, {"neighbors_key": "harmony"}):
        tl.scml(adata, **confirmed)
    assert adata.uns["scml"]["params"]["use_rep"] == "X_pca_harmony"


@pytest.mark.parametrize("call", [pp.neighbors, lambda adata, **options: tl.sweep_k1(adata, 10, **options)])
def test_nor_by_the_functions_that_take_no_graph(adata, call):
    adata.obsm["X_pca_harmony"] = adata.obsm["X_pca"][::-1]
    pp.neighbors(adata, use_rep="X_pca_harmony")
    call(adata.copy(), use_rep="X_pca")
    with pytest.warns(UserWarning, match="Pass `use_rep='X_pca_harmony'` to use that, or `use_rep='X_pca'` to confirm"):
        call(adata)


@pytest.mark.parametrize(
    "options",
    [{"use_rep": "X_other"}, {"n_pcs": 3}, {"neighbors_key": "k_connectivities"}, {"n_neighbors": 12}],
    ids=str,
)
def test_repeating_what_the_record_says_changes_nothing(adata, options):
    adata.obsm["X_other"] = np.random.default_rng(0).normal(size=(600, 20))
    pp.neighbors(adata, 12, 3, use_rep="X_other", key_added="k")
    expected = tl.scml(adata, neighbors_key="k", copy=True)
    tl.scml(adata, **{"neighbors_key": "k"} | options)
    assert_equal(adata.obsm["X_scml"], expected.obsm["X_scml"])
    assert adata.uns["scml"]["params"].items() >= {"use_rep": "X_other", "n_pcs": 3, "n_neighbors": 12}.items()


def test_very_long_lists_are_cut_aloud(adata):
    adata.obsm["X_pca"] = np.random.default_rng(0).normal(size=(600, 30))
    adata.obsp["connectivities"] = pp.neighbors(adata, 250, copy=True).obsp["distances"] > 0
    adata.uns["neighbors"]["params"]["n_neighbors"] = 250
    with pytest.warns(UserWarning, match="250 neighbours.*at most 200"):
        tl.scml(adata, neighbors_key="neighbors", n_neighbors=250)


def test_the_picture_keeps_neighbourhoods_of_the_size_asked_for():
    x, rows = blobs(1200, n_blobs=1)[0], np.arange(1200)
    kept = {}
    for n_neighbors in (5, 150):
        adata = tl.scml(with_pcs(x), n_neighbors=n_neighbors, copy=True)
        assert adata.uns["scml"]["params"]["n_neighbors"] == n_neighbors
        picture = adata.obsm["X_scml"]
        assert_equal(SCML(n_neighbors=n_neighbors).fit_transform(x), picture)
        kept[n_neighbors] = [overlap(*(neighbor_lists(z, rows, k) for z in (x, picture))) for k in (4, 149)]
    assert kept[5][0] > kept[150][0]
    assert kept[5][1] < kept[150][1]


@pytest.mark.parametrize(
    ("options", "match"),
    [({"n_neighbors": 1}, "from 2 to"), ({"n_neighbors": 30, "flavor": "paper"}, "acts on the last stage")],
)
def test_wrong_n_neighbors(adata, options, match):
    assert_refused(adata, match, neighbors_key=None, **options)


@pytest.mark.parametrize("options", [{"n_pcs": 5}, {"metric": "cosine"}])
def test_a_graph_with_other_settings_is_named_unless_they_are_given(options):
    adata = anndata.AnnData(shape=(200, 200), obsm={"X_pca": blobs(200)[0]})
    scml_sc.pp.neighbors(adata, **options)
    with pytest.warns(UserWarning, match=f"{next(iter(options))}=.*neighbors_key"):
        scml_sc.tl.scml(adata)
    np.testing.assert_array_equal(adata.obsm["X_scml"], scml_sc.SCML().fit_transform(adata.obsm["X_pca"]))
    for confirmed in (options, {"use_rep": "X_pca"}, {"neighbors_key": "neighbors"}):
        scml_sc.tl.scml(adata, **confirmed)


def test_a_graph_from_before_the_pcs_changed_a_little_is_named():
    x = blobs(600, 20)[0]
    adata = anndata.AnnData(shape=(600, 200), obsm={"X_pca": x})
    scml_sc.pp.neighbors(adata)
    adata.obsm["X_pca"] = x + np.random.default_rng(0).normal(0, 0.4, x.shape)
    with pytest.warns(UserWarning, match="computed again"):
        scml_sc.tl.scml(adata, neighbors_key="neighbors")
