"""`pp.integrate`, and the steps that follow it."""

import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
from equality import assert_equal
from interruption import stopped_by_ctrl_c
from sklearn.neighbors import KNeighborsClassifier, NearestNeighbors

from scml_sc import pp, tl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def neighbor_shares(points, column):
    """Return, for each cell, the share of its 30 nearest that have its own value."""
    codes = pd.Categorical(column).codes
    return (codes[NearestNeighbors(n_neighbors=30).fit(points).kneighbors()[1]] == codes[:, None]).mean(axis=1)


def mixing(points, batches):
    return (1 - neighbor_shares(points, batches).mean()) / (1 - (batches.value_counts(normalize=True) ** 2).sum())


def simulate_panel(n_cells=1500, seed=0):
    """Raw intensities of five types, in three batches with gains of their own. Also return their arcsinh without."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng(seed)
    centres, gains = 4.0 * (fixed.random((5, 8)) < 0.5) + 1, fixed.uniform(0.8, 1.2, (3, 8))
    types, batches = rng.integers(5, size=n_cells), rng.integers(3, size=n_cells)
    true = centres[types] + rng.normal(0, 0.2, (n_cells, 8))
    obs = pd.DataFrame({"type": pd.Categorical(types), "batch": batches}, np.arange(n_cells).astype(str))
    var = pd.DataFrame(index=[f"CD{number}" for number in range(8)])
    return anndata.AnnData(5 * np.sinh(true * gains[batches]).astype(np.float32), obs, var), true


@pytest.fixture
def cells():
    return pp.prepare(simulate_panel()[0], force=True, copy=True)


def test_a_panels_batches_meet_and_its_measured_values_stay(cells):
    result = pp.integrate(cells, "batch", copy=True)
    corrected = result.obsm["X_integrated"]
    assert mixing(cells.X, cells.obs["batch"]) < 0.1 < 0.9 < mixing(corrected, cells.obs["batch"])
    assert neighbor_shares(corrected, cells.obs["type"]).min() == 1
    del result.obsm["X_integrated"], result.uns["X_integrated"]
    assert_equal(result, cells)


def test_batches_that_do_not_differ_hardly_move():
    adata, true = simulate_panel()
    adata.obsm["X_pca"] = true + 1_000
    pp.integrate(adata, "batch")
    assert np.abs(adata.obsm["X_integrated"] - adata.obsm["X_pca"]).mean() < 0.05  # the noise has 0.2


def test_the_threads_do_not_matter(cells):
    first, second = (pp.integrate(cells, "batch", n_jobs=n, copy=True).obsm["X_integrated"] for n in (1, 5))
    np.testing.assert_array_equal(first, second)


def test_ctrl_c_leaves_the_cells_as_they_were(cells):
    before = cells.copy()
    with stopped_by_ctrl_c("correcting"):
        pp.integrate(cells, "batch", n_jobs=1)
    assert_equal(cells, before)


@pytest.mark.parametrize(("name", "column"), [("kang", "condition"), ("synovium", "batch")])
def test_real_batches_mix_as_well_as_after_harmony(name, column):
    harmonypy, adata = pytest.importorskip("harmonypy"), real_data.read(name)
    pp.integrate(adata, column)
    harmony = np.asarray(harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, column, verbose=False).Z_corr)
    ours, batches, labels = adata.obsm["X_integrated"], adata.obs[column], adata.obs["label"]
    assert mixing(ours, batches) > mixing(harmony, batches) - 0.03
    assert neighbor_shares(ours, labels).mean() > neighbor_shares(harmony, labels).mean() - 0.01


@pytest.mark.parametrize("lacking", ["ctrl", "stim"])
def test_a_population_of_one_batch_keeps_its_own_place(lacking):
    adata = real_data.read("kang")
    adata = adata[(adata.obs["label"] != "B") | (adata.obs["condition"] != lacking)].copy()
    pp.integrate(adata, "condition")
    tl.scml(adata, use_rep="X_integrated")
    is_b = (adata.obs["label"] == "B").to_numpy()
    assert neighbor_shares(adata.obsm["X_scml"], is_b)[is_b].mean() > 0.95


def test_sorted_cells_are_not_merged_in_silence():
    adata = real_data.read("kang")
    wanted = np.where(adata.obs["condition"] == "ctrl", "CD14+ Monocytes", "CD4+ T cells")
    adata = adata[adata.obs["label"].to_numpy() == wanted].copy()
    with pytest.warns(UserWarning, match="were not corrected"):
        pp.integrate(adata, "condition")
    assert neighbor_shares(adata.obsm["X_integrated"], adata.obs["label"]).mean() > 0.99


def test_raw_markers_map_onto_an_integrated_panel(cells, tmp_path):
    pp.integrate(cells, "batch")
    pp.neighbors(cells, use_rep="X_integrated")
    tl.scml(cells, neighbors_key="neighbors")
    with anndata.settings.override(allow_write_nullable_strings=True):
        cells[::-1].copy().write_h5ad(tmp_path / "reference.h5ad")
    query = simulate_panel(300, seed=1)[0][:, ::-1].copy()
    tl.ingest(query, anndata.read_h5ad(tmp_path / "reference.h5ad"), obs="type")
    assert (query.obs["type_predicted"] == query.obs["type"]).all()
    nearest = KNeighborsClassifier().fit(cells.obsm["X_scml"], cells.obs["type"])
    assert nearest.score(query.obsm["X_scml"], query.obs["type"]) == 1


def test_counts_map_onto_integrated_pcs(simulate_counts):
    counts = simulate_counts(600)
    counts.obs["batch"] = np.arange(600) % 2
    reference, query = pp.prepare(counts[:500], n_pcs=10, copy=True), counts[500:].copy()
    pp.integrate(reference, "batch")
    tl.scml(reference, use_rep="X_integrated", n_pcs=6)
    tl.ingest(query, reference, obs="type")
    assert (query.obs["type_predicted"] == query.obs["type"]).all()


@pytest.mark.parametrize("n_markers", [3, 8])
def test_a_step_that_passes_over_the_correction_says_so(cells, n_markers):
    cells = cells[:, :n_markers].copy()
    pp.neighbors(cells)
    pp.integrate(cells, "batch")
    for step in (tl.leiden, lambda adata: tl.scml(adata, neighbors_key="neighbors"), tl.scml, pp.neighbors):
        with pytest.warns(UserWarning, match="use_rep='X_integrated'"):
            step(cells)
    for use_rep in ("X", "X_integrated"):
        pp.neighbors(cells, use_rep=use_rep)
        tl.leiden(cells)
        tl.scml(cells, neighbors_key="neighbors")


def test_a_correction_of_other_markers_or_earlier_pcs_warns(cells, counts):
    pp.integrate(cells, "batch")
    pp.prepare(cells, type_markers=["CD1", "CD2"])
    with pytest.warns(UserWarning, match="other markers"):
        tl.scml(cells, use_rep="X_integrated")
    counts.obs["batch"] = np.arange(300) % 2
    pp.prepare(counts)
    pp.integrate(counts, "batch")
    subset = counts[counts.obs["type"] != 0].copy()
    with warnings.catch_warnings(action="ignore"):
        pp.recipe_scrna(subset)
    with pytest.warns(UserWarning, match="computed again"):
        tl.scml(subset, use_rep="X_integrated")


@pytest.mark.parametrize(
    ("column", "options", "error", "message"),
    [
        (None, {}, KeyError, "No column 'run'.*'batch'"),
        (["a"] * 1499 + [None], {}, ValueError, "missing for 1 cell"),
        (["a"] * 1490 + ["b"] * 10, {}, ValueError, "at least 20 cells.*'b'"),
        (["a"] * 1500, {}, ValueError, "only one batch"),
        (np.linspace(0, 1, 1500), {}, ValueError, "measurements"),
        (["a", "b"] * 750, {"key_added": "mine"}, ValueError, "would be overwritten"),
        (["a", "b"] * 750, {"use_rep": "mine"}, ValueError, "NaN"),
    ],
)
def test_bad_input_changes_nothing(cells, column, options, error, message):
    cells.obsm["mine"] = np.full((1500, 4), np.nan)
    if column is not None:
        cells.obs["run"] = column
    before = cells.copy()
    with pytest.raises(error, match=message):
        pp.integrate(cells, "run", **options)
    assert_equal(cells, before)
