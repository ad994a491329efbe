import csv
import os
from pathlib import Path

import FlowCal
import flowio
import numpy as np
import pandas as pd
import pytest
import real_data
import scanpy as sc
from processes import posix_only
from sample_files import DYES, SPILL, SPILL_TEXT, fcs, files, flow_events, flow_file

import scml_sc
from scml_sc.io import read, read_fcs, write_fcs, write_table

pytestmark = [
    pytest.mark.usefixtures("in_empty_folder"),
    pytest.mark.filterwarnings("error::UserWarning", "ignore:Writing zarr", "ignore:Consolidated", "ignore:In '"),
]
TRUE, KINDS = flow_events(200)
WRITERS = pytest.mark.parametrize(("write", "name"), [(write_table, "out.csv"), (write_fcs, "out.fcs")])


def drawn(adata):
    adata.obsm["X_scml"] = np.random.default_rng(0).normal(0, 9, (adata.n_obs, 2)).astype(np.float32)
    return adata


@pytest.fixture
def run(in_empty_folder):
    for name, part in (("a", TRUE[:80]), ("b", TRUE[80:])):
        flow_file(f"{name}.fcs", part @ SPILL, SPILLOVER=SPILL_TEXT, CYT="LSR/II", Tube=name, TIMESTEP=0.5, P2G=2)
    adata = drawn(read(["a.fcs", "b.fcs"]))
    adata.obs["leiden"] = pd.Categorical(KINDS.astype(str))
    return adata


def by_two_readers(path):
    first, second = flowio.FlowData(path), FlowCal.io.FCSFile(str(path))
    events = first.as_array()
    np.testing.assert_array_equal(events, second.data)  # so no gain or time step is left to apply
    return pd.DataFrame(events, columns=first.pnn_labels), second.text


def shifted(adata, text, dtype=np.float32):
    """Return the coordinates as the file's keywords say that they were written."""
    shifts = [float(text[f"P{adata.n_vars + axis}SCMLSHIFT"]) for axis in (1, 2)]
    scale = float(text[f"P{adata.n_vars + 1}SCMLSCALE"])
    return (scale * adata.obsm["X_scml"].astype(float) + shifts).astype(dtype)


def rows(path, **options):
    with Path(path).open(encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, **options))


