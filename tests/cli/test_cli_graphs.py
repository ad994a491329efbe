import anndata
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from simulated import blobs, with_pcs
from sklearn.metrics import adjusted_rand_score

from scml_sc import pp, tl
from scml_sc._cli import _memory, main


@pytest.fixture
def adata():
    x, labels = blobs(300)
    adata = with_pcs(x)
    adata.obs["label"] = pd.Categorical(labels)
    return adata


@pytest.fixture
def embed(adata, tmp_path, monkeypatch, capsys):
    """Run the command on `adata`, and return its output, or None if it failed, and its warnings and errors."""
    monkeypatch.chdir(tmp_path)

    def run(flags):
        adata.write_h5ad("in.h5ad")
        status = main(f"embed in.h5ad -o out.h5ad --overwrite {flags}".split())
        return None if status else anndata.read_h5ad("out.h5ad"), capsys.readouterr().err

    return run


def test_clusters_and_embedding_come_from_one_stored_graph(adata, embed, tmp_path):
    result, errors = embed("--leiden 0.2 --n-neighbors 20 --n-pcs 8 --plot out.png --color leiden")
    assert not errors
    assert (tmp_path / "out.png").exists()
    assert adjusted_rand_score(adata.obs["label"], result.obs["leiden"]) == 1
    pp.neighbors(adata, 20, 8)
    tl.scml(adata, neighbors_key="neighbors")
    assert_equal(result.obsp, adata.obsp)
    assert_equal(result.obsm, adata.obsm)
    assert embed("--leiden")[0].uns["leiden"]["params"]["resolution"] == 1
    assert embed("--leiden 3")[0].obs["leiden"].nunique() > 8


@pytest.mark.parametrize(
    "flags", ["--flavor paper", "--refine-epochs 0", "--sample-size 100", "--minmax", "--density 1"]
)
def test_an_embedding_that_cannot_use_the_graph_still_gets_clusters(adata, embed, flags, monkeypatch):
    monkeypatch.setattr(_memory, "plan", lambda *_: _memory.Plan(n_threads=1))  # stream without starting workers
    result = embed(f"--leiden 0.2 --n-neighbors 20 {flags}")[0]
    assert adjusted_rand_score(adata.obs["label"], result.obs["leiden"]) == 1
    assert result.obsp["distances"].nnz == 300 * 19
    assert "neighbors_key" not in result.uns["scml"]["params"]


def test_n_neighbors_alone_stores_no_graph(embed):
    result = embed("--n-neighbors 30")[0]
    assert result.uns["scml"]["params"]["n_neighbors"] == 30
    assert not result.obsp


def test_a_stored_graph(adata, embed):
    adata.obsm["X_harmony"] = adata.obsm["X_pca"][np.argsort(adata.obs["label"].cat.codes.to_numpy(), kind="stable")]
    pp.neighbors(adata, use_rep="X_harmony")
    for flags in ("", "--leiden", "--leiden --key-added k"):
        errors = embed(flags)[1]
        assert errors.count("`--use-rep X_harmony`") == 1
    assert "`--neighbors-key neighbors`" in embed("--leiden --use-rep X_pca")[1]
    result, errors = embed("--leiden --use-rep X_pca --key-added k")
    assert not errors
    assert {"k_leiden", "label"} <= set(result.obs)
    assert_equal(result.obsp["distances"], adata.obsp["distances"])
    result, errors = embed("--neighbors-key neighbors --leiden 0.2")
    assert not errors
    assert adjusted_rand_score(np.arange(300) // 75, result.obs["leiden"]) == 1
    assert_equal(result.obsp, adata.obsp)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--leiden 0", "--leiden"),
        ("--leiden nan", "--leiden"),
        ("--neighbors-key neighbors", "'neighbors'"),
        ("--neighbors-key neighbors --preprocess scrna", "--preprocess"),
        ("--neighbors-key neighbors --workers 1", "--workers"),
        ("--neighbors-key neighbors --assume-raw", "--assume-raw"),
    ],
)
def test_refusals(embed, flags, message, tmp_path):
    result, errors = embed(flags)
    assert result is None
    assert message in errors
    assert not (tmp_path / "out.h5ad").exists()
