"""Mapping onto an embedding that another tool drew, and carrying fractions over."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from equality import assert_equal
from simulated import blobs, with_pcs
from sklearn.neighbors import KNeighborsClassifier

import scml_sc
from scml_sc.tl import ingest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def drawn(adata, labels, key="X_umap"):
    """Give each kind a spot on a line, as no method would."""
    adata.obs["kind"] = pd.Categorical(labels)
    adata.obsm[key] = np.c_[100.0 * labels, np.zeros(len(labels))] + np.random.default_rng(0).normal(
        size=(len(labels), 2)
    )
    return adata


def assert_at_home(query, reference, labels, key="X_umap"):
    nearest = KNeighborsClassifier(3).fit(reference.obsm[key], reference.obs["kind"])
    assert (nearest.predict(query.obsm[key]) == labels).mean() > 0.98


@pytest.mark.parametrize("key", ["X_umap", "umap"])
def test_counts_reach_an_atlas_with_a_umap(simulate_counts, key, said):
    cells = simulate_counts(600)
    types = cells.obs["type"].to_numpy(int)
    reference, query = drawn(scml_sc.pp.prepare(cells[:400], n_pcs=10, copy=True), types[:400], key), cells[400:].copy()
    before = reference.copy()
    ingest(query, reference, basis="umap", obs="kind")
    assert_at_home(query, reference, types[400:], key)
    assert list(query.obs)[1:] == ["umap_novelty", "kind_predicted", "kind_confidence"]
    assert "searched in `adata_ref.obsm['X_pca']`" in said()
    assert_equal(reference, before)
    assert_equal(ingest(query, reference, basis=key, obs="kind", copy=True).obs, query.obs)
    for basis in (None, "umap", key):
        panel = scml_sc.pl.ingest(query, reference, basis=basis, show=False)
        assert (panel.get_title(), panel.get_xlabel()) == ("kind_predicted", "UMAP1")
    with pytest.raises(ValueError, match=r"`basis`.*'umap'"):
        ingest(query, reference)


def test_the_graphs_input_is_searched_if_the_query_has_it():
    x, labels = blobs(500)
    cells = with_pcs(np.random.default_rng(0).normal(size=(500, 5)).astype(np.float32))
    cells.obsm["X_scvi"] = x
    reference, query = drawn(cells[:400].copy(), labels[:400]), cells[400:].copy()
    assert_at_home(ingest(query, reference, basis="umap", use_rep="X_scvi", copy=True), reference, labels[400:])
    scml_sc.pp.neighbors(reference, use_rep="X_scvi", metric="cosine")
    assert_at_home(ingest(query, reference, basis="umap", copy=True), reference, labels[400:])


def test_markers_get_the_references_cofactor():
    x, labels = blobs(500, gap=2)
    raw = anndata.AnnData(7 * np.sinh(x / 2 + 3))
    reference = drawn(scml_sc.pp.arcsinh(raw[:400], cofactor=7, copy=True), labels[:400])
    assert_at_home(ingest(raw[400:], reference, basis="umap", copy=True), reference, labels[400:])


def test_the_remedy_for_an_atlas_without_pcs_works(counts):
    types, reference = counts.obs["type"].to_numpy(int), counts.copy()
    sc.pp.normalize_total(drawn(reference, types), target_sum=1e4)
    sc.pp.log1p(reference)
    with pytest.raises(ValueError, match=r"no principal components.*sc\.pp\.pca"):
        ingest(counts, reference, basis="umap")
    sc.pp.pca(reference, n_comps=10)
    assert_at_home(ingest(counts, reference, basis="umap", copy=True), reference, types)


@pytest.mark.parametrize("step", [scml_sc.tl.scml, scml_sc.pp.neighbors])
def test_the_fallback_pca_is_stored_as_scanpy_stores_it(counts, step):
    sc.pp.normalize_total(counts, target_sum=1e4)
    sc.pp.log1p(counts)
    query, theirs = counts[::3].copy(), sc.pp.pca(counts, n_comps=3, copy=True)
    with pytest.warns(UserWarning, match="no principal components"):
        step(counts, n_pcs=3)
    np.testing.assert_allclose(abs(counts.varm["PCs"]), abs(theirs.varm["PCs"]), atol=1e-4)
    for name in ("variance", "variance_ratio"):
        np.testing.assert_allclose(counts.uns["pca"][name], theirs.uns["pca"][name], rtol=1e-3)
    scml_sc.tl.scml(counts)
    ingest(query, counts, obs="type")
    assert (query.obs["type_predicted"] == query.obs["type"]).all()


def test_fractions_are_averaged_over_the_neighbours_that_have_them():
    rng = np.random.default_rng(0)
    time = rng.random(1200)
    cells = with_pcs((np.c_[np.cos(4 * time), np.sin(4 * time)] + rng.normal(0, 0.005, (1200, 2))).astype(np.float32))
    reference, query = cells[:1000].copy(), cells[1000:].copy()
    reference.obs["time"] = np.where(time[:1000] > 0.8, np.nan, np.where(np.arange(1000) % 9, time[:1000], np.inf))
    reference.obs["late"] = time[:1000] > 0.5
    scml_sc.tl.scml(reference)
    ingest(query, reference, obs=["time", "late"])
    assert list(query.obs) == ["scml_novelty", "time_predicted", "late_predicted", "late_confidence"]
    found, true = query.obs["time_predicted"].to_numpy(), time[1000:]
    np.testing.assert_allclose(found[true < 0.78], true[true < 0.78], atol=0.01)
    assert np.isnan(found[true > 0.85]).all()
    assert [panel.get_title() for panel in scml_sc.pl.ingest(query, reference, show=False)] == list(query.obs)[1:3]


def test_the_pcs_are_searched_if_the_graph_was_built_on_all_genes(counts):
    types = counts.obs["type"].to_numpy(int)
    reference = drawn(scml_sc.pp.prepare(counts, n_pcs=10, copy=True), types)
    scml_sc.pp.neighbors(reference, use_rep="X")
    assert_at_home(ingest(counts, reference, basis="umap", copy=True), reference, types)
