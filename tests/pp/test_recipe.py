import gc
import importlib.util
import io
import multiprocessing
import os
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from interruption import stopped_by_ctrl_c
from processes import posix_only
from scipy import sparse
from sklearn.decomposition import PCA

import scml_sc
from scml_sc._utils import progress
from scml_sc.pp import recipe_scrna

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning:.*test_recipe", "error::RuntimeWarning", "ignore:The argument batch_key::.*test_recipe"
)
SMALL = {"n_top_genes": 200, "n_pcs": 10}


def scanpy_steps(adata, *, n_top_genes=2000, n_pcs=50, flavor="seurat", batch_key=None, max_value=10, target_sum=1e4):
    adata = adata.copy()
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    if flavor == "seurat_v3":
        sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes, flavor=flavor, batch_key=batch_key)
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sc.pp.log1p(adata)
    if flavor == "seurat":
        sc.pp.highly_variable_genes(adata, n_top_genes=n_top_genes, flavor=flavor, batch_key=batch_key)
    variable = anndata.AnnData(adata.X[:, adata.var["highly_variable"].to_numpy()].toarray())
    sc.pp.scale(variable, max_value=max_value)
    sc.pp.pca(variable, n_comps=n_pcs, svd_solver="covariance_eigh" if adata.n_obs > 10_000 else "arpack")
    adata.obsm["X_pca"], adata.uns["pca"] = variable.obsm["X_pca"], variable.uns["pca"]
    return adata


def assert_agrees(ours, theirs):
    assert list(ours.var_names[ours.var["highly_variable"]]) == list(theirs.var_names[theirs.var["highly_variable"]])
    assert abs(ours.X - theirs.X).max() < 1e-5
    a, b = ours.obsm["X_pca"], theirs.obsm["X_pca"]
    errors = np.linalg.norm(a * np.sign((a * b).sum(axis=0)) - b, axis=0) / np.linalg.norm(b, axis=0)
    assert errors.max() < 5e-3
    np.testing.assert_allclose(ours.uns["pca"]["variance_ratio"], theirs.uns["pca"]["variance_ratio"], rtol=1e-3)


def assert_refused(adata, error, match, **options):
    before = adata.copy()
    with pytest.raises(error, match=match):
        recipe_scrna(adata, **options)
    assert_equal(adata, before)


def edited(adata, edit):
    values = adata.X.toarray().astype(np.float32)
    edit(values)
    adata.X = sparse.csr_matrix(values)
    return adata


@pytest.mark.parametrize("name", ["pbmc3k", "paul15", "kang"])
@pytest.mark.slow
def test_real_counts_agree_with_scanpy(name):
    adata = real_data.read(name)
    assert_agrees(recipe_scrna(adata, max_pct_mito=None, copy=True), scanpy_steps(adata))


@pytest.mark.parametrize("batch_key", [None, "batch"])
@pytest.mark.parametrize("flavor", ["seurat", "seurat_v3"])
def test_gene_selection_agrees_with_scanpy(counts, flavor, batch_key):
    counts.obs["batch"] = pd.Categorical(np.repeat(["a", "b", "c"], 100))
    edited(counts, lambda values: values[:100, :30].fill(0))
    ours = recipe_scrna(counts, hvg_flavor=flavor, batch_key=batch_key, copy=True, **SMALL)
    theirs = scanpy_steps(counts, flavor=flavor, batch_key=batch_key, **SMALL)
    assert_agrees(ours, theirs)
    score = "dispersions_norm" if flavor == "seurat" else "variances_norm"
    np.testing.assert_allclose(ours.var[score], theirs.var[score], atol=1e-3)


@pytest.mark.parametrize("options", [{"max_value": None}, {"max_value": 1.5}, {"target_sum": 500}])
def test_scaling_options_agree_with_scanpy(counts, options):
    assert_agrees(recipe_scrna(counts, copy=True, **options, **SMALL), scanpy_steps(counts, **options, **SMALL))


def test_vst_without_its_extra_names_it(counts, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"scml-sc\[vst\]"):
        recipe_scrna(counts, hvg_flavor="vst")


