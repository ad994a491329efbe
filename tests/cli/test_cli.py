import io
import runpy
import signal
import sys
from pathlib import Path

import anndata
import flowio
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import real_data
from sample_files import files, write_10x_folder, write_10x_h5
from scipy import sparse

import scml_sc
from scml_sc._cli import main

CHANNELS = ["Time", "CD3", "CD4", "CD19"]


@pytest.fixture
def counts():
    rng = np.random.default_rng(0)
    kinds = rng.integers(3, size=120)
    values = rng.poisson(rng.lognormal(0.5, 1, (3, 400))[kinds]).astype(np.float32)
    obs = pd.DataFrame({"kind": pd.Categorical(kinds)}, index=[f"cell{i}" for i in range(120)])
    return anndata.AnnData(sparse.csr_matrix(values), obs=obs, var=pd.DataFrame(index=[f"G{i}" for i in range(400)]))


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.lognormal(3, 1.5, (150, 4)).round(2), columns=CHANNELS)
    frame.assign(gate=rng.choice(["B", "T"], 150)).to_csv("cells.csv", index=False)
    return frame


COUNT_FORMATS = {
    "h5ad": ("in.h5ad", lambda adata: adata.write_h5ad("in.h5ad")),
    "zarr": ("in.zarr", lambda adata: adata.write_zarr("in.zarr")),
    "10x v3": ("in", write_10x_folder),
    "10x v2": ("in", lambda adata: write_10x_folder(adata, genes="genes", ending="")),
    "STARsolo": ("in", lambda adata: write_10x_folder(adata, ending="")),
    "GEO": ("in/S1_matrix.mtx.gz", lambda adata: write_10x_folder(adata, prefix="S1_", genes="genes")),
    "10x h5": ("in.h5", write_10x_h5),
    "Cell Ranger outs": ("outs", lambda adata: write_10x_h5(adata, "outs/filtered_feature_bc_matrix.h5")),
    "table": ("in.tsv.gz", lambda adata: adata.to_df().to_csv("in.tsv.gz", sep="\t")),
}


@pytest.mark.parametrize("name", COUNT_FORMATS)
def test_counts_in_every_format_give_the_python_result(counts, embed, name):
    path, write = COUNT_FORMATS[name]
    write(counts)
    result, said = embed(path)
    scml_sc.pp.recipe_scrna(counts)
    scml_sc.tl.scml(counts)
    assert "Preprocessing: scrna" in said
    assert "Quality control" in said
    assert (list(result.obs_names), list(result.var_names)) == (list(counts.obs_names), list(counts.var_names))
    np.testing.assert_array_equal(result.obsm["X_scml"], counts.obsm["X_scml"])


@pytest.mark.parametrize("inputs", ["run", "run/a.fcs run/b.fcs"])
def test_fcs_files_are_joined_and_transformed(table, embed, inputs):
    Path("run").mkdir()
    for name, part in (("a", table[:70]), ("b", table[70:])):
        with Path(f"run/{name}.fcs").open("wb") as file:
            flowio.create_fcs(
                file, part.to_numpy().ravel().tolist(), ["Time", "Er170Di", "Nd145Di", "Nd142Di"], CHANNELS
            )
    result, said = embed(inputs)
    assert "Preprocessing: arcsinh" in said
    assert "'Time'" in said
    assert result.obs["sample"].value_counts().to_dict() == {"a": 70, "b": 80}
    np.testing.assert_allclose(result.X[:, 1:], np.arcsinh(table.iloc[:, 1:] / 5), rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("bd_fortessa_fcs3_float", "FITC-A"),
        ("cytof_helios_pdc_offset_off_by_one", "Cofactor 5."),
        ("cytof_helios_pbmc_20k_arcsinh", "Preprocessing: none"),
    ],
)
def test_real_fcs_files_get_the_fitting_transform(cli, name, expected):
    path = real_data.path(f"cytof/fcs/{name}.fcs")
    status, said, _ = cli(["embed", path, "-o", "out.h5ad", "--k1", "100", "--refine-epochs", "0"])
    assert status == 0
    assert expected in said


def test_the_user_chooses_another_preprocessing(table, embed):
    result, _ = embed("cells.csv --cofactor 20 --markers Time CD3")
    np.testing.assert_allclose(result.X, np.c_[np.arcsinh(table.iloc[:, :2] / 20), table.iloc[:, 2:]], rtol=1e-5)
    result, said = embed("cells.csv --preprocess none")
    assert "Preprocessing: none" in said
    np.testing.assert_allclose(result.X, table, rtol=1e-6)


