"""Simulated ECGs whose waves are known, as WFDB records, and a loopback server with PhysioNet's layout."""

import hashlib
from contextlib import contextmanager

import numpy as np
from file_server import serving

# Seconds from the R peak, seconds of half the width, and millivolts
NORMAL = {"P": (-0.16, 0.048, 0.15), "R": (0.0, 0.024, 1.0), "S": (0.04, 0.016, -0.3), "T": (0.26, 0.08, 0.3)}
VENTRICULAR = {"R": (0.0, 0.04, 1.4), "S": (0.072, 0.032, -0.8), "T": (0.28, 0.08, -0.4)}


def heartbeats(n_beats, rate, seed=0):
    """Return a signal in which every fifth beat is ventricular, its beat marks, and its wave marks."""
    rng = np.random.default_rng(seed)
    symbols = np.where(np.arange(n_beats) % 5 == 4, "V", "N")
    peaks = np.cumsum(np.where(symbols == "V", 0.56, 0.8) + 0.004 * rng.integers(-5, 6, n_beats))
    times = np.arange(round((peaks[-1] + 0.6) * rate)) / rate
    signal, wave_marks = np.zeros(len(times)), []
    for peak, symbol in zip(peaks, symbols, strict=True):
        shape = NORMAL if symbol == "N" else VENTRICULAR
        for offset, reach, height in shape.values():
            signal += height * np.cos(np.clip((times - peak - offset) / reach, -1, 1) * np.pi / 2) ** 2
        for first, last, letter in ("PPp", "RSN", "TTt"):
            if first in shape:
                limits = np.array([shape[first][0] - shape[first][1], shape[first][0], shape[last][0] + shape[last][1]])
                wave_marks += zip(np.rint((peak + limits) * rate).astype(int), f"({letter})", strict=True)
    return signal, list(zip(np.rint(peaks * rate).astype(int), symbols, strict=True)), wave_marks


def write_record(folder, name, *, n_beats=20, rate=250, seed=0, unit="mV", edit=None):
    """Write two leads, the second inverted, with .atr and .pu files. Return the record's path."""
    import wfdb

    signal, beat_marks, wave_marks = heartbeats(n_beats, rate, seed)
    leads = np.column_stack([signal, -0.5 * signal]) + np.random.default_rng(seed).normal(0, 0.005, (len(signal), 2))
    if edit:
        edit(leads)
    per_millivolt = {"mV": 1, "uV": 1000}[unit]
    folder.mkdir(parents=True, exist_ok=True)
    storage = {"fmt": ["212"] * 2, "adc_gain": [500 / per_millivolt] * 2, "baseline": [0, 0], "write_dir": str(folder)}
    wfdb.wrsamp(name, rate, [unit] * 2, ["ECG1", "ECG2"], leads * per_millivolt, **storage)
    samples, symbols = zip((1, "+"), *beat_marks, strict=True)  # "+" marks a rhythm, and no beat
    wfdb.wrann(name, "atr", np.array(samples), list(symbols), write_dir=str(folder))
    samples, symbols, channels = zip(*((*mark, lead) for mark in wave_marks for lead in (0, 1)), strict=True)
    wfdb.wrann(name, "pu", np.array(samples), list(symbols), chan=np.array(channels), write_dir=str(folder))
    return folder / name


def publish(folder):
    """Return the files of a folder by their path on PhysioNet, with the list of their checksums."""
    files = {path.name: path.read_bytes() for path in sorted(folder.iterdir())}
    listed = files | {"doc/index.html": b""}
    checksums = "".join(f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in listed.items())
    files["SHA256SUMS.txt"] = checksums.encode()
    return {f"/{folder.name}/1.0.0/{name}": content for name, content in files.items()}


@contextmanager
def serve():
    """Serve the server's `files`, to which its `environment` sends `physionet.fetch`. `faults` go by a file's name."""
    with serving({}, lambda path: (path, path.rpartition("/")[2])) as server:
        server.environment = {"_SCML_PHYSIONET": f"http://127.0.0.1:{server.server_port}", "no_proxy": "127.0.0.1"}
        yield server
