"""Draw BBKNN's graph with scML and with scanpy's UMAP, and score how the batches mix.

    python benchmarks/batch_mixing.py cells.h5ad --batch sample --labels cell_type --png out.png

The file needs principal components. Needs: pip install bbknn
"""

from __future__ import annotations

import argparse
from pathlib import Path

import bbknn
import numpy as np
import pandas as pd
import scanpy as sc
from matplotlib.figure import Figure
from scores import markdown
from sklearn.neighbors import NearestNeighbors

import scml_sc

_NEAREST = 15


def mixing(picture: np.ndarray, batches: np.ndarray) -> float:
    """Return the share of cells' nearest in the picture that come from another batch."""
    nearest = NearestNeighbors(n_neighbors=_NEAREST).fit(picture).kneighbors(return_distance=False)
    return float(np.mean(batches[nearest] != batches[:, None]))


def main() -> None:
    """Print each picture's mean scores."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("file", type=Path)
    parser.add_argument("--batch", required=True, help="column of obs with the batches")
    parser.add_argument("--labels", default="label", help="column of obs with the cell types")
    parser.add_argument("--repeats", type=int, default=3, help="seeds")
    parser.add_argument("--png", type=Path, help="file for the last seed's pictures")
    options = parser.parse_args()

    adata, rows = sc.read_h5ad(options.file), []
    bbknn.bbknn(adata, batch_key=options.batch, computation="cKDTree")
    bases = {"scml, from the graph": "X_scml", "scanpy, from the graph": "X_umap", "scml, uncorrected": "plain"}
    for seed in range(options.repeats):
        scml_sc.tl.scml(adata, neighbors_key="neighbors", random_state=seed)
        scml_sc.tl.scml(adata, use_rep="X_pca", key_added="plain", random_state=seed)
        sc.tl.umap(adata, random_state=seed)
        for name, basis in bases.items():
            mixed = mixing(adata.obsm[basis], adata.obs[options.batch].to_numpy())
            accuracy = scml_sc.metrics.knn_accuracy(adata.obsm[basis], adata.obs[options.labels])
            rows.append({"Picture": name, "Mixing": mixed, "kNN": accuracy})
    print(markdown(pd.DataFrame(rows).groupby("Picture", sort=False).mean().reset_index()))
    if options.png:
        figure, shuffled = Figure(figsize=(18, 9), layout="constrained"), sc.pp.sample(adata, 1.0, copy=True, rng=0)
        for row, color in zip(figure.subplots(2, len(bases)), [options.batch, options.labels], strict=True):
            for ax, (name, basis) in zip(row, bases.items(), strict=True):
                sc.pl.embedding(shuffled, basis, color=color, title=name, ax=ax, show=False)
        figure.savefig(options.png, dpi=90)


if __name__ == "__main__":
    main()
