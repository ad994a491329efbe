"""Decoding and scaling the events of an FCS data set, and compensating them for spillover if they need it."""

from __future__ import annotations

import math
import re
from typing import Literal, NamedTuple

import numpy as np

from ..._assay import detect, is_compensated_name, is_marker
from ..._select import quote_names
from .layout import Channel, Layout

_BLOCK_VALUES = 2**18
_FLOAT32_INTEGER_BITS = 24
State = Literal["applied", "already", "ignored", "identity", "none", "unusable"]
MATRIX_KEYWORDS = ("spillover", "spill", "comp")
#: The keyword under which `write_fcs` stores a matrix that was applied.
APPLIED_KEYWORD = "scml_applied_spillover"
_MAX_COEFFICIENT = 5  # a larger coefficient is a percentage
_SAMPLE_EVENTS = 20_000
_MIN_BRIGHT, _BRIGHT_SHARE = 20, 0.02
_MIN_SPILL, _MIN_SPILL_OVER_NOISE = 0.03, 4


class _Matrix(NamedTuple):
    columns: list[int]
    spill: np.ndarray


class SpilloverPlan(NamedTuple):
    """What is done about one file's spillover: its state, the matrix to apply, and a warning for the user."""

    state: State
    matrix: _Matrix | None = None
    note: str | None = None
    #: Whether the events show the matrix's spillover, or None if they leave it open.
    shows_spill: bool | None = None


def fits_float32(channel: Channel) -> bool:
    """Return True if float32 holds every stored value exactly."""
    return _used_bits(channel) <= _FLOAT32_INTEGER_BITS if channel.is_integer else channel.n_bytes == 4


def is_log_amplified(channel: Channel) -> bool:
    """Return True if the stored values are logarithms, which the standard allows for integers only."""
    return channel.is_integer and channel.decades > 0


def scaling_notes(layout: Layout) -> list[str]:
    """Return warnings for the channels that cannot be scaled as their keywords ask."""
    notes = []
    if any(map(_is_time, layout.channels)) and _time_step(layout) is None:
        notes.append(f"$TIMESTEP is {layout.keywords['timestep']!r}, so time is left as stored")
    if names := [channel.name for channel in layout.channels if channel.decades and not channel.is_integer]:
        notes.append(
            f"floating-point channels cannot be log-amplified ($PnE), so {quote_names(names)} are left as stored"
        )
    return notes


def read_events(layout: Layout, columns: list[int], out: np.ndarray, *, raw: bool, matrix: _Matrix | None) -> None:
    """Fill `out` with the chosen channels of the first events, compensated if there is a spillover `matrix`."""
    edges = np.cumsum([0, *(channel.n_bytes for channel in layout.channels)])
    time_step = _time_step(layout) or 1.0
    inverse = np.linalg.inv(matrix.spill) if matrix else np.eye(0)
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
            if matrix is not None:
                block[:, matrix.columns] = block[:, matrix.columns] @ inverse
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


def plan_compensation(layout: Layout, compensate: bool | Literal["auto"] | None) -> SpilloverPlan:
    """Decide whether to apply a file's matrix. If the events need it, ``"auto"`` applies it and None only warns."""
    try:
        matrix = _read_matrix(layout)
    except ValueError as error:
        if compensate is True:
            raise ValueError(f"{error}. Pass `compensate=False`.") from None
        if is_marked_compensated(layout):
            return SpilloverPlan("already")
        return SpilloverPlan("unusable", note=None if compensate is False else f"{error}, so nothing was compensated")
    if matrix is None:
        if compensate is True:
            raise ValueError(
                "it has no spillover matrix to apply ($SPILLOVER, SPILL or $COMP). Pass `compensate=False`."
            )
        is_subtracted = bool(re.search("[1-9]", layout.keywords.get("comp", "").partition(",")[2]))
        return SpilloverPlan("already" if is_subtracted or is_marked_compensated(layout) else "none")
    if compensate is True:
        return SpilloverPlan("applied", matrix)
    if is_marked_compensated(layout):
        return SpilloverPlan("already")
    if not matrix.columns:
        return SpilloverPlan("identity")
    events = np.empty((min(layout.n_events, _SAMPLE_EVENTS), len(matrix.columns)))
    read_events(layout, matrix.columns, events, raw=False, matrix=None)
    events = events[np.isfinite(events).all(axis=1)]
    if events.size and detect(events, assay="flow cytometry").state in ("arcsinh", "scaled"):
        return _assume_compensated("the values look transformed", compensate)
    if (shows_spill := _shows_spill(events, matrix.spill)) is False:
        return _assume_compensated("the events lack the spillover that the matrix describes", compensate)
    if compensate:
        return SpilloverPlan("applied", matrix, shows_spill=shows_spill)
    note = "there is a spillover matrix, which was not applied; pass `compensate=True`, or `compensate=False`"
    return SpilloverPlan("ignored", note=note if compensate is None else None, shows_spill=shows_spill)


def reconcile_plans(layouts: list[Layout], plans: list[SpilloverPlan], compensate: object) -> list[SpilloverPlan]:
    """Treat an unstained control as compensated already if the stained files with the same matrix are."""
    matrices = [tuple(layout.keywords.get(name) for name in MATRIX_KEYWORDS) for layout in layouts]
    evidence = {(matrix, plan.shows_spill) for matrix, plan in zip(matrices, plans, strict=True)}
    compensated = _assume_compensated("other files with the same matrix show no spillover", compensate)
    return [
        compensated
        if plan.state in ("applied", "ignored") and (matrix, False) in evidence and (matrix, True) not in evidence
        else plan
        for matrix, plan in zip(matrices, plans, strict=True)
    ]