def test_vst_refuses_a_handful_of_genes(simulate_counts):
    assert_refused(simulate_counts(50, 6), ValueError, "at least 30", hvg_flavor="vst", n_top_genes=3, targeted=True)


@pytest.mark.slow
def test_result_serves_scanpy_and_survives_saving(counts, reopen):
    raw = counts.X.copy()
    assert recipe_scrna(counts, **SMALL) is None
    adata = reopen(counts)
    assert (adata.layers["counts"] != raw).nnz == 0
    assert (adata.X.format, adata.X.dtype, adata.obsm["X_pca"].dtype) == ("csr", np.float32, np.float32)
    assert not np.shares_memory(counts.X.indices, counts.layers["counts"].indices)
    assert adata.uns["recipe_scrna"]["params"]["n_pcs"] == 10
    sc.tl.rank_genes_groups(adata, "type")
    sc.pl.pca_loadings(adata, show=False)
    sc.pl.pca(adata, color="Gene0", annotate_var_explained=True, show=False)


@pytest.mark.parametrize("where", ["MT-CO1", "mt-Co1", "GRCh38_MT-CO1", "gene_symbols", "mt"])
def test_quality_control_drops_and_reports(counts, where, monkeypatch):
    def spoil(values):
        values[:3, 50:] = 0
        values[3:5, 0] = 10 * values[3:5].sum(axis=1)
        values[7:, 1] = 0
        values[3:7, 1] = 1

    edited(counts, spoil).var_names = [*counts.var_names[:-1], "Gene599"]
    if where == "gene_symbols":
        counts.var[where] = ["MT-CO1", "MT2A", "MTOR", *counts.var_names[3:]]
    elif where == "mt":
        counts.var[where] = counts.var_names == "Gene0"
    else:
        counts.var_names = [where, *counts.var_names[1:]]
    counts.layers["other"], counts.obsm["place"], counts.raw = counts.X * 2, np.arange(600.0).reshape(300, 2), counts
    expected = counts[5:, counts.var_names != "Gene1"].copy()
    said = []
    monkeypatch.setattr("scml_sc._utils.log._write", lambda level, message: said.append(message))
    recipe_scrna(counts, **SMALL)
    assert counts.var["mt"].sum() == 1
    assert counts.uns["recipe_scrna"]["dropped"] == {
        "cells_min_genes": 3,
        "cells_max_pct_mito": 2,
        "genes_min_cells": 1,
    }
    assert any("dropped 3 cell(s) with fewer than 200 genes, 2 with over 25%" in line for line in said)
    assert_equal(counts.layers["counts"], expected.X)
    assert_equal(counts.layers["other"], expected.layers["other"])
    assert_equal(counts.obsm["place"], expected.obsm["place"])
    assert_equal(counts.raw.X, expected.raw.X)


def test_few_genes_of_a_transcriptome_are_refused_until_the_limit_is_lowered():
    adata = real_data.read("macosko")
    assert_refused(adata, ValueError, r"would drop .* of 300 cells.*min_genes", targeted=False)
    for options in ({"qc": False}, {"min_genes": 20}, {"min_genes": None}):
        assert recipe_scrna(adata, copy=True, targeted=False, max_pct_mito=None, **options).n_obs == 300


@pytest.mark.parametrize("flavor", ["seurat", "vst"])
def test_defaults_shrink_to_fit(simulate_counts, flavor):
    adata = simulate_counts(40, 100)
    assert_refused(adata, ValueError, "would drop 40 of 40", min_genes=200, targeted=True)
    with pytest.warns(UserWarning, match="100 variables.*targeted=True"):
        recipe_scrna(adata, hvg_flavor=flavor)
    assert adata.obsm["X_pca"].shape == (40, 39)
    assert adata.var["highly_variable"].all()
    assert adata.uns["recipe_scrna"]["params"]["n_pcs"] == 39


@pytest.mark.parametrize("n_top_genes", [200, 2000])
@pytest.mark.parametrize("flavor", ["seurat", "vst"])
def test_zero_and_constant_genes_and_an_empty_cell(counts, flavor, n_top_genes):
    def spoil(values):
        values[:, 0], values[:, 1], values[0] = 0, 4, 0

    recipe_scrna(edited(counts, spoil), qc=False, hvg_flavor=flavor, n_top_genes=n_top_genes, n_pcs=10)
    assert counts.shape == (300, 600)
    assert np.isfinite(counts.obsm["X_pca"]).all()
    assert np.isfinite(counts.X.data).all()
    assert not counts.var["highly_variable"].iloc[0]


