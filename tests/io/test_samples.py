"""Sample sheets and spillover matrices, as people save them from a spreadsheet."""

import warnings
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from sample_files import DYES, SPILL, SPILL_TEXT, files, flow_events, flow_file, write_10x_folder

from scml_sc import io, pp, tl
from scml_sc._utils import log

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SHEET = "file,condition,dose,code\nb.fcs,treated,1.5,007\na.fcs,Kontrolle µ,0,008\n"


@pytest.fixture
def tubes():
    Path("run").mkdir()
    for name, n_events in (("a", 30), ("b", 50)):
        flow_file(f"run/{name}.fcs", flow_events(n_events)[0])


@pytest.fixture
def notices():
    said = []
    with log.redirect_notices(said.append):
        yield said


def read_with(text, encoding="utf-8", inputs="run"):
    Path("sheet.csv").write_text(text, encoding=encoding)
    return io.read(inputs, samples="sheet.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (SHEET, "utf-8-sig"),
        (SHEET.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (SHEET.replace(",", ";").replace("1.5", "1,5"), "utf-8"),
        ("sep=;\n" + SHEET.replace(",", ";"), "utf-8"),
        ("My study, 2026\n\n" + SHEET.replace(",", ";"), "utf-8"),
        ("Run 7,,,,\n,,,,\n" + SHEET.replace("\n", ",\n") + ",,,,\n", "utf-8"),
        (SHEET.replace(",", " , ").replace("treated", '"treated"'), "utf-8"),
        (SHEET.replace(".fcs", ""), "utf-8"),
        ("Files,Values,,\n" + SHEET.replace("1.5", "1.5E+00"), "utf-8"),
        (SHEET.replace("a.fcs", "C:\\Data\\Run 7\\A.FCS").replace("b.fcs", "/data/run/b.fcs"), "utf-8"),
        ('"",' + SHEET.replace("\nb", "\n1,b").replace("\na", "\n2,a"), "utf-8"),
        (SHEET.removeprefix("file,"), "utf-8"),
    ],
)
def test_any_spelling_of_a_sheet_gives_the_same_columns(tubes, text, encoding):
    obs = read_with(text, encoding).obs
    assert list(obs) == ["sample", "condition", "dose", "code"]
    assert obs.drop_duplicates().astype(object).to_numpy().tolist() == [
        ["a", "Kontrolle µ", 0, "008"],
        ["b", "treated", 1.5, "007"],
    ]
    assert obs["condition"].value_counts(sort=False).to_dict() == {"treated": 50, "Kontrolle µ": 30}


def test_a_data_frame_may_name_the_samples_in_its_index_and_is_not_changed(tubes):
    sheet = pd.DataFrame({"day": [2, 1], "ill": [True, False], "dose/kg": ["high", None]}, index=["b", "a"])
    before = sheet.copy()
    adata = io.read("run", samples=sheet)
    assert adata.obs.groupby("sample", observed=True)["day"].mean().to_dict() == {"a": 1, "b": 2}
    assert adata.obs["ill"].sum() == adata.obs["dose-kg"].notna().sum() == 50
    pd.testing.assert_frame_equal(sheet, before)
    with anndata.settings.override(allow_write_nullable_strings=True):
        adata.write_h5ad("out.h5ad")


@pytest.mark.parametrize("names", [("d1", "d2"), ("x/d1/", "x/d2/outs/filtered_feature_bc_matrix/matrix.mtx.gz")])
def test_count_folders_are_named_by_any_part_of_their_path(counts, names):
    for name in ("d1", "d2"):
        write_10x_folder(counts[:20], f"x/{name}/outs/filtered_feature_bc_matrix")
    obs = read_with(f"path,group\n{names[1]},late\n{names[0]},early\n", inputs="x").obs
    assert obs["group"].tolist() == ["early"] * 20 + ["late"] * 20


def test_equal_file_names_are_told_apart_by_their_folders():
    for day in ("mon", "tue"):
        Path(day).mkdir()
        flow_file(f"{day}/tube.fcs", flow_events(10)[0])
    obs = read_with("file,n\ntue/tube.fcs,2\nmon/tube.fcs,1\n", inputs=["mon", "tue"]).obs
    assert obs["n"].tolist() == [1] * 10 + [2] * 10


