"""Counts that are not a transcriptome, and narrow tables that are not a cytometer's raw intensities."""

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from scipy import sparse
from simulated import knn_accuracy, neighbor_lists
from sklearn.decomposition import PCA

import scml_sc
from scml_sc.pp import prepare, recipe_scrna

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]


def imaged(n_genes, controls=(), n_cells=400):
    """About 100 molecules a cell in four types, at depths that differ tenfold, and rarely one of a control probe."""
    rng = np.random.default_rng(0)
    shares, types = rng.dirichlet(np.full(n_genes, 15 / n_genes), 4) + 0.1 / n_genes, np.arange(n_cells) % 4
    counts = rng.poisson(shares[types] * np.geomspace(30, 300, n_cells)[:, None])
    values = np.c_[counts, rng.poisson(0.02, (n_cells, len(controls)))]
    names = [*(f"Gene{i}" for i in range(n_genes)), *controls]
    return pd.DataFrame(values, [f"cell{i}" for i in range(n_cells)], names), types


@pytest.mark.parametrize(
    ("n_genes", "controls"),
    [
        (60, ["Blank-1", "Blank-2"]),
        (300, ["NegControlProbe_00003", "UnassignedCodeword_0001", "BLANK_0006"]),
        (1000, ["NegPrb3", "Negative10", "SystemControl7"]),
        (5000, ["NegControlCodeword_0500", "DeprecatedCodeword_0003"]),
    ],
    ids=["MERSCOPE", "Xenium", "CosMx", "Xenium 5K"],
)
@pytest.mark.parametrize("suffix", ["csv", "h5ad"])
def test_a_panel_needs_no_option_and_loses_its_controls(n_genes, controls, suffix):
    table, types = imaged(n_genes, controls)
    table.to_csv("in.csv") if suffix == "csv" else anndata.AnnData(table).write_h5ad("in.h5ad")
    adata = scml_sc.io.read(f"in.{suffix}")
    prepare(adata, n_pcs=10)
    scml_sc.tl.scml(adata)
    assert adata.n_obs == len(table)
    assert adata.var_names.str.startswith("Gene").all()
    assert_equal(adata.obsm["negative_control"].to_numpy(), table[controls].to_numpy())
    assert knn_accuracy(adata.obsm["X_scml"], types) > 0.97


def test_a_panel_is_normalised_to_its_median_and_not_scaled():
    adata = anndata.AnnData(imaged(150)[0])
    with pytest.warns(UserWarning, match="targeted=True"):
        guessed = prepare(adata, n_pcs=3, min_cells=0, copy=True)
    ours = prepare(adata, n_pcs=3, min_cells=0, targeted=True, copy=True)
    assert_equal(guessed, ours)
    totals = adata.X.sum(axis=1, keepdims=True)
    logged = np.log1p(adata.X / totals * np.median(totals))
    np.testing.assert_allclose(ours.obsm["X_pca"], PCA(3, svd_solver="full").fit_transform(logged), atol=1e-3)
    scml_sc.tl.scml(ours)
    mapped = scml_sc.tl.ingest(adata, ours, copy=True)
    np.testing.assert_allclose(mapped.obsm["X_scml"], ours.obsm["X_scml"], atol=1e-2)


def test_one_molecule_of_a_rare_gene_does_not_gather_cells():
    table = imaged(40, ["Blank-1"])[0].assign(Rare=(np.arange(400) % 25 == 0).astype(int))
    adata = prepare(anndata.AnnData(table), copy=True)
    scml_sc.tl.scml(adata)
    has_it = table["Rare"].to_numpy() > 0
    assert has_it[neighbor_lists(adata.obsm["X_scml"], has_it, 10)].mean() < 0.2


@pytest.mark.parametrize("name", ["merscope_50_genes_cell_by_gene.csv", "xenium_cell_feature_matrix.h5"])
def test_real_pictures_follow_genes_more_than_depth(name):
    adata = prepare(scml_sc.io.read(real_data.path(f"files/{name}")), copy=True)
    scml_sc.tl.scml(adata)
    near = neighbor_lists(adata.obsm["X_scml"], slice(None), 10)
    values = np.c_[np.log(adata.obs["total_counts"]), adata.X.toarray()]
    depth, *genes = 1 - (values - values[near].mean(axis=1)).var(axis=0) / values.var(axis=0)
    assert np.sort(genes)[-3] > depth


