"""A study from its files to a report."""

import base64
import io as stdlib_io
import os
import re
import shlex
import shutil
from html import unescape
from pathlib import Path

import anndata
import browser
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from sample_files import DYES, SPILL, files, flow_events, flow_file, write_10x_folder
from sklearn.metrics import adjusted_rand_score

from scml_sc import io, pp, tl
from scml_sc.io._report import page

MANUAL = (Path(__file__).parents[2] / "docs" / "study.md").read_text(encoding="utf-8")
COMMANDS = [shlex.split(line)[1:] for line in re.findall(r"(?m)^scml-sc .*", MANUAL)]
LABEL = '<img src="absent.png" class="made"></textarea><script>document.title="made"</script> $x_$ &amp;'


@pytest.fixture
def study():
    """Four tubes of four kinds of cells. On Friday each dye was twice as bright, over a higher background."""
    Path("fcs").mkdir()
    Path("samples.csv").write_text(re.search(r"```text\n(.*?)```", MANUAL, re.DOTALL)[1])
    for number in range(4):
        signals = flow_events(400, seed=number)[0]
        flow_file(f"fcs/donor{number + 1}.fcs", signals if number < 2 else 2 * signals + 300)
    return np.tile(np.arange(4), 400)


def section(name, path="study.html"):
    return re.search(rf"<h2>{name}</h2>(.*?)</section>", Path(path).read_text(encoding="utf-8"), re.DOTALL)[1]


def copied_table(path="study.html"):
    text = re.search("<textarea.*?>(.*)</textarea>", section("Shares", path), re.DOTALL)[1]
    return pd.read_csv(stdlib_io.StringIO(unescape(text)), sep="\t", index_col=0)


def rows_of(html):
    return [re.findall("<td>(.*?)</td>", row) for row in re.findall("<tr>(.*?)</tr>", html, re.DOTALL)]


def test_the_manuals_command_for_fcs_files(cli, study):
    status, said, errors = cli([*COMMANDS[0], "--leiden", "0.1"])
    assert status == 0, errors
    assert not re.search(r"obsm|uns\b|obs\[", said + errors)
    assert "from 3 batch-corrected markers" in said
    obs = anndata.read_h5ad("study.h5ad").obs
    assert adjusted_rand_score(study, obs["leiden"]) > 0.99
    table = copied_table()
    assert table["condition"].tolist() == ["control", "control", "treated", "treated"]
    assert sorted(name.partition(": ")[2] for name in table.columns[2:]) == ["", "CD14", "CD19", "CD3"]
    expected = 100 * pd.crosstab(obs["sample"], obs["leiden"], normalize="index")
    np.testing.assert_allclose(table.iloc[:, 2:], expected.loc[table.index], atol=0.005)
    assert all(word in section("Methods") for word in ("arcsinh", "batch_key=batch", "resolution=0.1", np.__version__))
    for encoded in re.findall('base64,(.*?)"', Path("study.html").read_text(encoding="utf-8")):
        assert plt.imread(stdlib_io.BytesIO(base64.b64decode(encoded))).std() > 0.05


def test_the_manuals_command_for_counts(cli, study, simulate_counts):
    counts = simulate_counts(800)
    counts.X[:3, 100:] = 0
    for number in range(4):
        write_10x_folder(counts[200 * number :][:200], f"counts/donor{number + 1}/outs/filtered_feature_bc_matrix")
    status, _, errors = cli([*COMMANDS[1], "--check"])
    assert status == 0, errors
    assert rows_of(section("Cells lost", "rna.html"))[::4] == [
        ["donor1", "200", "3", "0", "197"],
        ["all samples", "800", "3", "0", "797"],
    ]
    assert "No false contact" in section("Where the picture misleads", "rna.html")
    adata = anndata.read_h5ad("rna.h5ad")
    assert adjusted_rand_score(counts.obs["type"][3:], adata.obs["leiden"]) > 0.99
    means = adata.to_df().groupby(adata.obs["leiden"], observed=True).mean()
    for cluster, genes in (name.split(": ") for name in copied_table("rna.html").columns[2:]):
        assert (means[genes.split()].idxmax() == cluster).all()


def test_the_manuals_python(study):
    exec(re.search(r"```python\n(.*?)```", MANUAL, re.DOTALL)[1].replace('"condition")', '"condition", show=False)'))
    assert "<img" in section("By condition", "report.html")


def test_samples_that_hardly_mix_are_named_with_the_flag(cli, study):
    errors = cli("embed fcs -o a.h5ad")[2]
    assert re.search("'donor1', 'donor2' hardly mix with those of 'donor3', 'donor4'.*`--correct-batch sample`", errors)
    assert "mix" not in cli("embed fcs -o b.h5ad --correct-batch sample")[2]
    assert "mix" not in cli("embed fcs/donor1.fcs fcs/donor2.fcs -o c.h5ad")[2]


