"""Splitting the patients, training the wave finder, and keeping its weights."""

from __future__ import annotations

import hashlib
import pickle
import time
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch

from .network import WaveFinder
from .progress import progress_bar
from .records import UNKNOWN, LabelledLead
from .transform import HOP, in_beat_heights, network_input
from .variation import vary

_TEST_SHARE = 0.3
_STEPS = 200  # of one training sequence: 3.2 seconds
_BATCH = 16
_PEAK_LEARNING_RATE = 0.01
_LARGEST_GRADIENT = 1.0
_CODE_BEHIND_WEIGHTS = ("network.py", "training.py", "transform.py", "variation.py")


def split_by_patient(
    leads: Sequence[LabelledLead], *, unseen: Collection[str] = (), seed: int = 0
) -> tuple[list[LabelledLead], list[LabelledLead]]:
    """Return the leads of 70% of the patients for training, and the others, `unseen` among them, for testing."""
    patients = sorted({lead.patient for lead in leads})
    eligible = [patient for patient in np.random.default_rng(seed).permutation(patients) if patient not in unseen]
    chosen = set(eligible[: len(patients) - max(1, round(_TEST_SHARE * len(patients)))])
    if not chosen:
        raise ValueError(f"Of {len(patients)} patients, none is left for training. Add records of other patients.")
    return [lead for lead in leads if lead.patient in chosen], [lead for lead in leads if lead.patient not in chosen]


def load_or_train(
    leads: Sequence[LabelledLead], folder: str | Path, *, n_epochs: int, seed: int = 0
) -> tuple[WaveFinder, float | None]:
    """Return the wave finder and the seconds that its training took, or None if `folder` held its weights.

    The file's name is a digest of the leads, the settings and the code, so a change in any of them trains anew.
    """
    _check(leads, n_epochs)
    path = Path(folder).expanduser() / f"wave_finder_{_digest(leads, n_epochs, seed)}.pt"
    if path.is_file():
        finder = WaveFinder()
        try:
            finder.load_state_dict(torch.load(path, weights_only=True))
            return finder, None
        except (EOFError, OSError, RuntimeError, pickle.UnpicklingError):
            warnings.warn(f"{path.name} is damaged, so the wave finder is trained again.", stacklevel=2)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = TemporaryDirectory(prefix=".training-", dir=path.parent)
    except OSError as error:
        raise OSError(f"Cannot keep the weights in {path.parent} ({error.strerror}). Name another folder.") from error
    with scratch:
        start = time.perf_counter()
        finder = train(leads, n_epochs=n_epochs, seed=seed)
        draft = Path(scratch.name) / path.name
        torch.save(finder.state_dict(), draft)
        draft.replace(path)
    return finder, time.perf_counter() - start


def train(leads: Sequence[LabelledLead], *, n_epochs: int, seed: int = 0) -> WaveFinder:
    """Train a wave finder with Adam, on leads that are varied anew in every epoch."""
    _check(leads, n_epochs)
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng(devices=[]), progress_bar(range(n_epochs), "Training", "epoch") as epochs:
        torch.manual_seed(seed)
        finder = WaveFinder()
        optimizer = torch.optim.AdamW(finder.parameters(), weight_decay=0.05)
        for epoch in epochs:
            spectra, waves = _sequences(leads, rng)
            batches = torch.from_numpy(rng.permutation(len(spectra))).split(_BATCH)
            losses = []
            for number, batch in enumerate(batches):
                optimizer.param_groups[0]["lr"] = _learning_rate((epoch + (number + 0.5) / len(batches)) / n_epochs)
                logits = finder(spectra[batch]).flatten(end_dim=1)
                loss = torch.nn.functional.cross_entropy(logits, waves[batch].flatten(), ignore_index=UNKNOWN)
                optimizer.zero_grad()
                loss.backward()
                torch.nn.utils.clip_grad_norm_(finder.parameters(), _LARGEST_GRADIENT)
                optimizer.step()
                losses.append(loss.item())
            epochs.set_postfix(loss=f"{np.mean(losses):.3f}")
    return finder


def check_epochs(n_epochs: int) -> None:
    """Refuse a number of epochs that cannot be trained."""
    if not isinstance(n_epochs, int) or n_epochs < 1:
        raise ValueError(f"The number of epochs must be a whole number of at least 1, but is {n_epochs!r}.")


def _check(leads: Sequence[LabelledLead], n_epochs: int) -> None:
    check_epochs(n_epochs)
    # Twice the sequence, since a lead may be sped up.
    if not any(np.sum(lead.waves != UNKNOWN) >= 2 * _STEPS * HOP for lead in leads):
        raise ValueError(f"No lead has {2 * _STEPS * HOP:,} labelled samples to learn from. Read longer records.")


def _learning_rate(share_done: float) -> float:
    return _PEAK_LEARNING_RATE * min(share_done / 0.05, (1 - share_done) / 0.95)


def _sequences(leads: Sequence[LabelledLead], rng: np.random.Generator) -> tuple[torch.Tensor, torch.Tensor]:
    spectra, labels = [], []
    for lead in leads:
        signal, waves = vary(in_beat_heights(lead.signal), lead.waves, rng)
        n_sequences, n_spare_steps = divmod(len(signal) // HOP, _STEPS)
        steps = network_input(signal)
        for start in rng.integers(n_spare_steps + 1) + _STEPS * np.arange(n_sequences):
            own = waves[start * HOP : (start + _STEPS) * HOP]
            if (own != UNKNOWN).any():
                spectra.append(steps[start : start + _STEPS])
                labels.append(own)
    return torch.from_numpy(np.stack(spectra)), torch.from_numpy(np.stack(labels)).long()


def _digest(leads: Sequence[LabelledLead], n_epochs: int, seed: int) -> str:
    digest = hashlib.sha256(repr((n_epochs, seed, [len(lead.signal) for lead in leads])).encode())
    for name in _CODE_BEHIND_WEIGHTS:
        digest.update(Path(__file__).with_name(name).read_bytes())
    for lead in leads:
        digest.update(lead.signal.tobytes() + lead.waves.tobytes())
    return digest.hexdigest()[:16]
