"""Embed simulated cells from a .zarr on a cluster with little memory, beside an in-memory run on some of them.

    python benchmarks/streaming.py
    python benchmarks/streaming.py --cells 2000000 --workers 1,2

The store is written to a temporary folder (1.2 GB for ten million cells). Both pictures are scored on the same cells,
the first `--compared`. Linux only.

knn     5-NN label accuracy in the picture, with 25% of the cells for training
rare    the same averaged over the populations, so that small ones count in full
own     share of the 15 nearest cells in the whole picture that are of their own kind, for the population of 0.01%
"""

from __future__ import annotations

import argparse
import re
import tempfile
import time
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from anndata import AnnData
from distributed import Client, LocalCluster
from scipy.spatial import cKDTree

import scml_sc

N_FEATURES = 32
ROWS_PER_CHUNK = 100_000
#: The last population is the rarest. Those whose numbers differ by a multiple of 5 are close relatives.
SHARES = np.array([25, 20, 14, 10, 8, 6, 5, 4, 3, 2, 1.2, 0.8, 0.5, 0.3, 0.19, 0.01]) / 100
N_FAMILIES = 5


def simulate(path: Path, n_cells: int) -> np.ndarray:
    """Write elongated Gaussian populations in random order, and return the labels."""
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(len(SHARES), N_FEATURES))
    steps *= 5 / np.linalg.norm(steps, axis=1, keepdims=True)
    centers = rng.normal(0, 2, (N_FAMILIES, N_FEATURES))[np.arange(len(SHARES)) % N_FAMILIES] + steps
    axes = rng.normal(0, 0.35, (len(SHARES), 4, N_FEATURES))
    labels = rng.choice(len(SHARES), n_cells, p=SHARES).astype(np.int8)
    store = zarr.open(path, mode="w", shape=(n_cells, N_FEATURES), chunks=(ROWS_PER_CHUNK, N_FEATURES), dtype="f4")
    for start in range(0, n_cells, ROWS_PER_CHUNK):
        kinds = labels[start : start + ROWS_PER_CHUNK]
        block = centers[kinds] + rng.normal(0, 0.7, (len(kinds), N_FEATURES))
        block += np.einsum("ca,caf->cf", rng.normal(size=(len(kinds), 4)), axes[kinds])
        store[start : start + len(kinds)] = block
    return labels


def label_scores(picture: np.ndarray, labels: np.ndarray) -> tuple[float, float]:
    """Return `knn` and `rare`, as means over three splits."""
    rng, scores = np.random.default_rng(0), []
    for _ in range(3):
        train, test = np.split(rng.permutation(len(labels)), [len(labels) // 4])
        votes = labels[train][cKDTree(picture[train]).query(picture[test], 5, workers=-1)[1]]
        right = np.argmax([(votes == kind).sum(axis=1) for kind in range(len(SHARES))], axis=0) == labels[test]
        scores.append([right.mean(), np.mean([right[labels[test] == kind].mean() for kind in np.unique(labels[test])])])
    return tuple(np.mean(scores, axis=0))


def own_place(picture: np.ndarray, labels: np.ndarray) -> float:
    """Return `own`."""
    rarest = len(SHARES) - 1
    nearest = cKDTree(picture, balanced_tree=False).query(picture[labels == rarest], 16)[1][:, 1:]
    return float((labels[nearest] == rarest).mean())


def gigabytes(field: str) -> float:
    """Read this process's current (VmRSS) or highest (VmHWM) resident memory."""
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e9


def stream(path: Path, n_workers: int, sample_size: int | None) -> tuple[AnnData, float, str]:
    """Embed the store on a fresh cluster. Return the result, the seconds, and a note on time and memory."""
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health page, on a free port
    with LocalCluster(n_workers, **options) as cluster, Client(cluster) as client:
        cells, idle = da.from_zarr(str(path)), gigabytes("VmRSS")
        adata = AnnData(shape=(len(cells), 0), obsm={"X_cells": cells})
        client.run(lambda: scml_sc.__version__)  # imports the package there
        Path("/proc/self/clear_refs").write_text("5")  # restarts the peak
        before, spent = gigabytes("VmRSS"), sum(client.run(time.process_time).values())
        start, processor = time.perf_counter(), time.process_time()
        scml_sc.tl.scml(adata, use_rep="X_cells", sample_size=sample_size)
        seconds, processor = time.perf_counter() - start, time.process_time() - processor
        note = (
            f"CPU seconds: client {processor:.0f}, workers {sum(client.run(time.process_time).values()) - spent:.0f}. "
            f"Peak GB: client {gigabytes('VmHWM'):.2f} ({idle:.2f} idle, {before - idle:.2f} the empty AnnData), "
            f"largest worker {max(client.run(gigabytes, 'VmHWM').values()):.2f}."
        )
    return adata, seconds, note


def report(name: str, picture: np.ndarray, labels: np.ndarray, n_compared: int, seconds: float) -> None:
    """Print a row."""
    knn, rare = label_scores(picture[:n_compared], labels[:n_compared])
    own = own_place(picture, labels[: len(picture)])
    print(f"{name:<14}{len(picture):>12,}{seconds:>9.1f}{knn:>8.4f}{rare:>8.4f}{own:>8.3f}", flush=True)


def main() -> None:
    """Print a row per run."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=10_000_000)
    parser.add_argument("--compared", type=int, default=1_000_000, help="cells of the in-memory run")
    parser.add_argument("--workers", default="2", help="sizes of the clusters, such as 1,2")
    parser.add_argument("--sample-size", type=int)
    parser.add_argument("--save", type=Path, help="an .npz for the last streamed picture, to look at")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cells.zarr")
        labels = simulate(path, args.cells)
        scml_sc.SCML(sample_size=5_000).fit(zarr.open(path, mode="r")[:20_000])  # compiles, for the workers too
        print(f"{'run':<14}{'cells':>12}{'seconds':>9}{'knn':>8}{'rare':>8}{'own':>8}")
        for n_workers in map(int, args.workers.split(",")):
            adata, seconds, note = stream(path, n_workers, args.sample_size)
            picture = adata.obsm["X_scml"]
            sampled = np.asarray(adata.obs.get("scml_sampled", np.ones(len(picture), bool)))
            del adata
            report(f"{n_workers} worker(s)", picture, labels, args.compared, seconds)
            of_rarest = sampled[labels == len(SHARES) - 1].mean()
            print(f"  {note}\n  Sampled: {sampled.mean():.1%} of all, {of_rarest:.1%} of the rarest.")
            if args.save:
                np.savez(args.save, picture=picture, labels=labels, sampled=sampled)
        first, start = zarr.open(path, mode="r")[: args.compared], time.perf_counter()
        picture = scml_sc.SCML().fit_transform(first)
        report("in memory", picture, labels, args.compared, time.perf_counter() - start)


if __name__ == "__main__":
    main()
