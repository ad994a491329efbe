import bz2
import csv
import gzip
import lzma
from contextlib import nullcontext

import anndata
import numpy as np
import pandas as pd
import pytest
import real_data

from scml_sc.io import read_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLEAN = "Time,CD3,CD4 (µg),gate\n1,0.5,1234.5,T cell\n5,12.125,-20,Müller\n9,3,0.001,T cell\n"
VALUES = np.array([[1, 0.5, 1234.5], [5, 12.125, -20], [9, 3, 0.001]], np.float32)
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "plain": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-32": CLEAN.encode("utf-32"),
    "decimal commas": GERMAN,
    "quoted decimal commas": "\n".join('"' + line.replace(";", '","') + '"' for line in GERMAN.splitlines()),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": GERMAN.replace("1234", "1\u202f234"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "declared delimiter": "sep=;\n" + GERMAN,
    "bars": CLEAN.replace(",", "|"),
    "padded fields": CLEAN.replace(",", " , "),
    "title": "Bone marrow, 2024\n\n" + CLEAN,
    "padded title": "Bone marrow,,,\nEvents,3,,\n,,,\n" + CLEAN,
    "keywords": "$CYT,LSRII\n$TOT,3\n$PAR,3\n$DATE,today\n" + CLEAN,
    "comments": "# exported\n" + CLEAN + "# end\n",
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,,\n \n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "delimiter after each row": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "delimiter after the header": HEADER + ",\n" + BODY,
    "repeated header": CLEAN.replace("9,", HEADER + "\n9,"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "DOS end of file": CLEAN.replace("\n", "\r\n") + "\x1a",
    "line break in quotes": CLEAN.replace("CD4 (µg)", '"CD4\n(µg)"'),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "cells.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "cells.csv", **options)

    return read


def assert_clean(adata):
    np.testing.assert_array_equal(adata.X, VALUES, strict=True)
    assert adata.var["is_marker"].to_dict() == {"Time": False, "CD3": True, "CD4 (µg)": True}
    assert adata.obs.to_dict("list") == {"gate": ["T cell", "Müller", "T cell"]}


@pytest.mark.parametrize("form", FORMS)
def test_forms_give_the_clean_result(read, form):
    assert_clean(read(FORMS[form]))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (CLEAN.encode("cp1252"), r"cp1252.*'CD4 \(µg\)'.*`encoding`"),
        (CLEAN.encode("utf-16-be"), "utf_16_be"),
        (CLEAN.encode("utf-16-le"), "utf_16_le"),
        (f"{HEADER}\n-,-,-,-\n{BODY}", "Line 2"),
    ],
)
def test_guesses_are_announced(read, content, note):
    with pytest.warns(UserWarning, match=note):
        assert_clean(read(content))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
@pytest.mark.parametrize("label", ["µ", "µg", "ü", "ñ", "Blå", "37°C", "±", "€", "São Paulo"])
def test_one_special_letter_in_a_tiny_table(read, label, encoding):
    for end in ("", "\n"):  # only an even number of bytes can pass for UTF-16
        with pytest.warns(UserWarning, match=label) if encoding == "cp1252" else nullcontext():
            assert read(f"CD3,gate\n1.5,{label}{end}".encode(encoding)).obs["gate"].tolist() == [label]


@pytest.mark.parametrize("label", ["≥5", "淋巴细胞", "λ/δ"])
def test_valid_utf8_is_never_taken_for_a_code_page(read, label):
    assert read(f"x.y,gate\r\n-138.698,{label}\r\n").obs["gate"].tolist() == [label]


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_late_special_letter_wherever_the_blocks_end(read, monkeypatch, encoding):
    content = ("CD3,gate\n" + "1.5,T\n" * 40 + "2.5,Größe\n").encode(encoding)
    for size in (64, *range(len(content) - 8, len(content))):
        monkeypatch.setattr("scml_sc.io._text._BLOCK_BYTES", size)
        with pytest.warns(UserWarning, match="Größe") if encoding == "cp1252" else nullcontext():
            assert read(content).obs["gate"].iloc[-1] == "Größe"


