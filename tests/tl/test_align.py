"""`align_to`: an earlier embedding's cells stay, new cells join their kind, and a new population gets an island."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
from equality import assert_equal
from sample_files import flow_events, flow_file
from scipy.spatial import KDTree
from simulated import blobs, knn_accuracy, with_pcs

import scml_sc
from scml_sc import SCML
from scml_sc.tl import scml

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def named(x):
    adata = with_pcs(x)
    adata.obs_names = [f"cell{i}" for i in range(len(x))]
    return adata


def aligned(x, old, picture, **options):
    adata = with_pcs(x)
    adata.obsm["before"] = np.full((len(x), picture.shape[1]), np.nan)
    adata.obsm["before"][old] = picture
    return scml(adata, align_to="before", copy=True, **options).obsm["X_scml"]


def moved(now, before):
    return np.linalg.norm(now - before) / np.linalg.norm(before - before.mean(axis=0))


def turned(picture):
    """Return a picture in other units and another orientation, which no free embedding has."""
    return 500 + 40 * picture[:, ::-1]


@pytest.mark.parametrize("name", ["pbmc3k", "pancreas", "samusik"])
def test_old_cells_stay_and_new_ones_join_them(name):
    x, labels = real_data.cells(name)
    old = np.random.default_rng(0).random(len(x)) < 0.7
    before = turned(SCML().fit_transform(x[old]))
    now = aligned(x, old, before)
    assert moved(now[old], before) < 0.15
    assert knn_accuracy(now, labels) > knn_accuracy(SCML().fit_transform(x), labels) - 0.015


@pytest.mark.parametrize("name", ["pbmc3k", "kang"])
def test_b_cells_that_were_left_out_get_an_island(name):
    x, is_b = real_data.cells(name)[0], (real_data.read(name).obs["label"] == "B").to_numpy()
    before = SCML().fit_transform(x[~is_b])
    now = aligned(x, ~is_b, before)
    assert moved(now[~is_b], before) < 0.2
    gaps = KDTree(now[~is_b]).query(now[is_b], [30])[0]  # a few unlabelled cells are B cells too
    assert np.quantile(gaps, 0.05) > 0.1 * np.sqrt(before.var(axis=0).sum())


@pytest.mark.parametrize(
    "options",
    [{}, {"n_components": 3}, {"n_components": 1}, {"sample_size": 700}, {"density": 1}, {"metric": "cosine"}],
)
def test_unconnected_new_populations_lie_apart_with_any_option(options):
    x, labels = blobs(1500, n_blobs=6)
    before = turned(SCML(**options).fit_transform(x[labels < 4]))
    now = aligned(x, labels < 4, before, **options)
    assert moved(now[labels < 4], before) < 0.25
    assert knn_accuracy(now, labels) > 0.99


def test_a_subset_keeps_its_place_and_misplaced_cells_join_their_kind():
    x, labels = blobs(1200, n_blobs=6)
    right = turned(SCML().fit_transform(x))[labels < 3]
    before = np.r_[right[[1, 2, 0]], right[3:]]
    now = aligned(x[labels < 3], slice(None), before)
    assert moved(now, right) < 0.2
    assert list(labels[labels < 3][3:][KDTree(now[3:]).query(now[:3])[1]]) == [0, 1, 2]


@pytest.fixture(scope="module")
def earlier():
    adata = named(blobs(600)[0])[100:500].copy()
    scml(adata)
    adata.obsm["X_scml"] = turned(adata.obsm["X_scml"])
    return adata


@pytest.fixture
def cells():
    return named(blobs(600)[0])


def test_every_form_gives_the_same_bits_on_any_number_of_threads(cells, earlier, said):
    expected, shuffled = aligned(cells.obsm["X_pca"], slice(100, 500), earlier.obsm["X_scml"]), earlier[::-1]
    assert "Matched 400 of 600 cells" in said()
    table = pd.DataFrame(shuffled.obsm["X_scml"], shuffled.obs_names)
    umap = anndata.AnnData(obs=shuffled.obs[[]], obsm={"X_umap": table.to_numpy()})
    with_more = table.set_axis(["UMAP_1", "UMAP_2"], axis=1).assign(Score1=3, Score2=0.5, kind="T")
    swapped = table.set_axis(["X", "Y"], axis=1)[["Y", "X"]]
    for form, n_jobs in ((shuffled, 1), (table, 2), (umap, 3), (with_more, 1), (swapped, 1)):
        result = scml(cells, align_to=form, n_jobs=n_jobs, copy=True)
        assert_equal(result.obsm["X_scml"], expected)
    assert result.uns["scml"]["params"]["align_to"] == "array"


def test_the_embedding_itself_may_be_the_key_and_the_result_is_a_reference(cells, earlier):
    joined = anndata.concat([earlier, cells[500:]], join="outer")
    scml_sc.pp.neighbors(joined)
    scml(joined, align_to="scml", neighbors_key="neighbors")
    assert moved(joined.obsm["X_scml"][:400], earlier.obsm["X_scml"]) < 0.15
    query = scml_sc.tl.ingest(cells[500:], joined, copy=True)
    np.testing.assert_allclose(query.obsm["X_scml"], joined.obsm["X_scml"][400:], atol=0.05)


@pytest.mark.parametrize("suffix", ["h5ad", "fcs"])
@pytest.mark.parametrize(("first", "second"), [("b", "ab"), ("bc", "abc"), ("abc", "c")])
def test_cells_are_found_although_joining_renames_them(in_empty_folder, suffix, first, second):
    for seed, name in enumerate("abc"):
        flow_file(
            f"{name}.fcs", flow_events(200 + 40 * seed, seed=seed)[0][np.random.default_rng(seed).permutation(200)]
        )
        barcodes = pd.DataFrame(index=[f"bar{i}" for i in range(150 * seed, 150 * seed + 200)])
        anndata.AnnData(scml_sc.io.read(f"{name}.fcs").X[:, 2:], obs=barcodes).write_h5ad(f"{name}.h5ad")
    before, now = (scml_sc.io.read([f"{name}.{suffix}" for name in names]) for names in (first, second))
    for adata, align_to in ((before, None), (now, before)):
        scml_sc.pp.prepare(adata, cofactor=100)
        scml(adata, align_to=align_to)
        before.obsm["X_scml"] = before.obsm["X_scml"] if align_to else turned(before.obsm["X_scml"])
    n_shared = 200 * min(len(first), len(second))
    assert moved(now.obsm["X_scml"][-n_shared:], before.obsm["X_scml"][-n_shared:]) < 0.25


def table(adata):
    return pd.DataFrame(adata.obsm["X_scml"], adata.obs_names)


@pytest.mark.parametrize(
    ("spoil", "options", "cause"),
    [
        (lambda e: e[:5], {}, "Only 5 of the 600"),
        (lambda e: table(e).rename(index="{}-1".format), {}, "Only 0 .*'cell0'.*'cell100-1'"),
        (lambda e: pd.concat([table(e), table(e)[:1]]), {}, "repeated in `align_to`.*'cell100'"),
        (lambda e: e, {"n_components": 3}, "2 dimensions.*3"),
        (lambda e: table(e).assign(z=1.0), {}, "3 numeric columns"),
        (lambda e: table(e).set_axis(np.random.default_rng(0).permutation(e.obs_names)), {}, "not seem to show these"),
        (lambda e: table(e) * 0, {}, "distinct positions"),
        (lambda e: table(e).replace({0: {e.obsm["X_scml"][0, 0]: np.nan}}), {}, "partly missing"),
        (lambda e: anndata.AnnData(obs=e.obs), {}, "neither"),
        (lambda e: "umap", {}, "No embedding 'umap'"),
        (lambda e: e.obsm["X_scml"], {}, "400 rows"),
        (lambda e: "old.h5ad", {}, "Read old.h5ad first"),
        (lambda e: 3, {}, "not int"),
        (lambda e: e, {"flavor": "paper"}, "paper"),
        (lambda e: e, {"init_pos": "pca"}, "init_pos"),
    ],
)
def test_what_cannot_be_kept_is_refused_with_nothing_written(cells, earlier, spoil, options, cause):
    before = cells.copy()
    with pytest.raises((ValueError, KeyError, TypeError), match=cause):
        scml(cells, align_to=spoil(earlier), **options)
    assert_equal(cells, before)


def test_repeated_names_among_the_cells_are_refused(cells, earlier):
    cells.obs_names = ["cell1", *cells.obs_names[1:]]
    with pytest.raises(ValueError, match="repeated in `adata`"):
        scml(cells, align_to=earlier)


def test_many_names_that_are_other_cells_bring_a_warning(cells, earlier):
    names = np.array(earlier.obs_names)
    names[:120] = np.roll(names[:120], 1)
    with pytest.warns(UserWarning, match="moved by"):
        scml(cells, align_to=table(earlier).set_axis(names))


def test_all_names_may_match_and_still_bring_that_warning(earlier):
    names = np.array(earlier.obs_names)
    names[:120] = np.roll(names[:120], 1)
    with pytest.warns(UserWarning, match="moved by"):
        scml(earlier, align_to=table(earlier).set_axis(names), copy=True)


@pytest.mark.parametrize(("files", "n_shared"), [("cab", 2), ("ac", 1), ("b", 1), ("ba", 2)])
def test_gated_events_are_found_by_file_and_number(in_empty_folder, said, files, n_shared):
    rng = np.random.default_rng(0)
    for seed, name in enumerate("abc"):
        flow_file(f"{name}.fcs", rng.permutation(flow_events(200, seed=seed)[0]))
    before, now = (scml_sc.pp.prepare(scml_sc.io.read([f"{n}.fcs" for n in each]), copy=True) for each in ("ab", files))
    before, now = before[before.X[:, 0] % 10 != 1].copy(), now[now.X[:, 0] % 10 != 0].copy()
    scml(before)
    scml(now, align_to=before)  # it warns if the cells move far
    assert f"Matched {160 * n_shared} of" in said()


def test_a_sample_is_added_to_a_joined_file_or_to_a_plain_table(in_empty_folder, said):
    x = blobs(600)[0]
    for name, rows, first in (("a", slice(200), 0), ("b", slice(200, 400), 200), ("c", slice(400, None), 397)):
        obs = pd.DataFrame(index=[f"bar{first + i}" for i in range(200)])
        anndata.AnnData(x[rows] / 4, obs=obs).write_h5ad(f"{name}.h5ad")
    before = scml_sc.io.read(["a.h5ad", "b.h5ad"])
    before.write_h5ad("both.h5ad")
    scml(before)
    for paths, align_to in ((["both", "c"], before), (["a", "b", "c"], table(before))):
        said()
        scml(scml_sc.io.read([f"{name}.h5ad" for name in paths]), align_to=align_to)
        assert "Matched 400 of 600" in said()


def test_one_cell_type_with_pcs_of_its_own_is_not_refused():
    adata = scml(scml_sc.pp.prepare(real_data.read("pbmc3k"), preprocess="scrna", copy=True), copy=True)
    subset = scml_sc.pp.prepare(adata[adata.obs["label"] == "B"], preprocess="scrna", n_pcs=15, copy=True)
    before = subset.obsm["X_scml"]
    with warnings.catch_warnings(action="ignore"):
        scml(subset, align_to="scml")
    np.testing.assert_allclose(subset.obsm["X_scml"].mean(axis=0), before.mean(axis=0), atol=0.3)
