"""The steps of scanpy's tutorials on clustering, trajectories and ingest, with `tl.scml` in the place of UMAP.

Warnings of ours are errors here, unless a test expects them. CI runs these on the oldest and the newest scanpy.
"""

import importlib.util

import numpy as np
import pytest
import real_data
import scanpy as sc
from scipy.spatial.distance import pdist
from scipy.stats import spearmanr
from simulated import knn_accuracy

import scml_sc

pytestmark = [pytest.mark.slow, pytest.mark.peers, pytest.mark.filterwarnings(f"error::UserWarning:{__name__}")]


@pytest.fixture(autouse=True, params=["scanpy 1", "preview of scanpy 2"])
def pl(request):
    """Choose scanpy's preset, and return its matplotlib plots."""
    if request.param == "scanpy 1":
        yield sc.pl
        return
    if not hasattr(sc, "Preset") or importlib.util.find_spec("hv_anndata") is None:
        pytest.skip("this scanpy has no preview of version 2")
    with sc.settings.override(preset="scanpy-v2-preview"):
        yield sc.pl.legacy


def named(slot, key):
    """Return a key as the preset's tools take it."""
    return f"{slot}.{key}" if "v2" in str(getattr(sc.settings, "preset", "")).lower() else key.removeprefix("X_")


def normalised(name, step=1):
    adata = real_data.read(name)[::step].copy()
    adata.obsm.clear()
    adata.X = adata.X.astype(np.float32)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def reduce(adata, **options):
    """Run PCA on the variable genes, and return the key of the PCs."""
    sc.pp.highly_variable_genes(adata, n_top_genes=1000, flavor="seurat")
    sc.pp.pca(adata, **options)
    return "X_pca" if "X_pca" in adata.obsm else "pca"


def cluster(adata):
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    return adata.obs["leiden"]


def test_clustering(pl, tmp_path):
    adata = normalised("pbmc3k", 2)
    pca = reduce(adata)
    sc.pp.neighbors(adata, n_neighbors=10, n_pcs=40)
    with pytest.warns(UserWarning, match="n_pcs=40.*neighbors_key='neighbors'"):
        scml_sc.tl.scml(adata)
    assert "n_pcs" not in adata.uns["scml"]["params"]
    scml_sc.tl.scml(adata, neighbors_key="neighbors")
    assert {"use_rep": pca, "n_pcs": 40, "n_neighbors": 10}.items() <= adata.uns["scml"]["params"].items()
    assert knn_accuracy(adata.obsm["X_scml"], cluster(adata)) > 0.8

    sc.tl.rank_genes_groups(adata, named("obs", "leiden"), method="t-test")
    assert len(pl.embedding(adata, "scml", color=["leiden", "CST3", "NKG7"], show=False)) == 3
    sc.tl.embedding_density(adata, named("obsm", "X_scml"))
    pl.embedding_density(adata, "scml", key="scml_density", show=False)
    adata.write_h5ad(tmp_path / "cells.h5ad")


def test_one_key_serves_scanpy_and_us(pl):
    adata, query = normalised("pbmc3k", 4), real_data.read("pbmc3k")[1::8].copy()
    query.obsm.clear()
    reduce(adata)
    scml_sc.tl.scml(adata, key_added="X_mine")
    sc.tl.embedding_density(adata, named("obsm", "X_mine"))
    pl.embedding_density(adata, "mine", key="mine_density", show=False)
    pl.embedding(adata, "mine", show=False)
    scml_sc.tl.fidelity(adata, basis="mine")
    for plot in (scml_sc.pl.scml, scml_sc.pl.landmarks, scml_sc.pl.fidelity):
        plot(adata, basis="mine", show=False)
    scml_sc.tl.ingest(query, adata, basis="mine", obs="label")
    for basis in (None, "mine", "X_mine"):
        assert scml_sc.pl.ingest(query, adata, basis=basis, show=False).get_title() == "label_predicted"
    sc.tl.embedding_density(query, named("obsm", "X_mine"))
    assert list(query.obsm) == ["X_mine"]


