"""Decoding, scaling and compensating the events of one FCS data set."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._select import listing
from .layout import Channel, Layout

_BLOCK_VALUES = 2**18
_FLOAT32_INTEGER_BITS = 24


class Compensation(NamedTuple):
    """The channels that a spillover matrix covers, and its inverse."""

    columns: list[int]
    inverse: np.ndarray


def fits_float32(channel: Channel) -> bool:
    """Whether float32 holds every stored value exactly."""
    return _used_bits(channel) <= _FLOAT32_INTEGER_BITS if channel.is_integer else channel.n_bytes == 4


def is_log_amplified(channel: Channel) -> bool:
    """Whether stored values are logarithms, which the standard allows for integers only."""
    return channel.is_integer and channel.decades > 0


def scaling_notes(layout: Layout) -> list[str]:
    """Say which channels cannot be scaled as their keywords ask."""
    notes = []
    if any(map(_is_time, layout.channels)) and _time_step(layout) is None:
        notes.append(f"$TIMESTEP is {layout.keywords['timestep']!r}, so time is left as stored")
    if names := [channel.name for channel in layout.channels if channel.decades and not channel.is_integer]:
        notes.append(f"floating-point channels cannot be log-amplified ($PnE), so {listing(names)} are left as stored")
    return notes


def read_events(
    layout: Layout, columns: list[int], out: np.ndarray, *, raw: bool, compensation: Compensation | None
) -> None:
    """Fill `out` with the chosen channels of the first events, a block of events at a time."""
    edges = np.cumsum([0, *(channel.n_bytes for channel in layout.channels)])
    time_step = _time_step(layout) or 1.0
    step = max(1, _BLOCK_VALUES // len(layout.channels))
    with layout.path.open("rb") as file, np.errstate(all="ignore"):  # NaN and infinity are reported where used
        file.seek(layout.data_start)
        for start in range(0, len(out), step):
            n = min(step, len(out) - start)
            stored = np.frombuffer(file.read(n * edges[-1]), np.uint8).reshape(n, edges[-1])
            block = np.empty((n, len(layout.channels)), order="F")
            for i, channel in enumerate(layout.channels):
                block[:, i] = _decode(stored[:, edges[i] : edges[i + 1]], channel, layout.big_endian)
                if not raw:
                    block[:, i] = _scale(block[:, i], channel, time_step)
            if compensation is not None:
                block[:, compensation.columns] = block[:, compensation.columns] @ compensation.inverse
            out[start : start + n] = block[:, columns]


def _used_bits(channel: Channel) -> int:
    """Count the bits that ``$PnR`` needs. Instruments may keep flags in the higher ones."""
    return min(8 * channel.n_bytes, (math.ceil(channel.range) - 1).bit_length())


def _decode(stored: np.ndarray, channel: Channel, big_endian: bool) -> np.ndarray:
    if not channel.is_integer:
        return stored.view(f"{'>' if big_endian else '<'}f{channel.n_bytes}")[:, 0]
    padded = np.zeros((len(stored), 8), np.uint8)
    padded[:, : channel.n_bytes] = stored[:, ::-1] if big_endian else stored
    return padded.view("<u8")[:, 0] & np.uint64(2 ** _used_bits(channel) - 1)


def _scale(values: np.ndarray, channel: Channel, time_step: float) -> np.ndarray:
    if _is_time(channel):
        # Some instruments repeat the time step as a gain.
        return values * time_step
    if is_log_amplified(channel):
        return channel.log_zero * 10 ** (channel.decades * values / channel.range)
    return values if channel.decades else values / channel.gain


def _is_time(channel: Channel) -> bool:
    return channel.name.lower() == "time"


def _time_step(layout: Layout) -> float | None:
    try:
        step = float(layout.keywords.get("timestep", 1))
    except ValueError:
        return None
    return step if 0 < step < math.inf else None
