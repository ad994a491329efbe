"""Time CDC against a plain neighbour search, and `metrics.compare`, on simulated cells.

    python benchmarks/evaluation.py [--cells 1000000] [cdc] [compare]

Each case has a process of its own, so that its peak memory is its own. Needs Linux or macOS.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import anndata
import numpy as np
from scipy.spatial import cKDTree

import scml_sc

N_TYPES = 14
SHAPES = ("blobs", "uniform", "jittered grid")


def seconds(call: Callable[[], object]) -> float:
    """Time one call."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak_gigabytes() -> float:
    """Return the peak resident memory of this process, imports and data included."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def simulate_types(n_cells: int, n_dims: int) -> tuple[np.ndarray, np.ndarray]:
    """Draw Gaussian cell types of unequal size and spread, which partly overlap in any two dimensions."""
    rng = np.random.default_rng(0)
    types = rng.choice(N_TYPES, n_cells, p=rng.dirichlet(np.ones(N_TYPES)))
    cells = rng.standard_normal((n_cells, n_dims), dtype=np.float32)
    cells *= rng.uniform(0.3, 1.5, N_TYPES).astype(np.float32)[types, None]
    cells += rng.normal(0, 6, (N_TYPES, n_dims)).astype(np.float32)[types]
    return cells, types


def simulate_points(shape: str, n_cells: int) -> np.ndarray:
    """Draw 2-D points. On a jittered grid, whose inside is very even, reaches grow long."""
    rng = np.random.default_rng(0)
    if shape == "blobs":
        return simulate_types(n_cells, 2)[0]
    if shape == "uniform":
        return rng.random((n_cells, 2))
    grid = np.column_stack(np.divmod(rng.permutation(n_cells), int(n_cells**0.5)))
    return grid + rng.normal(0, 0.3, grid.shape) * (grid[:, :1] / grid.max()) ** 4


def time_cdc(shape: str, n_cells: int) -> str:
    """Time CDC, and the building and 21-neighbour query of a KD-tree, both on all cores."""
    points = simulate_points(shape, n_cells)
    adata = anndata.AnnData(shape=(n_cells, 1), obsm={"X_scml": points})
    scml_sc.tl.cdc(adata[:1000], copy=True)  # compiles
    ours, peak = seconds(lambda: scml_sc.tl.cdc(adata)), peak_gigabytes()
    peer = seconds(lambda: cKDTree(points).query(points, 21, workers=-1))
    return f"cdc, {shape}: {ours:.1f} s, cKDTree {peer:.1f} s, ratio {ours / peer:.2f}, peak {peak:.2f} GB"


def time_compare(n_cells: int) -> str:
    """Time every score for two 2-D embeddings of 50-dimensional cells."""
    cells, types = simulate_types(n_cells, 50)
    embeddings = {"X_pca": cells, "X_first": cells[:, :2].copy(), "X_last": cells[:, -2:].copy()}
    adata = anndata.AnnData(shape=(n_cells, 1), obs={"type": types}, obsm=embeddings)
    ours = seconds(lambda: scml_sc.metrics.compare(adata, ["first", "last"], labels="type"))
    return f"compare, 2 embeddings: {ours:.1f} s, peak {peak_gigabytes():.2f} GB"


def main() -> None:
    """Run the chosen cases and print a line for each."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="cdc or compare; both by default")
    parser.add_argument("--cells", type=int, default=1_000_000)
    options = parser.parse_args()
    cases = {"cdc": [(time_cdc, shape) for shape in SHAPES], "compare": [(time_compare,)]}
    if unknown := set(options.parts) - set(cases):
        parser.error(f"unknown part: {', '.join(sorted(unknown))}")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for part in options.parts or cases:
            for case in cases[part]:
                print(pool.submit(*case, options.cells).result(), flush=True)


if __name__ == "__main__":
    main()
