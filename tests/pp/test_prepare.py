from contextlib import nullcontext

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from sample_files import flow_events, flow_file
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import scml_sc
from scml_sc.pp import arcsinh, prepare, recipe_scrna

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]


def logged(counts, **slots):
    adata = anndata.AnnData(counts.X.astype(np.float32), obs=counts.obs, var=counts.var, **slots)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    return adata


class TestCounts:
    @pytest.mark.parametrize("place", ["X", "layer", "raw", "raw of more genes", "view", "backed"])
    @pytest.mark.parametrize("copy", [False, True])
    def test_are_found_wherever_they_are_kept(self, counts, place, copy, said):
        counts.write_h5ad("in.h5ad")
        adata = {
            "X": counts.copy,
            "layer": lambda: logged(counts, layers={"counts": counts.X.copy()}),
            "raw": lambda: logged(counts, raw=counts),
            "raw of more genes": lambda: logged(counts, raw=counts)[:, :300].copy(),
            "view": lambda: counts[:, :],
            "backed": lambda: anndata.read_h5ad("in.h5ad", backed="r"),
        }[place]()
        before = adata.to_memory(copy=True)
        result = prepare(adata, n_pcs=10, copy=copy)
        assert "Preprocessing: scrna" in said()
        assert_equal((result if copy else adata).obsm["X_pca"], recipe_scrna(counts, n_pcs=10, copy=True).obsm["X_pca"])
        assert_equal(counts, anndata.read_h5ad("in.h5ad"))
        if copy:
            assert_equal(adata.to_memory(), before)
        else:
            adata.write_h5ad("saved.h5ad")

    @pytest.mark.parametrize("key", ["X_pca", "X_PCA", "PCA"])
    def test_beside_stored_pcs_are_said_to_be_unused(self, counts, key, said):
        adata = logged(counts, raw=counts, obsm={key: np.random.default_rng(0).normal(size=(300, 5))})
        prepare(adata)
        assert "The counts in `raw` are not used" in said()
        scml_sc.tl.scml(adata)
        assert adata.uns["scml"]["params"]["use_rep"] == key
        with nullcontext() if key == "X_pca" else pytest.warns(UserWarning, match=f"earlier ones.*{key}"):
            prepare(adata, preprocess="scrna")
        assert_equal(adata.obsm["X_pca"], recipe_scrna(counts, copy=True).obsm["X_pca"])

    @pytest.mark.parametrize("declared", [True, False])
    def test_antibodies_and_hashtags_are_not_normalised_with_the_genes(self, counts, declared, said):
        tags = np.random.default_rng(0).poisson(900, (300, 2))
        names = ["Gene1.1", "tag"] if declared else ["CD3_TotalSeqB", "Hashtag_1"]
        var = pd.DataFrame(index=[*counts.var_names, *names])
        if declared:
            var["feature_types"] = ["Gene Expression"] * 600 + ["Antibody Capture", "Multiplexing Capture"]
        adata = anndata.AnnData(sparse.hstack([counts.X, tags], format="csr"), obs=counts.obs, var=var)
        prepare(adata)
        assert_equal(adata.obsm["X_pca"], recipe_scrna(counts, copy=True).obsm["X_pca"])
        assert_equal(np.c_[adata.obsm["antibody_capture"], adata.obsm["multiplexing_capture"]], tags)
        assert said().count("Leaving out 1 features") == 2

    def test_unfiltered_droplets_are_rescued_by_the_option_that_the_error_names(self, counts):
        empty = np.random.default_rng(0).poisson(0.01, (3000, 600))
        adata = anndata.AnnData(sparse.vstack([counts.X, empty], format="csr"), var=counts.var)
        before = adata.copy()
        with pytest.raises(ValueError, match="min_genes=200"):
            prepare(adata)
        assert_equal(adata, before)
        prepare(adata, min_genes=200)
        assert_equal(adata.obsm["X_pca"], recipe_scrna(counts, copy=True).obsm["X_pca"])

    def test_a_second_call_changes_nothing(self, counts, panel):
        for adata in (counts, panel):
            prepare(adata)
            assert_equal(prepare(adata, copy=True), adata)


