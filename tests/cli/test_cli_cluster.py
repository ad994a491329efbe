"""Streaming when memory is short, or the cluster fails."""

import os
import re
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import anndata
import dask
import dask.array as da
import numpy as np
import pytest
from distributed import LocalCluster
from distributed.core import Status
from distributed.nanny import WorkerProcess
from equality import assert_equal
from scipy import sparse
from simulated import blobs

import scml_sc
from scml_sc._cli import _cluster, _memory, main

MB, GB = 10**6, 10**9
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
EMBED = "embed cells.h5ad -o out.h5ad --sample-size 200"
INGEST = "ingest cells.h5ad -o out.h5ad --reference reference.h5ad --use-rep X_pca"


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cluster, "_POLL_SECONDS", 0.05)
    adata = anndata.AnnData(shape=(600, 0), obsm={"X_pca": blobs(600)[0]})
    adata.write_h5ad("cells.h5ad")
    scml_sc.tl.scml(adata, sample_size=200)
    adata.write_h5ad("reference.h5ad")
    return anndata.read_h5ad("reference.h5ad")  # the file changes the type of an empty index, under pandas 3


@pytest.fixture
def memory(monkeypatch):
    monkeypatch.setattr(_memory, "_memory_in_use", lambda: 300 * MB)
    return lambda n_bytes: monkeypatch.setattr(_memory, "_memory_limit", lambda: n_bytes)


@pytest.fixture
def fail(capsys):
    def run(command):
        assert main(command.split()) == 1
        assert {path.name for path in Path().iterdir()} == {"cells.h5ad", "reference.h5ad"}
        errors = capsys.readouterr().err
        assert "Traceback" not in errors
        return errors

    return run


@pytest.fixture
def cluster():
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **ON_LOOPBACK) as cluster:
        yield cluster


@pytest.fixture
def once_connected(monkeypatch):
    def set_up(action, tool="scml"):
        run = getattr(scml_sc.tl, tool)
        monkeypatch.setattr(scml_sc.tl, tool, lambda *args, **options: (action(), run(*args, **options)))

    return set_up


def lazy(n_cells, n_features, rows=65_536):
    return da.zeros((n_cells, n_features), dtype=np.float32, chunks=(rows, -1))


def estimate_embed(n_cells):
    adata = SimpleNamespace(n_obs=n_cells, obsm={"X_pca": lazy(n_cells, 50)})
    return _memory.estimate_embed(adata, {"use_rep": "X_pca"}, 250_000)


@pytest.mark.parametrize("gigabytes", [4, 8, 16])
def test_many_cores_share_little_memory(memory, gigabytes):
    memory(gigabytes * GB)
    estimate = estimate_embed(5_000_000)
    plan = _memory.plan(estimate, None, 64)
    assert 1 < plan.n_workers < 64
    assert estimate.with_workers(plan.n_workers) < gigabytes * GB
    assert plan.worker_limit > estimate.worker
    assert "estimated" in plan.reason


def test_the_reference_and_the_blocks_count(memory):
    memory(16 * GB)

    def n_workers(matrix, n_reference):
        return _memory.plan(_memory.estimate_mapping(matrix, 50, n_reference), None, 64).n_workers

    usual = n_workers(lazy(10**6, 50), 10_000)
    assert n_workers(lazy(10**6, 50), 10**6) < usual
    assert n_workers(lazy(10**6, 20_000, 4_096), 10_000) < usual
    thin = da.from_array(sparse.eye(8_192, 20_000, format="csr", dtype=np.float32), (4_096, -1), asarray=False)
    assert n_workers(thin, 10_000) >= usual
    with pytest.raises(ValueError, match="chunks of fewer rows"):
        n_workers(lazy(10**6, 20_000, 10**6), 10_000)


def test_ample_memory_gives_a_worker_per_core(memory):
    estimate = estimate_embed(10**6)
    memory(64 * GB)
    assert _memory.plan(estimate, None, 8).n_workers == 8


def test_wide_blocks_are_copied_few_at_a_time(memory):
    memory(4 * GB)
    assert _memory.copying_threads(anndata.AnnData(lazy(10_000, 20_000, 4_096)), 32) == 2


