"""Cutting a labelled lead into beats, measuring them, and pairing them with the marked beats."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .records import RATE, Recording, Wave

FEATURES = ["P", "R", "S", "T", "PR", "RT", "RR", "QQ"]  # four amplitudes in millivolts, four intervals in seconds
TOLERANCE = 0.15  # seconds between a beat and its mark
NO_WAVE = -1

_SHORTEST_WAVE = round(0.03 * RATE)
_REFRACTORY = round(0.2 * RATE)  # no heart beats again sooner
_LONGEST_PR = round(0.4 * RATE)


def stretches(waves: np.ndarray, wave: Wave) -> np.ndarray:
    """Return the start and the stop of each run of `wave`, one in each row."""
    return np.flatnonzero(np.diff(waves == wave, prepend=False, append=False)).reshape(-1, 2)


def cut_beats(signal: np.ndarray, waves: np.ndarray) -> pd.DataFrame:
    """Cut at each QRS onset. Return the samples of each beat's onset, largest deflection, and P, R, S and T peaks.

    A beat's P wave is the one that leads up to its onset. One that was not found, or a T wave, is at `NO_WAVE`.
    """
    if len(signal) != len(waves):
        raise ValueError(f"There are {len(waves)} labels for {len(signal)} samples. Label this very signal.")
    complexes = _complexes(waves)
    rows = []
    for number, (onset, stop) in enumerate(complexes):
        earliest = max(onset - _LONGEST_PR, complexes[number - 1][1] if number else 0)
        end = complexes[number + 1][0] if number + 1 < len(complexes) else len(signal)
        height = signal[onset:stop] - signal[onset]
        r_peak = onset + height.argmax()
        s_peak = r_peak + signal[r_peak:stop].argmin()
        p_peak = _peak(signal, waves, Wave.P, slice(earliest, onset), level=signal[onset])
        t_peak = _peak(signal, waves, Wave.T, slice(stop, end), level=signal[onset])
        rows.append((onset, onset + np.abs(height).argmax(), p_peak, r_peak, s_peak, t_peak))
    return pd.DataFrame(rows, columns=["onset", "position", "P", "R", "S", "T"], dtype=int)


def measure(signal: np.ndarray, beats: pd.DataFrame) -> pd.DataFrame:
    """Return the `FEATURES` of each beat but the first and the last, which lack a neighbour.

    Amplitudes count from the level at the onset. RR reaches back to the beat before, and QQ on to the next. A wave that
    was not found has an amplitude and an interval of 0.
    """
    found = beats != NO_WAVE
    level = signal[beats["onset"]]
    features = pd.DataFrame({peak: (signal[beats[peak]] - level) * found[peak] for peak in "PRST"})
    features["PR"] = (beats["R"] - beats["P"]) * found["P"] / RATE
    features["RT"] = (beats["T"] - beats["R"]) * found["T"] / RATE
    features["RR"] = beats["R"].diff() / RATE
    features["QQ"] = beats["onset"].diff().shift(-1) / RATE
    return features.iloc[1:-1]


def match(positions: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Pair beats and marks one to one, the closest first. Return each beat's mark as an index, or -1 for none.

    Both are ascending samples, and a pair lies at most `TOLERANCE` apart.
    """
    firsts = np.searchsorted(marks, positions - TOLERANCE * RATE)
    stops = np.searchsorted(marks, positions + TOLERANCE * RATE, side="right")
    pairs = sorted(
        (abs(marks[mark] - position), beat, mark)
        for beat, position in enumerate(positions)
        for mark in range(firsts[beat], stops[beat])
    )
    partners, taken = np.full(len(positions), -1), set()
    for _, beat, mark in pairs:
        if partners[beat] < 0 and mark not in taken:
            partners[beat] = mark
            taken.add(mark)
    return partners


def labelled_features(recording: Recording, beats: pd.DataFrame) -> pd.DataFrame:
    """Return the features of the beats that have a mark, and as `abnormal` whether its code is other than N."""
    partners = pd.Series(match(beats["position"].to_numpy(), recording.marks))
    features = measure(recording.signal, beats).assign(abnormal=pd.Series(recording.symbols[partners] != "N"))
    return features[partners[features.index] >= 0].astype({"abnormal": bool})


def _complexes(waves: np.ndarray) -> list[tuple[int, int]]:
    """Return the runs of QRS that can be beats. Of two that follow too closely, the longer stays."""
    kept: list[tuple[int, int]] = []
    for start, stop in stretches(waves, Wave.QRS):
        if stop - start < _SHORTEST_WAVE:
            continue
        if not kept or start - kept[-1][0] >= _REFRACTORY:
            kept.append((start, stop))
        elif stop - start > kept[-1][1] - kept[-1][0]:
            kept[-1] = (start, stop)
    return kept


def _peak(signal: np.ndarray, waves: np.ndarray, wave: Wave, within: slice, *, level: float) -> int:
    """Return the sample farthest from `level` in the longest run of `wave`."""
    runs = within.start + stretches(waves[within], wave)
    lengths = runs[:, 1] - runs[:, 0]
    if not len(runs) or lengths.max() < _SHORTEST_WAVE:
        return NO_WAVE
    start, stop = runs[lengths.argmax()]
    return start + np.abs(signal[start:stop] - level).argmax()
