"""Peak memory of the streaming command and of one local worker, beside the estimates that it plans with.

The cells are simulated. The command's peak is resident memory. The worker's leaves out the libraries' code, which all
processes share.
"""

from __future__ import annotations

import re
import subprocess
import sys
import time
from contextlib import chdir, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import psutil
from analysis import read_counts, simulate
from anndata import AnnData
from cells import REAL_SETS
from pages import Texts, markdown

SHAPES = {"small": (140_000, 32), "wide": (70_000, 256), "large": (1_200_000, 50)}
JOBS = {
    "140,000 cells, sampled": "embed small.h5ad -o out.h5ad --sample-size 5000",
    "The same, whole": "embed small.h5ad -o whole.h5ad",
    "The same, mapped": "ingest small.h5ad -o out.h5ad --reference whole.h5ad --use-rep X_pca",
    "70,000 with 256 features": "embed wide.h5ad -o out.h5ad --sample-size 30000",
    "30,000 mapped from counts": "ingest counts.h5ad -o out.h5ad --reference atlas.h5ad",
    "1,200,000, sampled": "embed large.h5ad -o out.h5ad",
}
TELLING_COMMAND = """
import sys
from scml_sc._cli import _memory, main
plan = _memory.plan
_memory.plan = lambda demand, *rest: print(demand.client, demand.worker + demand.results) or plan(demand, *rest)
sys.exit(main())
"""


def write_inputs(data: Path) -> None:
    """Write Gaussian populations, sparse counts, and a reference for the counts."""
    rng = np.random.default_rng(0)
    for name, (n_cells, n_features) in SHAPES.items():
        centers = 3 * rng.standard_normal((10, n_features), np.float32)
        points = centers[rng.integers(10, size=n_cells)] + rng.standard_normal((n_cells, n_features), np.float32)
        AnnData(obsm={"X_pca": points}, shape=(n_cells, 0)).write_h5ad(f"{name}.h5ad")
    counts = simulate(read_counts(data / REAL_SETS["kang"]), 30_000)
    counts.write_h5ad("counts.h5ad")
    counts[:3_000].copy().write_h5ad("few.h5ad")
    subprocess.run([sys.executable, "-m", "scml_sc", "embed", "few.h5ad", "-o", "atlas.h5ad", "-q"], check=True)


def status(pid: int, field: str) -> int:
    """Read a process's memory, in bytes."""
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def run(job: str) -> dict[str, str]:
    """Return the peak and its estimate in GB, for the command and for the worker."""
    command = [sys.executable, "-c", TELLING_COMMAND, *job.split(), "--workers", "1", "--overwrite", "-q"]
    process, client, worker = psutil.Popen(command, stdout=subprocess.PIPE), 0, 0
    while process.poll() is None:
        with suppress(OSError, TypeError, psutil.Error):  # it has just ended
            client = status(process.pid, "VmHWM")
            for child in process.children():
                worker = max(worker, status(child.pid, "VmHWM") - status(child.pid, "RssFile"))
        time.sleep(0.1)
    if process.returncode:
        sys.exit(f"{job} failed.")
    estimates = [int(word) for word in process.stdout.read().split()]
    pairs = zip(("Command", "Worker"), (client, worker), estimates, strict=True)
    return {name: f"{peak / 1e9:.2f}/{estimate / 1e9:.2f}" for name, peak, estimate in pairs}


def measure(data: Path) -> Texts:
    """Return the table."""
    with TemporaryDirectory() as folder, chdir(folder):
        write_inputs(data)
        return {"estimates": markdown(pd.DataFrame({"Job": name} | run(job) for name, job in JOBS.items()))}
