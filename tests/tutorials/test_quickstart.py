import anndata
import numpy as np
import pandas as pd
import published_layouts
import pytest
from notebooks import count_figures, printed, stored_figures, value_of
from scipy.spatial.distance import cdist, pdist

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(1200)]


def test_quickstart_runs_offline_and_says_what_is_true_of_the_blood_cells(kernel, server, folder):
    n_requests = len(server.requests)
    notebook = kernel.run("quickstart", folder, {})

    assert len(server.requests) == n_requests
    assert count_figures(notebook) == stored_figures("quickstart")
    assert value_of(kernel, "adata.uns['scml_paper']['params']['flavor']") == "paper"
    assert value_of(kernel, "scores.loc['scml', 'knn_accuracy']") > 0.7
    loose, tight = (pdist(value_of(kernel, f"adata.obsm[{key!r}]")) for key in ("scml_loose", "scml_tight"))
    assert np.quantile(loose, 0.02) / loose.mean() > 1.2 * np.quantile(tight, 0.02) / tight.mean()
    check_the_hidden_types(kernel)
    check_the_scores(kernel)


def check_the_hidden_types(kernel):
    """Two labels each hold two kinds of cell, which differ in a gene and lie apart."""
    cells = pd.DataFrame(value_of(kernel, "sc.get.obs_df(adata, [LABELS, *MARKERS.values()], use_raw=True).to_dict()"))
    for basis in ("X_scml", "scml_loose", "scml_tight", "X_umap"):
        points = np.array(value_of(kernel, f"adata.obsm[{basis!r}]"))
        for label, one, other in (("CD19+ B", "MS4A1", "MZB1"), ("Dendritic", "FCER1A", "IRF8")):
            difference = (cells[one] - cells[other]).where(cells["bulk_labels"] == label)
            first, second = points[difference > 2], points[difference < -2]
            assert min(len(first), len(second)) > 15
            assert np.median(cdist(first, second)) > 1.5 * np.median(pdist(first)), (basis, label)


def check_the_scores(kernel):
    scores = pd.DataFrame(value_of(kernel, "scores.to_dict('index')"))
    assert (scores["scml"] > scores["umap"])[["neighbor_recall", "rank_correlation"]].all()
    assert scores.loc["knn_accuracy", "scml"] == pytest.approx(scores.loc["knn_accuracy", "umap"], abs=0.05)
    assert (scores["umap"] > scores["scml_paper"])[["neighbor_recall", "knn_accuracy"]].all()


def test_quickstart_takes_raw_counts_without_labels(kernel, folder):
    cells = published_layouts.retina_cells(200, 1000)
    anndata.AnnData(cells.X).write_h5ad(folder / "mine.h5ad")
    settings = {"FILE": "mine.h5ad", "LABELS": None, "TRANSFORMED": False, "QC": {"min_genes": 50}}
    notebook = kernel.run("quickstart", folder, settings | {"MARKERS": ["0", "1"]})

    assert "mine.h5ad: 200 cells" in printed(notebook)
    assert value_of(kernel, "adata.uns['recipe_scrna']['params']['min_genes']") == 50
