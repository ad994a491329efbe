"""Map Kang's blood cells from their counts, within a condition and across the two, beside `sc.tl.ingest`."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import anndata
import pandas as pd
import scanpy as sc
from anndata import AnnData
from cells import REAL_SETS
from pages import Texts, markdown
from sklearn.metrics import accuracy_score, balanced_accuracy_score, roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import scml_sc


def by_recipe(counts: AnnData) -> AnnData:
    """Make a reference with our recipe."""
    reference = scml_sc.pp.recipe_scrna(counts, copy=True)
    scml_sc.tl.scml(reference)
    return reference


def scaled(counts: AnnData, genes: pd.Index | None = None) -> AnnData:
    """Take scanpy's steps from counts to scaled values of these genes, or of the variable ones."""
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    if genes is None:
        genes = sc.pp.highly_variable_genes(adata, n_top_genes=2000, inplace=False)["highly_variable"]
    adata = adata[:, genes].copy()
    sc.pp.scale(adata, max_value=10)
    return adata


def label_scores(query: AnnData, given: pd.Series) -> dict[str, float]:
    """Score the labels that were given to the query."""
    true, given = query.obs["label"].astype(str), given.astype(str)
    return {"Labels": accuracy_score(true, given), "Mean over types": balanced_accuracy_score(true, given)}


def compare(query: AnnData, counts: AnnData) -> Iterator[dict[str, object]]:
    """Yield a row for each method."""
    reference = by_recipe(counts)
    around = KNeighborsClassifier(5).fit(reference.obsm["X_scml"], reference.obs["label"])
    for name, correct_batch in {"`tl.ingest`": False, "`correct_batch=True`": True}.items():
        mapped = scml_sc.tl.ingest(query, reference, obs="label", correct_batch=correct_batch, copy=True)
        places = around.score(mapped.obsm["X_scml"], query.obs["label"])
        yield {"Method": name, **label_scores(query, mapped.obs["label_predicted"]), "Places": places}
    reference = scaled(counts)
    sc.pp.pca(reference, 50)
    sc.pp.neighbors(reference)
    mapped = scaled(query, reference.var_names)
    sc.tl.ingest(mapped, reference, obs="label", embedding_method="pca")  # "umap" fails with umap-learn 0.6
    yield {"Method": "`sc.tl.ingest`", **label_scores(query, mapped.obs["label"])}


def measure(data: Path) -> Texts:
    """Return the table, and how well novelty finds B cells that the reference lacks."""
    kang = anndata.read_h5ad(data / REAL_SETS["kang"])
    kang = kang[kang.obs["label"].notna()].copy()
    kang.obsm.clear()
    control, stimulated = (kang[kang.obs["condition"] == name].copy() for name in ("ctrl", "stim"))
    first, second = control[::2].copy(), control[1::2].copy()
    tasks = {"Controls": (second, first), "Stimulated": (stimulated, control)}
    table = pd.DataFrame({"Query": name} | row for name, task in tasks.items() for row in compare(*task))
    scml_sc.tl.ingest(second, by_recipe(first[first.obs["label"] != "B"].copy()))
    novelty = roc_auc_score(second.obs["label"] == "B", second.obs["scml_novelty"])
    return {"mapping": markdown(table), "novelty": f"{novelty:.2f}"}