def test_one_file_is_matched_by_its_name_or_by_its_own_samples(counts):
    counts.write_h5ad("one.h5ad")
    assert set(read_with("file,site\none.h5ad,Oslo\n", inputs="one.h5ad").obs["site"]) == {"Oslo"}
    counts.obs["sample"] = np.arange(300) % 2 + 1
    counts.write_h5ad("two.h5ad")
    obs = read_with("patient,sample\n2,1\n1,2\n", inputs="two.h5ad").obs
    assert (obs["patient"] == 3 - obs["sample"]).all()


def test_merged_cells_are_matched_by_a_column_that_they_share_with_the_sheet(counts):
    counts.obs["site"], counts.obs["donor"] = "Oslo", np.where(np.arange(300) % 3, "Ann", "Bob")
    counts.write_h5ad("all.h5ad")
    obs = read_with("site,donor,age\nOslo,Bob,40\nOslo,Ann,30\n", inputs="all.h5ad").obs
    assert obs["age"].tolist() == [40, 30, 30] * 100
    assert "sample" not in obs


def numbered_tubes(*names):
    Path("run").mkdir()
    for name in names:
        flow_file(f"run/{name}.fcs", flow_events(10)[0])


def test_numbers_whose_zeros_a_spreadsheet_dropped_still_match():
    numbered_tubes("001", "010")
    assert read_with("tube,x\n10,late\n1,early\n").obs["x"].tolist() == ["early"] * 10 + ["late"] * 10


def test_of_two_columns_that_fit_the_files_win_and_a_tie_is_refused():
    numbered_tubes("1", "2")
    for text in ("sample,tube,x\n1,2.fcs,late\n2,1.fcs,early\n", "sample,file,x\n1,2,late\n2,1,early\n"):
        assert read_with(text).obs["x"].tolist() == ["early"] * 10 + ["late"] * 10
    with pytest.raises(ValueError, match=r"'donor', 'tube' all fit.*'file'"):
        read_with("donor,tube,x\n1,2,late\n2,1,early\n")


@pytest.mark.parametrize("blank", ["", "NA", "#N/A", "n/a", "#REF!"])
def test_a_sample_without_a_batch_is_named(tubes, blank):
    with pytest.raises(ValueError, match=r"missing for 50 cell\(s\) of 'b'"):
        pp.integrate(read_with(f"file,batch\na,Monday\nb,{blank}\n"), "batch")


def test_the_sheets_own_sample_names_do_not_replace_the_files(tubes):
    obs = read_with("file,sample\na.fcs,Ann\nb.fcs,Bob\n").obs
    assert obs.drop_duplicates().to_dict("list") == {"sample": ["a", "b"], "sample_name": ["Ann", "Bob"]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file,x\na.fcs,1\nbb.fcs,2\n", "no row for 'b'.*'bb.fcs'"),
        ("a.fcs,1\nb.fcs,2\n", "no row for 'a'.*headings"),
        ("file,x\na.fcs,1\nb.fcs,2\na,3\n", "several rows for 'a'"),
        ("file,x\nc.fcs,1\n", "No column.*'a', 'b'"),
        ("file,x,x\na,1,2\nb,1,2\n", "'x' is repeated"),
        ("file,x\na,1\nb,2\nc,3,4\n", "more fields"),
        ('file,x\na,"1\nb,2\n', "sheet.csv|no row for 'b'"),
        ("", "no rows"),
        ("PK\x03\x04", "Excel workbook"),
    ],
)
def test_a_bad_sheet_is_refused(tubes, text, message):
    with pytest.raises(ValueError, match=message):
        read_with(text)


@pytest.mark.parametrize(
    ("values", "expected", "warning"),
    [
        (("1.250,5", "n/a"), [1250.5, np.nan], None),
        (("1,250", "2"), ["1,250", "2"], "stays text"),
        (("None", "drug"), ["None", "drug"], None),
        (("ctrl", "Ctrl"), ["ctrl", "Ctrl"], "count as different"),
    ],
)
def test_values_that_could_be_misread(tubes, values, expected, warning):
    with pytest.warns(UserWarning, match=warning) if warning else warnings.catch_warnings(action="error"):
        obs = read_with("file;x\na;{}\nb;{}\n".format(*values)).obs
    np.testing.assert_equal(obs["x"].iloc[[0, -1]].tolist(), expected)


