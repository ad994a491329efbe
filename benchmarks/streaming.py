"""Embed ten million simulated cells from a .zarr, on two workers with 2 GB each.

The store takes 1.2 GB in a temporary folder.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from anndata import AnnData
from distributed import Client, LocalCluster
from methods import resident, restart_peak
from pages import Texts
from scipy.spatial import cKDTree

import scml_sc

N_CELLS, N_FEATURES = 10_000_000, 32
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


def own_place(picture: np.ndarray, labels: np.ndarray) -> float:
    """Return the share of the rarest population's 15 nearest dots that are its own."""
    rarest = len(SHARES) - 1
    nearest = cKDTree(picture, balanced_tree=False).query(picture[labels == rarest], 16)[1][:, 1:]
    return float((labels[nearest] == rarest).mean())


def measure(data: Path) -> Texts:
    """Return the peaks of memory, and how well the rarest population keeps its place."""
    options = {"threads_per_worker": 1, "memory_limit": "2GB", "host": "127.0.0.1", "dashboard_address": None}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}  # its health page, on a free port
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cells.zarr")
        labels = simulate(path, N_CELLS)
        scml_sc.SCML(sample_size=5_000).fit(zarr.open(path, mode="r")[:20_000])  # compiles, for the workers too
        with LocalCluster(2, **options) as cluster, Client(cluster) as client:
            adata = AnnData(shape=(N_CELLS, 0), obsm={"X_cells": da.from_zarr(str(path))})
            restart_peak()
            scml_sc.tl.scml(adata, use_rep="X_cells")
            own, worker = resident("VmHWM"), max(client.run(resident, "VmHWM").values())
    return {
        "streaming-client": f"{own / 1024:.1f}",
        "streaming-worker": f"{worker / 1024:.1f}",
        "streaming-rare": f"{own_place(adata.obsm['X_scml'], labels):.0%}",
    }