@pytest.mark.parametrize(
    ("values", "match"),
    [(np.ones((30, 20)), "Fewer than 2 genes vary"), (np.zeros((30, 20)), "zero"), (np.eye(2), "At least 3 cells")],
)
def test_nothing_to_embed(values, match):
    assert_refused(anndata.AnnData(values), ValueError, match, qc=False, targeted=False)


@pytest.mark.parametrize("dtype", [np.uint16, np.int64, np.float32, np.float64])
@pytest.mark.parametrize(
    "container", [sparse.csr_matrix, sparse.csc_matrix, sparse.csr_array, sparse.csc_array, np.array]
)
def test_every_container_gives_the_same_bits(counts, container, dtype):
    expected = recipe_scrna(counts, copy=True, **SMALL)
    dense = counts.X.toarray().astype(dtype)
    counts.X = given = container(dense)
    recipe_scrna(counts, **SMALL)
    np.testing.assert_array_equal(counts.obsm["X_pca"], expected.obsm["X_pca"])
    np.testing.assert_array_equal(given.toarray() if sparse.issparse(given) else given, dense)


def test_stored_zeros_and_unsorted_indices_change_nothing(counts):
    expected = recipe_scrna(counts, copy=True, **SMALL)
    backwards = counts.X.toarray()[:, ::-1].ravel()
    counts.X = sparse.csr_matrix((backwards, np.tile(np.arange(600)[::-1], 300), np.arange(301) * 600))
    recipe_scrna(counts, **SMALL)
    np.testing.assert_array_equal(counts.obs["n_genes_by_counts"], expected.obs["n_genes_by_counts"])
    np.testing.assert_allclose(counts.obsm["X_pca"], expected.obsm["X_pca"], atol=1e-3)