@pytest.mark.parametrize(
    ("label", "encoding"), [("Müller", "mac_roman"), ("Müller", "cp850"), ("клетка", "cp1251"), ("細胞", "shift_jis")]
)
def test_other_code_pages_are_never_misread_in_silence(read, label, encoding):
    content = f"CD3,gate\n1.5,{label}\n".encode(encoding)
    with pytest.raises((ValueError, UserWarning), match="`encoding`"):
        read(content)
    assert read(content, encoding=encoding).obs["gate"].tolist() == [label]


def test_bytes_that_do_not_fit_the_given_encoding(read):
    with pytest.raises(ValueError, match=r"utf-8.*0xb5.*`encoding`"):
        read("a,b\n1,T\n2,µ\n".encode("cp1252"), encoding="utf-8")


@pytest.mark.parametrize(("content", "mark", "other"), [("a;b\n1.234;5\n", ".", ","), ("a\tb\n1,234\t5\n", ",", ".")])
def test_ambiguous_numbers_need_the_decimal_mark(read, content, mark, other):
    with pytest.raises(ValueError, match=r"line 2 .*`decimal"):
        read(content)
    assert read(content, decimal=mark).X[0, 0] == np.float32(1.234)
    assert read(content, decimal=other).X[0, 0] == 1234


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "empty"),
        (HEADER, "no rows of numbers"),
        (CLEAN[:-12], "line 4.* 3 field"),
        (CLEAN.replace("Müller", "a,b"), "line 3.* 5 field"),
        (CLEAN.replace("Müller", '"Müller'), "quotation mark.*line 3"),
        (CLEAN.replace("12.125", "#DIV/0!"), "'CD3'.*'#DIV/0!' on line 3"),
        (CLEAN.replace("12.125", "<0.1"), "'<0.1' on line 3"),
        (GERMAN.replace("12,125", "12.5"), "'12.5' on line 3"),
        ("a,b\n1.5,5%\n2,6\n3,7\n", "'5%' on line 2"),
        (f"{HEADER}\ns,counts,ng,\n{BODY}", "lines 1 and 2.*header_line=2"),
        (CLEAN + "15,15.6,1214.5,Total\n", "line 5.*'Total'"),
        ("a,b\n0.5,1,2\n1.5,3,4\n", "2 name.*3 fields"),
        ("CD3\n1,5\n2,5\n", "1 name.*2 fields"),
        (b"PK\x03\x04....", "Excel"),
        (b"FCS3.1          58", "read_fcs"),
        (bytes(range(256)), "encoding"),
        (FORMS["gzip"][:-9], "truncated"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_bad_tables_name_the_file_and_the_cause(read, content, cause):
    with pytest.raises(ValueError, match=rf"cells\.csv: .*{cause}"):
        read(content)


def test_one_bad_value_deep_in_a_long_table(read):
    rows = ["7;9"] * 5000
    rows[4321] = "7;1,234"
    with pytest.raises(ValueError, match=r"line 4323.*`decimal"):
        read("a;b\n" + "\n".join(rows))


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ('"","a","b"\n"3",1.5,2\n"8",4,5\n', ["3", "8"]),
        ('"a" "b"\n"3" 1.5 2\n"8" 4 5\n', ["3", "8"]),
        ("a\tb\nx y\t1.5\t2\nz\t4\t5\n", ["x y", "z"]),
        (",a,b\n0,1.5,2\n1,4,5\n", ["0", "1"]),
        ("Unnamed: 0,a,b\n9,1.5,2\n4,4,5\n", ["9", "4"]),
        ("X,a,b\n9,1.5,2\n4,4,5\n", ["9", "4"]),
        ("Event #,a,b\n1,1.5,2\n2,4,5\n", ["1", "2"]),
        ("cell_id,a,b\n007,1.5,2\n010,4,5\n", ["007", "010"]),
        ("id,a,b\n90071992547409931,1.5,2\n2,4,5\n", ["90071992547409931", "2"]),
        ("a,b,Row\n1.5,2,8\n4,5,3\n", ["0", "1"]),
        ("name,a,b\nx,1.5,2\nx,4,5\n", ["0", "1"]),
    ],
)
def test_row_names_never_become_features(read, content, names):
    adata = read(content)
    assert adata.to_df().to_dict("list") == {"a": [1.5, 4], "b": [2, 5]}
    assert list(adata.obs_names) == names
    assert adata.obs.shape[1] == 1


