"""The methods under comparison, each timed in a process of its own."""

from __future__ import annotations

import ast
import contextlib
import ctypes
import inspect
import os
import pickle
import subprocess
import sys
import tempfile
import time
import warnings
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import joblib
import numpy as np
from anndata import AnnData
from scipy import sparse

#: Each peer's module.
PEERS = {
    "umap": "umap",
    "scanpy": "scanpy",
    "tsne": "openTSNE",
    "pacmap": "pacmap",
    "localmap": "pacmap",
    "manifolds": "manifolds_rs",
    "sude": "sude",
}
#: umap-learn's fastest search has no wheels for the Pythons that the newest scanpy needs, so it may have its own.
UMAP_PYTHON = os.environ.get("UMAP_PYTHON", sys.executable)
_WARM_UP_CELLS = 40_000


class Result(NamedTuple):
    """What one method made of one matrix."""

    picture: np.ndarray
    seconds: float
    megabytes: float
    #: The seconds of the process's first call, which imports and compiles.
    first_call: float
    #: Most of the cells in another order, and their picture with another seed.
    other_rows: np.ndarray
    other_picture: np.ndarray


def installed() -> list[str]:
    """Return scML and the peers that are installed."""
    return ["scml", *(name for name, module in PEERS.items() if find_spec(module))]


def fit(method: str, x: np.ndarray, seed: int) -> np.ndarray:
    """Embed with a method such as ``umap`` or ``scml:k1=30``, on all cores and otherwise as it comes."""
    name, *pairs = method.split(":")
    options: dict[str, Any] = {key: _literal(value) for key, value in (pair.split("=") for pair in pairs)}
    if name == "scml":
        adata = AnnData(shape=(len(x), 1), obsm={"input": x})
        import_module("scml_sc").tl.scml(adata, use_rep="input", random_state=seed, **options)
        return adata.obsm["X_scml"]
    module = import_module(PEERS[name])
    if name == "umap":  # unseeded, since a seed costs it its threads, and with its new pipeline where it has one
        new = (
            {"compatibility_layout": False}
            if "compatibility_layout" in inspect.signature(module.UMAP).parameters
            else {}
        )
        return module.UMAP(**new | options).fit_transform(x)
    if name == "scanpy":
        # pynndescent 0.8 returns a sparse array, on which scanpy 1.11 calls a method of sparse matrices.
        sparse.csr_array.getnnz = lambda self, axis=None: sparse.csr_matrix(self).getnnz(axis)
        adata, module.settings.n_jobs = AnnData(shape=(len(x), 1), obsm={"input": x}), joblib.cpu_count()
        module.pp.neighbors(adata, use_rep="input", random_state=seed)
        module.tl.umap(adata, **options if "rng" in options else {"random_state": seed} | options)
        return adata.obsm["X_umap"]
    if name == "tsne":
        return np.asarray(module.TSNE(n_jobs=joblib.cpu_count(), random_state=seed, **options).fit(x))
    if name in ("pacmap", "localmap"):
        return (module.PaCMAP if name == "pacmap" else module.LocalMAP)(random_state=seed, **options).fit_transform(x)
    if name == "manifolds":
        return module.UMAP(seed=seed, **options).fit_transform(x)
    return module.sude(x, **options)


def _literal(text: str) -> Any:
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def measure(method: str, matrices: list[np.ndarray]) -> list[Result]:
    """Embed each matrix in one new process, which for ``umap`` is `UMAP_PYTHON`."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "arrays.pickle")
        file.write_bytes(pickle.dumps(matrices))
        subprocess.run(
            [UMAP_PYTHON if method.startswith("umap") else sys.executable, __file__, method, file], check=True
        )
        return [Result(*fields) for fields in pickle.loads(file.read_bytes())]


def _measure_here(method: str, matrices: list[np.ndarray]) -> list[Result]:
    """Time each matrix after a run on most of its cells, which compiles what it needs."""
    results: list[Result] = []
    for x in matrices:
        rows = other_rows(len(x))[:_WARM_UP_CELLS]
        other, seconds, _ = _run(method, x[rows], 1)
        results.append(Result(*_run(method, x, 0), results[0].first_call if results else seconds, rows, other))
    return results


def other_rows(n_cells: int) -> np.ndarray:
    """Drop a tenth of the cells, and shuffle the rest."""
    return np.random.default_rng(0).permutation(n_cells)[n_cells // 10 :]


def _run(method: str, x: np.ndarray, seed: int) -> tuple[np.ndarray, float, float]:
    warnings.simplefilter("ignore")
    before, start = restart_peak(), time.perf_counter()
    picture = np.asarray(fit(method, x, seed))
    return picture, time.perf_counter() - start, resident("VmHWM") - before


def restart_peak() -> float:
    """Forget the peak of the resident memory, and return its present size in MB."""
    with contextlib.suppress(OSError, AttributeError, TypeError):  # Linux only
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")


def resident(name: str) -> float:
    """Return a figure about this process's memory in MB, or NaN outside Linux."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) / 1024 for line in lines if line.startswith(name)), np.nan)


if __name__ == "__main__":
    exchanged = Path(sys.argv[2])
    measured = _measure_here(sys.argv[1], pickle.loads(exchanged.read_bytes()))
    exchanged.write_bytes(pickle.dumps([tuple(result) for result in measured]))
