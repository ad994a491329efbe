import numpy as np
import pytest
import real_data
from ecg.simulated_records import heartbeats, write_record

real_data.require_ecg_extra()

from heartbeats import records  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.extras]


@pytest.mark.parametrize(("rate", "unit"), [(128, "mV"), (250, "uV"), (360, "mV")])
def test_any_rate_and_unit_give_the_same_signal_and_marks(tmp_path, rate, unit):
    recording = records.read_recording(write_record(tmp_path, "one", rate=rate, unit=unit))

    signal, marks, _ = heartbeats(20, 250)
    np.testing.assert_allclose(recording.signal[:3500], records.band_pass(signal)[:3500], atol=0.04)
    np.testing.assert_allclose(recording.marks, [sample for sample, _ in marks], atol=1)
    assert "".join(recording.symbols) == "NNNNV" * 4


def test_the_filter_keeps_the_band_in_place_and_removes_the_rest():
    slow, within, fast = np.sin(2 * np.pi * np.outer([0.05, 8, 100], np.arange(10_000) / 250))
    np.testing.assert_allclose(records.band_pass(slow + within + fast)[2000:-2000], within[2000:-2000], atol=0.01)


def test_a_part_of_the_second_lead_is_read(tmp_path):
    recording = records.read_recording(write_record(tmp_path, "one", rate=128), lead=1, n_samples=640)

    assert len(recording.signal) == 5 * 250
    assert len(recording.marks) == 6
    assert (recording.signal[recording.marks] < -0.3).all()


def test_three_leads_in_format_310_are_read(tmp_path):
    """One of the paper's records is stored so, which wfdb cannot write."""
    path = write_record(tmp_path, "one", rate=128)
    expected = records.read_recording(path, n_samples=1000).signal
    digits = np.rint(200 * heartbeats(20, 128)[0]).astype(int)
    first, second, third = digits & 1023, -digits & 1023, digits // 2 & 1023
    words = np.column_stack([first << 1 | (third & 31) << 11, second << 1 | (third >> 5) << 11])
    path.with_suffix(".dat").write_bytes(words.astype("<u2").tobytes())
    path.with_suffix(".hea").write_text(f"one 3 128 {len(digits)}\n" + "one.dat 310 0 10 0 0 0 0 ECG\n" * 3)

    for lead, gain in enumerate((1, -1, 0.5)):
        signal = records.read_recording(path, lead=lead, n_samples=1000).signal
        np.testing.assert_allclose(signal / gain, expected, atol=0.04)


def test_a_gap_does_not_spread(tmp_path):
    whole = records.read_recording(write_record(tmp_path, "whole"))
    gapped = records.read_recording(write_record(tmp_path, "gapped", edit=lambda leads: leads[100:300].fill(np.nan)))
    np.testing.assert_allclose(gapped.signal[1000:], whole.signal[1000:], atol=0.01)


def test_marks_become_labels():
    samples = np.array([1, 2, 3, 5, 6, 7, 9, 10, 11, 12, 14, 15, 17, 18])
    waves = records.waves_from_marks(samples, np.array(list("(p)(N)(tt)t)(N")), 20)
    assert "".join("-PQT?"[wave] for wave in waves) == "?PPP-QQQ-TTTT-TT-QQ?"


def test_each_real_lead_gets_its_own_labels():
    import wfdb

    path = real_data.path("ecg/qtdb_first40s") / "sel100"
    leads, marks = records.read_labelled_leads(path), wfdb.rdann(str(path), "pu")
    assert len(leads) == 2
    for number, lead in enumerate(leads):
        for symbol, wave in (("(", records.Wave.P), ("N", records.Wave.QRS), (")", records.Wave.T)):
            own = (marks.chan == number) & (np.array(marks.symbol) == symbol)
            own &= (marks.num == wave - 1) | (symbol == "N")  # a bracket's `num` names its wave
            assert np.mean(lead.waves[marks.sample[own]] == wave) > 0.95


def test_a_whole_qt_record_gives_the_labels_of_its_first_40_seconds():
    whole, cut = (
        records.read_labelled_leads(real_data.path(f"ecg/{folder}") / "sel15814")
        for folder in ("qtdb", "qtdb_first40s")
    )
    for ours, theirs in zip(whole, cut, strict=True):
        np.testing.assert_array_equal(ours.waves, theirs.waves)
        np.testing.assert_allclose(ours.signal, theirs.signal, atol=1e-6)


def test_records_are_listed_and_wrong_folders_and_names_explained(tmp_path):
    with pytest.raises(FileNotFoundError, match="no folder"):
        records.record_names(tmp_path / "absent", "atr")
    with pytest.raises(FileNotFoundError, match=r"no record with both a \.hea and a \.atr"):
        records.record_names(tmp_path, "atr")
    write_record(tmp_path, "100")
    write_record(tmp_path, "101").with_suffix(".atr").unlink()
    assert records.record_names(tmp_path, "atr") == records.record_names(tmp_path, "atr", [100]) == ["100"]
    with pytest.raises(FileNotFoundError, match=r"\['101'\]. Choose among \['100'\]"):
        records.record_names(tmp_path, "atr", ["101"])
    with pytest.raises(ValueError, match="list of names"):
        records.record_names(tmp_path, "atr", "100")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lead": 2}, "no lead 2. Choose a number from 0 to 1"),
        ({"lead": 1}, "flat or empty"),
        ({"n_samples": 0}, "positive whole number"),
        ({"n_samples": 100}, "at least 4 seconds"),
    ],
)
def test_what_cannot_be_read_is_explained(tmp_path, options, message):
    path = write_record(tmp_path, "one", edit=lambda leads: leads[:, 1].fill(0))
    with pytest.raises(ValueError, match=message):
        records.read_recording(path, **options)


def test_a_signal_file_that_is_cut_short_or_absent_is_explained(tmp_path):
    file = write_record(tmp_path, "one").with_suffix(".dat")
    file.write_bytes(file.read_bytes()[:3000])
    with pytest.raises(ValueError, match="damaged or cut short"):
        records.read_recording(tmp_path / "one")
    file.unlink()
    with pytest.raises(FileNotFoundError, match=r"lacks its file one\.dat"):
        records.read_recording(tmp_path / "one")
