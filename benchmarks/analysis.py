"""Time the whole way from a file of counts to clusters and a picture, beside scanpy and brisc.

    python benchmarks/analysis.py counts.h5ad --labels cell_type
    python benchmarks/analysis.py counts.h5ad --simulate 100000 --tools scml,brisc

Every run has a new process and includes its imports. A small run comes first, to fill the tools' caches on disk.
Needs Linux, scanpy 1.13 for `scanpy-unseeded`, and: pip install igraph brisc
"""

from __future__ import annotations

import argparse
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import analysis_tools
import numpy as np
import pandas as pd
from anndata import AnnData, read_h5ad
from scipy import sparse
from scores import markdown
from sklearn.metrics import adjusted_rand_score
from sklearn.neighbors import NearestNeighbors

import scml_sc

_WARM_UP_CELLS = 10_000  # enough for every tool to search approximately
_POOL, _CELLS_PER_BLOCK = 20, 10_000
_CELLS_CHECKED, _TRUE_NEIGHBORS = 2_000, 14


def read_counts(file: Path, label_column: str) -> AnnData:
    """Keep only the counts and the labels, so that all tools start alike."""
    stored = read_h5ad(file)
    labels = pd.Categorical(stored.obs.get(label_column, [None] * stored.n_obs))
    counts = AnnData(sparse.csr_matrix(stored.X, dtype=np.float32), obs={"label": labels}, var=stored.var[[]])
    counts.X.sort_indices()
    return counts


def simulate(real: AnnData, n_cells: int) -> AnnData:
    """Draw Poisson counts around the mean of a real cell and three of its neighbours, with that cell's label."""
    rng, real = np.random.default_rng(0), real.copy()
    scml_sc.pp.recipe_scrna(real)
    pools = NearestNeighbors(n_neighbors=_POOL).fit(real.obsm["X_pca"]).kneighbors(return_distance=False)
    parents, blocks = rng.integers(real.n_obs, size=n_cells), []
    for own in np.array_split(parents, n_cells // _CELLS_PER_BLOCK + 1):
        relatives = [own, *pools[own, rng.integers(_POOL, size=(3, len(own)))]]
        block = sum(real.layers["counts"][rows] for rows in relatives)
        block.data = rng.poisson(block.data / len(relatives)).astype(np.float32)
        block.eliminate_zeros()
        blocks.append(block.sorted_indices())
    return AnnData(sparse.vstack(blocks, "csr"), obs={"label": real.obs["label"].array[parents]}, var=real.var[[]])


def share_found(pcs: np.ndarray, neighbors: Any) -> float:
    """Return the share of some cells' true neighbours that a graph, or a table of lists, holds."""
    some = np.random.default_rng(0).permutation(len(pcs))[:_CELLS_CHECKED]
    true = NearestNeighbors(n_neighbors=_TRUE_NEIGHBORS + 1).fit(pcs).kneighbors(pcs[some], return_distance=False)
    listed = [neighbors[[cell]].indices if sparse.issparse(neighbors) else neighbors[cell] for cell in some]
    return float(np.mean([np.isin(wanted[1:], held) for wanted, held in zip(true, listed, strict=True)]))


def run(tool: str, file: Path, labels: pd.Series) -> dict[str, float]:
    """Run one tool once, and score its graph and clusters."""
    result = file.with_suffix(".pickle")
    subprocess.run([sys.executable, analysis_tools.__file__, tool, file, result], check=True, stdout=subprocess.DEVNULL)
    seconds, peak, (names, clusters, pcs, neighbors) = pickle.loads(result.read_bytes())
    codes, clusters = labels.loc[names].cat.codes.to_numpy(), np.asarray(clusters)
    return seconds | {
        "Total": sum(seconds.values()),
        "MB": peak,
        "Found": share_found(pcs, neighbors),
        "Clusters": len(set(clusters)),
        "ARI": adjusted_rand_score(codes[codes >= 0], clusters[codes >= 0]) if codes.max() >= 0 else np.nan,
    }


def main() -> None:
    """Print a row for each tool."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path, help="an .h5ad with counts in X")
    parser.add_argument("--labels", default="label", help="column of obs with the cell types")
    parser.add_argument("--simulate", type=int, metavar="N", help="use N cells simulated from those of the file")
    parser.add_argument("--tools", default=",".join(analysis_tools.TOOLS), help="default: %(default)s")
    parser.add_argument("--repeats", type=int, default=3, help="the tools take turns, and medians are shown")
    options = parser.parse_args()
    tools = options.tools.split(",")
    if unknown := set(tools) - set(analysis_tools.TOOLS):
        parser.error(f"unknown: {', '.join(unknown)}; there are {', '.join(analysis_tools.TOOLS)}")

    counts = read_counts(options.file, options.labels)
    counts = simulate(counts, options.simulate) if options.simulate else counts
    with tempfile.TemporaryDirectory() as folder:
        file, labels = Path(folder, "counts.h5ad"), counts.obs["label"]
        counts[:_WARM_UP_CELLS].copy().write_h5ad(file)
        for tool in tools:
            run(tool, file, labels)
        counts.write_h5ad(file)
        rows = [{"Tool": tool} | run(tool, file, labels) for _ in range(options.repeats) for tool in tools]
    table = pd.DataFrame(rows).groupby("Tool", sort=False).median().reset_index()
    table.insert(table.columns.get_loc("Total") + 1, "Ratio", table["Total"] / table["Total"][0])
    print(f"{counts.n_obs:,} cells, {counts.X.nnz / counts.n_obs:,.0f} genes a cell\n")
    print(markdown(table, {"MB": 0, "Found": 3, "Clusters": 0, "ARI": 2}, default_digits=1))


if __name__ == "__main__":
    main()