def _assume_compensated(reason: str, compensate: object) -> SpilloverPlan:
    note = f"{reason}, so the data are taken to be compensated already; `compensate=True` applies the matrix anyway"
    return SpilloverPlan("already", note=note if compensate else None, shows_spill=False)


def _read_matrix(layout: Layout) -> _Matrix | None:
    """Return the file's first matrix that is not the identity, or else the identity, or None if it has none."""
    found = None
    for keyword in filter(layout.keywords.get, MATRIX_KEYWORDS):
        if (found := _parse_matrix(layout, keyword) or found) and found.columns:
            break
    return found


def _parse_matrix(layout: Layout, keyword: str) -> _Matrix | None:
    subject = f"its spillover matrix ({layout.spellings[keyword]})"
    count, *fields = (field.strip() for field in layout.keywords[keyword].rstrip(",").split(","))
    n = int(count) if count.isdecimal() and len(count) < 6 else -1
    if len(fields) == n:  # some instruments list the channels although no matrix was made
        return None
    is_unnamed = keyword == "comp" and len(fields) == n * n
    names, numbers = ([], fields) if is_unnamed else (fields[:n], fields[n:])
    try:
        spill = np.array(numbers, dtype=float).reshape(max(n, 0), max(n, 0))
    except ValueError:
        raise ValueError(f"{subject} is not {count[:9]} names and {count[:9]} x {count[:9]} numbers") from None
    if keyword == "comp" and ((np.diag(spill) <= 0).any() or np.abs(spill).max(initial=0) > _MAX_COEFFICIENT):
        return None  # as FCS 3.0 defines it: the percentages that the electronics subtracted
    if (np.diag(spill) == 100).all():
        spill /= 100
    if spill.size and np.array_equal(spill, np.eye(n)):  # whichever channels it names
        return _Matrix([], np.eye(0))
    columns = _unnamed_columns(layout, n) if is_unnamed else _named_columns(layout, names, subject)
    if not spill.size or not np.isfinite(spill).all() or np.linalg.matrix_rank(spill) < n:
        raise ValueError(f"{subject} cannot be inverted")
    if keyword == "comp" and spill.sum() < n:  # it holds what is to be subtracted
        spill = np.linalg.inv(spill)
    return _Matrix(columns, spill)


def _named_columns(layout: Layout, names: list[str], subject: str) -> list[int]:
    # Some instruments list the channels by number or by marker.
    position = {str(i + 1): i for i in range(len(layout.channels))}
    position |= {channel.marker: i for i, channel in enumerate(layout.channels)}
    position |= {channel.name: i for i, channel in enumerate(layout.channels)}
    if unknown := [name for name in names if not name or name not in position]:
        raise ValueError(f"{subject} names channels that it does not have: {quote_names(unknown)}")
    if len({position[name] for name in names}) < len(names):
        raise ValueError(f"{subject} names a channel twice, and cannot be inverted")
    return [position[name] for name in names]


def _unnamed_columns(layout: Layout, n: int) -> list[int]:
    fluorescent = np.flatnonzero(is_marker([channel.name for channel in layout.channels])).tolist()
    if n not in (len(layout.channels), len(fluorescent)):
        raise ValueError(f"its $COMP is for {n} channels and does not say which")
    return fluorescent if n == len(fluorescent) else list(range(n))


def is_marked_compensated(layout: Layout) -> bool:
    """Return True if the keywords or the channels' names say that the events are compensated."""
    keywords = layout.keywords
    if APPLIED_KEYWORD in keywords or any(is_compensated_name(channel.name) for channel in layout.channels):
        return True
    if any(keywords.get(name) for name in ("spillover", "spill")):
        return False
    # What older instruments subtracted before they stored the events.
    return any(re.fullmatch(r"dfc\d+to\d+", name) and re.search("[1-9]", value) for name, value in keywords.items())


def _shows_spill(events: np.ndarray, matrix: np.ndarray) -> bool | None:
    """Return True if bright events spill into other channels as the matrix says, or None if too few are bright.

    Software often keeps a matrix in the file after applying it, so its presence does not settle this.
    """
    if len(events) < 2 * _MIN_BRIGHT:
        return None
    noise, order = np.abs(np.quantile(events, 0.01, axis=0)) / 2, np.argsort(events, axis=0)
    # Stained cells may be rare, so the second try takes only the very brightest.
    for n_bright in (max(_MIN_BRIGHT, int(_BRIGHT_SHARE * len(events))), _MIN_BRIGHT):
        absent = present = 0
        for source, spill in enumerate(matrix):
            bright = events[order[-n_bright:, source]]
            is_visible = (spill >= _MIN_SPILL) & (spill * bright[0, source] > _MIN_SPILL_OVER_NOISE * noise)
            is_visible[source] = False
            if is_visible.any():
                # The lower quartile, since some of the bright cells carry the other dye too.
                shares = np.quantile(bright[:, is_visible] / bright[:, [source]], 0.25, axis=0) / spill[is_visible]
                absent, present = absent + (shares < 0.3).sum(), present + ((shares > 0.6) & (shares < 1.5)).sum()
        if absent or present:
            return bool(absent <= 2 * present)
    return None
