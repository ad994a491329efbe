import numpy as np
import pandas as pd
import published_layouts
import pytest
import scanpy as sc
from notebooks import (
    COMPACT,
    DEFAULT,
    N_CELLS,
    PAPER,
    SHORT_COMPARISON,
    UMAP,
    accuracies,
    count_figures,
    downloads,
    printed,
    run_as_stored,
    stored_figures,
    table_of,
    value_of,
)
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import pdist, squareform

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(1200), pytest.mark.usefixtures("less_work")]

MAIN_TYPES = ["Rods", "Muller Glia", "Retinal Ganglion Cells", "Amacrine Cells", "Bipolar Cells"]


def test_retina_downloads_both_genotypes_and_maps_one_onto_the_other(kernel, folder):
    notebook = kernel.run("retina", folder, SHORT_COMPARISON)

    assert downloads(folder) == {"WT.zip", "NdpKO.zip"}
    assert count_figures(notebook) == stored_figures("retina") + 2  # the second sample's pictures and heatmap
    assert value_of(kernel, "[reference_name, query_name, query.n_obs]") == ["WT", "NdpKO", N_CELLS]
    for name in ("WT", "NdpKO"):
        assert accuracies(kernel, f"trials[{name!r}]").loc[DEFAULT, "K-means"] > 0.7
    assert value_of(kernel, "agrees.mean()") > 0.9


def test_retina_says_what_is_true_of_the_real_cells(kernel, folder):
    notebook = run_as_stored(kernel, "retina", folder, **SHORT_COMPARISON)

    assert not downloads(folder)
    assert count_figures(notebook) == stored_figures("retina")
    assert not printed(notebook, "stderr")
    assert value_of(kernel, "[cells.n_obs, with_genes.n_obs]") == [10_000, 300]
    check_the_maps(kernel)
    check_the_markers(kernel)
    check_the_clusters(kernel)
    check_the_mapping(kernel)


def check_the_maps(kernel):
    scores = pd.DataFrame(value_of(kernel, "scores.loc[first].to_dict()"))
    assert scores["neighbor_recall"].idxmin() == PAPER
    assert (scores.loc[DEFAULT] > scores.loc[UMAP])[["neighbor_recall", "rank_correlation"]].all()

    medians = "pd.DataFrame(cells.obsm['X_scml']).groupby(cells.obs[LABELS].to_numpy()).median().to_dict()"
    centres = pd.DataFrame(value_of(kernel, medians))
    apart = pd.DataFrame(squareform(pdist(centres)), centres.index, centres.index)
    assert apart.loc["Horizontal Cells", "Amacrine Cells"] < apart.loc["Horizontal Cells", "Rods"]
    assert apart.loc["Cones", "Rods"] < apart.loc["Cones", "Muller Glia"]
    assert apart.loc["T-Cell", "Monocyte"] < apart.loc["T-Cell", MAIN_TYPES].min()
    for precursor, mature in {"Photoreceptor Precursors": "Cones", "AC/HC_Precurs": "Amacrine Cells"}.items():
        assert apart.loc[precursor, ["RPCs", mature]].max() < apart.loc["RPCs", mature]


def check_the_markers(kernel):
    """A cell with much of a marker has neighbours on the map that have it too."""
    points = value_of(kernel, "with_genes.obsm['X_scml']")
    nearest = squareform(pdist(points)).argsort()[:, 1:11]
    for gene in ("OPN1MW", "GPR37", "SEBOX", "SCGN"):
        values = np.ravel(value_of(kernel, f"with_genes[:, {gene!r}].X.toarray()"))
        assert np.corrcoef(values, values[nearest].mean(axis=1))[0, 1] > 0.5, gene


def check_the_clusters(kernel):
    accuracy = accuracies(kernel, "trials[first]")
    assert set(accuracy.index) == {UMAP, PAPER, DEFAULT, COMPACT}
    # One bridge can decide a score, and bridges come and go with the libraries' versions.
    assert accuracy.loc[[PAPER, COMPACT], "CDC"].min() > max(0.78, accuracy.loc[[UMAP, DEFAULT], "CDC"].max() - 0.03)
    assert accuracy["K-means"].max() < 0.62 < accuracy["CDC, best"].min()

    table = table_of(kernel, "pd.crosstab(cells.obs[LABELS], cells.obs['CDC on scML, paper'])")
    assert table.idxmax(axis=1)[MAIN_TYPES].is_unique
    matched = table.to_numpy()[linear_sum_assignment(table, maximize=True)]
    assert accuracy.loc[PAPER, "CDC"] == pytest.approx(matched.sum() / table.to_numpy().sum())


def check_the_mapping(kernel):
    sizes = value_of(kernel, "[reference.n_obs, query.n_obs, len({*reference.obs_names, *query.obs_names})]")
    assert sizes == [5000, 5000, 10_000]
    summary = pd.DataFrame(value_of(kernel, "summary.to_dict()"))
    assert summary.loc[MAIN_TYPES, "agreement"].min() > 0.92
    assert summary.loc["Photoreceptor Precursors", "agreement"] < 0.9
    assert summary["median_novelty"].between(0.6, 1.6).all()


def test_retina_maps_a_transformed_file_without_labels_onto_one_with(kernel, folder):
    reference, query = (published_layouts.retina_cells(200, 600, seed) for seed in (1, 2))
    truth = query.obs.pop("label")
    for name, cells in {"first.h5ad": reference, "second.h5ad": query}.items():
        sc.pp.normalize_total(cells)
        sc.pp.log1p(cells)
        cells.write_h5ad(folder / name)
    settings = {"FILE": "first.h5ad", "SECOND_FILE": "second.h5ad", "TRANSFORMED": True}
    comparison = {"N_SEEDS": 2, "CDC_SEARCH": {"k": [20], "ratio": [0.7, 0.95]}}
    kernel.run("retina", folder, settings | comparison | {"MARKERS": list(query.var_names[:2])})

    assert value_of(kernel, "reference.X.max()") == pytest.approx(reference.X.max())
    assert np.mean(truth == value_of(kernel, "list(query.obs['label_predicted'])")) > 0.85

    assert value_of(kernel, "list(trials)") == ["first.h5ad"]
    trials = table_of(kernel, "trials[first]")
    assert list(trials.groupby(["map", "clustering"]).size()) == [2] * 5 * 3
    accuracy = accuracies(kernel, "trials[first]")
    assert (accuracy["CDC, best"] >= accuracy["CDC"]).all()
    for key in (UMAP, DEFAULT):  # the second seed drew them anew
        assert not value_of(kernel, f"np.array_equal(adata.obsm[{key!r}], cells.obsm[{key!r}])")


def test_retina_halves_raw_counts_without_labels(kernel, folder):
    cells = published_layouts.retina_cells(200, 600)
    del cells.obs["label"]
    cells.write_h5ad(folder / "mine.h5ad")
    settings = {"FILE": "mine.h5ad", "LABELS": None, "QC": {"min_genes": 50}}
    notebook = kernel.run("retina", folder, settings | SHORT_COMPARISON | {"MARKERS": [cells.var_names[0], "Absent"]})

    assert "Absent" in printed(notebook, "stderr")
    assert value_of(kernel, "[reference.n_obs, query.obsm['X_scml'].shape]") == [100, [100, 2]]
