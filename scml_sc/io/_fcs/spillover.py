"""A file's spillover matrix, and whether its events still need it."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

import numpy as np

from ..._assay import inspect_values, is_compensated_name, is_marker
from ..._select import listing
from .events import Compensation, read_events
from .layout import Layout

State = Literal["applied", "already", "ignored", "identity", "none", "unusable"]

MATRIX_KEYWORDS = ("spillover", "spill", "comp")
#: What `write_fcs` leaves in place of a matrix that was applied.
APPLIED_KEYWORD = "scml_applied_spillover"
_LARGEST_FRACTION = 5  # a larger coefficient is a percentage
_EVENTS_JUDGED = 20_000
_FEWEST_BRIGHT, _BRIGHT_SHARE = 20, 0.02
_LEAST_SPILL, _LEAST_SPILL_OVER_NOISE = 0.03, 4


class Plan(NamedTuple):
    """What is done about one file's spillover, and anything that its reader should be warned of."""

    state: State
    compensation: Compensation | None = None
    note: str | None = None
    #: Whether the events show the matrix's spill, or None if they cannot tell.
    shows_spill: bool | None = None


class _Matrix(NamedTuple):
    columns: list[int]
    spill: np.ndarray


def plan_compensation(layout: Layout, compensate: bool | Literal["auto"] | None) -> Plan:
    """Apply the matrix, leave it, or with ``"auto"`` apply it if it is needed. With None, warn if it is."""
    try:
        matrix = _read_matrix(layout)
    except ValueError as error:
        if compensate is True:
            raise ValueError(
                f"{error}. Pass `compensate=False`, or compensate it in the cytometer's software."
            ) from None
        if _is_marked_compensated(layout):
            return Plan("already")
        return Plan("unusable", note=None if compensate is False else f"{error}, so nothing was compensated")
    if matrix is None:
        if compensate is True:
            because = "; its $COMP tells what the instrument has subtracted already" * ("comp" in layout.keywords)
            raise ValueError(f"it has no spillover matrix ($SPILLOVER or SPILL){because}. Pass `compensate=False`.")
        is_subtracted = bool(re.search("[1-9]", layout.keywords.get("comp", "").partition(",")[2]))
        return Plan("already" if is_subtracted or _is_marked_compensated(layout) else "none")
    applied = Plan("applied", Compensation(matrix.columns, np.linalg.inv(matrix.spill)))
    if compensate is True:
        return applied
    if _is_marked_compensated(layout):
        return Plan("already")
    if not matrix.columns:
        return Plan("identity")
    events = _first_events(layout, matrix)
    if events.size and inspect_values(events, "The events").look_arcsinh:
        return _taken_as_done("the values look transformed", compensate)
    if (shows_spill := _shows_spill(events, matrix.spill)) is False:
        return _taken_as_done("the events lack the spillover that the matrix describes", compensate)
    if compensate is None:
        note = "there is a spillover matrix, which was not applied; pass `compensate=True`, or `compensate=False`"
        return Plan("ignored", note=note, shows_spill=shows_spill)
    return (applied if compensate else Plan("ignored"))._replace(shows_spill=shows_spill)


def agree(layouts: list[Layout], plans: list[Plan], compensate: bool | Literal["auto"] | None) -> list[Plan]:
    """Let an unstained control, whose events cannot tell, follow the compensated files that have its matrix."""
    matrices = [tuple(layout.keywords.get(name) for name in MATRIX_KEYWORDS) for layout in layouts]
    verdicts = {(matrix, plan.shows_spill) for matrix, plan in zip(matrices, plans, strict=True)}
    follower = _taken_as_done("the events have the matrix of files that lack its spillover", compensate)
    return [
        follower
        if plan.state in ("applied", "ignored") and (matrix, False) in verdicts and (matrix, True) not in verdicts
        else plan
        for matrix, plan in zip(matrices, plans, strict=True)
    ]


def _taken_as_done(reason: str, compensate: object) -> Plan:
    note = f"{reason}, and are taken to be compensated already; `compensate=True` applies the matrix all the same"
    return Plan("already", note=note if compensate else None, shows_spill=False)


def _read_matrix(layout: Layout) -> _Matrix | None:
    """Return the first matrix that does something, or else one that does nothing."""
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
    if keyword == "comp" and ((np.diag(spill) <= 0).any() or np.abs(spill).max(initial=0) > _LARGEST_FRACTION):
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
        raise ValueError(f"{subject} names channels that it does not have: {listing(unknown)}")
    if len({position[name] for name in names}) < len(names):
        raise ValueError(f"{subject} names a channel twice, and cannot be inverted")
    return [position[name] for name in names]


def _unnamed_columns(layout: Layout, n: int) -> list[int]:
    fluorescent = np.flatnonzero(is_marker([channel.name for channel in layout.channels])).tolist()
    if n not in (len(layout.channels), len(fluorescent)):
        raise ValueError(f"its $COMP is for {n} channels and does not say which")
    return fluorescent if n == len(fluorescent) else list(range(n))


def _is_marked_compensated(layout: Layout) -> bool:
    keywords = layout.keywords
    if APPLIED_KEYWORD in keywords or any(is_compensated_name(channel.name) for channel in layout.channels):
        return True
    if any(keywords.get(name) for name in ("spillover", "spill")):
        return False
    # What older instruments subtracted before they stored the events.
    return any(re.fullmatch(r"dfc\d+to\d+", name) and re.search("[1-9]", value) for name, value in keywords.items())


def _first_events(layout: Layout, matrix: _Matrix) -> np.ndarray:
    events = np.empty((min(layout.n_events, _EVENTS_JUDGED), len(matrix.columns)))
    read_events(layout, matrix.columns, events, raw=False, compensation=None)
    return events[np.isfinite(events).all(axis=1)]


def _shows_spill(events: np.ndarray, matrix: np.ndarray) -> bool | None:
    """Software often keeps the matrix that it has applied. Then bright events no longer shine into other channels."""
    if len(events) < 2 * _FEWEST_BRIGHT:
        return None
    noise, order = np.abs(np.quantile(events, 0.01, axis=0)) / 2, np.argsort(events, axis=0)
    for n_bright in (
        max(_FEWEST_BRIGHT, int(_BRIGHT_SHARE * len(events))),
        _FEWEST_BRIGHT,
    ):  # stained cells may be rare
        absent = present = 0
        for source, spill in enumerate(matrix):
            bright = events[order[-n_bright:, source]]
            is_visible = (spill >= _LEAST_SPILL) & (spill * bright[0, source] > _LEAST_SPILL_OVER_NOISE * noise)
            is_visible[source] = False
            if is_visible.any():
                # The lower quartile, since some of the bright cells carry the other dye too.
                shares = np.quantile(bright[:, is_visible] / bright[:, [source]], 0.25, axis=0) / spill[is_visible]
                absent, present = absent + (shares < 0.3).sum(), present + ((shares > 0.6) & (shares < 1.5)).sum()
        if absent or present:
            return bool(absent <= 2 * present)
    return None