@pytest.mark.parametrize("numbers", [np.arange(1, 7), np.arange(30.0), np.arange(30)[::-1]])
def test_row_numbers_under_any_name(read, numbers):
    adata = read(pd.DataFrame({"Zeile": numbers, "CD3": 0.5, "Time": np.arange(len(numbers))}).to_csv(index=False))
    assert list(adata.var_names) == ["CD3", "Time"]
    assert list(adata.obs["Zeile"]) == list(numbers)


@pytest.mark.parametrize("names", [["V1", "V2"], ["X", "Y"], ["x", "CD3"]])
def test_whole_numbers_in_the_first_column_may_be_measurements(read, names):
    assert list(read(",".join(names) + "\n9,1\n4,5\n").var_names) == names


def test_numbers_inside_labels_do_not_choose_the_delimiter(read):
    adata = read("gate,CD3\nday 120 T,1\nday 140 B,2\n")
    assert (adata.X.tolist(), list(adata.obs["gate"])) == ([[1], [2]], ["day 120 T", "day 140 B"])


def test_what_pandas_writes_is_read_back(read):
    rng = np.random.default_rng(0)
    for _ in range(80):
        n, width = rng.integers(1, 30), rng.integers(1, 5)
        frame = pd.DataFrame(rng.normal(0, 10.0 ** rng.integers(-6, 6), (n, width))).add_prefix("CD")
        labels = rng.choice(["T cell", 'say "B"', "a,b;c", "CD4 8 T", "None"], n)
        frame.insert(rng.integers(width + 1), "gate", labels)
        style = {"sep": rng.choice(list(",;\t| ")).item(), "decimal": rng.choice(list(".,")).item()}
        style |= {"index": bool(rng.integers(2)), "quoting": [csv.QUOTE_MINIMAL, csv.QUOTE_ALL][rng.integers(2)]}
        adata = read(frame.to_csv(**style))
        np.testing.assert_allclose(adata.X, frame.drop(columns="gate"), rtol=1e-6, err_msg=str(style))
        assert list(adata.obs["gate"]) == list(labels)


def test_numbered_columns_and_no_header(read):
    for content in (",0,1\n0,1.5,2\n1,4,5\n", "# a b\n1.5 2\n4 5\n"):
        assert read(content).X.tolist() == [[1.5, 2], [4, 5]]
    with pytest.warns(UserWarning, match="`header_line=1`"):
        assert read("101,102\n1.5,2\n").shape == (2, 2)
    assert read("101,102\n1.5,2\n", header_line=0).shape == (2, 2)
    assert list(read("101,102\n1.5,2\n", header_line=1).var_names) == ["101", "102"]


@pytest.mark.parametrize("name", ["uci/wine.csv", "uci/dermat.csv", "uci/spambase.csv", "cdc/DS1.txt"])
def test_real_tables_without_a_header(name):
    path = real_data.path(name)
    expected = np.loadtxt(path, delimiter="," if name.endswith("csv") else None, encoding="utf-8-sig")
    np.testing.assert_allclose(read_table(path, header_line=0).X, expected, rtol=1e-6)


