"""The methods under comparison, each timed in a process of its own."""

from __future__ import annotations

import ast
import contextlib
import ctypes
import inspect
import multiprocessing
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from anndata import AnnData
from scipy import sparse

from scml_sc import SCML
from scml_sc._core import embed, resolve_settings
from scml_sc._core.runtime import Observer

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
_WARM_UP_CELLS = 10_000


@dataclass
class Result:
    """What one method made of one matrix."""

    pictures: list[np.ndarray] = field(default_factory=list)
    seconds: float = np.inf
    megabytes: float = np.nan
    #: Of the process's first call, which imports and compiles, on the first 10,000 cells.
    first_call: float = np.nan
    stages: dict[str, float] = field(default_factory=dict)


class StageTimer(Observer):
    """Adds up the seconds of each stage."""

    def __init__(self) -> None:
        self.seconds: Counter[str] = Counter()
        self._stage, self._since = "", 0.0

    def begin(self, stage: str) -> None:
        """Close the stage before."""
        now = time.perf_counter()
        if self._stage:
            self.seconds[self._stage] += now - self._since
        self._stage, self._since = stage, now


def installed() -> list[str]:
    """Return scML and the peers that are installed."""
    return ["scml", *(name for name, module in PEERS.items() if find_spec(module))]


def fit(method: str, x: np.ndarray, seed: int, timer: StageTimer) -> np.ndarray:
    """Embed with a method such as ``umap`` or ``scml:k1=30``, on all cores and otherwise as it comes."""
    name, *pairs = method.split(":")
    options: dict[str, Any] = {key: _literal(value) for key, value in (pair.split("=") for pair in pairs)}
    if name == "scml":
        settings = resolve_settings(x.shape, **SCML(random_state=seed, **options).get_params())
        return embed(x, settings, timer).coordinates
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


def measure(method: str, matrices: list[np.ndarray], repeats: int) -> Iterator[Result]:
    """Yield a result for each matrix: a picture for each seed, the best warm time and the largest growth in memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        first_call = process.submit(_run, method, matrices[0][:_WARM_UP_CELLS], 1).result().seconds
        for x in matrices:
            if repeats == 1 or len(x) > _WARM_UP_CELLS:  # another width or size may compile more
                process.submit(_run, method, x[:_WARM_UP_CELLS], 1).result()
            result = process.submit(_run, method, x, repeats).result()
            result.first_call = first_call
            yield result


def _run(method: str, x: np.ndarray, repeats: int) -> Result:
    warnings.simplefilter("ignore")
    result = Result()
    for seed in range(repeats):
        timer, copy, before = StageTimer(), x.copy(), restart_peak()
        start = time.perf_counter()
        result.pictures.append(np.asarray(fit(method, copy, seed, timer)))
        seconds = time.perf_counter() - start
        timer.begin("")
        result.megabytes = np.fmax(result.megabytes, resident("VmHWM") - before)
        if seconds < result.seconds:
            result.seconds, result.stages = seconds, dict(timer.seconds)
    return result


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
