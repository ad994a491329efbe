"""Slow libraries are imported only by the functions that need them."""

import pytest
from processes import run

import scml_sc
from scml_sc import _assay, _core
from scml_sc._cli import _arguments


def loaded_by(code, names, **options):
    return run(f"import sys\n{code}\nprint([name for name in {names} if name in sys.modules])", **options).split("\n")[
        -1
    ]


def test_the_way_from_counts_to_a_picture_needs_neither_scanpy_nor_matplotlib(counts, tmp_path):
    counts.write_h5ad(tmp_path / "in.h5ad")
    code = """
from scml_sc import io, pp, tl, _cli
adata = io.read("in.h5ad")
for step in (pp.prepare, pp.neighbors, tl.leiden, tl.scml):
    step(adata)
assert _cli.main("embed in.h5ad -o out.h5ad --leiden -v".split()) == 0
"""
    assert loaded_by(code, ["scanpy", "matplotlib", "sklearn", "igraph", "scipy.stats"], cwd=tmp_path) == "[]"


def test_the_help_and_tab_completion_need_no_library():
    code = """
import contextlib, scml_sc._cli
assert {"SCML", "io", "tl"} <= set(dir(scml_sc)) and "leiden" in dir(scml_sc.tl) and "explore" in dir(scml_sc.pl)
with contextlib.suppress(SystemExit):
    scml_sc._cli.main(["embed", "--help"])
"""
    assert loaded_by(code, ["numpy", "anndata", "numba"]) == "[]"


def test_scanpys_settings_count_when_it_is_imported_later():
    code = """
        import anndata, io, numpy as np
        from scml_sc import pp
        adata = anndata.AnnData(obsm={"X_pca": np.random.default_rng(0).random((50, 3))})
        pp.neighbors(adata)
        import scanpy as sc
        sc.settings.verbosity, sc.settings.logfile = 2, io.StringIO()
        pp.neighbors(adata)
        print(sc.settings.logfile.getvalue())
    """
    assert run(code).count("computing neighbours") == 1


@pytest.mark.parametrize("module", [scml_sc, scml_sc.tl, scml_sc.pl], ids=lambda module: module.__name__)
def test_every_listed_name_is_there_and_no_other(module):
    assert all(hasattr(module, name) for name in module.__all__)
    assert not hasattr(module, "umap")


def test_the_commands_choices_are_the_librarys():
    assert tuple(_core.FLAVORS) == _arguments._FLAVORS
    assert _arguments._KNN_METHODS == _core.KNN_METHODS
    assert _arguments._HVG_FLAVORS == _assay.HVG_FLAVORS