def test_missing_values_are_kept_and_reported(read):
    with pytest.warns(UserWarning, match="3 value.*line 2, in 'a', 'b'"):
        adata = read("a,b,c\n,NA,1.5\n1,#N/A,2\n3,4,5\n")
    np.testing.assert_array_equal(adata.X, [[np.nan, np.nan, 1.5], [1, np.nan, 2], [3, 4, 5]])


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("a,a\n1.5,2\n", "Repeated.*'a'"),
        ("a,b\n1.5,\n2,\n", "'b' holds no values"),
        ("a,,b\n1.5,7,2\n", "Column 2 has no name"),
        ("a,b\n1.5,low\n2,low\n3,7\n", "'b' holds some numbers"),
        (",AAACATACAACCAC-1,AAACATTGAGCTAC-1\nCD3E,0,4\n", "transpose"),
    ],
)
def test_doubtful_columns_are_reported(read, content, note):
    with pytest.warns(UserWarning, match=note):
        read(content)


def test_annotations_have_their_types_and_can_be_saved(read, tmp_path):
    content = "CD3,age,CD4/CD8,cluster,ok,plate\n1.5,30,hi,1,TRUE,01\n2,41.5,NA,none,FALSE,02\n"
    read(content, obs_columns=["age", "plate"]).write_h5ad(tmp_path / "saved.h5ad")
    obs = anndata.read_h5ad(tmp_path / "saved.h5ad").obs
    assert obs.iloc[0].to_dict() == {"age": 30.0, "CD4-CD8": "hi", "cluster": "1", "ok": True, "plate": "01"}
    assert obs["CD4-CD8"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    "option", [{"delimiter": ";;"}, {"decimal": "'"}, {"encoding": "x"}, {"header_line": 9}, {"obs_columns": "x"}]
)
def test_bad_options(read, option):
    with pytest.raises(ValueError, match=f"`{next(iter(option))}"):
        read(CLEAN, **option)


def test_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError, match="No file"):
        read_table(tmp_path)


def test_a_first_column_that_merely_rises_is_pointed_out(read):
    with pytest.warns(UserWarning, match="'Zeile'.*row numbers"):
        adata = read(pd.DataFrame({"Zeile": np.arange(30) * 7, "CD3": 0.5}).to_csv(index=False))
    assert list(adata.obs["Zeile"]) == list(np.arange(30) * 7)


@pytest.mark.parametrize(
    ("field", "value"), [("0", 0), ("0.0", 0), ("10", 10), ("1 000", 1000), ("", np.nan), ("x", None)]
)
def test_one_field_among_the_zeros_of_a_wide_table(read, field, value):
    frame = pd.DataFrame("0", index=range(6), columns=[f"gene{i}" for i in range(120)])
    frame.iloc[4, 119] = field
    if value is None:
        with pytest.raises(ValueError, match=r"'gene119'.*'x' on line 6"):
            read(frame.to_csv())
        return
    with pytest.warns(UserWarning, match="on line 6") if np.isnan(value) else nullcontext():
        X = read(frame.to_csv()).X
    np.testing.assert_array_equal([X[4, 119], X.nnz], [value, value != 0])


def test_percentages_are_annotations(read):
    adata = read("CD3,Confidence,CD4\n1.5,0.17 %,2\n3,98%,5.5\n")
    assert (list(adata.var_names), list(adata.obs["Confidence"])) == (["CD3", "CD4"], [0.17, 98])


def test_an_error_names_every_faulty_column_and_its_remedy_works(read):
    content = "CD3,CD4,CD8,CD19\n1.5,2,3,4\n2,<1,5,6\n3,4,7,high\n4,5.5,8,9\n"
    with pytest.raises(ValueError, match=r"obs_columns=\['CD4', 'CD19'\]"):
        read(content)
    assert list(read(content, obs_columns=["CD4", "CD19"]).var_names) == ["CD3", "CD8"]


def test_whole_numbers_that_are_rounded_bring_a_warning(read):
    with pytest.warns(UserWarning, match="'Day'"):
        read("CD3,Day\n1.5,20240103\n2.5,20240101\n")


def test_a_real_inform_table_embeds_only_stains():
    with pytest.warns(UserWarning, match="holds no values"):
        adata = read_table(real_data.path("files/inform_cell_seg_data.txt"))
    markers = adata.var_names[adata.var["is_marker"]]
    assert len(markers) > 3
    assert markers.str.contains("Mean").all()
