from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from sample_files import files

import scml_sc


@pytest.fixture
def earlier(counts, in_empty_folder):
    counts.write_h5ad("all.h5ad")
    adata = scml_sc.pp.prepare(counts[::-2], copy=True)
    scml_sc.tl.scml(adata)
    scml_sc.tl.kmeans(adata, 4)
    adata.obsm["X_umap"] = adata.obsm["X_scml"] = 10 - adata.obsm["X_scml"]
    adata.write_h5ad("earlier.h5ad")
    return adata


def test_every_kind_of_file_gives_pythons_bits(earlier, counts, embed):
    expected = scml_sc.tl.scml(scml_sc.pp.prepare(counts, copy=True), align_to=earlier, copy=True).obsm["X_scml"]
    table = pd.DataFrame(earlier.obsm["X_scml"], earlier.obs_names, ["UMAP_1", "UMAP_2"])
    table.to_csv("seurat.csv")
    table.reset_index(names="cell").to_csv("numbered.csv")
    table.set_axis(["x", "y"], axis=1).to_csv("excel.csv", sep=";", decimal=",", encoding="utf-8-sig")
    scml_sc.io.write_table(earlier, "ours.tsv", columns=["kmeans"])
    for name in ("earlier.h5ad", "seurat.csv", "numbered.csv", "excel.csv", "ours.tsv"):
        adata, said = embed(f"all.h5ad --align-to {name}")
        assert_equal(adata.obsm["X_scml"], expected)
        assert "Matched 150 of 300 cells" in said
    assert (
        np.corrcoef(embed("all.h5ad --align-to ours.tsv --leiden")[0].obsm["X_scml"].flat, expected.flat)[0, 1] > 0.98
    )


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent.csv", "No file"), ("twice.csv", "repeated"), ("bare.csv", "names"), ("all.h5ad", "neither")],
)
def test_an_unfit_file_leaves_no_output(earlier, cli, name, cause):
    table = pd.DataFrame(earlier.obsm["X_scml"], earlier.obs_names, ["x", "y"])
    pd.concat([table, table[:2]]).to_csv("twice.csv")
    table.to_csv("bare.csv", index=False)
    before = files()
    status, _, errors = cli(f"embed all.h5ad -o out.h5ad --align-to {name}")
    assert (status, files()) == (1, before)
    assert cause in errors


def test_ingest_onto_a_umap(earlier, cli):
    earlier.obs["depth"] = np.log(earlier.obs["total_counts"])
    earlier.write_h5ad("earlier.h5ad")
    for output in ("out.h5ad", "out.csv --plot out.png"):
        assert cli(f"ingest all.h5ad --reference earlier.h5ad --basis umap --obs depth -o {output}")[0] == 0
    np.testing.assert_allclose(anndata.read_h5ad("out.h5ad").obsm["X_umap"][::-2], earlier.obsm["X_umap"], atol=1e-2)
    assert list(pd.read_csv("out.csv")) == ["Barcode", "umap1", "umap2", "umap_novelty", "depth_predicted"]
    assert Path("out.png").stat().st_size > 10_000
