"""Hold out a fifth of the cells and map them onto the rest, beside umap-learn's `transform`.

    python benchmarks/mapping.py kang.h5ad levine.h5ad --leave-out B pDCs

knn       accuracy of the 5 nearest reference cells in the picture at labelling the mapped ones
seconds   the first `transform` after a fit, indexing included and compilation not
AUROC     of `obs["scml_novelty"]` for a population that is also left out of the reference

Scores are means over the splits, and times are the best. umap-learn compiles for a minute or two first.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from anndata import AnnData
from cells import HELP, Cells, load
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import scml_sc


def umap() -> Any:
    """Return umap-learn's estimator, unseeded so that it uses all cores."""
    from umap import UMAP

    return UMAP(compatibility_layout=False)


METHODS: dict[str, Callable[[], Any]] = {"scml": scml_sc.SCML, "umap": umap}


def split(cells: Cells, seed: int) -> list[np.ndarray]:
    """Return the rows that are held out, and the others."""
    return np.split(np.random.default_rng(seed).permutation(len(cells.matrix)), [len(cells.matrix) // 5])


def map_held_out(method: str, cells: Cells, seed: int) -> tuple[float, float]:
    """Return the accuracy and the seconds."""
    (held, kept), codes = split(cells, seed), cells.labels.codes
    model, query = METHODS[method]().fit(cells.matrix[kept]), cells.matrix[held]
    start = time.perf_counter()
    placed = model.transform(query)
    seconds = time.perf_counter() - start
    classifier = KNeighborsClassifier(5).fit(model.embedding_[codes[kept] >= 0], codes[kept][codes[kept] >= 0])
    return classifier.score(placed[codes[held] >= 0], codes[held][codes[held] >= 0]), seconds


def find_left_out(cells: Cells, label: str, seed: int) -> list[float]:
    """Return the AUROC, and the median novelty of the known cells and of the population."""
    (held, kept), is_new = split(cells, seed), np.asarray(cells.labels == label)
    reference, query = (AnnData(obsm={"X_cells": cells.matrix[rows]}) for rows in (kept[~is_new[kept]], held))
    scml_sc.tl.scml(reference, use_rep="X_cells")
    scml_sc.tl.ingest(query, reference)
    novelty, is_new = query.obs["scml_novelty"].to_numpy(), is_new[held]
    return [roc_auc_score(is_new, novelty), np.median(novelty[~is_new]), np.median(novelty[is_new])]


def main() -> None:
    """Print a row per set and method, and a line per left-out population."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=HELP)
    parser.add_argument("--methods", default="scml,umap")
    parser.add_argument("--leave-out", nargs="+", default=[], metavar="LABEL", help="each in the sets that have it")
    parser.add_argument("--splits", type=int, default=3)
    args = parser.parse_args()
    seeds = range(args.splits)
    print(f"{'set':<24}{'method':<8}{'knn':>8}{'seconds':>9}{'ratio':>7}")
    for cells in map(load, args.sets):
        first = None
        for method in args.methods.split(","):
            map_held_out(method, cells, args.splits)  # compiles
            scores, times = zip(*(map_held_out(method, cells, seed) for seed in seeds), strict=True)
            first = first or min(times)
            print(
                f"{cells.name:<24}{method:<8}{np.mean(scores):>8.4f}{min(times):>9.3f}{min(times) / first:>7.1f}",
                flush=True,
            )
        for label in cells.labels.categories.intersection(args.leave_out):
            auroc, known, new = np.mean([find_left_out(cells, label, seed) for seed in seeds], axis=0)
            print(f"  without {label}: AUROC {auroc:.3f}; median novelty {new:.2f}, and {known:.2f} for the others")


if __name__ == "__main__":
    main()