def test_trajectories(pl):
    adata = normalised("paul15", 2)
    reduce(adata)
    sc.pp.neighbors(adata, n_neighbors=8, n_pcs=20)
    cluster(adata)
    sc.tl.paga(adata, named("obs", "leiden"))
    with pytest.raises(ValueError, match=r"sc\.pl\.paga"):
        scml_sc.tl.scml(adata, neighbors_key="neighbors", init_pos="paga")
    pl.paga(adata, plot=False)
    scml_sc.tl.scml(adata, neighbors_key="neighbors", init_pos="paga")
    start, picture = adata.uns["paga"]["pos"][adata.obs["leiden"].cat.codes], adata.obsm["X_scml"]
    assert spearmanr(pdist(start[::5]), pdist(picture[::5])).statistic > 0.5
    assert np.sum((start - start.mean(axis=0)) * picture) > 0.5 * len(start) * start.std(axis=0) @ picture.std(axis=0)
    pl.paga_compare(adata, basis="scml", show=False)

    adata.uns["iroot"] = int(picture[:, 0].argmin())
    sc.tl.diffmap(adata)
    sc.tl.dpt(adata)
    query = real_data.read("paul15")[::6].copy()
    query.obsm.clear()
    scml_sc.tl.ingest(query, adata, obs="dpt_pseudotime")
    np.testing.assert_allclose(query.obs["dpt_pseudotime_predicted"], adata.obs["dpt_pseudotime"][::3], atol=0.1)


@pytest.mark.parametrize("basis", ["scml", "umap"])
def test_ingest(pl, basis):
    cells = normalised("kang", 3)
    cells = cells[cells.obs["condition"] == "ctrl"]
    reference, query = cells[::2].copy(), cells[1::2].copy()
    reduce(reference, n_comps=30)
    sc.pp.neighbors(reference)
    (scml_sc.tl.scml if basis == "scml" else sc.tl.umap)(reference)
    scml_sc.tl.ingest(query, reference, obs="label", basis=basis)
    (key,) = query.obsm
    assert key.removeprefix("X_") == basis
    assert (query.obs["label_predicted"].astype(str) == query.obs["label"].astype(str)).mean() > 0.85
    assert (
        knn_accuracy(np.r_[reference.obsm[key], query.obsm[key]], [*reference.obs["label"], *query.obs["label"]]) > 0.8
    )
    pl.embedding(query, basis, color="label_predicted", show=False)
    scml_sc.pl.ingest(query, reference, show=False)


def test_scanpys_bbknn():
    if not hasattr(sc.pp, "bbknn"):
        pytest.skip("this scanpy has no BBKNN of its own")
    adata = normalised("kang", 10)
    pca = reduce(adata)
    sc.pp.bbknn(adata, batch="obs.condition")
    with pytest.warns(UserWarning, match="corrected for batches"):
        scml_sc.tl.scml(adata, key_added="plain")
    scml_sc.tl.scml(adata, neighbors_key="neighbors")
    assert (adata.uns["scml"]["params"]["use_rep"], adata.uns["scml"]["input"]["overruled"]) == (pca, True)
    plain, balanced = (knn_accuracy(adata.obsm[key], adata.obs["condition"]) for key in ("plain", "X_scml"))
    assert balanced < plain - 0.1


@pytest.mark.parametrize("by", ["scanpy", "recipe"])
def test_a_subsets_new_pcs_outdate_the_correction(by):
    harmonypy = pytest.importorskip("harmonypy")
    adata = normalised("kang", 6)
    pca = reduce(adata, n_comps=20)
    harmony = harmonypy.run_harmony(adata.obsm[pca].astype(np.float64), adata.obs, "condition", verbose=False)
    adata.obsm["X_pca_harmony"] = harmony.Z_corr
    scml_sc.pp.neighbors(adata, use_rep="X_pca_harmony")
    subset = adata[adata.obs["label"].str.contains("T|NK")].copy()
    scml_sc.tl.scml(subset, neighbors_key="neighbors")  # still consistent

    if by == "scanpy":
        reduce(subset, n_comps=20)
    else:
        subset.obsm["X_pca"] = subset.obsm.pop(pca)
        with pytest.warns(UserWarning, match="X_pca_harmony.*'neighbors'"):
            scml_sc.pp.prepare(subset, preprocess="scrna", max_pct_mito=100)
    for options in ({"use_rep": "X_pca_harmony"}, {"neighbors_key": "neighbors"}):
        with pytest.warns(UserWarning, match="before the PCs were computed again"):
            scml_sc.tl.scml(subset, **options)
