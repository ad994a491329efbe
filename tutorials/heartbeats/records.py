"""Reading WFDB records, with their marks of beats or of waves, at one common rate."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from fractions import Fraction
from pathlib import Path

import numpy as np
import wfdb
from scipy import signal as dsp

RATE = 250  # Hz, that of the QT Database
BAND = (0.5, 40.0)  # Hz
UNKNOWN = -1  # the label of samples before a lead's first mark and after its last

_SHORTEST_SECONDS = 4
_MILLIVOLTS = {"mV": 1.0, "uV": 1e-3, "V": 1e3}
# WFDB's codes for beats. Its other codes mark noise, changes of rhythm and the like.
_BEAT_SYMBOLS = list("NLRBAaJSVrFejnE/fQ?")
# By their headers, these pairs of records in the QT Database are each of one patient.
_EARLIER_RECORD = {"sele0122": "sele0121", "sele0126": "sele0124", "sele0133": "sele0129"}


class Wave(IntEnum):
    """What a sample belongs to."""

    NONE = 0
    P = 1
    QRS = 2
    T = 3


@dataclass(frozen=True)
class Recording:
    """One lead in millivolts, with the sample and the WFDB code of each beat that was marked in it."""

    name: str
    signal: np.ndarray
    marks: np.ndarray
    symbols: np.ndarray


@dataclass(frozen=True)
class LabelledLead:
    """One lead in millivolts, with a `Wave` or `UNKNOWN` for each sample."""

    record: str
    signal: np.ndarray
    waves: np.ndarray

    @property
    def patient(self) -> str:
        """The name of the patient's first record."""
        return _EARLIER_RECORD.get(self.record, self.record)


def record_names(folder: str | Path, annotator: str, names: Sequence[str] | None = None) -> list[str]:
    """List the records in `folder` that have marks by `annotator`, or make sure that `names` are among them."""
    folder = Path(folder).expanduser()
    if not folder.is_dir():
        raise FileNotFoundError(f"There is no folder {folder}. Name one with WFDB records, or None to download them.")
    found = sorted(path.stem for path in folder.glob("*.hea") if path.with_suffix(f".{annotator}").is_file())
    if not found:
        raise FileNotFoundError(
            f"{folder} holds no record with both a .hea and a .{annotator} file. Name the folder that holds them."
        )
    if names is None:
        return found
    if isinstance(names, str | int) or not names:
        raise ValueError(f"The records must be a list of names, such as {found[:1]}, but are {names!r}.")
    if absent := [name for name in names if str(name) not in found]:
        raise FileNotFoundError(f"{folder} lacks the .hea or .{annotator} file of {absent}. Choose among {found}.")
    return [str(name) for name in names]


def read_recording(path: Path, *, lead: int = 0, n_samples: int | None = None) -> Recording:
    """Read one lead of a record, up to `n_samples` at its own rate, and the beats in its .atr file."""
    leads, rate, marks = _read(path, "atr", n_samples)
    if lead not in range(len(leads)):
        raise ValueError(f"Record {path.name} has no lead {lead!r}. Choose a number from 0 to {len(leads) - 1}.")
    signal = _clean(leads[lead], rate, f"Lead {lead} of record {path.name}")
    samples, symbols = np.rint(marks.sample * RATE / rate).astype(int), np.array(marks.symbol, dtype=str)
    kept = np.isin(symbols, _BEAT_SYMBOLS) & (samples < len(signal))
    if not kept.any():
        raise ValueError(f"{path.name}.atr marks no beat in the part that was read. Read more, or another record.")
    return Recording(path.name, signal, samples[kept], symbols[kept])


def read_labelled_leads(path: Path, *, n_samples: int | None = 10_000) -> list[LabelledLead]:
    """Read each lead of a record of the QT Database, with the limits that a program set in its .pu file."""
    leads, rate, marks = _read(path, "pu", n_samples)
    samples, symbols = np.rint(marks.sample * RATE / rate).astype(int), np.array(marks.symbol, dtype=str)
    labelled = []
    for number, values in enumerate(leads):
        signal = _clean(values, rate, f"Lead {number} of record {path.name}")
        own = (marks.chan == number) & (samples < len(signal))
        if own.any():
            labelled.append(LabelledLead(path.name, signal, waves_from_marks(samples[own], symbols[own], len(signal))))
    if not labelled:
        raise ValueError(f"{path.name}.pu marks no wave in the part that was read. Remove the record, or replace it.")
    return labelled


def waves_from_marks(samples: np.ndarray, symbols: np.ndarray, n_samples: int) -> np.ndarray:
    """Label each sample from marks such as ``(p)(N)(tt)``. A wave that lacks a bracket ends at its peak."""
    waves = np.full(n_samples, UNKNOWN)
    waves[samples[0] : samples[-1] + 1] = Wave.NONE
    text = "".join(symbols)
    for wave, peaks in ((Wave.P, "p+"), (Wave.T, "t+"), (Wave.QRS, "N")):  # QRS last, so that it wins an overlap
        for found in re.finditer(rf"\(?{peaks}\)?", text):
            waves[samples[found.start()] : samples[found.end() - 1] + 1] = wave
    return waves


def band_pass(signal: np.ndarray) -> np.ndarray:
    """Remove the drift of the baseline and fast noise, without shifting any wave."""
    return dsp.sosfiltfilt(dsp.butter(2, BAND, "bandpass", fs=RATE, output="sos"), signal)


def _read(path: Path, annotator: str, n_samples: int | None) -> tuple[np.ndarray, float, wfdb.Annotation]:
    if n_samples is not None and not (isinstance(n_samples, int) and n_samples > 0):
        raise ValueError(f"The number of samples must be a positive whole number or None, but is {n_samples!r}.")
    name = str(path.expanduser())
    try:
        length = wfdb.rdheader(name).sig_len
        record = wfdb.rdrecord(name, sampto=min(n_samples, length) if n_samples and length else None)
        marks = wfdb.rdann(name, annotator)
    except FileNotFoundError as error:
        file = Path(error.filename or name).name
        raise FileNotFoundError(f"Record {path.name} lacks its file {file}. Put it in the same folder.") from error
    except (ValueError, IndexError) as error:
        raise ValueError(f"A file of record {path.name} is damaged or cut short. Fetch the record again.") from error
    # An unknown unit does little harm: the wave finder and the features are both scaled to their record.
    leads = (record.p_signal[:n_samples] * [_MILLIVOLTS.get(unit, 1.0) for unit in record.units]).T
    return leads, record.fs, marks


def _clean(values: np.ndarray, rate: float, description: str) -> np.ndarray:
    if len(values) < _SHORTEST_SECONDS * rate:
        raise ValueError(f"{description} has only {len(values)} samples. Read at least {_SHORTEST_SECONDS} seconds.")
    valid = np.flatnonzero(np.isfinite(values))
    if not len(valid) or not np.ptp(values[valid]):
        raise ValueError(f"{description} is flat or empty. Choose another lead or record.")
    bridged = np.interp(np.arange(len(values)), valid, values[valid])  # one gap would spread through the filter
    ratio = (RATE / Fraction(rate)).limit_denominator(1000)
    centred = bridged - bridged.mean()
    return band_pass(dsp.resample_poly(centred, ratio.numerator, ratio.denominator, padtype="edge"))
