from dataclasses import replace

import numpy as np
import pytest
import real_data
from ecg.simulated_records import heartbeats

real_data.require_ecg_extra()

import torch  # noqa: E402

from heartbeats import beats, network, records, training, transform, variation  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.extras]


def lead(seed, n_beats=20):
    signal, _, wave_marks = heartbeats(n_beats, 250, seed)
    waves = records.waves_from_marks(*map(np.array, zip(*wave_marks, strict=True)), len(signal))
    return records.LabelledLead(f"patient{seed}", records.band_pass(signal), waves)


def same_weights(first, second):
    return all(map(torch.equal, first.parameters(), second.parameters()))


@pytest.fixture(scope="module", autouse=True)
def _one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)  # more only wait for each other while other tests use the cores
    yield
    torch.set_num_threads(before)


@pytest.fixture(scope="module")
def finder():
    return training.train([lead(seed) for seed in range(4)], n_epochs=30)


def test_two_tones_are_squeezed_into_one_bin_each_with_their_amplitude_and_phase():
    times = np.arange(2000) / 250
    tones = {5: 2 * np.exp(2j * np.pi * 10.1 * times), 15: 0.5 * np.exp(1j * (2 * np.pi * 29 * times + 1))}
    spectra = transform.fsst(sum(tones.values()).real)

    expected = np.zeros((500, 21), complex)
    for column, tone in tones.items():
        expected[:, column] = tone[::4]
    np.testing.assert_allclose(spectra[20:-20], expected[20:-20], atol=0.01)
    np.testing.assert_allclose(transform.FREQUENCIES, np.arange(21) * 250 / 128)


def test_the_transform_of_a_real_lead_follows_the_formula():
    signal = records.read_recording(real_data.path("ecg/mitdb") / "119", n_samples=1800).signal
    offsets, bins = np.arange(-64, 64), np.arange(65)

    def window(offsets):
        return np.i0(10 * np.sqrt(np.clip(1 - (offsets / 64) ** 2, 0, 1))) / np.i0(10)

    slope = (window(offsets + 1e-4) - window(offsets - 1e-4)) / 2e-4
    waves = np.exp(-2j * np.pi * np.outer(bins, offsets) / 128)
    steps = np.arange(20, 290)
    expected = np.zeros((len(steps), 65), complex)
    for row, step in zip(expected, steps, strict=True):
        piece = signal[4 * step + offsets]
        plain, derived = waves @ (piece * window(offsets)), waves @ (piece * slope)
        turning = np.abs(bins - 128 / (2 * np.pi) * (derived / plain).imag)
        np.add.at(row, np.minimum(np.rint(turning).astype(int), 64), plain / 64)

    error = np.abs(transform.fsst(signal)[steps] - expected[:, :21])
    assert error.sum() < 0.02 * np.abs(expected[:, :21]).sum()  # a coefficient on a bin's edge may go either way


def test_varied_leads_keep_their_labels_on_their_waves():
    original, rng = lead(0), np.random.default_rng(0)
    lengths = set()
    for _ in range(20):
        signal, waves = variation.vary((original.waves == records.Wave.QRS) * 100.0, original.waves, rng)
        assert len(beats.stretches(waves, records.Wave.QRS)) == 20
        assert np.abs(signal[waves == records.Wave.QRS]).sum() > 0.9 * np.abs(signal).sum()
        lengths.add(len(signal))
    assert len(lengths) > 10


def test_the_finder_learns_the_waves_of_an_unseen_lead_at_any_gain(finder):
    unseen = lead(9)
    labels = finder.label(unseen.signal)

    assert np.mean((labels == unseen.waves)[unseen.waves >= 0]) > 0.85
    assert len(beats.cut_beats(unseen.signal, labels)) == 20
    assert np.mean(finder.label(1000 * unseen.signal) == labels) > 0.999


def test_labelling_in_pieces_leaves_no_seams(finder, monkeypatch):
    signal = lead(9, n_beats=50).signal[: 8192 + 3]
    in_pieces = finder.label(signal)
    monkeypatch.setattr(network, "_PIECE", 100_000)
    assert len(in_pieces) == len(signal)
    assert np.sum(in_pieces != finder.label(signal)) <= 2


def test_two_records_of_one_patient_stay_on_one_side():
    leads = [replace(lead(0, 2), record=name) for name in ("sele0121", "sele0122", "sel30", "sel31")]
    for seed in range(10):
        trained = {one.record for one in training.split_by_patient(leads, seed=seed)[0]}
        assert ("sele0121" in trained) == ("sele0122" in trained)


def test_no_patient_is_on_both_sides_and_the_unseen_are_tested():
    leads = [replace(lead(0, 2), record=f"patient{number // 2}") for number in range(40)]
    unseen = {"patient3", "patient4", "patient11"}
    for seed in range(5):
        sides = training.split_by_patient(leads, unseen=unseen, seed=seed)
        trained, tested = ({one.patient for one in side} for side in sides)
        assert [len(side) for side in sides] == [28, 12]
        assert not trained & tested
        assert unseen <= tested
    with pytest.raises(ValueError, match="none is left for training"):
        training.split_by_patient(leads[:2])


def test_weights_are_reused_only_for_the_same_leads_and_settings(tmp_path):
    leads = [lead(0)]
    first, seconds = training.load_or_train(leads, tmp_path, n_epochs=1)
    again, no_seconds = training.load_or_train(leads, tmp_path, n_epochs=1)
    assert seconds is not None
    assert no_seconds is None
    assert same_weights(first, again)

    relabelled = [replace(leads[0], waves=np.roll(leads[0].waves, 5))]
    for others, changes in (([lead(1)], {}), (relabelled, {}), (leads, {"n_epochs": 2}), (leads, {"seed": 1})):
        assert not same_weights(first, training.load_or_train(others, tmp_path, **{"n_epochs": 1} | changes)[0])


@pytest.mark.parametrize("n_bytes", [0, 1000, -100])
def test_damaged_weights_are_trained_again(tmp_path, n_bytes):
    first, _ = training.load_or_train([lead(0)], tmp_path, n_epochs=1)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:n_bytes])
    with pytest.warns(UserWarning, match="damaged"):
        again, _ = training.load_or_train([lead(0)], tmp_path, n_epochs=1)
    assert same_weights(first, again)


def test_an_interruption_while_saving_leaves_no_file(tmp_path, monkeypatch):
    def save_half(weights, path):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "save", save_half)
    with pytest.raises(KeyboardInterrupt):
        training.load_or_train([lead(0)], tmp_path, n_epochs=1)
    assert not list(tmp_path.iterdir())


def test_bad_settings_are_refused_before_training(tmp_path, calls):
    trainings = calls(training, "train")
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="number of epochs"):
        training.load_or_train([lead(0)], tmp_path, n_epochs=0)
    with pytest.raises(ValueError, match="Read longer records"):
        training.load_or_train([lead(0, n_beats=3)], tmp_path, n_epochs=1)
    with pytest.raises(OSError, match="Cannot keep the weights"):
        training.load_or_train([lead(0)], tmp_path / "file", n_epochs=1)
    assert not trainings
