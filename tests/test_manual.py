"""The manual's pages by task, followed from top to bottom on simulated files."""

import re
import shlex
import shutil
from pathlib import Path

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sample_files import flow_events, flow_file, write_10x_folder
from sklearn.metrics import adjusted_rand_score, silhouette_score

from scml_sc import io
from scml_sc._cli import main

DOCS = Path(__file__).parents[1] / "docs"

pytestmark = pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")


def follow(page):
    """Run a page's Python and its `scml-sc` commands in their order, and return the variables."""
    variables = {}
    for language, block in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8")):
        if language == "python":
            exec(block, variables)
        for command in re.findall(r"(?m)^scml-sc (.*)", block):
            assert main(shlex.split(command)) == 0, command
    return variables


@pytest.fixture(scope="module")
def cells(simulate_counts):
    adata = simulate_counts(800)
    adata.var_names = ["CD3E", "MS4A1", "GNLY", "LYZ", *adata.var_names[4:]]
    return adata


@pytest.fixture(scope="module")
def first_folder(tmp_path_factory, cells):
    """The input files of all pages, and what the first page has made of them."""
    folder = tmp_path_factory.mktemp("manual")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        write_10x_folder(cells[:300], "filtered_feature_bc_matrix")
        Path("fcs").mkdir()
        for number in range(4):
            donor = cells[200 * number :][:200].copy()
            donor.obs_names = cells.obs_names[:200]  # barcodes repeat between samples
            write_10x_folder(donor, f"counts/donor{number + 1}/outs/filtered_feature_bc_matrix")
            flow_file(f"fcs/donor{number + 1}.fcs", flow_events(200, seed=number)[0])
        follow("first-picture.md")
    return folder


@pytest.fixture(autouse=True)
def _in_a_copy(first_folder, in_empty_folder):
    shutil.copytree(first_folder, ".", dirs_exist_ok=True)


def test_a_first_picture_shows_the_cell_types(cells):
    types = cells.obs["type"][:300]
    for name in ("cells", "result"):
        adata = anndata.read_h5ad(f"{name}.h5ad")
        assert adjusted_rand_score(types, adata.obs["leiden"]) > 0.99
        assert silhouette_score(adata.obsm["X_scml"], types) > 0.5
        assert plt.imread(f"{name}.png").std() > 0.05


@pytest.mark.parametrize("page", ["migrating.md", "plots.md", "reading-the-picture.md", "evaluation.md"])
def test_a_page_draws_its_figures(page):
    plt.close("all")
    follow(page)
    assert plt.get_fignums()


def test_fcs_files_come_back_with_coordinates_and_clusters():
    follow("cytometry.md")
    for name in ("scml", "clustered"):
        events = io.read_fcs(f"{name}_donor1.fcs").to_df()
        assert {"scml1", "scml2", "leiden"} < set(events)
        np.testing.assert_allclose(events["CD3"], flow_events(200)[0][:, 0], rtol=1e-6)


def test_a_revised_figure_keeps_its_cells_in_place():
    assert main(["embed", "counts/donor1", "counts/donor2", "-o", "submitted.h5ad", "--leiden"]) == 0
    submitted = anndata.read_h5ad("submitted.h5ad")
    submitted.obsm["X_scml"] *= -1  # an arrangement that a new run would not find by itself
    submitted.write_h5ad("submitted.h5ad")
    before = submitted.obsm["X_scml"]
    labelled = follow("keeping-a-picture.md")["adata"]
    assert list(labelled.obs["leiden_predicted"][:400]) == list(submitted.obs["leiden"])
    for revised in (labelled, anndata.read_h5ad("revised.h5ad")):
        assert revised.n_obs == 600
        assert (revised.obsm["X_scml"][:400] - before).std() < 0.3 * before.std()


def test_new_cells_get_the_clusters_of_their_types(cells):
    for query in (follow("new-cells.md")["query"], anndata.read_h5ad("mapped.h5ad")):
        assert adjusted_rand_score(cells.obs["type"][600:], query.obs["leiden_predicted"]) > 0.99


def test_an_atlas_is_embedded_from_its_store(cells):
    pytest.importorskip("dask.array")
    anndata.read_h5ad("cells.h5ad").write_zarr("atlas.zarr")
    for atlas in (follow("large-data.md")["atlas"], anndata.read_h5ad("embedded.h5ad")):
        assert silhouette_score(atlas.obsm["X_scml"], cells.obs["type"][:300]) > 0.5


def test_shared_files_have_what_other_programs_need(cells):
    adata = anndata.read_h5ad("cells.h5ad")
    pcs = pd.DataFrame(adata.obsm["X_pca"], adata.obs_names, [f"PC_{number + 1}" for number in range(50)])
    pcs.to_csv("pcs.csv")
    follow("sharing.md")
    table = pd.read_csv("scml.csv", index_col=0)
    assert table.index.equals(adata.obs_names)
    assert list(table) == ["scml1", "scml2", "leiden"]
    assert adjusted_rand_score(cells.obs["type"][:300], table["leiden"]) > 0.99
    assert list(pd.read_csv("projection.csv")) == ["Barcode", "scml1", "scml2"]
    assert list(anndata.read_h5ad("shared.h5ad").obsm) == ["X_scml"]
