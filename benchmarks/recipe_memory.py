"""Peak memory and time of `pp.recipe_scrna` on simulated counts, beside the same steps written out in scanpy.

    python benchmarks/recipe_memory.py
    python benchmarks/recipe_memory.py --cells 20000 --runs recipe,recipe-vst,recipe-batches,scanpy

Each run has a process of its own. The peak is resident memory above that of the imports, so it includes the input,
to which a reference is kept throughout. Some cells and genes fail quality control, which is the costlier case.
Linux only.
"""

from __future__ import annotations

import argparse
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import scanpy as sc
from anndata import AnnData
from scipy import sparse

import scml_sc

N_TYPES = 20


def simulate(n_cells: int, n_genes: int, genes_per_cell: int) -> AnnData:
    """Draw float32 CSR counts for cell types that each raise some genes. One cell in 100 is nearly empty."""
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-1, 1, n_genes) * np.where(rng.random((N_TYPES, n_genes)) < 0.02, 10, 1)
    lengths = np.where(np.arange(n_cells) % 100 == 0, genes_per_cell // 20, genes_per_cell)
    pointers = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    data, indices = np.empty(pointers[-1], np.float32), np.empty(pointers[-1], np.int32)
    for cell, length in enumerate(lengths):
        # One gene from each of `length` stretches, so that they are distinct and sorted; the last gene is never seen.
        stretch = (n_genes - 1) // length
        genes = np.arange(length) * (n_genes - 1) // length + rng.integers(stretch, size=length)
        stored = slice(pointers[cell], pointers[cell + 1])
        indices[stored], data[stored] = genes, 1 + rng.poisson(rates[cell % N_TYPES, genes])
    adata = AnnData(sparse.csr_matrix((data, indices, pointers), shape=(n_cells, n_genes)))
    adata.obs["batch"] = rng.choice(["a", "b", "c"], n_cells)
    return adata


def scanpy_steps(adata: AnnData) -> None:
    """Do what the recipe does, one scanpy call at a time."""
    sc.pp.filter_cells(adata, min_genes=200)
    sc.pp.filter_genes(adata, min_cells=3)
    adata.layers["counts"] = adata.X.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, flavor="seurat")
    variable = AnnData(adata.X[:, adata.var["highly_variable"].to_numpy()].toarray())
    sc.pp.scale(variable, max_value=10)
    sc.pp.pca(variable, n_comps=50)


RUNS = {
    "recipe": scml_sc.pp.recipe_scrna,
    "recipe-vst": partial(scml_sc.pp.recipe_scrna, hvg_flavor="vst"),
    "recipe-batches": partial(scml_sc.pp.recipe_scrna, batch_key="batch"),
    "scanpy": scanpy_steps,
}


def resident_bytes(field: str) -> int:
    """Read the current (VmRSS) or the highest (VmHWM) resident memory."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(run: str, shape: tuple[int, int, int]) -> tuple[int, int, float, float]:
    """Return the matrix's size, the peak, and seconds on the clock and on the processor."""
    RUNS[run](simulate(500, 3000, 1000))
    baseline = resident_bytes("VmRSS")
    adata = simulate(*shape)
    matrix = adata.X
    size = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
    wall, processor = time.perf_counter(), time.process_time()
    RUNS[run](adata)
    return size, resident_bytes("VmHWM") - baseline, time.perf_counter() - wall, time.process_time() - processor


def main() -> None:
    """Print a row per run."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=100_000)
    parser.add_argument("--genes", type=int, default=20_000)
    parser.add_argument("--genes-per-cell", type=int, default=2000)
    parser.add_argument("--runs", default="recipe,scanpy", help=f"any of {', '.join(RUNS)}")
    args = parser.parse_args()
    print(f"{'run':<16}{'matrix GB':>10}{'peak GB':>10}{'peak/matrix':>13}{'seconds':>10}{'CPU seconds':>13}")
    for run in args.runs.split(","):
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            size, peak, wall, cpu = pool.submit(measure, run, (args.cells, args.genes, args.genes_per_cell)).result()
        print(
            f"{run:<16}{size / 1e9:>10.2f}{peak / 1e9:>10.2f}{peak / size:>13.2f}{wall:>10.1f}{cpu:>13.1f}", flush=True
        )


if __name__ == "__main__":
    main()
