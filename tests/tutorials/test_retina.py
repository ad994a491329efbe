import numpy as np
import pandas as pd
import published_layouts
import pytest
import scanpy as sc
from notebooks import N_CELLS, count_figures, downloads, printed, run_as_stored, stored_figures, value_of
from scipy.spatial.distance import pdist, squareform

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(1200)]

MAIN_TYPES = ["Rods", "Muller Glia", "Retinal Ganglion Cells", "Amacrine Cells", "Bipolar Cells"]
MODULES = "from functools import partial; from scanpy import tl; from scml_sc.metrics import _compare\n"


def test_retina_downloads_both_genotypes_and_maps_one_onto_the_other(kernel, folder):
    notebook = kernel.run("retina", folder, {})

    assert downloads(folder) == {"WT.zip", "NdpKO.zip"}
    assert count_figures(notebook) == stored_figures("retina") + 2  # the second sample's pictures and heatmap
    assert value_of(kernel, "[reference_name, query_name, query.n_obs]") == ["WT", "NdpKO", N_CELLS]
    assert value_of(kernel, "scores.xs('scml', level='basis')['knn_accuracy'].min()") > 0.9
    assert value_of(kernel, "agrees.mean()") > 0.9


@pytest.fixture
def less_work(kernel):
    """Score fewer pairs of cells, and give UMAP the 200 epochs that it takes for over 10,000 cells, not 500."""
    kernel.printed_by(MODULES + "tl.umap = partial(tl.umap, maxiter=200)")
    kernel.printed_by("_compare.pair_distances = partial(_compare.pair_distances, max_pairs=100_000)")
    yield
    kernel.printed_by(MODULES + "tl.umap, _compare.pair_distances = tl.umap.func, _compare.pair_distances.func")


@pytest.mark.usefixtures("less_work")
def test_retina_says_what_is_true_of_the_real_cells(kernel, folder):
    notebook = run_as_stored(kernel, "retina", folder)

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
    assert scores["neighbor_recall"].sort_values().index.tolist() == ["scml_paper", "umap", "scml"]
    assert scores["rank_correlation"].idxmax() == "scml"
    assert scores["knn_accuracy"].min() > 0.88
    assert scores.loc["umap", "knn_accuracy"] == pytest.approx(scores.loc["scml", "knn_accuracy"], abs=0.02)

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
    # Which of the default's narrow gaps CDC crosses at 0.95 varies with the seed, as the text says.
    accuracy = pd.DataFrame(value_of(kernel, "accuracy.to_dict()"))
    assert accuracy.loc["0.95", "scML, paper"] > max(0.78, accuracy.loc["0.95", "UMAP"] - 0.03)
    assert accuracy.loc["0.8"].min() > 0.68
    homes = value_of(kernel, "pd.crosstab(cells.obs[LABELS], cells.obs['CDC on scML, paper']).idxmax(axis=1).to_dict()")
    assert len({homes[kind] for kind in MAIN_TYPES}) == len(MAIN_TYPES)
    default = "pd.crosstab(cells.obs[LABELS], cells.obs['CDC on scML, default']).idxmax(axis=1)"
    assert value_of(kernel, f"{default}[['Rods', 'Muller Glia']].nunique()") == 2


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
    kernel.run("retina", folder, settings | {"MARKERS": list(query.var_names[:2])})

    assert value_of(kernel, "reference.X.max()") == pytest.approx(reference.X.max())
    assert np.mean(truth == value_of(kernel, "list(query.obs['label_predicted'])")) > 0.85


def test_retina_halves_raw_counts_without_labels(kernel, folder):
    cells = published_layouts.retina_cells(200, 600)
    del cells.obs["label"]
    cells.write_h5ad(folder / "mine.h5ad")
    settings = {"FILE": "mine.h5ad", "LABELS": None, "QC": {"min_genes": 50}}
    notebook = kernel.run("retina", folder, settings | {"MARKERS": [cells.var_names[0], "Absent"]})

    assert "Absent" in printed(notebook, "stderr")
    assert value_of(kernel, "[reference.n_obs, query.obsm['X_scml'].shape]") == [100, [100, 2]]