@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.csc_matrix])
def test_allocates_under_three_more_matrices(container):
    rng = np.random.default_rng(0)
    n_cells, per_cell = 8000, 600
    genes = (np.arange(per_cell) * 20 + rng.integers(20, size=(n_cells, per_cell))).ravel()
    values = 1 + rng.poisson(rng.lognormal(0, 1, 12_001)[genes]).astype(np.float32)
    matrix = container(sparse.csr_matrix((values, genes, np.arange(n_cells + 1) * per_cell), shape=(n_cells, 12_001)))
    adata = anndata.AnnData(matrix)
    adata.var["mt"] = adata.var_names == "7"
    recipe_scrna(adata[:300].copy(), n_pcs=2)
    tracemalloc.start()
    recipe_scrna(adata, n_pcs=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * (matrix.data.nbytes + matrix.indices.nbytes)


@pytest.mark.slow
def test_same_bits_for_any_number_of_threads(simulate_counts, tmp_path):
    simulate_counts(1500, 1500).write_h5ad(tmp_path / "counts.h5ad")
    script = (
        "import sys, hashlib, anndata, scml_sc\n"
        "for flavor in 'seurat', 'vst':\n"
        "    adata = anndata.read_h5ad(sys.argv[1])\n"
        "    scml_sc.pp.recipe_scrna(adata, n_top_genes=500, hvg_flavor=flavor)\n"
        "    print(hashlib.sha256(adata.obsm['X_pca'].tobytes()).hexdigest())\n"
        "scml_sc.tl.scml(adata)\n"
        "print(hashlib.sha256(adata.obsm['X_scml'].tobytes()).hexdigest())\n"
    )
    digests = []
    for n_threads in "12":
        limits = {f"{name}_NUM_THREADS": n_threads for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}
        command = [sys.executable, "-c", script, tmp_path / "counts.h5ad"]
        digests.append(subprocess.check_output(command, env=os.environ | limits, text=True).split())
    assert len(set(digests[0])) == 3
    assert digests[0] == digests[1]


def typed_counts(n_cells, n_genes, rate):
    rng = np.random.default_rng(0)
    rates = rate * rng.lognormal(0, 1, (12, n_genes))
    adata = anndata.AnnData(sparse.csr_matrix(rng.poisson(rates[np.arange(n_cells) % 12]).astype(np.float32)))
    adata.var["mt"] = adata.var_names == "7"
    return adata


@pytest.mark.parametrize(
    "shape",
    [(100, 700, 1), (3000, 120, 1), (9000, 600, 0.1), (2500, 600, 2), (400, 2000, 0.1)],
    ids=["few cells", "few genes", "sparse rows", "dense rows", "many genes"],
)
def test_every_shape_gives_the_exact_pca_on_any_number_of_threads(shape):
    adata = typed_counts(*shape)
    one, *others = (
        recipe_scrna(adata, n_pcs=15, qc=False, targeted=False, n_jobs=n_jobs, copy=True) for n_jobs in (1, 2, 5)
    )
    for other in others:
        assert_equal(one, other)
    variable = one.var["highly_variable"].to_numpy()
    logged = one.X[:, variable].toarray().astype(np.float64)
    scaled = np.clip((logged - logged.mean(axis=0)) / logged.std(axis=0, ddof=1), -10, 10)
    exact = PCA(15, svd_solver="full").fit(scaled)
    np.testing.assert_allclose(one.varm["PCs"][variable], exact.components_.T, atol=1e-4)
    np.testing.assert_allclose(one.obsm["X_pca"], exact.transform(scaled), atol=1e-3)
    np.testing.assert_allclose(one.uns["pca"]["variance"], exact.explained_variance_, rtol=1e-5)
    np.testing.assert_allclose(one.uns["pca"]["variance_ratio"], exact.explained_variance_ratio_, rtol=1e-5)


def test_fewer_distinct_cells_than_pcs(counts):
    repeated = anndata.AnnData(counts.X[np.arange(400) % 5], var=counts.var)
    first, second = (recipe_scrna(repeated, n_pcs=10, copy=True).obsm["X_pca"] for _ in range(2))
    np.testing.assert_array_equal(first[:, :4], second[:, :4])
    np.testing.assert_allclose(first[:, 4:], 0, atol=1e-4)


def test_filters_and_batches_across_many_blocks_agree_with_scanpy():
    def spoil(values):
        values[::7, 100:], values[2:, ::11] = 0, 0

    adata = edited(typed_counts(2500, 600, 2), spoil)
    adata.obs["batch"] = pd.Categorical(np.arange(2500) % 5 == 0)
    ours, other = (recipe_scrna(adata, batch_key="batch", n_jobs=n_jobs, copy=True, **SMALL) for n_jobs in (1, 3))
    assert_equal(ours, other)
    assert_agrees(ours, scanpy_steps(adata, batch_key="batch", **SMALL))
    assert_equal(ours.layers["counts"], adata[ours.obs_names, ours.var_names].copy().X)


@pytest.mark.parametrize("copy", [False, True])
def test_wide_indices_give_the_same_bits(counts, copy):
    expected = recipe_scrna(counts, copy=True, **SMALL)
    counts.X.indices, counts.X.indptr = counts.X.indices.astype(np.int64), counts.X.indptr.astype(np.int64)
    result = recipe_scrna(counts, copy=copy, **SMALL) or counts
    np.testing.assert_array_equal(result.obsm["X_pca"], expected.obsm["X_pca"])
    for matrix, same in (result.X, expected.X), (result.layers["counts"], expected.layers["counts"]):
        assert matrix.indices.dtype == matrix.indptr.dtype
        np.testing.assert_array_equal(matrix.toarray(), same.toarray())


def prune(matrix):
    matrix.data[::2] = 0
    matrix.eliminate_zeros()


@pytest.fixture(params=["copied", "mapped", "refused"])
def index_storage(request, monkeypatch):
    def refuse(name):
        raise OSError("Too many open files")

    if request.param != "copied":
        monkeypatch.setattr("scml_sc._core.counts.blocks._MIN_MAPPED_BYTES", 1)
    if request.param == "refused":
        monkeypatch.setattr(os, "memfd_create", refuse, raising=False)


@pytest.mark.usefixtures("index_storage")
@pytest.mark.parametrize(("pruned", "other"), [(0, 1), (1, 0)])
@pytest.mark.slow
def test_pruning_one_matrix_leaves_the_other(counts, pruned, other, reopen):
    given = counts.X
    recipe_scrna(counts, **SMALL)
    assert_equal(pickle.loads(pickle.dumps(counts)), counts)
    assert_equal(reopen(counts).X, counts.X)
    matrices = counts.X, counts.layers["counts"]
    expected = [matrix.copy() for matrix in matrices]
    prune(matrices[pruned])
    prune(expected[pruned])
    np.testing.assert_array_equal(matrices[pruned].toarray(), expected[pruned].toarray())
    np.testing.assert_array_equal(matrices[other].toarray(), expected[other].toarray())
    np.testing.assert_array_equal(given.toarray(), expected[1].toarray())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux maps the indices")
def test_mapped_indices_are_private_to_a_fork_and_release_their_files(counts, monkeypatch):
    monkeypatch.setattr("scml_sc._core.counts.blocks._MIN_MAPPED_BYTES", 1)
    expected = recipe_scrna(counts, copy=True, **SMALL).X.copy()
    gc.collect()
    n_open = len(list(Path("/proc/self/fd").iterdir()))
    result = recipe_scrna(counts, copy=True, **SMALL)
    child = multiprocessing.get_context("fork").Process(target=prune, args=[result.X])
    child.start()
    child.join()
    assert child.exitcode == 0
    assert_equal(result.X, expected)
    child.close()
    del result
    gc.collect()
    assert len(list(Path("/proc/self/fd").iterdir())) == n_open


@pytest.mark.parametrize("layer", [None, "umi"])
def test_the_counts_share_nothing_with_other_slots(counts, layer):
    expected = counts.X.toarray()
    counts.raw = counts
    counts.layers["umi"] = counts.X
    recipe_scrna(counts, layer=layer, **SMALL)
    prune(counts.layers["counts"])
    np.testing.assert_array_equal(counts.layers["umi"].toarray(), expected)
    np.testing.assert_array_equal(counts.raw.X.toarray(), expected)
    assert list(counts.raw.var_names) == list(counts.var_names)


def test_the_pca_record_is_scanpys(counts, reopen):
    recipe_scrna(counts, **SMALL)
    control = counts.copy()
    sc.pp.pca(control, n_comps=10)
    assert control.uns["pca"]["params"].items() <= reopen(counts).uns["pca"]["params"].items()
    with pytest.raises(ValueError, match="neighbors"):  # which it asks for after it has read the PCA
        sc.tl.ingest(counts[:20].copy(), counts, embedding_method="pca")


def test_a_terminal_shows_the_stages(counts, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_UPDATES", 0)
    recipe_scrna(counts, **SMALL)
    assert "Preprocessing, quality control" in terminal.getvalue()
    assert "Preprocessing, normalising: 100%" in terminal.getvalue()


@posix_only
@pytest.mark.usefixtures("index_storage")
@pytest.mark.parametrize("stage", ["quality control", "filtering", "variable genes", "scaling", "PCA", "normalising"])
def test_ctrl_c_stops_the_recipe_and_changes_nothing(counts, stage):
    if stage == "filtering":
        edited(counts, lambda values: values[0].fill(0))
    before = counts.copy()
    with stopped_by_ctrl_c(stage):
        recipe_scrna(counts, **SMALL)
    assert_equal(counts, before)


@pytest.mark.parametrize("copy", [False, True])
def test_a_view_leaves_its_parent_alone(counts, copy):
    before, view = counts.copy(), counts[:200]
    result = recipe_scrna(view, copy=copy, **SMALL) or view
    result.layers["counts"].data[:] = 0
    assert result.obsm["X_pca"].shape == (200, 10)
    assert_equal(counts, before)


def test_backed_and_lazy_data_point_to_to_memory(counts, tmp_path):
    counts.write_h5ad(tmp_path / "counts.h5ad")
    backed = anndata.read_h5ad(tmp_path / "counts.h5ad", backed="r")
    for adata in (backed, anndata.AnnData(da.from_array(counts.X.toarray()), var=counts.var)):
        with pytest.raises(ValueError, match="to_memory"):
            recipe_scrna(adata)
        assert recipe_scrna(adata.to_memory(), copy=True, **SMALL).obsm["X_pca"].shape == (300, 10)
    backed.file.close()


def test_a_second_call_starts_from_the_counts(counts):
    recipe_scrna(counts, **SMALL)
    first = counts.copy()
    with pytest.warns(UserWarning, match=r"layers\['counts'\]` is used"):
        recipe_scrna(counts, **SMALL)
    assert_equal(counts.X, first.X)
    np.testing.assert_array_equal(counts.obsm["X_pca"], first.obsm["X_pca"])
    del counts.layers["counts"]
    assert_refused(counts, ValueError, "log.*force=True")


def test_logged_values_are_recognised_without_a_record(counts):
    expected = recipe_scrna(counts, copy=True, **SMALL)
    logged = anndata.AnnData(expected.X, var=counts.var, layers={"umi": counts.X})
    assert_refused(logged, ValueError, r"log.*'umi'.*force=True")
    np.testing.assert_array_equal(
        recipe_scrna(logged, layer="umi", copy=True, **SMALL).obsm["X_pca"], expected.obsm["X_pca"]
    )
    assert_equal(recipe_scrna(logged, force=True, copy=True, **SMALL).layers["counts"], expected.X)
    logged.layers["counts"] = expected.X
    assert_refused(logged, ValueError, r"layers\['counts'\]`.*log-transformed")


def test_fractional_counts_are_used_with_a_warning(counts):
    expected = recipe_scrna(counts, copy=True, **SMALL)
    counts.X = counts.X * 0.25
    with pytest.warns(UserWarning, match="fractions.*force=True"):
        guessed = recipe_scrna(counts, copy=True, **SMALL)
    np.testing.assert_array_equal(guessed.obsm["X_pca"], expected.obsm["X_pca"])
    recipe_scrna(counts, force=True, **SMALL)


def test_the_users_data_are_not_overwritten(counts):
    counts.obs["total_counts"] = 7
    counts.layers["counts"] = counts.X * 2
    assert_refused(counts, ValueError, "would be overwritten")
    recipe_scrna(counts, layer="counts", **SMALL)
    assert (counts.obs["total_counts"] == 7).all()


@pytest.mark.parametrize(("value", "match"), [(np.nan, "in 2 cell"), (np.inf, "in 2 cell"), (-1, "negative")])
def test_values_that_are_no_counts(counts, value, match):
    assert_refused(edited(counts, lambda values: values[:2, :3].fill(value)), ValueError, match)


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"n_pcs": 0}, ValueError, "n_pcs"),
        ({"n_jobs": 0}, ValueError, "n_jobs"),
        ({"n_top_genes": 2.5}, ValueError, "n_top_genes"),
        ({"min_genes": "few"}, ValueError, "min_genes"),
        ({"max_pct_mito": 120}, ValueError, "from 0 to 100"),
        ({"target_sum": np.nan}, ValueError, "target_sum"),
        ({"hvg_flavor": "best"}, ValueError, "'seurat', 'seurat_v3', 'vst'"),
        ({"layer": "umi"}, KeyError, "No layer 'umi'"),
        ({"batch_key": "donor"}, KeyError, "'type'"),
        ({"batch_key": "gap"}, ValueError, "missing for 1 cell"),
        ({"batch_key": "lone"}, ValueError, "too small: 'b'"),
    ],
)
def test_wrong_options(counts, options, error, match):
    counts.obs["gap"], counts.obs["lone"] = [1.0] * 299 + [np.nan], ["a"] * 299 + ["b"]
    assert_refused(counts, error, match, **options)


@pytest.mark.parametrize("name", ["pbmc3k", "paul15", "kang"])
@pytest.mark.slow
def test_embedding_is_as_accurate_as_from_the_stored_pcs(name):
    stored = real_data.read(name)
    accuracies = []
    for adata in (stored, recipe_scrna(stored, max_pct_mito=None, copy=True)):
        scml_sc.tl.scml(adata)
        accuracies.append(scml_sc.metrics.knn_accuracy(adata.obsm["X_scml"], adata.obs["label"]))
    assert abs(accuracies[0] - accuracies[1]) < 0.01