def test_batches_that_hardly_mix_are_found_although_the_donors_mix(cli, study):
    adata = io.read("fcs", samples="samples.csv")
    adata.obs = adata.obs[["batch"]].assign(donor=np.arange(1600) // 4 % 3)
    adata.write_h5ad("merged.h5ad")
    assert "`--correct-batch batch`" in cli("embed merged.h5ad -o a.h5ad")[2]


def test_clusters_from_before_the_correction_are_not_passed_off_as_corrected(cli, study):
    assert cli("embed fcs -o a.h5ad --leiden")[0] == 0
    again = "embed a.h5ad -o b.h5ad -f --correct-batch sample"
    assert "'leiden' are from before this correction" in cli(again)[2]
    adata = anndata.read_h5ad("b.h5ad")
    pp.neighbors(adata, use_rep="X_integrated")
    with pytest.warns(UserWarning, match="without the batch correction"):
        io.write_report(adata, "study.html")
    assert "without the batch correction" in section("The cells")
    assert "correction" not in cli(f"{again} --leiden --report study.html")[2] + section("The cells")


def test_raw_events_are_not_corrected_or_embedded_in_silence():
    flow_file("a.fcs", np.random.default_rng(0).uniform(0, 3000, (100, 3)))  # no long tail gives them away
    adata = io.read("a.fcs")
    adata.obs["day"] = [1, 2] * 50
    for step in (tl.scml, lambda cells: pp.integrate(cells, "day")):
        with pytest.warns(UserWarning, match="looks untransformed"):
            step(adata)


def test_a_matrix_cannot_be_given_and_switched_off(cli, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli("embed fcs -o out.h5ad --spillover matrix.csv --no-compensate")
    assert "not allowed with" in capsys.readouterr().err


def test_keys_are_named_only_when_verbose(cli, study, monkeypatch):
    monkeypatch.setattr("scml_sc._utils.log.stream", lambda: None)  # standard output
    assert "'X_scml' (adata.obsm)" in cli("embed fcs -o a.h5ad -v")[1]
    assert "obsm" not in cli("embed fcs -o b.h5ad")[1]


def test_gates_keep_a_range_of_the_values_as_read_and_report_each_sample(cli, study):
    flags = "--keep Time=10: --keep cd3=-1e3:500 --keep FSC-A=:8e4 --report study.html --plot a.png --split-by sample"
    status, said, _ = cli(f"embed fcs -o out.h5ad {flags}")
    raw = io.read("fcs")
    time, scatter, cd3 = raw.X[:, :3].T
    is_kept = (time >= 10) & (cd3 >= -1000) & (cd3 <= 500) & (scatter <= 80_000)
    assert status == 0
    assert anndata.read_h5ad("out.h5ad").obs_names.equals(raw.obs_names[is_kept])
    assert said.count(": 10 of 400 (2.5%)") == 4
    lost = rows_of(section("Cells lost"))
    assert [int(row[-1]) for row in lost] == [*is_kept.reshape(4, -1).sum(axis=1), is_kept.sum()]


@pytest.mark.parametrize("gate", ["Time", "Time=5", "Time=9:1", "Time=nan:3", "=1:2", "Time=1:2:3", "Time=0:exit(0)"])
def test_a_gate_is_two_numbers_and_never_code(cli, gate, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli(["embed", "fcs", "-o", "out.h5ad", "--keep", gate])
    assert "CHANNEL=LOW:HIGH, such as" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--keep CD33=0:1", "'CD33'.*'CD3'"),
        ("--keep Time=500:", "leaves no cell.*from 0 to 399"),
        ("--correct-batch day", "No column 'day'"),
        ("--keep Time=:5 --correct-batch sample", "at least 20 cells"),
        ("--split-by sample", "neither --plot nor --report"),
        ("--split-by day --report a.html", "No column 'day'"),
        ("--report a.pdf", "must end in .html"),
        ("--type-markers CD33", "`--type-markers` names 'CD33'"),
        ("--samples absent.csv", "No file absent.csv"),
        ("--spillover absent.csv", "No file absent.csv"),
        ("--type-markers CD3,CD14", "not found.*no comma"),
    ],
)
def test_bad_flags_are_found_before_the_embedding(cli, study, flags, message):
    before = files()
    status, said, errors = cli(f"embed fcs -o out.h5ad {flags}")
    assert status == 1
    assert re.search(message, errors)
    assert "Embedded" not in said
    assert files() == before


def test_all_markers_are_transformed_and_only_the_type_markers_embedded(embed, study):
    adata = embed("fcs/donor1.fcs --type-markers CD3 CD14 --cofactor CD19=77 --cofactor CD3=500")[0]
    raw = io.read("fcs/donor1.fcs")
    cofactors = [500, 77, pp.arcsinh(raw, cofactor="auto", copy=True).var["arcsinh_cofactor"]["CD14"]]
    np.testing.assert_allclose(adata.X, np.c_[raw.X[:, :2], np.arcsinh(raw.X[:, 2:] / cofactors)], rtol=1e-6)
    assert adata.var["marker_class"].tolist() == ["none", "none", "type", "state", "type"]
    alone = tl.scml(anndata.AnnData(adata.X[:, [2, 4]]), copy=True)
    np.testing.assert_array_equal(adata.obsm["X_scml"], alone.obsm["X_scml"])
    assert list(embed("out.h5ad --type-markers CD19 CD3")[0].var["marker_class"][2:]) == ["type", "type", "state"]


def test_a_query_gets_the_references_own_matrix(cli, embed):
    true = flow_events(300)[0]
    flow_file("a.fcs", true @ SPILL)
    pd.DataFrame(SPILL, DYES, DYES).to_csv("matrix.csv")
    np.testing.assert_allclose(embed("a.fcs --spillover matrix.csv")[0].layers["intensities"][:, 2:], true, atol=0.01)
    assert cli("ingest a.fcs --reference out.h5ad -o query.h5ad")[0] == 0
    np.testing.assert_allclose(anndata.read_h5ad("query.h5ad").X[:, 2:], true, atol=0.01)


@pytest.fixture
def labelled(counts):
    counts.obs["cell type"] = counts.obs["type"].cat.rename_categories([LABEL, "=1+1", "_x", "NA"])
    counts.obs["sample"] = np.where(np.arange(300) % 2, LABEL, "@cmd")
    counts.var_names = [f"<b>${name}$" for name in counts.var_names]
    counts.obsm["X_umap"] = np.random.default_rng(0).normal(size=(300, 2))
    return counts


def test_labels_stay_text_and_the_cells_unchanged(labelled):
    before = labelled.copy()
    io.write_report(labelled, "study.html", basis="umap")
    assert_equal(labelled, before)
    assert not plt.get_fignums()
    assert not re.search('<script|<img src="absent', Path("study.html").read_text(encoding="utf-8"))
    table = copied_table()
    assert list(table.columns[1:]) == [LABEL, "'=1+1", "_x", "NA"]
    assert set(table.index) == {LABEL, "'@cmd"}


def test_cells_without_a_label_or_a_condition_keep_their_shares():
    obs = {"sample": list("aaaabbbb"), "condition": ["ill"] * 4 + [None] * 4, "label": ["T", "B", None, "T"] * 2}
    io.write_report(anndata.AnnData(obs=obs, obsm={"X_scml": np.eye(8)}), "study.html", split_by="condition")
    assert copied_table().to_dict("list") == {
        "condition": ["ill", "no condition"],
        "cells": [4, 4],
        "B": [25, 25],
        "T": [50, 50],
        "no label": [25, 25],
    }
    assert "2 cells that have no value" in section("The cells")


def test_a_report_is_written_whole_or_not_at_all(labelled, monkeypatch):
    Path("study.html").write_text("earlier")
    before = files()
    with pytest.raises(FileExistsError, match="overwrite"):
        io.write_report(labelled, "study.html", basis="umap")
    monkeypatch.setattr(page, "text_to_copy", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        io.write_report(labelled, "study.html", basis="umap", overwrite=True)
    assert files() == before


def test_a_bare_embedding_has_a_report_too():
    io.write_report(anndata.AnnData(obsm={"X_scml": np.eye(5)}), "study.html")
    assert "no markers or shares" in section("The cells")


@pytest.mark.slow
@pytest.mark.extras
def test_chromium_shows_the_report_and_asks_for_nothing_else(labelled):
    if browser.lacking() and not os.environ.get("SCML_REQUIRE_BROWSER"):
        pytest.skip(f"needs {browser.lacking()}")
    from playwright.sync_api import sync_playwright

    io.write_report(labelled, "study.html", basis="umap")
    address, requests, complaints = Path("study.html").resolve().as_uri(), [], []
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = chromium.new_page(offline=True, viewport={"width": 700, "height": 800})
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: complaints.append(message.text))
        tab.goto(address)
        assert [url for url in requests if not url.startswith("data:")] == [address]
        assert not complaints
        assert tab.title() == "study"
        assert tab.locator(".made, script").count() == 0
        assert tab.evaluate("[...document.images].map(image => image.naturalWidth > 200)") == [True] * 4
        assert tab.evaluate("document.documentElement.scrollWidth") <= 700
        assert LABEL in tab.locator("th").all_inner_texts()
        assert LABEL.replace('"', '""') in tab.locator("textarea").input_value()
        chromium.close()


def test_a_report_names_the_largest_of_too_many_clusters():
    codes = np.repeat(np.arange(110), np.r_[np.full(8, 1), np.full(102, 3)])
    rng = np.random.default_rng(0)
    adata = anndata.AnnData(
        obs={"leiden": pd.Categorical.from_codes(codes, list(map(str, range(110))))},
        obsm={"X_scml": rng.random((314, 2))},
    )
    with pytest.warns(UserWarning, match="The 8 smallest groups") as caught:
        io.write_report(adata, "study.html", groupby="leiden")
    assert caught.pop(UserWarning).filename == __file__
    assert "The 8 smallest groups" in section("The cells")
    shares = copied_table().iloc[0].drop("cells")
    assert list(shares.index) == [*map(str, range(8, 110)), "no label"]
    assert shares["no label"] == pytest.approx(100 * 8 / 314, abs=0.01)
