import warnings

import numpy as np
import pytest
import real_data
from sample_files import DYES, SPILL, SPILL_TEXT, fcs, flow_events, flow_file

import scml_sc
from scml_sc.io import read, read_fcs

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]
TRUE = flow_events()[0]
MEASURED = TRUE @ SPILL
FAULTS = {"offset": "data offsets", "two_datasets": "2 data sets", "timestep": "$TIMESTEP"}


def assert_signals(adata, expected):
    np.testing.assert_allclose(adata.X[:, 2:], expected, atol=0.01)


@pytest.mark.parametrize(
    "keywords",
    [
        {"SPILLOVER": SPILL_TEXT},
        {"Spill": SPILL_TEXT},
        {"COMP": SPILL_TEXT},
        {"COMP": ",".join(["3", *map(str, SPILL.ravel())])},
        {"COMP": ",".join(["3", *map(str, np.linalg.inv(SPILL).ravel())])},
        {"SPILLOVER": SPILL_TEXT.replace(",".join(DYES), "3,4,5")},
        {"SPILLOVER": ",".join(["3", *DYES, *map(str, 100 * SPILL.ravel())])},
        {"SPILLOVER": "1,PE-A,1", "Spill": SPILL_TEXT},
    ],
)
def test_read_compensates_unless_told_not_to_and_read_fcs_warns(keywords, said):
    flow_file("a.fcs", MEASURED, **keywords)
    assert_signals(read("a.fcs"), TRUE)
    assert "Compensated 'a.fcs'" in said()
    assert_signals(read_fcs("a.fcs", compensate=True), TRUE)
    for reader in (read, read_fcs):
        assert_signals(reader("a.fcs", compensate=False), MEASURED)
    with pytest.warns(UserWarning, match="`compensate=True`"):
        assert_signals(read_fcs("a.fcs"), MEASURED)


def test_events_that_flowjo_compensated_are_left_alone():
    flow_file("a.fcs", TRUE, SPILLOVER=SPILL_TEXT, **{f"P{i}N": f"Comp-{dye}" for i, dye in enumerate(DYES, 3)})
    for reader in (read, read_fcs):
        assert_signals(reader("a.fcs"), TRUE)
        assert reader("a.fcs").uns["fcs"]["compensated"]


def test_events_that_lack_the_spill_are_left_alone_and_that_is_said():
    flow_file("a.fcs", TRUE, SPILLOVER=SPILL_TEXT)
    with pytest.warns(UserWarning, match="compensated already"):
        assert_signals(read("a.fcs"), TRUE)
    assert_signals(read("a.fcs", compensate=True), TRUE @ np.linalg.inv(SPILL))


def test_rare_and_unstained_files_of_a_compensated_batch_are_left_alone():
    blank = np.random.default_rng(1).normal(0, 40, (4000, 3))
    parts = {"blank": blank, "rare": np.vstack([TRUE[:100], blank]), "transformed": np.arcsinh(TRUE / 150) + 3}
    for name, signals in parts.items():
        flow_file(f"{name}.fcs", signals, SPILLOVER=SPILL_TEXT)
    for names in (["blank", "rare"], ["transformed"]):
        with pytest.warns(UserWarning, match="compensated already"):
            assert_signals(read([f"{name}.fcs" for name in names]), np.vstack([parts[name] for name in names]))


def test_each_file_has_its_own_matrix():
    flow_file("a.fcs", MEASURED, SPILLOVER=SPILL_TEXT)
    flow_file("b.fcs", TRUE @ SPILL.T, SPILLOVER=",".join(["3", *DYES, *map(str, SPILL.T.ravel())]))
    flow_file("c.fcs", TRUE)
    with pytest.warns(UserWarning, match=r"'c\.fcs'.*no spillover matrix"):
        adata = read(".")
    assert_signals(adata, np.vstack([TRUE] * 3))
    assert list(adata.uns["fcs"]["spillover"]) == ["applied", "applied", "none"]


@pytest.mark.parametrize("matrix", ["3,FITC-A,PE-A", SPILL_TEXT.replace("PE-A", "BV421-A"), "2,FITC-A,PE-A,1,1,1,1"])
def test_a_matrix_that_cannot_be_used_is_reported(matrix):
    flow_file("a.fcs", MEASURED, SPILLOVER=matrix)
    with pytest.warns(UserWarning, match="nothing was compensated"):
        assert_signals(read("a.fcs"), MEASURED)


def test_a_query_must_be_compensated_like_its_reference():
    flow_file("a.fcs", MEASURED, SPILLOVER=SPILL_TEXT)
    reference = read("a.fcs")
    scml_sc.pp.prepare(reference)
    scml_sc.tl.scml(reference)
    query = read("a.fcs")[::7].copy()
    scml_sc.tl.ingest(query, reference)
    np.testing.assert_allclose(query.obsm["X_scml"], reference.obsm["X_scml"][::7], atol=1e-4)
    with pytest.raises(ValueError, match="compensat"):
        scml_sc.tl.ingest(read("a.fcs", compensate=False), reference)


def test_real_files_warn_only_of_their_faults():
    faults = {}
    for path in sorted(real_data.path("cytof/fcs").glob("*.[fl][cm][sd]")):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            scml_sc.pp.prepare(read(path))
        faults[path.stem] = " ".join(str(each.message).partition("', ")[2] for each in caught)
    assert len(faults) == 15
    for name, fault in faults.items():
        # The files are named after what is wrong with them.
        expected = [text for part, text in FAULTS.items() if part in name]
        assert expected[0] in fault if expected else fault == "", name


@pytest.mark.parametrize(
    ("types", "expected"),
    [
        (["Time", "Forward Scatter", "Unmixed Fluorescence", "Raw Fluorescence", "Classification"], ["c"]),
        (["Index", "Side Scatter", "Raw Fluorescence", "Raw Fluorescence", "Electronic Volume"], ["c", "d"]),
    ],
)
def test_declared_types_go_before_names(tmp_path, types, expected):
    declared = {f"P{i}TYPE": kind for i, kind in enumerate(types, 1)}
    (tmp_path / "a.fcs").write_bytes(fcs(np.ones((2, 5), "<f4"), "abcde", **declared))
    adata = read("a.fcs")
    assert list(adata.var_names[adata.var["is_marker"]]) == expected
