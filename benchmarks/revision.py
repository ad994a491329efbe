"""Embed a random 70% of the cells, and then all of them with `align_to`, from our picture and from scanpy's UMAP.

    python benchmarks/revision.py pbmc3k.h5ad kang.h5ad --leave-out B --map kang.h5ad

moved     root mean square of the old cells' movement, in radii of the earlier picture; nothing is forgiven
knn       5-NN label accuracy in the picture
threads   share of the picture that lies on thin lines
necks     `metrics.broken_necks`
time      as a multiple of a free picture's; the best of three

--leave-out LABEL keeps that population out of the earlier picture, in the sets that have it. --map FILE takes counts
with `obs["condition"]`, and maps half of the first condition onto scanpy's UMAP of the rest, beside `sc.tl.ingest`.
That peer needs umap-learn 0.5 and pynndescent 0.5.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Iterator
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from cells import HELP, Cells, load
from picture_scores import threads
from scores import markdown
from sklearn.neighbors import KNeighborsClassifier

import scml_sc


def embed(x: np.ndarray, **options: Any) -> tuple[np.ndarray, float]:
    """Return a picture and its best time."""
    adata, seconds = AnnData(obsm={"X_pca": x}), []
    for _ in range(3):
        start = time.perf_counter()
        scml_sc.tl.scml(adata, **options)
        seconds.append(time.perf_counter() - start)
    return adata.obsm["X_scml"], min(seconds)


def umap(x: np.ndarray) -> np.ndarray:
    """Return scanpy's UMAP."""
    adata = AnnData(obsm={"X_pca": x})
    sc.pp.neighbors(adata, use_rep="X_pca", transformer="sklearn")  # exact, and needs no particular pynndescent
    sc.tl.umap(adata)
    return adata.obsm["X_umap"]


def score(x: np.ndarray, picture: np.ndarray, labels: pd.Categorical) -> dict[str, float]:
    """Score one picture."""
    knn = scml_sc.metrics.knn_accuracy(picture, labels) if labels.notna().any() else np.nan
    return {"knn": knn, "threads": threads(picture), "necks": scml_sc.metrics.broken_necks(x, picture)}


def revise(cells: Cells, old: np.ndarray, before: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the aligned picture, the movement and the time."""
    picture, seconds = embed(cells.matrix, align_to=pd.DataFrame(before, old.astype(str)))
    return picture, np.linalg.norm(picture[old] - before) / np.linalg.norm(before - before.mean(axis=0)), seconds


def compare(cells: Cells) -> Iterator[dict[str, Any]]:
    """Yield a row for the free picture, and for each earlier picture and its revision."""
    x, labels = cells.matrix, cells.labels
    old = np.random.default_rng(0).permutation(len(x))[: len(x) * 7 // 10]
    free, free_seconds = embed(x)
    yield {"picture": "Free", **score(x, free, labels), "time": 1.0}
    for name, before in {"scML": embed(x[old])[0], "UMAP": umap(x[old])}.items():
        yield {"picture": f"Earlier, {name}", **score(x[old], before, labels[old])}
        picture, moved, seconds = revise(cells, old, before)
        scores = score(x, picture, labels)
        yield {"picture": f"Aligned to {name}", "moved": moved, **scores, "time": seconds / free_seconds}


def leave_out(cells: Cells, label: str) -> str:
    """Say how far the others move, and how many of the new population's nearest dots are its own."""
    is_new = np.asarray(cells.labels == label)
    picture, moved, _ = revise(cells, np.flatnonzero(~is_new), embed(cells.matrix[~is_new])[0])
    purity = KNeighborsClassifier(15).fit(picture, is_new).predict_proba(picture[is_new])[:, 1].mean()
    return f"{cells.name} without {label}: the others move {moved:.2f}; {purity:.3f} of their nearest dots are {label}"


def map_onto_umap(path: str) -> str:
    """Say how often mapped cells land among their own label, for scanpy's and for our `ingest`."""
    cells = anndata.read_h5ad(path)
    cells = cells[cells.obs["condition"] == cells.obs["condition"].iloc[0]].copy()
    cells.obsm.clear()
    sc.pp.normalize_total(cells, target_sum=1e4)
    sc.pp.log1p(cells)
    sc.pp.highly_variable_genes(cells, n_top_genes=2000, subset=True)
    sc.pp.scale(cells, max_value=10)
    reference, query = (
        cells[rows].copy() for rows in np.array_split(np.random.default_rng(0).permutation(len(cells)), 2)
    )
    sc.pp.pca(reference)
    sc.pp.neighbors(reference)
    sc.tl.umap(reference)
    nearest = KNeighborsClassifier(5).fit(reference.obsm["X_umap"], reference.obs["label"])
    results = {
        "scanpy": sc.tl.ingest(query.copy(), reference, embedding_method="umap", inplace=False),
        "scML": scml_sc.tl.ingest(query, reference, basis="umap", copy=True),
    }
    shares = (f"{name} {nearest.score(each.obsm['X_umap'], query.obs['label']):.3f}" for name, each in results.items())
    return f"Among their own label on a UMAP: {', '.join(shares)}"


def main() -> None:
    """Print the means over the sets."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=HELP)
    parser.add_argument("--leave-out", metavar="LABEL")
    parser.add_argument("--map", metavar="FILE")
    options = parser.parse_args()
    sc.settings.verbosity = 0
    sets = [load(spec) for spec in options.sets]
    table = pd.DataFrame(row for cells in sets for row in compare(cells))
    print(markdown(table.groupby("picture", sort=False).mean().reset_index(), {"necks": 2, "time": 2}))
    for cells in sets:
        if options.leave_out in cells.labels.categories:
            print(leave_out(cells, options.leave_out))
    if options.map:
        print(map_onto_umap(options.map))


if __name__ == "__main__":
    main()
