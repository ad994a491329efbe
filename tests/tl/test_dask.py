import os
import signal
import warnings
from pathlib import Path

import anndata
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import zarr
from distributed import Client, LocalCluster
from equality import assert_equal
from scipy import sparse
from simulated import blobs, knn_accuracy, neighbor_lists

import scml_sc
from scml_sc import SCML
from scml_sc._embedding import fitting
from scml_sc.io._lazy import read_lazily
from scml_sc.tl import ingest, scml

# Older Dask passes zarr 2 a keyword that it ignores, with a warning.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:ignoring keyword argument")
CHUNKS = [(7, 10), (100, 3), (-1, -1), ((1, 0, 250, 49), (10,))]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def holding(x):
    return anndata.AnnData(shape=(x.shape[0], 0), obsm={"X_pca": x})


def loaded(adata):
    return anndata.AnnData(obs=adata.obs, uns=adata.uns, obsm={"X_scml": adata.obsm["X_scml"]})


def counting_reads(x, chunk):
    reads = []

    def read(block):
        reads.append(len(block))
        return block

    return da.from_array(x, chunks=(chunk, -1)).map_blocks(read, meta=x[:0]), reads


@pytest.mark.parametrize("chunks", CHUNKS)
def test_mapping_does_not_depend_on_the_chunks(chunks):
    x, labels = blobs(700, gap=1.5)
    reference, lazy = holding(x[:400]), da.from_array(x[400:], chunks=chunks)
    reference.obs["kind"] = labels[:400]
    scml(reference)
    expected = ingest(holding(x[400:]), reference, obs="kind", copy=True)
    assert_equal(loaded(ingest(holding(lazy), reference, obs="kind", copy=True)), loaded(expected))
    np.testing.assert_array_equal(SCML().fit(x[:400]).transform(lazy), expected.obsm["X_scml"])


@pytest.mark.parametrize(("name", "basis"), [("counts", "scml"), ("markers", "panel")])
def test_lazy_counts_and_intensities(name, basis):
    reference, query = (anndata.read_h5ad(FIXTURES / f"format_1_{name}_{role}.h5ad") for role in ("reference", "query"))
    expected = ingest(query, reference, obs="kind", basis=basis, key_added="k", copy=True)
    query.X = da.from_array(query.X, chunks=(7, -1), asarray=False)
    ingest(query, reference, obs="kind", basis=basis, key_added="k")
    np.testing.assert_array_equal(query.obsm["k"], expected.obsm["k"])
    pd.testing.assert_frame_equal(query.obs, expected.obs)


@pytest.mark.parametrize("in_x", [False, True])
def test_a_small_lazy_input_is_read_once_and_embedded_whole(in_x):
    x, _ = blobs(300)
    lazy, reads = counting_reads(x, 100)
    adata = anndata.AnnData(lazy) if in_x else holding(lazy)
    scml(adata)
    assert reads == [100] * 3
    assert "scml_sampled" not in adata.obs
    np.testing.assert_array_equal(adata.obsm["X_scml"], SCML().fit_transform(x))
    np.testing.assert_array_equal(adata.obsm["X_scml"], SCML().fit_transform(lazy))


@pytest.mark.parametrize("sample_size", [None, 100])
def test_a_wide_lazy_x_is_never_read(sample_size):
    lazy, reads = counting_reads(blobs(200, 150)[0], 100)
    for options in ({}, {"use_rep": "X"}):
        with pytest.raises(ValueError, match="not in memory"):
            scml(anndata.AnnData(lazy), sample_size=sample_size, **options)
    assert not reads


def test_a_large_lazy_input_is_sampled_unasked(monkeypatch):
    monkeypatch.setattr(fitting, "MAX_CELLS_LOADED", 500)
    monkeypatch.setattr(fitting, "DEFAULT_SAMPLE_SIZE", 200)
    x, _ = blobs(501)
    assert "sample_size" not in SCML().fit(x).params_
    assert "sample_size" not in SCML().fit(da.from_array(x[:500])).params_
    assert SCML().fit(da.from_array(x)).params_["sample_size"] == 200


@pytest.fixture(scope="module")
def atlas():
    """Three ranges of rows, with 15 cells (0.01%) of a kind of their own."""
    x, labels = blobs(150_000, 12, gap=3.0)
    rare = np.random.default_rng(1).choice(len(x), 15, replace=False)
    x[rare] = x[labels == 0][:15] + np.eye(12)[0] * 12
    labels[rare] = 4
    adata = holding(x)
    scml(adata, sample_size=3_000)
    return adata, labels


def test_the_sample_keeps_a_rare_population_and_the_others_shares(atlas):
    adata, labels = atlas
    picture, sampled = adata.obsm["X_scml"], adata.obs["scml_sampled"].to_numpy()
    assert sampled.sum() == adata.uns["scml"]["params"]["sample_size"] == 3_000
    assert sampled[labels == 4].mean() > 0.8
    np.testing.assert_allclose(np.bincount(labels[sampled])[:4] / 3_000, 0.25, atol=0.03)
    assert sampled[adata.obs["scml_landmark"]].all()
    assert (labels[neighbor_lists(picture, labels == 4, k=5)] == 4).mean() > 0.9
    assert knn_accuracy(picture[:4_000], labels[:4_000]) > 0.99


def test_streaming_does_not_depend_on_the_chunks(atlas):
    adata, _ = atlas
    lazy, reads = counting_reads(adata.obsm["X_pca"], 13_000)
    streamed = scml(holding(lazy), copy=True, **adata.uns["scml"]["params"])
    assert sum(reads) == 2 * adata.n_obs
    assert_equal(loaded(streamed), loaded(adata))
    own = ingest(adata[:500], streamed, copy=True)
    np.testing.assert_allclose(own.obsm["X_scml"], adata.obsm["X_scml"][:500], atol=1e-4, rtol=0)


