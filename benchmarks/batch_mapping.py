"""Map cells across a batch effect, beside `sc.tl.ingest` and symphonypy.

    python benchmarks/batch_mapping.py kang.h5ad levine.h5ad

Kang has counts, and `label` and `condition` (ctrl or stim) in `obs`. Levine has transformed markers and `label`.

accuracy  of the carried labels: over the cells, and as a mean over the labels
spread    a population's median distance from its median in the picture, over the same in the reference; the median
          and the least of the populations with at least 150 query cells
seconds   from the query's counts to its labels and places, the best of three; the reference is ready

corrected-8 treats the query as eight random batches. The peers get the reference that scanpy's own steps make,
and its UMAP. In scanpy 1.11, `ingest` needs umap-learn 0.5 and pynndescent 0.5.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from sklearn.metrics import roc_auc_score

import scml_sc

MIN_BATCH_SIZE = 150


class Mapped(NamedTuple):
    """A query's labels and places, and the reference's places."""

    labels: pd.Series
    positions: np.ndarray
    known: np.ndarray


def logged(counts: AnnData) -> AnnData:
    """Return log-normalised values."""
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    return adata


def by_recipe(counts: AnnData) -> AnnData:
    """Make a reference with our recipe."""
    reference = scml_sc.pp.recipe_scrna(counts, copy=True)
    scml_sc.tl.scml(reference)
    return reference


def by_scanpy(counts: AnnData, *, umap: bool = False) -> AnnData:
    """Make a reference with scanpy's steps."""
    reference = logged(counts)
    sc.pp.highly_variable_genes(reference, n_top_genes=2000)
    reference.raw = reference
    reference = reference[:, reference.var["highly_variable"]].copy()
    sc.pp.scale(reference, max_value=10)
    sc.pp.pca(reference, 50)
    if umap:
        sc.pp.neighbors(reference)
        sc.tl.umap(reference)
    else:
        scml_sc.tl.scml(reference)
    return reference


def for_symphony(counts: AnnData) -> AnnData:
    """Give symphonypy Harmony's clusters, from two arbitrary batches. With its stand-in for them it does far worse."""
    import symphonypy

    reference = by_scanpy(counts, umap=True)
    reference.obs["half"] = pd.Categorical((np.arange(reference.n_obs) % 2).astype(str))
    symphonypy.pp.harmony_integrate(reference, "half")
    return reference


def ours(query: AnnData, reference: AnnData, *, correct_batch: bool | str = False) -> Mapped:
    """Map counts with `scml_sc.tl.ingest`."""
    scml_sc.tl.ingest(query, reference, obs="label", correct_batch=correct_batch)
    return Mapped(query.obs["label_predicted"], query.obsm["X_scml"], reference.obsm["X_scml"])


def scanpy_ingest(query: AnnData, reference: AnnData) -> Mapped:
    """Map with `sc.tl.ingest`, which centres the query's genes."""
    query = logged(query)[:, reference.var_names].copy()
    sc.pp.scale(query, max_value=10)
    sc.tl.ingest(query, reference, obs="label", embedding_method="umap")
    return Mapped(query.obs["label"], query.obsm["X_umap"], reference.obsm["X_umap"])


def symphony(query: AnnData, reference: AnnData) -> Mapped:
    """Map with symphonypy, vote with 15 neighbours, and place with its `ingest`."""
    import symphonypy

    query = logged(query)
    symphonypy.tl.map_embedding(query, reference, transferred_adjusted_basis="X_pca")
    symphonypy.tl.transfer_labels_kNN(query, reference, "label", 15, ref_basis="X_pca", query_basis="X_pca")
    symphonypy.tl.ingest(query, reference, use_rep="X_pca")
    return Mapped(query.obs["label"], query.obsm["X_umap"], reference.obsm["X_umap"])


corrected = partial(ours, correct_batch=True)
METHODS: dict[str, tuple[Callable[[AnnData], AnnData], Callable[[AnnData, AnnData], Mapped]]] = {
    "default": (by_recipe, ours),
    "corrected": (by_recipe, corrected),
    "corrected-8": (by_recipe, partial(ours, correct_batch="eighth")),
    "default-scanpy": (by_scanpy, ours),
    "corrected-scanpy": (by_scanpy, corrected),
    "sc.tl.ingest": (partial(by_scanpy, umap=True), scanpy_ingest),
    "symphonypy": (for_symphony, symphony),
}


def hits(query: AnnData, mapped: Mapped) -> pd.Series:
    """Return whether each labelled cell got its label."""
    return (query.obs["label"].astype(str) == mapped.labels.astype(str))[query.obs["label"].notna()]


def spread(positions: np.ndarray) -> float:
    """Return the median distance from the median."""
    return float(np.median(np.linalg.norm(positions - np.median(positions, axis=0), axis=1)))