class TestPeaks:
    @pytest.fixture(params=["chr1:{}-{}", "chr1-{}-{}", "1_{}_{}", "chr1.{}.{}"])
    def peaks(self, counts, request):
        counts.var_names = [request.param.format(1000 * i + 100, 1000 * i + 600) for i in range(counts.n_vars)]
        return counts

    @pytest.mark.parametrize("step", [prepare, recipe_scrna, scml_sc.pp.neighbors, scml_sc.tl.scml])
    def test_are_never_treated_as_genes(self, peaks, step):
        before = peaks.copy()
        with pytest.raises(ValueError, match=r"peaks.*LSI"):
            step(peaks)
        assert_equal(peaks, before)

    def test_the_named_space_works(self, peaks):
        peaks.obsm["X_spectral"] = np.random.default_rng(0).normal(size=(300, 10))
        with pytest.raises(ValueError, match="use_rep='X_spectral'"):
            prepare(peaks)
        prepare(peaks, use_rep="X_spectral")
        scml_sc.tl.scml(peaks, use_rep="X_spectral")
        assert_equal(peaks.obsm["X_scml"], scml_sc.SCML().fit_transform(peaks.obsm["X_spectral"]))


@pytest.mark.parametrize("decimals", [0, 2])
def test_channel_values_bring_a_warning_and_raw_intensities_none(decimals):
    raw = 5 * np.sinh(real_data.cells("levine")[0][:2000])
    channels = anndata.AnnData((100 + 110 * np.arcsinh(raw / 5)).round(decimals))
    with pytest.warns(UserWarning, match="transformed already.*preprocess='none'"):
        prepare(channels, copy=True)
    kept = prepare(channels, preprocess="none", copy=True)
    scml_sc.tl.scml(kept)
    assert_equal(kept.X, channels.X)
    prepare(channels, force=True)
    prepare(anndata.AnnData(raw))


def test_a_filter_that_finds_no_mitochondrial_gene_says_so(counts):
    counts.var_names = [f"ENSG{i:011}" for i in range(counts.n_vars)]
    with pytest.warns(UserWarning, match=r"No mitochondrial gene.*max_pct_mito=100"):
        warned = prepare(counts, copy=True)
    assert_equal(prepare(counts, max_pct_mito=100, copy=True).X, warned.X)


def test_one_batch_is_said_to_have_no_effect(counts):
    counts.obs["donor"] = "a"
    with pytest.warns(UserWarning, match="only one batch"):
        recipe_scrna(counts, batch_key="donor")


def test_a_representation_under_any_key_is_named_and_counts_are_not(counts):
    recipe_scrna(counts, n_pcs=10)
    counts.obsm["protein"] = sparse.csr_matrix(counts.layers["counts"][:, :9])
    scml_sc.tl.scml(counts)
    counts.obsm["mine"] = sc.pp.scale(counts.obsm["X_pca"], copy=True)
    with pytest.warns(UserWarning, match="use_rep='mine'"):
        scml_sc.tl.scml(counts)


def test_a_cosmx_table_loses_its_unassigned_rows_and_keeps_its_ids():
    table = imaged(300, ["NegPrb3"])[0].reset_index(drop=True)
    ids = pd.DataFrame(
        {"fov": np.arange(400) // 100, "cell_ID": np.arange(400) % 100, "EntityID": 10**17 + np.arange(400)}
    )
    pd.concat([ids, table], axis=1).to_csv("in.csv", index=False)
    with pytest.warns(UserWarning, match="Dropped 4 row"):
        adata = scml_sc.io.read("in.csv")
    assert list(adata.obs["EntityID"]) == list(ids["EntityID"][ids["cell_ID"] > 0])


def test_one_name_does_not_make_a_transcriptome_a_panel():
    adata = real_data.read("pbmc3k")[:300].copy()
    adata.var_names = ["Blank1", *adata.var_names[1:]]
    assert not recipe_scrna(adata, copy=True).uns["recipe_scrna"]["params"]["targeted"]


def test_codes_among_imaged_intensities_are_not_embedded():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.lognormal(3, 1, (200, 5)), columns=["Centroid X", "Centroid Y", "CD3", "CD8", "PanCK"])
    table.assign(Core=rng.integers(9, size=200), **{"CD3+CD8+": rng.integers(2, size=200)}).to_csv(
        "in.csv", index=False
    )
    adata = scml_sc.io.read("in.csv")
    assert list(adata.var_names[adata.var["is_marker"]]) == ["CD3", "CD8", "PanCK"]
