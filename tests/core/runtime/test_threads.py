"""Threads, processes and interruption."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import real_data
from equality import assert_equal
from interruption import stopped_by_ctrl_c
from processes import posix_only, run
from simulated import blobs, with_pcs
from threadpoolctl import threadpool_info

import scml_sc
from scml_sc import SCML
from scml_sc._core.runtime import Workers

pytestmark = pytest.mark.filterwarnings("ignore:Starting from PCA")


@pytest.mark.parametrize(
    ("n_features", "options"),
    [(20, {}), (20, {"n_components": 3}), (300, {}), (60, {"flavor": "paper"}), (20, {"k1": 100})],
)
@pytest.mark.slow
def test_any_number_of_threads_gives_the_same_bits(n_features, options):
    x = blobs(9000, n_features, gap=1)[0]
    one, *others = (SCML(n_jobs=n_jobs, **options).fit_transform(x) for n_jobs in (1, 2, 5))
    for other in others:
        np.testing.assert_array_equal(one, other)


def test_another_seed_gives_another_embedding():
    x = blobs(800)[0]
    assert not np.array_equal(SCML(random_state=1).fit_transform(x), SCML(random_state=2).fit_transform(x))


@pytest.mark.slow
def test_library_threads_change_nothing_from_raw_counts():
    code = f"""
        import hashlib, anndata, scml_sc
        adata = anndata.read_h5ad({str(real_data.path("paul15"))!r})
        scml_sc.pp.recipe_scrna(adata)
        for flavor in ("refined", "paper"):
            scml_sc.tl.scml(adata, flavor=flavor)
            print(hashlib.sha1(adata.obsm["X_scml"]).hexdigest())
    """
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
    one, two = (run(code, **dict.fromkeys(names, threads)) for threads in "12")
    assert len(one.split()) == 2
    assert one == two


def test_overlapping_calls_agree_and_restore_blas():
    x, before = blobs(2000)[0], threadpool_info()
    with ThreadPoolExecutor(3) as pool:
        embeddings = list(pool.map(lambda _: SCML().fit_transform(x), range(3)))
    np.testing.assert_array_equal(embeddings[0], embeddings[1])
    np.testing.assert_array_equal(embeddings[0], embeddings[2])
    assert threadpool_info() == before


def test_blas_is_restored_when_the_first_of_overlapping_calls_ends_first():
    first, second = Workers(2), Workers(2)
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        before = threadpool_info()
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None).result()
        during = other.submit(threadpool_info).result()
        assert any(each["num_threads"] == 1 for each in during if each["user_api"] == "blas")
        other.submit(second.__exit__, None).result()
        assert threadpool_info() == before


@posix_only
@pytest.mark.slow
def test_a_forked_child_can_fit_and_map():
    code = """
        import multiprocessing, numpy as np, scml_sc
        from sklearn.cluster import KMeans
        x = np.random.default_rng(0).normal(size=(5000, 10))
        KMeans(3, n_init=1).fit(x)  # leaves OpenMP and BLAS threads behind
        model = scml_sc.SCML().fit(x)
        def work(_):
            again = scml_sc.SCML().fit_transform(x)
            return np.array_equal(again, model.embedding_) and np.allclose(model.transform(x[:9]), again[:9])
        with multiprocessing.get_context("fork").Pool(2) as pool:
            print(pool.map(work, range(2)))
    """
    assert run(code) == "[True, True]"


@posix_only
@pytest.mark.parametrize("stage", ["neighbours", "layout", "refinement"])
def test_ctrl_c_stops_the_run_and_changes_nothing(stage):
    adata = with_pcs(blobs(6000)[0])
    before, blas = adata.copy(), threadpool_info()
    with stopped_by_ctrl_c(stage):
        scml_sc.tl.scml(adata, refine_epochs=100_000)
    assert_equal(adata, before)
    assert threadpool_info() == blas


def test_work_in_the_background_never_reports_progress():
    beats = []
    with Workers(3, lambda: beats.append(threading.get_ident())) as workers:
        assert workers.start(lambda: workers.map(lambda start, stop: stop - start, 10, 4))() == [4, 4, 2]
        assert not beats
        workers.map(lambda start, stop: None, 1, 1)
    assert beats == [threading.get_ident()]


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_all_cores_means_those_that_a_batch_job_was_given():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert Workers(-1).n_threads == 1
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(("n_jobs", "expected"), [(-1, 6), (-2, 5), (-99, 1), (3, 3), (999, 24)])
def test_n_jobs_counts_from_the_cores_that_joblib_reports(n_jobs, expected, monkeypatch):
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    assert Workers(n_jobs).n_threads == expected
