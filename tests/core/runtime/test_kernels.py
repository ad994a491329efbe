"""Compiled kernels, and their cache on disk."""

import shutil
from pathlib import Path

import pytest
from processes import posix_only, run
from simulated import blobs

import scml_sc
from scml_sc import SCML


def test_importing_loads_and_compiles_nothing_and_a_later_process_reuses_the_cache():
    SCML().fit(blobs(5000)[0])
    code = """
        import sys, numpy as np, scanpy
        from numba.core import event
        before = set(sys.modules)
        with event.install_recorder("numba:compile") as compiles:
            import scml_sc
            loaded = set(sys.modules) - before
            scml_sc.SCML().fit(np.random.default_rng(0).normal(size=(5000, 10)))
        heavy = {"umap", "pynndescent", "flowio", "pooch", "distributed"}
        print(sorted(heavy & (set(sys.modules) - before)), "dask" in loaded, len(compiles.buffer))
    """
    assert run(code) == "[] False 0"


SEARCH = """
    import numpy as np
    from numba.core import event
    from scipy.spatial.distance import cdist
    from scml_sc._core import index, threads
    points = np.random.default_rng(0).normal(size=(300, 10)).astype("f4")
    with threads.Workers(1) as workers, event.install_recorder("numba:compile") as compiles:
        found = index.exact_index(points).search(points, 5, workers).indices
    print("right" if (found == np.argsort(cdist(points, points))[:, :5]).all() else "wrong", bool(compiles.buffer))
"""
FULL_DISK = """
    import atexit, resource, sys, warnings, scml_sc
    warnings.simplefilter("error")
    atexit.register(warnings.simplefilter, "ignore")  # older numcodecs warns as Python ends
    sys.stderr = sys.stdout
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, resource.getrlimit(resource.RLIMIT_FSIZE)[1]))
"""


@pytest.fixture
def installed(tmp_path):
    source = Path(scml_sc.__file__).parent
    return shutil.copytree(source, tmp_path / "scml_sc", ignore=shutil.ignore_patterns("__pycache__"))


def test_an_upgrade_or_a_damaged_file_is_compiled_anew(installed, tmp_path):
    def search():
        return run(SEARCH, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"), PYTHONDONTWRITEBYTECODE="1")

    assert search() == "right True"
    before = set(tmp_path.rglob("*.kernel"))
    simd = installed / "_core" / "simd.py"  # holds no kernel, but a constant that they take in
    simd.write_text(simd.read_text(encoding="utf-8").replace("LANES = 16", "LANES = 8"), encoding="utf-8")
    assert search() == "right True"
    after = set(tmp_path.rglob("*.kernel"))
    assert len(after) == len(before)
    assert not after & before
    smallest = min(after, key=lambda path: path.stat().st_size)
    smallest.write_bytes(smallest.read_bytes()[:-100])
    assert search() == "right True"


@posix_only
def test_a_full_disk_costs_only_time_and_is_reported_once(tmp_path):
    said = run(FULL_DISK + SEARCH, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert ["NUMBA_CACHE_DIR" in line for line in said] == [True, False]
    assert said[1] == "right True"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_runs_where_no_cache_can_be_written(installed, tmp_path):
    # A file in place of each cache folder stops even root, whom permissions would not.
    home = tmp_path / "home"
    for blocked in [home, *(face.with_name("__pycache__") for face in installed.rglob("__init__.py"))]:
        blocked.touch()
    folders = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": "", "MPLCONFIGDIR": str(tmp_path)}
    said = run(f"{SEARCH}    print(index.__file__)", cwd=tmp_path, **folders).splitlines()
    assert said[0] == "right True"
    assert Path(said[1]).is_relative_to(installed)
    assert not list(tmp_path.rglob("*.kernel"))


@posix_only
def test_a_full_disk_does_not_stop_pynndescent(tmp_path):
    # A stand-in, since the real one would compile for over a minute. It too saves a kernel as it is imported.
    (tmp_path / "pynndescent").mkdir()
    (tmp_path / "pynndescent" / "distances.py").write_text(
        "import numba\n@numba.njit('f8(f8)', cache=True)\ndef same(x): return x\nnamed_distances = {'same': same}"
    )
    (tmp_path / "pynndescent" / "__init__.py").touch()
    code = """
    try:
        scml_sc.SCML(metric="other").fit([[0], [1]])
    except ValueError as error:
        print(error)
    """
    said = run(FULL_DISK + code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
    assert "NUMBA_CACHE_DIR" in said
    assert said.endswith("must be one of 'same', not 'other'.")
