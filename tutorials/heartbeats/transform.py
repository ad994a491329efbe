"""The Fourier synchrosqueezed transform (FSST), and the network's input made from it."""

from __future__ import annotations

import os

import numpy as np
from scipy.signal.windows import kaiser
from ssqueezepy import ssq_stft

from .records import BAND, RATE

# The transform takes turns with the network, so its own pool of threads would only compete with PyTorch's.
os.environ.setdefault("SSQ_PARALLEL", "0")

WINDOW = kaiser(128, beta=10, sym=False)
HOP = 4  # samples from one spectrum to the next
FREQUENCIES = np.fft.rfftfreq(len(WINDOW), 1 / RATE)[: int(BAND[1] * len(WINDOW) / RATE) + 1]
N_INPUTS = 2 * len(FREQUENCIES)

_BEAT_SPAN = 2 * RATE  # samples that nearly always hold a beat


def fsst(signal: np.ndarray) -> np.ndarray:
    """Return a complex spectrum over `FREQUENCIES` for every `HOP`-th sample, one in each row.

    Each coefficient of a short-time Fourier transform is moved to the frequency at which its phase turns. The scale is
    such that a cosine keeps its amplitude.
    """
    squeezed = ssq_stft(signal, window=WINDOW, n_fft=len(WINDOW), hop_len=HOP, fs=RATE)[0]
    return squeezed[: len(FREQUENCIES)].T * (2 / RATE)


def in_beat_heights(signal: np.ndarray) -> np.ndarray:
    """Divide a lead by the height of its typical beat, which differs tenfold between leads."""
    heights = np.array([np.ptp(part) for part in np.array_split(signal, max(1, len(signal) // _BEAT_SPAN))])
    # A lead that has come off for most of the time must not set the scale.
    return signal / (np.median(heights[heights >= np.quantile(heights, 0.9) / 50]) or 1.0)


def network_input(scaled_signal: np.ndarray) -> np.ndarray:
    """Return the real and imaginary parts of the FSST, compressed so that a P wave counts beside a QRS complex."""
    spectra = fsst(scaled_signal)
    return np.arcsinh(30 * np.hstack([spectra.real, spectra.imag])).astype(np.float32)
