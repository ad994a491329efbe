"""Random changes to training leads. The QT records were chosen for being clean, and hold few abnormal beats."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .records import RATE, Wave, band_pass

_SHARE_WITH_ODD_BEATS = 0.4
_SHARE_WITH_NOISE = 0.5


def vary(signal: np.ndarray, waves: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a lead of unit beat height as another heart and recorder might have given it, and its labels."""
    gain = rng.choice([-1, 1], p=[0.3, 0.7]) * np.exp(rng.normal(0, 0.25) + 0.15 * _drift(len(signal), 2.0, rng))
    duration = np.full(len(signal), np.exp(rng.normal(-0.03, 0.12)))  # of each sample
    if rng.random() < _SHARE_WITH_ODD_BEATS:
        odd_gain, odd_duration = _odd_beats(waves, rng)
        gain, duration = gain * odd_gain, duration * odd_duration
    times = np.cumsum(duration) - duration[0]
    sources = np.interp(np.arange(int(times[-1])), times, np.arange(len(signal)))
    varied = np.interp(sources, np.arange(len(signal)), gain * signal)
    if rng.random() < _SHARE_WITH_NOISE:
        varied += _noise(len(varied), rng)
    return varied, waves[np.rint(sources).astype(int)]


def _odd_beats(waves: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Make some beats like ventricular ones: early, wide, of another height and sign, and without a P wave."""
    gain, duration = np.ones(len(waves)), np.ones(len(waves))
    complexes = [part for (part,) in ndimage.find_objects(ndimage.label(waves == Wave.QRS)[0])]
    for before, qrs, after in zip(complexes, complexes[1:], complexes[2:], strict=False):
        if rng.random() < 0.25:
            height = rng.choice([-1, 1]) * np.exp(rng.normal(0.3, 0.5))
            gain[qrs.start : (qrs.stop + 2 * after.start) // 3] = height
            gain[qrs.stop : (qrs.stop + 2 * after.start) // 3] *= rng.uniform(1, 2)
            duration[qrs] = rng.uniform(1.2, 2.4)
            lead_in = slice((before.stop + qrs.start) // 2, qrs.start)
            duration[lead_in] = np.where(waves[lead_in] == Wave.T, 1, np.where(waves[lead_in] == Wave.P, 0.01, 0.4))
    return ndimage.gaussian_filter1d(gain, 2), duration


def _noise(n_samples: int, rng: np.random.Generator) -> np.ndarray:
    """Imitate bursts of muscle noise and slower movements of the electrodes."""
    total = np.zeros(n_samples)
    for seconds, strongest in ((0.003, 0.06), (0.03, 0.04), (0.15, 0.15)):
        bursts = np.exp(0.8 * _drift(n_samples, 1.0, rng))
        total += strongest * rng.random() ** 2 * bursts * _drift(n_samples, seconds, rng)
    return band_pass(total)


def _drift(n_samples: int, seconds: float, rng: np.random.Generator) -> np.ndarray:
    """Return noise of unit variance that changes over about `seconds`."""
    response = ndimage.fourier_gaussian(np.fft.rfft(rng.normal(size=n_samples)), seconds * RATE, n=n_samples)
    smooth = np.fft.irfft(response, n_samples)
    return smooth / np.sqrt(np.mean(smooth**2))
