"""With `density`, cells lie far apart in the picture where they do in the data."""

from functools import cache
from itertools import pairwise

import anndata
import numpy as np
import pytest
import real_data
from scipy.spatial import procrustes
from scipy.stats import spearmanr
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from scml_sc import SCML, metrics, pp, tl


def populations(spreads, n_each=500, n_features=20, seed=0):
    rng, labels = np.random.default_rng(seed), np.repeat(np.arange(len(spreads)), n_each)
    x = rng.normal(size=(len(labels), n_features)) * np.array(spreads)[labels, None]
    return (x + 40 * np.eye(len(spreads), n_features)[labels]).astype(np.float32), labels


def cells(x):
    return anndata.AnnData(shape=(len(x), 0), obsm={"X_pca": x})


def radii(picture, labels):
    groups = (picture[labels == label] for label in np.unique(labels))
    return np.array([np.median(np.linalg.norm(group - group.mean(axis=0), axis=1)) for group in groups])


def reach(known, asked=None):
    return NearestNeighbors(n_neighbors=15).fit(known).kneighbors(asked)[0][:, -1]


def agreement(x, picture):
    return spearmanr(reach(x), reach(picture)).statistic


@cache
def real_picture(name, density):
    return SCML(density=density).fit_transform(real_data.cells(name)[0])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"n_components": 3},
        {"compactness": 1},
        {"n_neighbors": 40},
        {"refine_epochs": 300},
        {"sample_size": 900},
        {"flavor": "paper", "refine_epochs": 100},
    ],
    ids=str,
)
def test_each_doubling_of_the_spread_widens_a_population(options):
    x, labels = populations([1, 2, 4])
    drawn = radii(SCML(density=1, **options).fit_transform(x), labels)
    assert (drawn[1:] > 1.25 * drawn[:-1]).all()


@pytest.mark.parametrize(("spreads", "density"), [([1, 2, 4], 0), ([2, 2, 2], 1)])
def test_populations_are_drawn_alike_without_the_option_or_without_a_difference(spreads, density):
    x, labels = populations(spreads)
    drawn = radii(SCML(density=density).fit_transform(x), labels)
    assert drawn.max() < 1.2 * drawn.min()


def test_the_chance_lumps_of_an_even_sheet_stay_small():
    x = np.random.default_rng(0).random((3000, 2))
    assert np.log(reach(SCML(density=1).fit_transform(x))).std() < 1.6 * np.log(reach(x)).std()


@pytest.mark.parametrize("name", ["pbmc3k", "samusik"])
def test_real_cells_keep_their_density_and_their_populations(name):
    x, labels = real_data.cells(name)
    plain, dense = real_picture(name, 0), real_picture(name, 1)
    assert agreement(x, plain) < 0.7 < 0.85 < agreement(x, dense)
    known = labels >= 0
    accuracy = [metrics.knn_accuracy(picture[known], labels[known]) for picture in (plain, dense)]
    assert accuracy[1] > accuracy[0] - 0.02


def test_values_between_move_the_picture_step_by_step():
    x = real_data.cells("pbmc3k")[0]
    pictures = [real_picture("pbmc3k", density) for density in (0, 0.25, 0.5, 0.75, 1)]
    assert (np.diff([agreement(x, picture) for picture in pictures]) > 0).all()
    assert max(procrustes(*pair)[2] for pair in pairwise(pictures)) < 0.02
    assert procrustes(pictures[0], real_picture("pbmc3k", 1e-3))[2] < 0.005


def test_the_default_is_zero_and_a_record_replays_on_any_threads(reopen):
    adata = cells(populations([1, 3], n_each=9000, n_features=5)[0])  # more than one chunk of work
    assert tl.scml(adata[:50], copy=True).uns["scml"]["params"]["density"] == 0
    tl.scml(adata, density=0.7, refine_epochs=20, n_jobs=2)
    again = tl.scml(adata, **reopen(adata).uns["scml"]["params"], n_jobs=1, copy=True)
    np.testing.assert_array_equal(again.obsm["X_scml"], adata.obsm["X_scml"])


def test_new_cells_land_in_their_population_and_as_far_apart():
    (x, labels), (new, new_labels) = populations([1, 2, 4]), populations([1, 2, 4], seed=1)
    reference, query = tl.scml(cells(x), density=1, copy=True), cells(new)
    tl.ingest(query, reference)
    picture, placed = reference.obsm["X_scml"], query.obsm["X_scml"]
    assert KNeighborsClassifier().fit(picture, labels).score(placed, new_labels) == 1
    np.testing.assert_allclose(radii(placed, new_labels), radii(picture, labels), rtol=0.4)
    assert spearmanr(reach(x, new), reach(picture, placed)).statistic > 0.8


@pytest.mark.parametrize(("n_copies", "jitter"), [(40, 0), (400, 0), (100, 1e-3), (100, 0.05)])
def test_a_pile_of_cells_in_a_stored_graph_leaves_the_others_their_density(n_copies, jitter):
    x, rng = real_data.cells("pbmc3k")[0], np.random.default_rng(0)
    adata = cells(np.r_[x, x[0] + jitter * rng.normal(size=(n_copies, x.shape[1]))])
    pp.neighbors(adata)
    tl.scml(adata, neighbors_key="neighbors", density=1)
    assert agreement(x, adata.obsm["X_scml"][: len(x)]) > 0.75


@pytest.mark.parametrize("n_features", [2, 3, 10])
def test_a_small_sparse_population_is_drawn_sparser_than_a_large_dense_one(n_features):
    rng = np.random.default_rng(0)
    x = np.r_[rng.random((3000, n_features)), rng.random((300, n_features)) + 1.5]
    dense, sparse = np.split(reach(SCML(density=1).fit_transform(x)), [3000])
    assert np.median(sparse) > 1.2 * np.median(dense)


def test_a_graph_without_its_distances_is_refused():
    adata = cells(populations([1, 2], n_each=200)[0])
    pp.neighbors(adata)
    adata.obsm["X_pca"] = np.random.default_rng(0).permutation(adata.obsm["X_pca"])
    with pytest.raises(ValueError, match="`density`"):
        tl.scml(adata, neighbors_key="neighbors", density=1)
    assert "X_scml" not in adata.obsm


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    "x",
    [np.eye(2), np.eye(40), np.arange(30.0)[:, None], populations([1e-5, 1e5], n_each=100)[0]],
    ids=["two cells", "equal distances", "a line", "extreme spreads"],
)
def test_degenerate_input_keeps_its_cells_apart(x):
    assert len(np.unique(SCML(density=1).fit_transform(x), axis=0)) == len(np.unique(x.astype(np.float32), axis=0))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"density": value}, "`density`.*0.*1") for value in (-0.1, 1.5, np.nan, "high", None)),
        ({"density": 0.5, "flavor": "paper"}, "`density`.*refine_epochs"),
        ({"density": 0.5, "refine_epochs": 0}, "`density`.*refine_epochs"),
    ],
)
def test_bad_values_are_refused_before_any_work(options, message):
    adata = cells(np.full((20, 3), np.nan))  # reading these would raise another error
    with pytest.raises(ValueError, match=message):
        tl.scml(adata, **options)
    assert not adata.uns
