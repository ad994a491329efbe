"""The wave finder: an LSTM that reads the FSST and labels each sample."""

from __future__ import annotations

import numpy as np
import torch

from .records import Wave
from .transform import HOP, N_INPUTS, in_beat_heights, network_input

N_UNITS = 200

# A long signal is labelled in pieces, which bounds the memory. Each is read with a margin, for context.
_PIECE = 2048 * HOP
_MARGIN = 128 * HOP


class WaveFinder(torch.nn.Module):
    """Half of the units read forwards and half backwards. Each step scores the `HOP` samples that it stands for."""

    def __init__(self) -> None:
        super().__init__()
        self.lstm = torch.nn.LSTM(N_INPUTS, N_UNITS // 2, batch_first=True, bidirectional=True)
        self.dropout = torch.nn.Dropout(0.1)
        self.output = torch.nn.Linear(N_UNITS, HOP * len(Wave))

    def forward(self, spectra: torch.Tensor) -> torch.Tensor:
        """Turn (signals, steps, inputs) into logits of the shape (signals, samples, waves)."""
        return self.output(self.dropout(self.lstm(spectra)[0])).reshape(len(spectra), -1, len(Wave))

    @torch.no_grad()
    def label(self, signal: np.ndarray) -> np.ndarray:
        """Return the likeliest `Wave` for each sample of a lead, as `records` reads it."""
        self.eval()
        scaled, pieces = in_beat_heights(signal), []
        for start in range(0, len(signal), _PIECE):
            first = max(0, start - _MARGIN)
            spectra = torch.from_numpy(network_input(scaled[first : start + _PIECE + _MARGIN]))
            pieces.append(self(spectra[None])[0, start - first :][:_PIECE].argmax(dim=1).numpy())
        return np.concatenate(pieces)[: len(signal)]