def test_recipe_flags_are_passed_on(counts, embed):
    anndata.AnnData(counts.X.log1p(), obs=counts.obs, layers={"umi": counts.X}).write_h5ad("in.h5ad")
    result, _ = embed("in.h5ad --layer umi --n-top-genes 50 --n-pcs 7 --batch-key kind --no-qc")
    assert (result.var["highly_variable"].sum(), result.obsm["X_pca"].shape[1]) == (50, 7)
    expected = {"layer": "umi", "batch_key": "kind", "min_genes": 0}
    assert expected.items() <= result.uns["recipe_scrna"]["params"].items()


@pytest.mark.parametrize("state", ["recipe", "logged", "arcsinh", "transformed elsewhere", "centred"])
def test_prepared_values_are_not_transformed_again(counts, table, embed, state):
    panel = anndata.AnnData(table.set_axis(table.index.astype(str)))
    adata = {
        "recipe": lambda: scml_sc.pp.recipe_scrna(counts, copy=True),
        "logged": lambda: anndata.AnnData(counts.X.log1p()),
        "arcsinh": lambda: scml_sc.pp.arcsinh(panel, copy=True),
        "transformed elsewhere": lambda: anndata.AnnData(scml_sc.pp.arcsinh(panel, copy=True).X, var=panel.var),
        "centred": lambda: anndata.AnnData(np.random.default_rng(0).normal(0, 20, (100, 10))),
    }[state]()
    adata.write_h5ad("in.h5ad")
    result, said = embed("in.h5ad")
    assert "Preprocessing: none" in said
    assert abs(result.X - adata.X).max() == 0
    if "Time" in adata.var_names:
        assert list(result.var["is_marker"]) == [False, True, True, True]


def test_method_flags_are_passed_on(table, embed):
    options = {
        "n_components": 3,
        "compactness": 0.25,
        "density": 0.5,
        "k1": 4,
        "k2": 6,
        "aggregation": 0.5,
        "n_epochs": 20,
        "refine_epochs": 10,
        "init_pos": "pca",
        "metric": "cosine",
        "knn_method": "exact",
        "random_state": 7,
        "flavor": "paper",
    }
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in options.items())
    result, _ = embed(f"cells.csv {flags} --no-minmax --n-jobs 1 --key-added mine --plot out.pdf --color mine_landmark")
    assert (options | {"minmax": False}).items() <= result.uns["mine"]["params"].items()
    assert result.obsm["mine"].shape == (150, 3)
    assert Path("out.pdf").read_bytes().startswith(b"%PDF")


def test_plot_has_a_panel_per_color(table, embed):
    embed("cells.csv --plot one.png --color gate")
    embed("cells.csv --plot two.png --color gate CD3")
    assert plt.imread("two.png").shape[1] > 1.6 * plt.imread("one.png").shape[1]


def test_quiet_says_nothing(table, cli):
    assert cli("embed cells.csv -o out.h5ad -q") == (0, "", "")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("missing.h5ad", "missing.h5ad"),
        ("broken.h5ad", "broken.h5ad"),
        ("broken.h5", "broken.h5"),
        ("broken.fcs", "broken.fcs"),
        ("empty.zarr", "empty.zarr"),
        ("broken.rds", "broken.rds"),
        ("empty", "matrix.mtx"),
        ("in", "barcodes.tsv"),
        ("cells.csv cells.csv", "more than once"),
        ("nan.h5ad", "NaN"),
        ("latent.h5ad", "X_scvi"),
        ("counts.h5ad --min-genes 390", "`--min-genes"),
        ("logged.h5ad --preprocess scrna", "`--assume-raw`"),
        ("counts.h5ad --cofactor 5", "`--cofactor`"),
        ("cells.csv --batch-key gate", "`--correct-batch gate`"),
        ("cells.csv --compensate", "`--compensate`"),
        ("cells.csv --spillover broken.rds", "A spillover matrix would have no effect"),
        ("cells.csv --cofactor 0", "`--cofactor`"),
        ("cells.csv --markers CD8", "'CD8'"),
        ("cells.csv --compactness 7", "`--compactness`"),
        ("cells.csv --density 2", "`--density`"),
        ("cells.csv --density 1 --flavor paper", "`--density`"),
        ("cells.csv --color gate", "--plot"),
        ("cells.csv --plot p.png --color gait", "'gate'"),
        ("cells.csv --plot p.png --n-components 1", "--n-components"),
        ("cells.csv --plot p.doc", "p.doc"),
        ("cells.csv -o cells.xlsx", "cells.xlsx"),
        ("cells.csv -o nowhere/out.h5ad", "nowhere"),
        ("cells.csv -o counts.h5ad", "`--overwrite`"),
        ("cells.csv --plot broken.png", "broken.png"),
    ],
)
def test_bad_input_gives_one_message_and_touches_nothing(table, counts, cli, arguments, expected):
    for suffix in ("h5ad", "h5", "fcs", "rds", "png"):
        Path(f"broken.{suffix}").write_text("not what it claims to be")
    Path("empty").mkdir()
    Path("empty.zarr").mkdir()
    anndata.AnnData(np.array([[1, 2], [3, np.nan], [5, 600]])).write_h5ad("nan.h5ad")
    write_10x_folder(counts[:3], genes="genes", ending="")
    Path("in/barcodes.tsv").unlink()
    counts.write_h5ad("counts.h5ad")
    anndata.AnnData(counts.X.log1p()).write_h5ad("logged.h5ad")
    anndata.AnnData(obs=counts.obs, obsm={"X_scvi": table.to_numpy()[:120]}).write_h5ad("latent.h5ad")
    before = files()
    status, said, errors = cli(f"embed -o out.h5ad {arguments}")
    assert status == 1
    assert errors.startswith("scml-sc: error: ")
    assert errors.count("\n") == 1
    assert expected in errors
    assert "Embedded" not in said
    assert files() == before