class TestFcs:
    def test_events_are_as_read_with_the_results_behind_them(self, run):
        before = run.X.copy()
        scml_sc.pp.prepare(run)
        write_fcs(run, "out.fcs")
        events, text = by_two_readers("out.fcs")
        assert list(events) == ["Time", "FSC-A", *DYES, "scml1", "scml2", "sample", "leiden"]
        np.testing.assert_array_equal(events, np.c_[before, shifted(run, text), 1 + (np.arange(200) >= 80), KINDS])
        assert (text["$CYT"], text["$P3S"], text["P8LABELS"]) == ("LSR/II", "CD3", "1=a; 2=b")
        assert not {"Tube", "$SPILLOVER"} & set(text)
        again = read("out.fcs")
        np.testing.assert_array_equal(again.X, events)
        assert list(again.var_names[again.var["is_marker"]]) == ["CD3", "CD19", "CD14"]

    def test_a_file_for_each_sample_keeps_its_keywords_and_an_unused_matrix(self, run):
        adata = drawn(read(["a.fcs", "b.fcs"], compensate=False))
        write_fcs(adata, "out.fcs", per_sample=True)
        for name in "ab":
            events, text = by_two_readers(f"out_{name}.fcs")
            assert (text["Tube"], text["$SPILLOVER"]) == (name, SPILL_TEXT)
            np.testing.assert_array_equal(events.iloc[:, :5], read_fcs(f"{name}.fcs", compensate=False).X)

    def test_an_arcsinh_is_undone_and_a_subset_keeps_its_channels_keywords(self, run, reopen):
        part = reopen(scml_sc.pp.arcsinh(run, cofactor=150, copy=True))[::-3, ["CD14", "CD3"]]
        write_fcs(part, "out.fcs", columns=[])
        events, text = by_two_readers("out.fcs")
        np.testing.assert_allclose(events[["APC-A", "FITC-A"]], TRUE[::-3, [2, 0]], atol=0.02)
        assert (text["$P1S"], text["$P2S"]) == ("CD14", "CD3")

    def test_real_files_come_back(self):
        for path in sorted(real_data.path("cytof/fcs").glob("*.[fl][cm][sd]")):
            adata = drawn(read(path))
            write_fcs(scml_sc.pp.prepare(adata, copy=True), "out.fcs", overwrite=True)
            events, text = by_two_readers("out.fcs")
            expected = np.c_[adata.X, shifted(adata, text, adata.X.dtype)]
            np.testing.assert_array_equal(events, expected, err_msg=path.name)
            again = read("out.fcs")
            np.testing.assert_array_equal(again.X, expected, err_msg=path.name)
            assert list(again.var["is_marker"]) == [*adata.var["is_marker"], False, False], path.name

    @pytest.mark.parametrize("change", [sc.pp.log1p, sc.pp.scale])
    @pytest.mark.parametrize("has_arcsinh", [False, True])
    def test_events_that_scanpy_changed_are_refused(self, run, change, has_arcsinh):
        run.X = np.abs(run.X)
        if has_arcsinh:
            scml_sc.pp.arcsinh(run, cofactor=150)
        change(run)
        with pytest.raises(ValueError, match="scaled or log-transformed"):
            write_fcs(run, "out.fcs")

    @pytest.mark.parametrize("size", [1e-3, 1, 1e3])
    def test_all_samples_lie_on_the_same_positive_axes(self, run, size):
        run.obsm["X_scml"] = size * (run.obsm["X_scml"] + 100.0 * (np.arange(200) < 80)[:, None])
        write_fcs(run, "out.fcs", per_sample=True)
        (first, text), (second, other) = (by_two_readers(f"out_{name}.fcs") for name in "ab")
        for number, axis in ((6, 0), (7, 1)):
            values = np.r_[first.iloc[:, number - 1], second.iloc[:, number - 1]]
            assert text[f"$P{number}R"] == other[f"$P{number}R"]
            assert 1 <= values.min() < 0.7 * float(text[f"$P{number}R"]) < values.max() < float(text[f"$P{number}R"])
            undone = (values - float(text[f"P{number}SCMLSHIFT"])) / float(text[f"P{number}SCMLSCALE"])
            np.testing.assert_allclose(undone, run.obsm["X_scml"][:, axis], atol=1e-4 * size)

    def test_a_new_file_does_not_pass_for_the_old(self):
        flow_file("a.fcs", TRUE, FIL="a.fcs", Guid="1234", transformation="custom", flowCore_P1Rmax=9)
        for name in ("one.fcs", "two.fcs"):
            write_fcs(drawn(read("a.fcs")), name)
        one, two = (by_two_readers(name)[1] for name in ("one.fcs", "two.fcs"))
        assert (one["$FIL"], two["$FIL"]) == ("one.fcs", "two.fcs")
        assert len({"1234", one["GUID"], two["GUID"]}) == 3
        assert not {"Guid", "transformation", "flowCore_P1Rmax"} & set(one)

    def test_large_numbers_are_exact_or_bring_a_warning(self, run):
        run.obs["date"], run.obs["hash"] = 20240101 + np.arange(200), 2**60 + np.arange(200)
        write_fcs(run, "out.fcs", columns="date")
        np.testing.assert_array_equal(by_two_readers("out.fcs")[0]["date"], run.obs["date"])
        with pytest.warns(UserWarning, match="'hash'.*rounded"):
            write_fcs(run, "other.fcs", columns="hash")

    def test_missing_numbers_get_a_recorded_stand_in(self, run):
        run.obs["score"] = np.r_[np.nan, np.inf, np.linspace(-3, 3, 198)]
        with pytest.warns(UserWarning, match="missing.*'score'"):
            write_fcs(run, "out.fcs", columns="score")
        events, text = by_two_readers("out.fcs")
        assert events["score"][0] == events["score"][1] == float(text["P8MISSING"]) < -3

    def test_genes_are_refused(self, counts):
        with pytest.raises(ValueError, match=r"600 variables.*\.csv"):
            write_fcs(drawn(counts), "out.fcs")