def test_a_row_without_a_sample_warns(tubes):
    with pytest.warns(UserWarning, match="no sample: 'c.fcs'"):
        assert read_with(f"{SHEET}c.fcs,other,2,009\n").obs["condition"].cat.categories.size == 2


def test_the_cells_own_column_is_not_replaced(counts):
    counts.write_h5ad("one.h5ad")
    with pytest.raises(ValueError, match="column 'type' with other values"):
        read_with("file,type\none,tumour\n", inputs="one.h5ad")


@pytest.mark.parametrize(
    ("name", "text", "is_mentioned"),
    [("notes.csv", SHEET, True), ("Samples.xlsx", "PK", True), ("panel.csv", "marker,dye\nCD3,PE\n", False)],
)
def test_an_unused_sheet_in_the_folder_is_mentioned(tubes, notices, name, text, is_mentioned):
    Path("run", name).write_text(text, encoding="utf-8")
    assert list(io.read("run").obs) == ["sample"]
    assert any(name in notice and "`samples" in notice for notice in notices) == is_mentioned


MATRIX = pd.DataFrame(SPILL, DYES, DYES)
FLOWJO = [f"{dye} :: {marker}" for dye, marker in zip(DYES, ["CD3", "CD19", "CD14"], strict=True)]


@pytest.mark.parametrize(
    "matrix",
    [
        MATRIX,
        MATRIX.iloc[::-1],
        MATRIX.iloc[::-1, ::-1].reset_index(drop=True),
        MATRIX.to_csv(),
        MATRIX.to_csv(index=False),
        (100 * MATRIX).to_csv(sep=";", decimal=","),
        pd.DataFrame(SPILL, FLOWJO, FLOWJO).to_csv(),
        pd.DataFrame(SPILL, columns=["FITC.A", "PE.A", "APC.A"]).to_csv(),
    ],
)
def test_ones_own_matrix_replaces_the_files(matrix):
    true = flow_events(100)[0]
    flow_file("a.fcs", true @ SPILL, SPILLOVER=SPILL_TEXT.replace("0.25", "0.6"))
    if isinstance(matrix, str):
        Path("matrix.csv").write_text(matrix)
    for read in (io.read, io.read_fcs):
        adata = read("a.fcs", compensate="matrix.csv" if isinstance(matrix, str) else matrix)
        np.testing.assert_allclose(adata.X[:, 2:], true, atol=0.01)


def test_an_export_is_not_compensated_twice_and_a_query_must_be_compensated_alike():
    true = flow_events(200)[0]
    flow_file("a.fcs", true @ SPILL, SPILLOVER=SPILL_TEXT.replace("0.25", "0.2"))
    adata = tl.scml(pp.prepare(io.read("a.fcs", compensate=MATRIX), copy=True), copy=True)
    io.write_fcs(adata, "out.fcs")
    np.testing.assert_allclose(io.read("out.fcs").X[:, 2:5], true, atol=0.01)
    with pytest.raises(ValueError, match="compensated already"):
        io.read("out.fcs", compensate=MATRIX)
    with pytest.warns(UserWarning, match="your own matrix"):
        tl.ingest(io.read("a.fcs"), adata)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ("absent.csv", "`compensate` must be"),
        ("False", "`compensate` must be"),
        (SPILL, "`compensate` must be"),
        (MATRIX.iloc[:1], "1 rows and 3 columns"),
        (MATRIX.rename(columns={"PE-A": "PE-H"}), "'PE-H', but the channels are"),
        (MATRIX.replace(0.25, np.nan), "no number"),
        (pd.DataFrame(np.linalg.inv(SPILL), DYES, DYES), "not its inverse"),
        (pd.DataFrame(1.0, DYES, DYES), "cannot be inverted"),
    ],
)
def test_a_bad_matrix_is_refused(matrix, message):
    flow_file("a.fcs", flow_events(20)[0])
    before = files()
    with pytest.raises(ValueError, match=message):
        io.read("a.fcs", compensate=matrix)
    assert files() == before
