import json
import tracemalloc
import warnings

import anndata
import flowio
import numpy as np
import pytest
import real_data
from sample_files import START, VALUES, fcs

from scml_sc.io import read_fcs


@pytest.fixture
def save(tmp_path):
    warnings.filterwarnings("error", "In '", UserWarning)  # our own, unless a test expects them

    def save(content, name="a.fcs"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content)
        return tmp_path / name

    return save


def real_files():
    folder = real_data.path("cytof/fcs")
    expected = json.loads((folder / "expected.json").read_text(encoding="utf-8"))
    assert len(expected) == 15
    return [(folder / name, entry) for name, entry in expected.items()]


def assert_matches(adata, expected):
    assert adata.shape == (expected["n_events"], expected["n_channels"])
    assert list(adata.var["channel"]) == expected["channel_names"]
    pairs = zip(expected["marker_names"], expected["channel_names"], strict=True)
    assert list(adata.var["marker"]) == [marker or channel for marker, channel in pairs]
    assert adata.X[0].tolist() == expected["first_event"]
    np.testing.assert_allclose(adata.X.sum(axis=0, dtype=float), expected["channel_sums"], rtol=1e-12)


@pytest.mark.filterwarnings("ignore::UserWarning")
class TestRealFiles:
    def test_stored_values(self):
        for path, expected in real_files():
            assert_matches(read_fcs(path, raw=True), expected)
            if "second_dataset" in expected:
                assert_matches(read_fcs(path, raw=True, dataset=1), expected["second_dataset"])

    def test_open_without_options_and_can_be_saved(self, tmp_path):
        for path, _ in real_files():
            adata = read_fcs(path)
            assert np.isfinite(adata.X).all()
            assert adata.var_names.is_unique
            assert adata.uns["fcs"]["technology"] == ("mass" if path.name.startswith("cytof") else "flow")
            assert not adata.var["is_marker"][adata.var["channel"].str.contains("(?i)time|^fs|ssc|^ss")].any()
            adata.write_h5ad(tmp_path / "saved.h5ad")

    def test_scaling_agrees_with_flowio(self):
        for path, expected in real_files():
            if path.name.startswith(("cytek", "stratedigm")):
                continue  # FlowIO cannot scale these
            reference = flowio.FlowData(path, **expected["flowio_options"]).as_array()
            np.testing.assert_allclose(read_fcs(path).X, reference, rtol=1e-6, err_msg=path.name)

    def test_compensated_values_spill_back_into_the_measured_ones(self):
        path = real_data.path("cytof/fcs/bd_accuri_c6plus_fcs31_int32.fcs")
        spill, names = flowio.FlowData(path).text["spillover"], read_fcs(path).var["channel"]
        columns = [list(names).index(name) for name in spill.split(",")[1:9]]
        matrix = np.array(spill.split(",")[9:], float).reshape(8, 8)
        restored = read_fcs(path, compensate=True).X[:, columns] @ matrix
        np.testing.assert_allclose(restored, read_fcs(path).X[:, columns], rtol=1e-4, atol=0.5)


@pytest.mark.parametrize("dtype", ["<f4", ">f4", "<f8", ">f8", "u1", "<u2", ">u2", ">u4", "<u8"])
def test_storage_types(save, dtype):
    values = np.arange(12).reshape(4, 3).astype(dtype)
    np.testing.assert_array_equal(read_fcs(save(fcs(values))).X, values)