class TestTable:
    def test_names_coordinates_and_chosen_columns(self, counts):
        write_table(drawn(counts), "loupe.csv")
        assert Path("loupe.csv").read_bytes().startswith(b"Barcode,scml1,scml2\r\ncell0,")
        write_table(counts, "out.tsv", columns=["type", "gene7"])
        table = pd.read_csv("out.tsv", sep="\t", index_col=0)
        assert list(table.index) == list(counts.obs_names)
        expected = np.c_[counts.obsm["X_scml"], counts.obs["type"].astype(int), counts.X[:, [7]].toarray()]
        np.testing.assert_array_equal(table.to_numpy(np.float32), expected)

    @pytest.mark.parametrize("text", ["=1+1", "+A1", "-cmd|x", "@SUM(A1)", " =A1", "\t=A1", "a;=A1", "a\n=A1"])
    def test_formulas_stay_text(self, counts, text):
        adata = drawn(counts[:2].copy())
        adata.obs_names, adata.obs[text] = [text, "µ"], pd.Categorical([text, "-1"])
        with pytest.warns(UserWarning, match="apostrophe"):
            write_table(adata, "out.csv", columns=[text])
        header, first, second = rows("out.csv")
        assert {field.replace("'", "") for field in (header[3], first[0], first[3])} == {text}
        assert (second[0], second[3]) == ("µ", "-1")
        for delimiter in ",;\t":
            fields = [field.strip() for row in rows("out.csv", delimiter=delimiter) for field in row]
            assert [field for field in fields if field.startswith(("=", "+", "@", "-c"))] == []

    def test_each_sample_gets_its_barcodes_back(self, counts):
        for name in "ab":
            counts.write_h5ad(f"{name}.h5ad")
        write_table(drawn(read(["a.h5ad", "b.h5ad"])), "out.csv", per_sample=True)
        assert [row[0] for row in rows("out_b.csv")[1:]] == list(counts.obs_names)


@WRITERS
def test_samples_names_stay_inside_the_folder_and_apart(run, write, name):
    run.obs["sample"] = np.array(["../up", "A", "a", "a/b"])[KINDS]
    before = set(files())
    write(run, name, per_sample=True)
    assert len({path.casefold() for path in set(files()) - before if Path(path).parent == Path()}) == 4


@WRITERS
def test_a_file_is_replaced_only_on_request(run, write, name):
    Path(name).write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        write(run, name)
    write(run, name, overwrite=True)
    assert Path(name).stat().st_size > 1000


@posix_only
@WRITERS
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_replaced_file_keeps_its_permissions(run, write, name, mode):
    Path(name).touch()
    Path(name).chmod(mode)
    write(run, name, overwrite=True)
    assert Path(name).stat().st_mode & 0o777 == mode


def test_an_input_is_never_replaced(run, reopen):
    Path("cells.csv").write_text("CD3,CD4\n1,2\n3,5\n")
    Path("out_a.fcs").write_bytes(fcs())
    Path("link.fcs").symlink_to("b.fcs")
    saved, before = reopen(run), files()
    for attempt in (
        lambda: write_fcs(saved, Path("a.fcs").absolute(), overwrite=True),
        lambda: write_fcs(run[:5], "link.fcs", overwrite=True),
        lambda: write_fcs(drawn(read("out_a.fcs"))[:, 1:], "out_a.fcs", overwrite=True),
        lambda: write_table(drawn(read("cells.csv")), "cells.csv", overwrite=True),
    ):
        with pytest.raises(FileExistsError, match="were read from"):
            attempt()
    assert files() == before


@WRITERS
def test_a_failure_leaves_no_file(run, write, name, monkeypatch):
    def fail_on_the_second(descriptor, seen=[]):  # noqa: B006
        seen.append(descriptor)
        if len(seen) == 2:
            raise OSError(28, "No space left on device")

    before = files()
    monkeypatch.setattr(os, "fsync", fail_on_the_second)
    with pytest.raises(OSError, match=r"out_b\.(csv|fcs): No space"):
        write(run, name, per_sample=True)
    with pytest.raises(KeyError, match="leiden"):
        write(run, name, columns="leyden")
    with pytest.raises(ValueError, match="must end in"):
        write(run, "out.xlsx")
    assert files() == before
