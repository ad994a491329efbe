import re
import shlex
from pathlib import Path

import anndata
import flowio
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from sample_files import SPILL, SPILL_TEXT, files, flow_events, flow_file, write_10x_folder
from scipy import sparse

import scml_sc

TRUE = flow_events(240)[0]


@pytest.fixture
def inputs(counts, panel):
    for name, part in (("a", TRUE[:100]), ("b", TRUE[100:])):
        flow_file(f"{name}.fcs", part @ SPILL, SPILLOVER=SPILL_TEXT)
    flow_file("other.fcs", TRUE, P3S="CD3e")
    write_10x_folder(counts[:150], "day1")
    write_10x_folder(counts[150:], "day2")
    anndata.AnnData(counts.X.log1p(), raw=counts).write_h5ad("raw.h5ad")
    counts.to_df().T.to_csv("genes.csv")
    counts[:, :500].copy().write_h5ad("fewer.h5ad")
    counts.to_df().set_axis([f"y{i}" for i in range(600)], axis=1).T.add_prefix("x").to_csv("doubtful.csv")
    droplets = sparse.vstack([counts.X, np.random.default_rng(0).poisson(0.01, (900, 600))], format="csr")
    anndata.AnnData(droplets).write_h5ad("droplets.h5ad")
    panel.to_df().to_csv("panel.csv")
    panel.X[4, 1] = np.nan
    panel.to_df().to_csv("holes.csv")
    panel.write_h5ad("holes.h5ad")
    Path("thousands.csv").write_text('CD3,CD4\n"1,234",5\n7,80\n9,300\n')


@pytest.mark.filterwarnings("ignore:genes.csv")
@pytest.mark.parametrize("paths", ["a.fcs b.fcs", "day1 day2", "raw.h5ad", "genes.csv", "panel.csv"])
def test_python_gives_the_same_bits(inputs, embed, paths):
    adata = scml_sc.io.read(paths.split())
    scml_sc.pp.prepare(adata)
    scml_sc.tl.scml(adata)
    adata.write_h5ad("python.h5ad")
    assert_equal(embed(paths)[0], anndata.read_h5ad("python.h5ad"))


@pytest.mark.parametrize(
    ("paths", "remedy"),
    [
        ("holes.csv", "--drop-missing"),
        ("holes.h5ad", "--drop-missing"),
        ("holes.h5ad --preprocess none", "--drop-missing"),
        ("droplets.h5ad", "--min-genes 200"),
        ("doubtful.csv", "--transpose"),
        ("a.fcs other.fcs", "--no-check-markers"),
        ("day1 fewer.h5ad", "--join inner"),
        ("thousands.csv", "--decimal ."),
    ],
)
def test_the_advice_can_be_typed(inputs, cli, paths, remedy):
    status, _, errors = cli(f"embed {paths} -o out.h5ad")
    assert status == 1
    assert f"{remedy}`" in errors
    assert not re.search(r"adata|scml_sc\.|sc\.pp|\w=", errors)
    assert cli(["embed", *paths.split(), *shlex.split(remedy), "-o", "out.h5ad"])[0] == 0


def test_fcs_files_come_back_with_coordinates_and_clusters(inputs, cli, embed):
    expected = embed("a.fcs b.fcs --leiden")[0]
    assert cli("embed a.fcs b.fcs --leiden -o out.fcs --per-sample")[0] == 0
    parts = [flowio.FlowData(f"out_{name}.fcs") for name in "ab"]
    assert parts[0].pnn_labels[5:] == ["scml1", "scml2", "leiden"]
    events = np.vstack([part.as_array() for part in parts])
    np.testing.assert_allclose(events[:, 2:5], TRUE, atol=0.01)
    shifts = [float(parts[0].text[f"p{number}scmlshift"]) for number in (6, 7)]
    np.testing.assert_allclose(events[:, 5:7] - shifts, expected.obsm["X_scml"], atol=1e-5)
    np.testing.assert_array_equal(events[:, 7], expected.obs["leiden"].astype(int))


def test_a_query_is_read_like_its_reference_and_written_as_a_table(inputs, cli, embed):
    reference = embed("a.fcs b.fcs --no-compensate")[0]
    assert cli("ingest a.fcs --reference out.h5ad --obs sample -o out.csv")[0] == 0
    table = pd.read_csv("out.csv")
    assert set(table) == {"Barcode", "scml1", "scml2", "scml_novelty", "sample_predicted", "sample_confidence"}
    np.testing.assert_allclose(table[["scml1", "scml2"]], reference.obsm["X_scml"][:100], atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.fcs -o a.fcs -f", "a.fcs"),
        ("day1 -o day1/out.fcs", "markers"),
        ("panel.csv -o out.csv --columns CD8", "'CD8'"),
        ("panel.csv -o out.csv --per-sample", "`--per-sample`"),
        ("run -o run/a.fcs -f", "a.fcs"),
    ],
)
def test_what_cannot_be_written_is_found_before_the_work(inputs, cli, arguments, message):
    Path("run").mkdir()
    flow_file("run/a.fcs", TRUE)
    before = files()
    status, said, errors = cli(f"embed {arguments}")
    assert (status, "Embedded" in said, files()) == (1, False, before)
    assert message in errors


@pytest.mark.parametrize(("channel", "is_transformed"), [("CD3", True), ("cd3", True), ("Time", False)])
def test_a_gate_on_a_transformed_channel_warns_however_it_is_spelt(panel, cli, channel, is_transformed):
    scml_sc.pp.arcsinh(panel, cofactor=5, copy=True).write_h5ad("done.h5ad")
    status, _, errors = cli(f"embed done.h5ad -o out.h5ad --keep {channel}=0:")
    assert status == 0
    assert ("is arcsinh-transformed in this input" in errors) == is_transformed