def test_streaming_with_markers_a_start_and_sparse_or_backed_blocks(tmp_path):
    x, _ = blobs(600)
    x[:, 0] = np.nan
    var, options = pd.DataFrame({"is_marker": np.arange(10) > 0}, index=list("abcdefghij")), {"sample_size": 200}
    options["init_pos"] = x[:, 1:3]
    expected = SCML(**options).fit_transform(x[:, 1:])
    anndata.AnnData(x, var=var).write_h5ad(tmp_path / "cells.h5ad")
    for adata in (
        anndata.AnnData(da.from_array(x, chunks=(170, 4)), var=var),
        anndata.AnnData(da.from_array(sparse.csr_matrix(x), chunks=(170, -1), asarray=False), var=var),
        anndata.read_h5ad(tmp_path / "cells.h5ad", backed="r"),
    ):
        scml(adata, **options)
        np.testing.assert_array_equal(adata.obsm["X_scml"], expected)
    with pytest.raises(ValueError, match="a row for each of the 600 cells"):
        SCML(sample_size=200, init_pos=x[:200, 1:3]).fit(x[:, 1:])


def test_a_nan_in_a_late_block_is_named_and_nothing_is_written():
    x, _ = blobs(2_000)
    reference, model = scml(holding(x[:200].copy()), copy=True), SCML().fit(x[:200])
    x[1_850, 3] = np.nan
    adata = holding(da.from_array(x, chunks=(200, 5)))
    for call in (
        lambda: scml(adata),
        lambda: scml(adata, sample_size=300),
        lambda: ingest(adata, reference),
        lambda: model.transform(adata.obsm["X_pca"]),
    ):
        with pytest.raises(ValueError, match=r"block 9 \(rows 1,800 to 1,999\).* NaN .* in 1 cell"):
            call()
    assert (list(adata.obsm), list(adata.obs), list(adata.uns)) == (["X_pca"], [], [])


def test_unknown_chunk_sizes_and_empty_arrays():
    x, _ = blobs(200)
    lazy, model = da.from_array(x, chunks=(50, -1)), SCML().fit(x)
    masked = lazy[lazy[:, 0] > 0]
    for call in (model.transform, SCML().fit):
        with pytest.raises(ValueError, match=r"unknown chunk sizes.*compute_chunk_sizes"):
            call(masked)
        with pytest.raises(ValueError, match="empty"):
            call(lazy[:0])
    np.testing.assert_allclose(model.transform(masked.compute_chunk_sizes()), model.embedding_[x[:, 0] > 0], atol=1e-5)


@pytest.fixture
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health page, on a free port
    with LocalCluster(2, processes=True, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.slow
def test_on_a_cluster_that_loses_a_worker(atlas, client, tmp_path):
    adata, _ = atlas
    x, tester = adata.obsm["X_pca"], os.getpid()

    def read(block, block_id):
        """Note who reads. The first to read block 6 for the second time, which is while mapping, dies."""
        assert os.getpid() != tester
        with (tmp_path / f"block{block_id[0]}").open("a") as log:
            print(os.getpid(), file=log)
        if block_id[0] == 6 and len((tmp_path / "block6").read_text().split()) == 2:
            os.kill(os.getpid(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return block

    def arrivals(dask_worker):
        return [str(key) for entry in dask_worker.transfer_incoming_log for key in entry["keys"]]

    zarr.open(str(tmp_path / "x.zarr"), mode="w", shape=x.shape, chunks=(10_000, 12), dtype=x.dtype)[:] = x
    lazy = da.from_zarr(str(tmp_path / "x.zarr"))
    streamed = holding(lazy.map_blocks(read, meta=x[:0]))
    scml(streamed, sample_size=3_000)
    _, killed, heir = (tmp_path / "block6").read_text().split()[:3]
    assert killed != heir
    assert_equal(loaded(streamed), loaded(adata))

    client.wait_for_workers(2, timeout=120)
    client.run(lambda dask_worker: (scml_sc.__version__, dask_worker.transfer_incoming_log.clear()))
    query = ingest(holding(lazy), adata, copy=True)
    np.testing.assert_allclose(query.obsm["X_scml"], adata.obsm["X_scml"], atol=1e-4, rtol=0)
    sent = [[key for key in keys if key.startswith("scml-job")] for keys in client.run(arrivals).values()]
    assert sorted(map(len, sent)) == [0, 1]  # one has it from the scheduler, and the other from that one
    np.testing.assert_array_equal(
        query.obs["scml_novelty"][:99], ingest(adata[:99], adata, copy=True).obs["scml_novelty"]
    )


@pytest.mark.slow
def test_a_worker_that_cannot_see_the_store_is_noticed(client):
    x, tester = blobs(400)[0], os.getpid()

    def read(block):
        """Give a worker zeros, as Zarr does if it finds no files."""
        return block if os.getpid() == tester else np.zeros_like(block)

    with pytest.raises(OSError, match="cannot read the file"):
        SCML().fit(x).transform(da.from_array(x, chunks=(100, -1)).map_blocks(read, meta=x[:0]))


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_each_task_checks_that_it_can_read_its_file(tmp_path, suffix):
    x, path = blobs(200)[0], tmp_path / f"cells.{suffix}"
    with warnings.catch_warnings(action="ignore"):  # about Zarr's format version
        getattr(holding(x), f"write_{suffix}")(path)
    lazy, model = read_lazily(path).obsm["X_pca"], SCML().fit(x)
    np.testing.assert_array_equal(model.transform(lazy), model.transform(x))
    path.rename(tmp_path / "elsewhere")
    with pytest.raises(OSError, match=r"cannot read the input.*cells"):
        model.transform(lazy)
