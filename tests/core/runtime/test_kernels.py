"""Compiled kernels, and their cache on disk."""

import shutil
import sys
from pathlib import Path

import numba
import pytest
from numba.core import caching
from processes import posix_only, run
from simulated import blobs

import scml_sc
from scml_sc import SCML
from scml_sc._core.runtime import kernel, kernels


@pytest.mark.slow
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
    from scml_sc._core.runtime import Workers
    from scml_sc._core.search import index
    points = np.random.default_rng(0).normal(size=(300, 10)).astype("f4")
    with Workers(1) as workers, event.install_recorder("numba:compile") as compiles:
        found = index.exact_index(points, workers).search(points, 5, workers).indices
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


@pytest.mark.slow
def test_only_a_change_to_the_engine_compiles_it_again(installed, tmp_path):
    def search():
        return run(SEARCH, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"), PYTHONDONTWRITEBYTECODE="1")

    assert search() == "right True"
    for path in installed.rglob("*.py"):
        if "_core" not in path.relative_to(installed).parts:
            path.write_bytes(path.read_bytes() + b"# edited\n")
    assert search() == "right False"

    before = set(tmp_path.rglob("*.kernel"))
    simd = installed / "_core" / "simd.py"  # holds no kernel, but a constant that they take in
    simd.write_text(simd.read_text(encoding="utf-8").replace("LANES = 16", "LANES = 8"), encoding="utf-8")
    assert search() == "right True"
    after = set(tmp_path.rglob("*.kernel"))
    assert len(after) == len(before)
    assert not after & before


def double(x):
    return 2 * x


def is_loaded_from_disk():
    compiled = kernel(double)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


@pytest.fixture
def cache_dir(tmp_path, monkeypatch):
    """A cache folder that holds the machine code of `double`."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not is_loaded_from_disk()
    assert is_loaded_from_disk()
    return tmp_path


def test_a_damaged_file_is_compiled_again(cache_dir):
    (path,) = cache_dir.rglob("*.kernel")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert not is_loaded_from_disk()
    assert is_loaded_from_disk()


def test_another_version_of_numba_compiles_again(cache_dir, monkeypatch):
    monkeypatch.setattr(numba, "__version__", "9.9.9")
    assert not is_loaded_from_disk()


def test_numba_without_its_caching_module_costs_only_time(cache_dir, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba.core.caching", None)
    assert not is_loaded_from_disk()


@pytest.mark.parametrize("name", ["__init__", "locator", "rebuild", "reduce", "check_cachable"])
def test_a_changed_private_method_of_numba_costs_only_time(name, cache_dir, monkeypatch):
    monkeypatch.setattr(caching.CompileResultCacheImpl, name, lambda: None)
    is_loaded_from_disk()
    assert kernel(double)(0.25) == 0.5  # a new signature, which is also saved


def test_numba_calling_its_cache_in_another_way_costs_only_time(cache_dir):
    cache = kernel(double)._cache
    assert cache.load_overload("only one argument") is None
    cache.save_overload("signature", "result", new_option=True)
    cache.flush()  # a method that only Numba's own cache has


def test_a_numba_function_without_the_private_attribute_is_left_alone():
    compiled = numba.njit(double)
    del compiled._cache
    kernels.enable_cache(compiled)
    assert not hasattr(compiled, "_cache")


@posix_only
@pytest.mark.slow
def test_a_full_disk_costs_only_time_and_is_reported_once(tmp_path):
    output = run(FULL_DISK + SEARCH, NUMBA_CACHE_DIR=str(tmp_path)).splitlines()
    assert ["NUMBA_CACHE_DIR" in line for line in output] == [True, False]
    assert output[1] == "right True"
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


@pytest.mark.slow
def test_runs_where_no_cache_can_be_written(installed, tmp_path):
    # A file in place of each cache folder stops even root, whom permissions would not.
    home = tmp_path / "home"
    for blocked in [home, *(init.with_name("__pycache__") for init in installed.rglob("__init__.py"))]:
        blocked.touch()
    folders = {"HOME": str(home), "XDG_CACHE_HOME": str(home), "NUMBA_CACHE_DIR": "", "MPLCONFIGDIR": str(tmp_path)}
    output = run(f"{SEARCH}    print(index.__file__)", cwd=tmp_path, **folders).splitlines()
    assert output[0] == "right True"
    assert Path(output[1]).is_relative_to(installed)
    assert not list(tmp_path.rglob("*.kernel"))


# The real pynndescent would compile for minutes. Like it, this compiles at import, on first use, and in a ufunc.
FAKE_PYNNDESCENT = {
    "__init__.py": """
import numba, numpy as np
from .sparse import correct
@numba.njit(cache=True)
def build(): pass
class NNDescent:
    def __init__(self, *args, **options): build()
    def query(self, queries, k): return np.zeros((len(queries), k), int), correct(np.ones((len(queries), k)))
""",
    "distances.py": """
import numba
@numba.njit("f8(f8)", cache=True)
def at_import(x): return x
@numba.njit(cache=True)
def gap(x, y): return abs(x[0] - y[0])
named_distances = {"gap": gap}
""",
    "sparse.py": """
import numba
@numba.vectorize(cache=True)
def correct(x): return x + 1
""",
}


@posix_only
@pytest.mark.slow
def test_a_full_disk_does_not_stop_pynndescent_and_numba_is_left_unchanged(tmp_path):
    (tmp_path / "pynndescent").mkdir()
    for name, source in FAKE_PYNNDESCENT.items():
        (tmp_path / "pynndescent" / name).write_text(source)
    code = """
    import numpy as np
    from numba.core import caching
    from scml_sc._core.runtime import Workers
    from scml_sc._core.search import make_space
    before = dict(vars(caching.Cache))
    space = make_space(np.array([[0], [3]], "f4"), "gap", "pynndescent")
    search = space.search(1, 1, np.random.default_rng(0), Workers(1))
    print(space.distances(np.array([0]), np.array([1])), search(space.points).distances.ravel())
    import pynndescent
    print(vars(caching.Cache) == before, type(pynndescent.build._cache) is caching.FunctionCache)
    """
    output = run(FULL_DISK + code, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache")).splitlines()
    assert "NUMBA_CACHE_DIR" in output[0]
    assert output[1:] == ["[3.] [2. 2.]", "True True"]