@pytest.mark.parametrize("command", [EMBED, INGEST])
def test_what_cannot_fit_is_refused_before_any_worker_starts(memory, fail, monkeypatch, command):
    monkeypatch.delattr(_cluster, "_start_local_cluster")
    memory(GB)
    errors = fail(f"{command} --workers 8")
    assert "memory" in errors
    assert "--workers 2" in errors
    memory(200 * MB)
    assert "0.20 GB" in fail(f"{command} --workers 1")


@pytest.mark.parametrize(("flags", "megabytes"), [("", 800), ("--workers 1", 600), ("", 400)])
def test_what_fits_one_process_runs_in_it(memory, expected, capsys, flags, megabytes):
    memory(megabytes * MB)
    assert main(f"{EMBED} {flags}".split()) == 0
    said, errors = capsys.readouterr()
    assert "Streaming in this process" in said
    assert ("may not fit" in errors) == (megabytes == 400)
    assert_equal(anndata.read_h5ad("out.h5ad"), expected)


@pytest.mark.slow
def test_local_workers_are_restarted_but_not_for_ever(fail, once_connected, monkeypatch, calls):
    kill, closed = WorkerProcess.kill, calls(_cluster, "_close_cluster")

    async def kill_and_stumble(*args, **options):  # as Dask does now and then, if the worker is being restarted
        await kill(*args, **options)
        raise AssertionError("can only join a started process")

    monkeypatch.setattr(WorkerProcess, "kill", kill_and_stumble)
    once_connected(lambda: dask.delayed(os._exit)(1).compute())
    with dask.config.set({"distributed.scheduler.allowed-failures": 1}):
        assert re.search("died.*memory", fail(f"{EMBED} --workers 1"))
    assert [cluster.status for (cluster,) in closed] == [Status.closed]


@pytest.mark.parametrize(("command", "tool"), [(EMBED, "scml"), (INGEST, "ingest")])
@pytest.mark.slow
def test_all_workers_are_lost(cluster, once_connected, fail, command, tool):
    once_connected(lambda: cluster.sync(cluster.workers[0].close), tool)
    warning, error = fail(f"{command} --scheduler {cluster.scheduler_address} --timeout 1").splitlines()
    assert "all workers" in warning
    assert re.search("all workers.* 1 s", error)
    assert dask.config.get("scheduler", None) is None


@pytest.mark.slow
def test_workers_that_fall_silent_are_lost(cluster, once_connected, fail, monkeypatch):
    monkeypatch.setattr(_cluster, "_SILENT_SECONDS", 0.1)

    def freeze():
        cluster.workers[0].periodic_callbacks["heartbeat"].stop()
        cluster.workers[0].batched_stream.send = lambda *_: None

    once_connected(freeze)
    assert re.search("error:.*all workers", fail(f"{EMBED} --scheduler {cluster.scheduler_address} --timeout 1"))


@pytest.mark.slow
def test_a_worker_that_comes_back_finishes_the_run(cluster, once_connected, expected, monkeypatch):
    def lose():
        cluster.scale(0)
        while cluster.workers:
            time.sleep(0.01)

    once_connected(lose)
    monkeypatch.setattr(_cluster, "print_error", lambda _: threading.Thread(target=cluster.scale, args=[1]).start())
    assert main(f"{EMBED} --scheduler {cluster.scheduler_address}".split()) == 0
    assert_equal(anndata.read_h5ad("out.h5ad"), expected)


@pytest.mark.slow
def test_workers_that_stay_paused(cluster, once_connected, fail):
    worker = cluster.workers[0]

    async def pause():
        worker.memory_manager.memory_pause_fraction = False  # or it would resume
        worker.status = Status.paused

    once_connected(lambda: cluster.sync(pause))
    assert re.search("memory.*paused", fail(f"{EMBED} --scheduler {cluster.scheduler_address} --timeout 1"))


@pytest.mark.slow
def test_the_scheduler_is_lost(cluster, once_connected, fail):
    address = cluster.scheduler_address
    once_connected(cluster.close)
    assert re.search(f"scheduler.*{address}", fail(f"{EMBED} --scheduler {address} --timeout 1"))
