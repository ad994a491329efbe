"""Time `tl.leiden` beside scanpy's (igraph, 2 iterations) on the same graphs, and compare their modularity.

python benchmarks/leiden.py pbmc3k.h5ad kang.h5ad kang.h5ad:100000
"""

from __future__ import annotations

import argparse
import time
from functools import partial

import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from cells import HELP, load
from scipy import sparse
from scores import markdown

import scml_sc

_METHODS = {"scml": scml_sc.tl.leiden, "scanpy": partial(sc.tl.leiden, flavor="igraph", n_iterations=2)}


def modularity(graph: sparse.coo_matrix, labels: np.ndarray) -> float:
    """Return Newman's modularity for a symmetric graph."""
    shares = graph.data / graph.data.sum(dtype=np.float64)
    return shares[labels[graph.row] == labels[graph.col]].sum() - (np.bincount(labels[graph.row], shares) ** 2).sum()


def measure(spec: str, repeats: int) -> dict[str, object]:
    """Return both methods' best time and mean modularity."""
    cells = load(spec)
    adata, runs = AnnData(obsm={"X_pca": cells.matrix}), []
    scml_sc.pp.neighbors(adata)
    for seed in range(repeats):
        for name, cluster in _METHODS.items():
            start = time.perf_counter()
            cluster(adata, random_state=seed)
            seconds, labels = time.perf_counter() - start, adata.obs["leiden"].cat.codes.to_numpy()
            runs.append((name, seconds, modularity(adata.obsp["connectivities"].tocoo(), labels)))
    table = pd.DataFrame(runs, columns=["method", "seconds", "modularity"]).groupby("method")
    seconds, scores = table["seconds"].min(), table["modularity"].mean()
    return {
        "Set": cells.name,
        "Seconds": seconds["scml"],
        "Times as fast": seconds["scanpy"] / seconds["scml"],
        "Modularity": scores["scml"],
        "Gain": scores["scml"] - scores["scanpy"],
    }


def main() -> None:
    """Print a row for each set, and the means."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=HELP)
    parser.add_argument("--repeats", type=int, default=3, help="seeds")
    options = parser.parse_args()
    table = pd.DataFrame(measure(spec, options.repeats) for spec in options.sets).set_index("Set")
    table.loc["mean"] = table.mean()
    print(markdown(table.reset_index(), {"Seconds": 2, "Times as fast": 1}, default_digits=4))


if __name__ == "__main__":
    main()