class TestCofactors:
    @pytest.mark.parametrize("noise", [2, 40, 3000, [5, 200, 4000]])
    def test_follow_each_channels_noise(self, noise, said):
        signals, kinds = flow_events(2000, noise=noise)
        flow_file("a.fcs", signals)
        adata = scml_sc.io.read("a.fcs")
        prepare(adata)
        cofactors = adata.var["arcsinh_cofactor"].to_numpy()[2:]
        np.testing.assert_allclose(cofactors, 2.5 * np.broadcast_to(noise, 3), rtol=0.15)
        np.testing.assert_allclose(adata.X[:, 2:], np.arcsinh(signals / cofactors), atol=1e-5)
        assert f"Cofactors from the data: CD3 {cofactors[0]:g}" in said()
        assert adjusted_rand_score(kinds, KMeans(4, n_init=3, random_state=0).fit_predict(adata.X[:, 2:])) == 1
        # Unstained cells form one peak, so it is fuller at zero than on its flanks.
        heights = np.histogram(adata.X[kinds != 0, 2], np.linspace(-1, 1, 6))[0]
        assert heights.argmax() == 2

    def test_do_not_follow_an_offset_artefacts_or_clipping(self):
        signals = flow_events(4000)[0] + [150, 150, 0]
        signals[:40, 1], signals[:, 2] = np.linspace(-6e4, -2e4, 40), signals[:, 2].clip(0)
        adata = anndata.AnnData(signals, var=pd.DataFrame(index=["CD3 FITC", "PE-A", "CD14 BV421"]))
        np.testing.assert_allclose(prepare(adata, copy=True).var["arcsinh_cofactor"], 2.5 * 40, rtol=0.15)

    def test_the_default_of_arcsinh_stays_and_warns(self):
        flow_file("a.fcs", flow_events()[0])
        adata = scml_sc.io.read_fcs("a.fcs")
        with pytest.warns(UserWarning, match="cofactor='auto'"):
            by_default = arcsinh(adata, copy=True)
        assert_equal(by_default, arcsinh(adata, cofactor=5, copy=True))
        assert_equal(arcsinh(adata, cofactor="auto", copy=True).X, prepare(adata, copy=True).X)

    def test_mass_cytometry_keeps_5(self):
        adata = scml_sc.io.read_fcs(real_data.path("cytof/fcs/cytof_helios_pbmc_20k_arcsinh.fcs"))
        adata.X = 5 * np.sinh(adata.X.clip(max=10))
        assert set(prepare(adata, copy=True).var["arcsinh_cofactor"].dropna()) == {5}

    @pytest.mark.parametrize("is_prepared", [False, True])
    def test_a_query_gets_its_references(self, is_prepared):
        flow_file("a.fcs", flow_events()[0])
        reference = prepare(scml_sc.io.read("a.fcs"), copy=True)
        scml_sc.tl.scml(reference)
        query = scml_sc.io.read("a.fcs")[::3].copy()
        if is_prepared:
            prepare(query)
        scml_sc.tl.ingest(query, reference)
        np.testing.assert_allclose(query.obsm["X_scml"], reference.obsm["X_scml"][::3], atol=1e-3)


def test_a_wide_table_of_imaged_cells_is_a_panel(said):
    rng = np.random.default_rng(0)
    names = [f"CD{i}: {part}: Mean" for i in range(40) for part in ("Cell", "Nucleus", "Membrane")]
    table = pd.DataFrame(rng.lognormal(3, 1, (50, 123)), columns=["Centroid X µm", "Centroid Y µm", "Area", *names])
    table.to_csv("cells.csv", index=False)
    adata = prepare(scml_sc.io.read("cells.csv"), copy=True)
    np.testing.assert_allclose(adata.X, np.c_[table.iloc[:, :3], np.arcsinh(table[names] / 5)], rtol=1e-5)
    assert "120 markers; left out: 'Centroid X µm', 'Centroid Y µm', 'Area'" in said()


def test_cells_that_lack_a_marker_are_dropped_on_request(panel, said):
    panel.X[3, 1], panel.X[5, 3], panel.X[7, 0] = np.nan, np.inf, np.nan  # the last is only a time
    with pytest.raises(ValueError, match="drop_missing=True"):
        prepare(panel)
    prepare(panel, drop_missing=True)
    assert set(map(str, range(200))) - set(panel.obs_names) == {"3", "5"}
    assert "Dropped 2 of 200 cells" in said()


def test_a_failure_after_the_first_steps_changes_nothing(panel):
    panel.X[3, 1] = np.nan
    before = panel.copy()
    for options in ({"cofactor": -1}, {"n_top_genes": 10}, {"preprocess": "log"}):
        with pytest.raises(ValueError, match=next(iter(options))):
            prepare(panel, drop_missing=True, markers=["CD3", "CD19"], **options)
    assert_equal(panel, before)


@pytest.mark.parametrize("flags", [[True, True, False, True], [True] * 5])
def test_pcs_of_other_markers_are_not_used_in_silence(flags):
    adata = anndata.AnnData(np.random.default_rng(0).normal(size=(200, 5)))
    adata.var["is_marker"] = [True] * 4 + [False]
    adata.obsm["X_pca"] = sc.pp.pca(adata.X[:, :4], n_comps=3)
    scml_sc.tl.scml(adata)
    adata.var["is_marker"] = [*flags, False][:5]
    with pytest.warns(UserWarning, match=r"is_marker.*use_rep='X'"):
        scml_sc.tl.scml(adata)
    scml_sc.tl.scml(adata, use_rep="X_pca")


@pytest.mark.parametrize("key", ["X_harmony", "X_pca_harmony", "X_scVI", "integrated.cca"])
def test_another_representation_is_not_passed_over_in_silence(counts, key):
    recipe_scrna(counts, n_pcs=10)
    counts.obsm[key], counts.obsm["X_umap"] = counts.obsm["X_pca"] + 1, counts.obsm["X_pca"][:, :2]
    with pytest.warns(UserWarning, match=f"use_rep='{key}'"):
        scml_sc.tl.scml(counts)
    scml_sc.tl.scml(counts, use_rep="X_pca")