@pytest.mark.parametrize("fault", ["SIGINT", "SIGTERM", "disk full"])
def test_a_write_that_stops_leaves_the_old_files(table, cli, monkeypatch, fault):
    def write_half(adata, path):
        Path(path).write_bytes(b"half")
        if fault == "disk full":
            raise OSError(28, "No space left on device")
        signal.raise_signal(getattr(signal, fault))

    Path("out.h5ad").write_text("an earlier result")
    before = files()
    monkeypatch.setattr(anndata.AnnData, "write_h5ad", write_half)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        status = cli("embed cells.csv -o out.h5ad --plot out.png --overwrite")[0]
    except SystemExit as stop:
        status = stop.code
    finally:
        signal.signal(signal.SIGINT, previous)
    assert status == {"SIGINT": 130, "SIGTERM": 143, "disk full": 1}[fault]
    assert files() == before


def test_a_file_that_appears_during_the_run_is_kept(table, cli, monkeypatch):
    def embed_beside_another_job(adata, embed=scml_sc.tl.scml, **options):
        embed(adata, **options)
        Path("out.h5ad").write_text("the other job's")

    monkeypatch.setattr(scml_sc.tl, "scml", embed_beside_another_job)
    assert cli("embed cells.csv -o out.h5ad")[0] == 1
    assert Path("out.h5ad").read_text() == "the other job's"


def test_demo_runs_twice_and_separates_the_cell_types(cli):
    assert cli("demo")[::2] == cli("demo")[::2] == cli("demo -o new/folder")[::2] == (0, "")
    assert {path.name for path in Path().iterdir()} == {"scml_demo.h5ad", "scml_demo.png", "new"}
    assert plt.imread("new/folder/scml_demo.png").std() > 0.05
    adata = anndata.read_h5ad("scml_demo.h5ad")
    assert scml_sc.metrics.knn_accuracy(adata.obsm["X_scml"], adata.obs["bulk_labels"]) > 0.7


@pytest.mark.parametrize(
    ("arguments", "status"), [("", 2), ("embed in.h5ad", 2), ("embed --help", 0), ("--version", 0)]
)
def test_usage(arguments, status):
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert stop.value.code == status


def test_the_package_runs_as_a_module(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["scml_sc", "embed", "absent.h5ad", "-o", "out.h5ad"])
    monkeypatch.delitem(sys.modules, "scml_sc.__main__", raising=False)
    with pytest.raises(SystemExit) as stop:
        runpy.run_module("scml_sc", run_name="__main__")
    assert stop.value.code == 1


def test_a_closed_pipe_does_not_stop_the_run(table, monkeypatch):
    class ClosedPipe(io.StringIO):
        def write(self, text):
            raise BrokenPipeError

    monkeypatch.setattr(sys, "stdout", ClosedPipe())
    assert main(["embed", "cells.csv", "-o", "out.h5ad"]) == 0


def test_the_layer_x_is_x(embed, table):
    np.testing.assert_array_equal(embed("cells.csv --layer X")[0].obsm["X_scml"], embed("cells.csv")[0].obsm["X_scml"])