def scores(query: AnnData, reference: AnnData, mapped: Mapped) -> list[float]:
    """Return the two accuracies and the two spreads."""
    right, labels = hits(query, mapped), query.obs["label"]
    ratios = [
        spread(mapped.positions[labels == label]) / spread(mapped.known[reference.obs["label"] == label])
        for label, size in labels.value_counts().items()
        if size >= MIN_BATCH_SIZE
    ]
    return [right.mean(), right.groupby(labels, observed=True).mean().mean(), np.median(ratios), min(ratios)]


def timed(method: Callable[[AnnData, AnnData], Mapped], query: AnnData, reference: AnnData) -> tuple[Mapped, float]:
    """Return the result, and the best time after a first run that may compile."""
    times = []
    for _ in range(4):
        fresh, start = query.copy(), time.perf_counter()
        mapped = method(fresh, reference)
        times.append(time.perf_counter() - start)
    return mapped, min(times[1:])


def compare(title: str, query: AnnData, counts: AnnData, methods: list[str]) -> None:
    """Print a row per method."""
    print(f"\n{title:<20}{'accuracy':>9}{'mean':>7}{'spread':>8}{'least':>7}{'seconds':>9}{'ratio':>7}")
    first = None
    for name in methods:
        prepare, method = METHODS[name]
        reference = prepare(counts)
        mapped, seconds = timed(method, query, reference)
        accuracy, mean, middle, least = scores(query, reference, mapped)
        first = first or seconds
        print(
            f"{name:<20}{accuracy:>9.3f}{mean:>7.3f}{middle:>8.2f}{least:>7.2f}{seconds:>9.2f}{seconds / first:>7.2f}"
        )


def both_accuracies(query: AnnData, reference: AnnData) -> list[float]:
    """Return the accuracy by default and with correction."""
    return [hits(query, method(query.copy(), reference)).mean() for method in (ours, corrected)]


def single_types(title: str, query: AnnData, reference: AnnData) -> None:
    """Map each large population alone."""
    print(f"\n{title}: default, corrected")
    for label, size in query.obs["label"].value_counts().items():
        if size >= MIN_BATCH_SIZE:
            default, after = both_accuracies(query[query.obs["label"] == label], reference)
            print(f"  {label:<24}{default:>7.3f}{after:>7.3f}")


def left_out(query: AnnData, counts: AnnData, label: str) -> None:
    """Find a population that the reference lacks."""
    reference, areas = by_recipe(counts[counts.obs["label"] != label].copy()), []
    for method in (ours, corrected):
        method(query := query.copy(), reference)
        areas.append(roc_auc_score(query.obs["label"] == label, query.obs["scml_novelty"]))
    print(f"\nAUROC of novelty, with {label} left out: default {areas[0]:.3f}, corrected {areas[1]:.3f}")


def distorted_markers(markers: AnnData) -> None:
    """Give each marker of half of the cells a simulated gain and offset, after the arcsinh."""
    reference, query = markers[::2].copy(), markers[1::2].copy()
    scml_sc.tl.scml(reference)
    intact, after = both_accuracies(query, reference)
    print(f"\nMarkers as they are: default {intact:.3f}, corrected {after:.3f}")
    for size in (0.3, 0.5, 0.8):
        results = []
        for seed in range(3):
            log_gain, offset = np.random.default_rng(seed).normal(0, size, (2, query.n_vars))
            distorted = query.copy()
            distorted.X = (query.X * np.exp(log_gain) + offset).astype(np.float32)
            results.append(both_accuracies(distorted, reference))
        default, after = np.transpose(results)
        least = ((after - default) / (intact - default)).min()
        print(
            f"  log gain and offset with a deviation of {size}: default {default.mean():.3f}, "
            f"corrected {after.mean():.3f}; won back in the worst of 3 draws {least:.0%}"
        )
    default, after = (timed(method, distorted, reference)[1] for method in (ours, corrected))
    print(f"  seconds: default {default:.2f}, corrected {after:.2f}, ratio {after / default:.2f}")


def main() -> None:
    """Print every table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kang")
    parser.add_argument("levine")
    parser.add_argument("--methods", default=",".join(METHODS))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    kang, methods = anndata.read_h5ad(args.kang), args.methods.split(",")
    kang.obsm.clear()
    kang.obs["eighth"] = np.random.default_rng(0).integers(8, size=kang.n_obs)
    control, stimulated = (kang[kang.obs["condition"] == name].copy() for name in ("ctrl", "stim"))
    first, second = control[::2].copy(), control[1::2].copy()
    compare("stimulated", stimulated, control, methods)
    compare("half of the controls", second, first, methods)
    single_types("One type of control cells", second, by_recipe(first))
    single_types("One type of stimulated cells", stimulated, by_recipe(control))
    left_out(stimulated, control, "B")
    distorted_markers(anndata.read_h5ad(args.levine))


if __name__ == "__main__":
    main()
