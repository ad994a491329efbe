import numpy as np
import pandas as pd
import pytest
import real_data
from ecg.simulated_records import heartbeats

import scml_sc

real_data.require_ecg_extra()

from wfdb.processing import compare_annotations  # noqa: E402

from heartbeats import beats, embeddings, records, scores  # noqa: E402

pytestmark = [pytest.mark.slow, pytest.mark.extras]


@pytest.fixture
def simulated():
    signal, beat_marks, wave_marks = heartbeats(12, 250)
    waves = records.waves_from_marks(*map(np.array, zip(*wave_marks, strict=True)), len(signal))
    return records.Recording("one", signal + 3, *map(np.array, zip(*beat_marks, strict=True))), waves


def test_the_features_are_those_that_were_simulated(simulated):
    recording, waves = simulated
    features = beats.labelled_features(recording, beats.cut_beats(recording.signal, waves))

    assert list(features.index) == list(range(1, 11))
    assert list(features.index[features["abnormal"]]) == [4, 9]
    np.testing.assert_allclose(features.loc[1, beats.FEATURES[:6]].tolist(), [0.15, 1, -0.3, 0.3, 0.16, 0.26])
    np.testing.assert_allclose(features.loc[4, beats.FEATURES[:6]].tolist(), [0, 1.4, -0.8, -0.4, 0, 0.28])
    np.testing.assert_allclose(features["RR"], np.diff(recording.marks)[:-1] / 250)
    onsets = recording.marks / 250 - np.where(recording.symbols == "N", 0.024, 0.04)
    np.testing.assert_allclose(features["QQ"], np.diff(onsets)[1:])


def test_a_beat_without_a_mark_is_left_out_and_the_others_keep_their_kind(simulated):
    whole, waves = simulated
    recording = records.Recording("one", whole.signal, np.delete(whole.marks, 2), np.delete(whole.symbols, 2))
    features = beats.labelled_features(recording, beats.cut_beats(recording.signal, waves))
    assert features["abnormal"].to_dict() == {beat: beat in (4, 9) for beat in range(1, 11) if beat != 2}


def test_specks_and_echoes_of_a_complex_are_no_beats():
    waves = np.zeros(1000, int)
    for start, stop in ((0, 20), (30, 40), (200, 203), (400, 410), (420, 450), (980, 1000)):
        waves[start:stop] = records.Wave.QRS
    assert list(beats.cut_beats(np.zeros(1000), waves)["onset"]) == [0, 420, 980]


def test_a_lead_in_which_nothing_is_found_scores_zero(simulated):
    recording, waves = simulated
    found = beats.cut_beats(recording.signal, np.zeros_like(waves))
    assert scores.detection_scores(found["position"].to_numpy(), recording.marks)["sensitivity"] == 0
    assert beats.labelled_features(recording, found).empty


def test_pairs_are_one_to_one_and_at_most_150_ms_apart():
    partners = beats.match(np.array([90, 101, 537, 938, 1320]), np.array([100, 500, 900, 1300, 1330]))
    assert list(partners) == [-1, 0, 1, -1, 4]


def test_detection_is_scored_as_wfdb_scores_it():
    rng = np.random.default_rng(0)
    marks = np.cumsum(rng.integers(120, 300, 500))
    shifted = (marks + rng.integers(-45, 46, 500))[rng.random(500) < 0.9]
    positions = np.unique(np.concatenate([shifted, rng.integers(marks[-1], size=40)]))

    theirs = compare_annotations(marks, positions, 38)  # its window excludes the limit
    expected = [500, theirs.fn, theirs.fp, theirs.sensitivity, theirs.positive_predictivity]
    assert list(scores.detection_scores(positions, marks).values()) == pytest.approx(expected)


def test_samples_without_a_label_count_in_no_score():
    truths, labels = [np.array([-1, 0, 1, 1]), np.array([2, 3, 3, 3])], [np.array([2, 0, 1, 0]), np.array([2, 3, 0, 0])]
    assert scores.wave_scores(truths, labels) == pytest.approx({"all samples": 4 / 7, "P": 0.5, "QRS": 1, "T": 1 / 3})
    leads = [records.LabelledLead(*fields) for fields in zip("aab", [None] * 3, [truths[0], *labels], strict=True)]
    assert scores.agreement_of_leads(leads) == pytest.approx(2 / 3)


def test_plain_accuracies_are_the_packages_in_any_units():
    rng = np.random.default_rng(0)
    abnormal = rng.random(600) < 0.2
    points = rng.normal(size=(600, 3)) + abnormal[:, None]
    found = scores.classification_scores(points / 1000, abnormal)

    assert found["KNN plain"] == pytest.approx(scml_sc.metrics.knn_accuracy(points, abnormal))
    assert found["SVM plain"] == pytest.approx(scml_sc.metrics.svm_accuracy(points, abnormal))


def test_balanced_accuracy_exposes_an_embedding_that_knows_nothing():
    abnormal = np.arange(1000) < 50
    noise = np.random.default_rng(0).normal(size=(1000, 2))
    expected = {"KNN plain": 0.95, "KNN balanced": 0.5, "SVM plain": 0.95, "SVM balanced": 0.5}

    assert scores.classification_scores(noise, abnormal) == pytest.approx(expected, abs=0.015)
    assert set(scores.classification_scores(noise + 50 * abnormal[:, None], abnormal).values()) == {1}
    with pytest.raises(ValueError, match="10 of each kind"):
        scores.classification_scores(noise, np.arange(1000) < 9)


@pytest.mark.parametrize("dimensions", [2, [], [3], [2, 8], [2, 2.5], [0, 2]])
def test_impossible_dimensions_are_refused(dimensions):
    with pytest.raises(ValueError, match="from 1 to 7 that includes 2"):
        embeddings.embed(pd.DataFrame(), dimensions)
