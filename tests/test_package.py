"""Rules for the package as a whole, and the code in its documents."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import scml_sc

ROOT = Path(__file__).parents[1]
MODULES = [scml_sc.pp, scml_sc.tl, scml_sc.pl, scml_sc.io, scml_sc.metrics, scml_sc.datasets]
FUNCTIONS = [f for module in MODULES for name in module.__all__ if inspect.isfunction(f := getattr(module, name))]


@pytest.mark.parametrize("function", [*FUNCTIONS, scml_sc.SCML], ids=lambda f: f.__name__)
def test_options_are_keyword_only_and_documented(function):
    parameters = inspect.signature(function).parameters.values()
    assert sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) <= 3
    doc = inspect.getdoc(function) + "\n"
    assert not re.search(r"(?m)^ *\{\w+\}$", doc)
    entries = re.findall(r"(?m)^\**(\w[\w, ]*)\n((?:    .*\n)+)", doc)
    described = {name: text for names, text in entries for name in names.split(", ")}
    assert [p.name for p in parameters if p.name not in described] == []
    assert [p.name for p in parameters if p.default is not p.empty and "default" not in described[p.name].lower()] == []


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", ["README.md", "docs/index.md"])
def test_the_examples_run(page, tmp_path, monkeypatch, counts):
    monkeypatch.chdir(tmp_path)
    counts.write_h5ad("counts.h5ad")
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, namespace)
    assert namespace["adata"].obsm["X_scml"].shape == (700, 2)


def plot_marker(adata, layer):
    scml_sc.pl.markers(adata, ["CD3"], layer=layer)


@pytest.mark.parametrize("caught", [KeyError, ValueError])
@pytest.mark.parametrize("function", [scml_sc.tl.scml, scml_sc.pp.arcsinh, scml_sc.pp.recipe_scrna, plot_marker])
def test_a_missing_layer_is_one_error_everywhere(function, caught, panel):
    panel.layers["raw"], panel.obsm["X_scml"] = panel.X, panel.X[:, :2]
    with pytest.raises(caught, match=r"'rwa'.*'raw'"):
        function(panel, layer="rwa")


@pytest.mark.slow
@pytest.mark.extras
def test_the_benchmarks_find_what_they_import():
    pytest.importorskip("bbknn")  # of the extra `dev`
    for script in (ROOT / "benchmarks").glob("*.py"):
        assert importlib.import_module(script.stem).__doc__