def test_long_file_is_read_without_copies(save):
    values = np.random.default_rng(0).random((100_000, 40), "f4")
    path = save(fcs(values, [f"FL{i}" for i in range(40)], start=3000))
    tracemalloc.start()
    adata = read_fcs(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(adata.X, values)
    assert peak < 2.2 * values.nbytes


def test_large_integers_stay_exact_and_flag_bits_are_masked(save):
    values = np.array([[2**31 + 1, 1024 + 5, 1000]], "<u4")
    assert read_fcs(save(fcs(values, P1R=2**32, P3R=1000))).X.tolist() == [[2**31 + 1, 5, 1000]]


def test_scaling(save):
    values = np.array([[10, 0, 512, 100], [20, 768, 256, 1000]], "<u2")
    path = save(fcs(values, ["Time", "A", "B", "C"], TIMESTEP=0.5, P1G=0.5, P2E="4,0", P3E="4,0.1", P4G=8))
    adata = read_fcs(path)
    np.testing.assert_allclose(adata.X, [[5, 1, 10, 12.5], [10, 1000, 1, 125]])
    assert adata.var["log_amplified"].tolist() == [False, True, True, False]
    np.testing.assert_array_equal(read_fcs(path, raw=True).X, values)


@pytest.mark.parametrize(("keywords", "note"), [({"P2E": "4,1"}, "cannot be log"), ({"TIMESTEP": "x"}, "TIMESTEP")])
def test_scaling_that_cannot_apply_is_reported(save, keywords, note):
    with pytest.warns(UserWarning, match=note):
        np.testing.assert_array_equal(read_fcs(save(fcs(**keywords))).X, VALUES)


@pytest.mark.parametrize("names", ["FL2,FL1", "3,2"])
def test_compensation(save, names):
    # FL2's dye spills 10% into FL1, and FL1's 30% into FL2.
    measured = np.array([[0, 100, 30], [1, 20, 200]], "<f4")
    adata = read_fcs(save(fcs(measured, SPILLOVER=f"2,{names},1,0.1,0.3,1")), compensate=True)
    np.testing.assert_allclose(adata.X, [[0, 100, 0], [1, 0, 200]], atol=1e-5)
    assert adata.uns["fcs"]["compensated"]


@pytest.mark.parametrize(
    ("spill", "cause"),
    [(None, "no spillover"), ("2,FL1,FL2,1", "2 x 2"), ("2,FL1,X,1,.1,0,1", "'X'"), ("2,FL1,FL2,1,1,1,1", "inverted")],
)
def test_unusable_spillover(save, spill, cause):
    with pytest.raises(ValueError, match=cause):
        read_fcs(save(fcs(SPILLOVER=spill)), compensate=True)


@pytest.mark.parametrize(
    "offsets",
    [
        {"ENDDATA": START + 48},
        {"header": (START, START + 47), "BEGINDATA": START - 8},
        {"header": (START - 8, START + 47)},
        {"header": (START, START + 47), "ENDDATA": START},
        {"header": (START, 99_999_999)},
        {"header": (START + 8, START + 55)},
    ],
)
def test_wrong_offsets_are_corrected_and_reported_once(save, offsets):
    paths = [save(fcs(**offsets), name) for name in ("a.fcs", "b.fcs")]
    with pytest.warns(UserWarning, match="'a.fcs', 'b.fcs', the data offsets") as caught:
        adata = read_fcs(paths)
    assert len(caught) == 1
    np.testing.assert_array_equal(adata.X, np.vstack([VALUES, VALUES]))


@pytest.mark.parametrize(
    "keywords", [{"header": (0, 0)}, {"TOT": None}, {"BEGINANALYSIS": 5000, "ENDANALYSIS": 6000}, {"P2G": ""}]
)
def test_harmless_omissions(save, keywords):
    np.testing.assert_array_equal(read_fcs(save(fcs(**keywords))).X, VALUES)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (fcs(header=(START - 8, START + 39)), "HEADER.*TEXT.*offset"),
        (fcs(ENDDATA=START), r"\$TOT announces 4 events.*enclose 0"),
        (fcs(TOT=3), r"\$TOT announces 3 events.*enclose 4"),
        (fcs(TOT=0), r"\$TOT announces 0 events"),
        (fcs()[:-1], "4 events.*at most 3.*truncated"),
        (fcs()[:100], "truncated"),
        (b"", "an FCS file"),
        (b"CD3,CD4\n1,2\n", r"\.csv"),
        (fcs(MODE="C"), "histograms"),
        (fcs(DATATYPE="A"), "DATATYPE 'A'"),
        (fcs(DATATYPE="I", P2B=10), "P2B"),
        (fcs(BYTEORD="3,4,1,2"), "BYTEORD"),
        (fcs(PAR=None), "PAR is missing"),
        (fcs(PAR=10**12), "P4B is missing"),
        (fcs(TOT="many"), "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_files_name_the_file_and_the_cause(save, content, cause):
    with pytest.raises(ValueError, match=rf"a\.fcs: .*{cause}"):
        read_fcs(save(content))


def test_exaggerated_header_is_refused_before_memory_is_set_aside(save):
    path = save(fcs(TOT=10**8, ENDDATA=START + 12 * 10**8 - 1, header=(0, 0)))
    tracemalloc.start()
    with pytest.raises(ValueError, match=r"100,000,000 events.*at most 4"):
        read_fcs(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**6


def test_damage_anywhere_in_the_keywords_gives_events_or_a_plain_error(save):
    rng, intact = np.random.default_rng(0), fcs(VALUES.clip(0, 999).astype("<u2"), P2E="4,1", P3G=2)
    for _ in range(300):
        content = bytearray(intact)
        content[rng.integers(330)] = rng.choice(list(b"/$ -09x,\0\xff"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                outcome = read_fcs(save(content)).shape
            except ValueError as error:
                outcome = str(error)[:11]
        assert outcome in [(4, 3), "Cannot read"]


def test_absent_blank_and_repeated_markers(save):
    path = save(fcs(np.ones((1, 6), "<f4"), list("ABCDEF"), P2S="", P3S="  ", P4S="CD3", P5S="CD3", P6S="I-A/I-E"))
    var = read_fcs(path).var
    assert list(var.index) == ["A", "B", "C", "CD3 (D)", "CD3 (E)", "I-A/I-E"]
    assert list(var["marker"]) == ["A", "B", "C", "CD3", "CD3", "I-A/I-E"]
    assert list(var["channel"]) == list("ABCDEF")
    assert list(read_fcs(save(fcs(names=["A", "A", "A-1"]))).var_names) == ["A", "A-2", "A-1"]


def test_values_that_end_in_the_delimiter_and_empty_vendor_keywords(save):
    content = fcs(folder="data/", note="kept", empty="", P2S="CD3", last="")
    adata = read_fcs(save(content))
    keywords = dict(zip(*adata.uns["fcs"]["keywords"].values(), strict=True))
    assert [keywords[name][0] for name in ("folder", "note", "empty", "p2s", "last")] == [
        "data/",
        "kept",
        "",
        "CD3",
        "",
    ]


def test_keywords_may_mix_utf8_and_latin1(save):
    content = fcs(P2S="5 µm", P3S="Mxller").replace(b"Mxller", "Müller".encode("latin-1"))
    assert list(read_fcs(save(content)).var_names) == ["Time", "5 µm", "Müller"]


def test_supplemental_keywords(save):
    extra = b"/$P2S/CD3/"
    path = save(fcs(BEGINSTEXT=START + 48, ENDSTEXT=START + 47 + len(extra)) + extra)
    assert list(read_fcs(path).var_names) == ["Time", "CD3", "FL2"]


def test_several_data_sets(save):
    path = save(fcs(NEXTDATA=START + 48) + fcs(2 * VALUES, NEXTDATA=START + 48) + fcs(3 * VALUES))
    with pytest.warns(UserWarning, match="3 data sets.*`dataset`"):
        np.testing.assert_array_equal(read_fcs(path).X, VALUES)
    for dataset in range(3):
        np.testing.assert_array_equal(read_fcs(path, dataset=dataset).X, (dataset + 1) * VALUES)
    with pytest.raises(ValueError, match="holds 3 data set"):
        read_fcs(path, dataset=3)
    with pytest.warns(UserWarning, match="missing or damaged"):
        read_fcs(save(fcs(NEXTDATA=5000)))


def test_folder_is_aligned_by_channel(save, tmp_path):
    save(fcs(VALUES[:2, ::-1], ["FL2", "FL1", "Time"], P2S="CD3"), "b.FCS")
    save(fcs(VALUES[:0]), "c.fcs")
    for name, content in {"a.fcs": fcs(), "._a.fcs": b"\0", "notes.txt": b""}.items():
        save(content, name)
    adata = read_fcs(str(tmp_path))
    np.testing.assert_array_equal(adata.X, np.vstack([VALUES, VALUES[:2]]))
    assert adata.obs["sample"].value_counts().to_dict() == {"a": 4, "b": 2, "c": 0}
    assert adata.var["is_marker"].to_dict() == {"Time": False, "CD3": True, "FL2": True}


def test_equal_file_names_stay_different_samples(save):
    adata = read_fcs([save(fcs(), "day1/a.fcs"), save(fcs(), "day2/a.fcs")])
    assert list(adata.obs["sample"].cat.categories) == ["a (day1)", "a (day2)"]


def test_different_panels(save):
    paths = [save(fcs()), save(fcs(names=["Time", "FL3", "FL1"]), "b.fcs")]
    with pytest.raises(ValueError, match=r"'b'.*'FL2'.*'FL3'.*join='inner'"):
        read_fcs(paths)
    np.testing.assert_array_equal(read_fcs(paths, join="inner").X, np.vstack([VALUES[:, :2], VALUES[:, [0, 2]]]))

    paths = [save(fcs(P2S="CD3")), save(fcs(P2S="CD19"), "b.fcs")]
    with pytest.raises(ValueError, match=r"'FL1'.*'CD3'.*'a'.*'CD19'.*'b'"):
        read_fcs(paths)
    assert read_fcs(paths, check_markers=False).var_names[1] == "CD3"


@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_keywords_survive_saving(save, tmp_path, suffix):
    adata = read_fcs([save(fcs(CYT="CyTOF2", **{"uL/min": "30 µL/min"})), save(fcs(CYT="Helios"), "b.fcs")])
    getattr(adata, f"write_{suffix}")(tmp_path / f"saved.{suffix}")
    record = getattr(anndata, f"read_{suffix}")(tmp_path / f"saved.{suffix}").uns["fcs"]
    keywords = dict(zip(record["keywords"]["names"], record["keywords"]["values"].tolist(), strict=True))
    assert keywords["cyt"] == ["CyTOF2", "Helios"]
    assert keywords["ul/min"] == ["30 µL/min", ""]
    assert (record["technology"], list(record["samples"])) == ("mass", ["a", "b"])


def test_bad_arguments(save, tmp_path):
    for source in (tmp_path, tmp_path / "absent.fcs"):
        with pytest.raises(FileNotFoundError, match="Pass"):
            read_fcs(source)
    path = save(fcs())
    for source, cause in (([], "empty"), ([path, tmp_path], "more than once")):
        with pytest.raises(ValueError, match=cause):
            read_fcs(source)
    for options in ({"raw": True, "compensate": True}, {"dataset": -1}, {"join": "outer"}):
        with pytest.raises(ValueError, match=f"`{next(iter(options))}"):
            read_fcs(path, **options)
