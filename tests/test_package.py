"""Rules for the package as a whole, and the code in its documents."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import scml_sc

ROOT = Path(__file__).parents[1]
MODULES = [scml_sc.pp, scml_sc.tl, scml_sc.pl, scml_sc.io, scml_sc.metrics, scml_sc.datasets]
FUNCTIONS = [f for module in MODULES for name in module.__all__ if inspect.isfunction(f := getattr(module, name))]
LAYERS = [{"_core"}, {"_estimator"}, {"pp", "tl", "pl", "io", "metrics", "datasets"}, {"_cli"}]


@pytest.mark.parametrize("function", [*FUNCTIONS, scml_sc.SCML], ids=lambda f: f.__name__)
def test_options_are_keyword_only_and_documented(function):
    parameters = inspect.signature(function).parameters.values()
    assert sum(p.kind is p.POSITIONAL_OR_KEYWORD for p in parameters) <= 3
    assert [p.name for p in parameters if not re.search(rf"\b{p.name}\b", function.__doc__)] == []


def imported_by(path):
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*(package[: len(package) - node.level + 1] if node.level else ()), *(node.module or "").split(".")]
            yield from ([*filter(None, base), alias.name] for alias in node.names)


@pytest.mark.parametrize("level", range(len(LAYERS) - 1))
def test_imports_point_one_way(level):
    above = set().union(*LAYERS[level + 1 :])
    paths = [
        p
        for p in (ROOT / "scml_sc").rglob("*.py")
        if p.relative_to(ROOT / "scml_sc").parts[0].removesuffix(".py") in LAYERS[level]
    ]
    assert paths
    for path in paths:
        for name in imported_by(path):
            assert not (name[0] == "scml_sc" and name[1] in above), path
            if level == 0:
                assert name[0] not in {"anndata", "scanpy", "matplotlib"}, path
                assert name[0] != "scml_sc" or name[1] == "_core", path


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
@pytest.mark.parametrize("page", ["README.md", "docs/index.md", "docs/reading-the-picture.md"])
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL):
        exec(block, namespace)
    assert namespace["adata"].obsm["X_scml"].shape == (700, 2)
