"""What `anndata.experimental.read_lazy` returns gives the results of the same file in memory."""

import anndata
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal

import scml_sc

pytestmark = pytest.mark.skipif(not hasattr(anndata.experimental, "read_lazy"), reason="needs anndata 0.12")


@pytest.fixture(params=["h5ad", "zarr"])
def lazily(request, tmp_path):
    def reopen(adata, name="cells"):
        path = tmp_path / f"{name}.{request.param}"
        getattr(adata, f"write_{request.param}")(path)
        return anndata.experimental.read_lazy(path)

    return reopen


def test_an_analysis_of_stored_pcs(counts, lazily, tmp_path):
    scml_sc.pp.prepare(counts, n_pcs=10)
    counts.raw = counts
    lazy = lazily(counts)
    for name, adata in (("lazy", lazy), ("loaded", counts)):
        scml_sc.pp.prepare(adata)
        scml_sc.pp.neighbors(adata)
        scml_sc.tl.scml(adata)
        scml_sc.tl.kmeans(adata, n_clusters=4)
        scml_sc.pl.scml(adata, color=["type", "Gene3"], show=False)
        scml_sc.pl.markers(adata, ["Gene3"], show=False)
        scml_sc.io.write_table(adata, tmp_path / f"{name}.csv", columns=["type", "kmeans", "Gene3"])
    assert (tmp_path / "lazy.csv").read_text() == (tmp_path / "loaded.csv").read_text()
    assert_equal(lazy.obsp["distances"], counts.obsp["distances"])
    assert hasattr(lazy.X, "compute")


@pytest.mark.parametrize("kind", ["counts", "panel"])
def test_raw_values_as_reference_and_as_query(kind, lazily, request):
    raw = request.getfixturevalue(kind)
    raw.obs["half"] = np.where(np.arange(raw.n_obs) % 2, "odd", "even")
    loaded, lazy = raw.copy(), lazily(raw)
    for adata in (loaded, lazy):
        scml_sc.pp.prepare(adata)
        scml_sc.tl.scml(adata)
    assert_equal(lazy.obsm["X_scml"], loaded.obsm["X_scml"])
    query = lazily(raw, "query")
    scml_sc.tl.ingest(query, lazily(loaded, "reference"), obs="half")
    scml_sc.tl.ingest(raw, loaded, obs="half")
    assert_equal(query.obsm["X_scml"], raw.obsm["X_scml"])
    assert_equal(query.obs["half_predicted"], raw.obs["half_predicted"])


def slots(adata):
    """Return the identity of each part of an AnnData that loading it would replace."""
    return [id(part) for part in (adata.obs, adata.var, adata.uns, adata.raw, adata.X)], list(adata.uns)


@pytest.mark.parametrize("by_keyword", [False, True])
def test_a_reference_is_not_changed(panel, lazily, by_keyword):
    scml_sc.pp.prepare(panel)
    panel.obs["half"] = np.where(np.arange(panel.n_obs) % 2, "odd", "even")
    panel.raw = panel
    query = lazily(panel, "query")
    reference = lazily(scml_sc.tl.scml(panel, copy=True), "reference")
    before = slots(reference)
    args, kwargs = ((), {"adata_ref": reference, "adata": query}) if by_keyword else ((query, reference), {})
    scml_sc.tl.ingest(*args, **kwargs, obs="half")
    scml_sc.pl.ingest(*args, **kwargs, show=False)
    assert "half_predicted" in query.obs
    assert slots(reference) == before
    assert not isinstance(reference.obs, pd.DataFrame)


def test_copy_leaves_the_input_lazy(panel, lazily):
    scml_sc.pp.prepare(panel)
    lazy = lazily(panel)
    before = slots(lazy)
    assert "X_scml" in scml_sc.tl.scml(lazy, copy=True).obsm
    assert slots(lazy) == before
    assert "X_scml" not in lazy.obsm


def test_a_subset(panel, lazily):
    scml_sc.pp.prepare(panel)
    part = scml_sc.tl.scml(lazily(panel)[20:150], copy=True)
    assert_equal(part.obsm["X_scml"], scml_sc.tl.scml(panel[20:150], copy=True).obsm["X_scml"])


def test_scores_take_lazy_labels_and_coordinates(counts, lazily):
    counts.obsm["X_scml"] = np.random.default_rng(0).random((300, 2))
    lazy, loaded = ((each.obsm["X_scml"], each.obs["type"]) for each in (lazily(counts), counts))
    assert scml_sc.metrics.knn_accuracy(*lazy) == scml_sc.metrics.knn_accuracy(*loaded)
