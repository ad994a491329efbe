"""Compiled kernels, and their cache on disk."""

import shutil
from pathlib import Path

from processes import run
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


def test_runs_where_no_cache_can_be_written(tmp_path):
    # A file in place of each cache folder stops even root, whom permissions would not.
    copy = shutil.copytree(
        Path(scml_sc.__file__).parent, tmp_path / "scml_sc", ignore=shutil.ignore_patterns("__pycache__")
    )
    for blocked in [tmp_path / "home", *(face.with_name("__pycache__") for face in copy.rglob("__init__.py"))]:
        blocked.touch()
    code = """
        import numpy as np, scml_sc
        print(scml_sc.__file__, np.isfinite(scml_sc.SCML().fit_transform(np.eye(30))).all())
    """
    home = str(tmp_path / "home")
    found = run(code, cwd=tmp_path, HOME=home, XDG_CACHE_HOME=home, NUMBA_CACHE_DIR="", MPLCONFIGDIR=str(tmp_path))
    assert found == f"{copy / '__init__.py'} True"
    assert not list(tmp_path.rglob("*.nbi"))
