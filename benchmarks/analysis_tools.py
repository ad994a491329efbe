"""One tool's way from a file of counts to clusters and a picture, for `analysis.py` to run in a new process.

Imports are part of the wait, so this module leaves them to the tools.
"""

from __future__ import annotations

import pickle
import re
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

#: Notes that a step has ended.
Lap = Callable[[str], None]
#: The cells' principal components, and their neighbours as a graph or as lists.
Outcome = tuple[Any, Any]


def with_scml(file: str, lap: Lap) -> Outcome:
    """Use scml_sc alone."""
    from scml_sc import io, pp, tl

    adata = io.read(file)
    lap("Import, read")
    pp.prepare(adata)
    lap("Prepare")
    pp.neighbors(adata)
    lap("Graph")
    tl.leiden(adata)
    lap("Leiden")
    tl.scml(adata, neighbors_key="neighbors")
    lap("Picture")
    return adata.obsm["X_pca"], adata.obsp["distances"]


def with_scanpy(file: str, lap: Lap) -> Outcome:
    """Take the recipe's steps in scanpy, with its quickest PCA and on all cores."""
    import scanpy as sc

    sc.settings.n_jobs = -1
    adata = sc.read_h5ad(file)
    lap("Import, read")
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=50, svd_solver="covariance_eigh")
    lap("Prepare")
    sc.pp.neighbors(adata)
    lap("Graph")
    sc.tl.leiden(adata, flavor="igraph", n_iterations=2)
    lap("Leiden")
    sc.tl.umap(adata, rng=None)  # without a seed, it runs on all cores
    lap("Picture")
    return adata.obsm["X_pca"], adata.obsp["distances"]


def with_brisc(file: str, lap: Lap) -> Outcome:
    """Use brisc's defaults, without the filters that the others lack. Its picture is PaCMAP."""
    import brisc

    data = brisc.SingleCell(file)
    lap("Import, read")
    data = data.qc(subset=True, allow_float=True, max_mito_fraction=None, nonzero_MALAT1=False).hvg().normalize().pca()
    lap("Prepare")
    data = data.neighbors().shared_neighbors()
    lap("Graph")
    data = data.cluster()
    lap("Leiden")
    data = data.pacmap()
    lap("Picture")
    return data.obsm["pca"], data.obsm["neighbors"]


TOOLS: dict[str, Callable[[str, Lap], Outcome]] = {"scml_sc": with_scml, "scanpy": with_scanpy, "brisc": with_brisc}


def main(tool: str, counts_file: str, result_file: str) -> None:
    """Save each step's seconds, the peak of resident memory in MB, and the outcome."""
    warnings.simplefilter("ignore")
    seconds: dict[str, float] = {}
    began = time.perf_counter()

    def lap(step: str) -> None:
        seconds[step] = time.perf_counter() - began - sum(seconds.values())

    outcome = TOOLS[tool](counts_file, lap)
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024
    Path(result_file).write_bytes(pickle.dumps((seconds, peak, outcome)))


if __name__ == "__main__":
    main(*sys.argv[1:])
