"""Spillover matrices, from a file's keywords or from the user, and whether the events still need compensation."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._assay import detect, is_compensated_name, is_marker
from ..._select import quote_names
from .._text import read_sheet
from .layout import Layout, Spillover

State = Literal["applied", "already", "ignored", "identity", "none", "unusable"]
MATRIX_KEYWORDS = ("spillover", "spill", "comp")
#: The keyword under which `write_fcs` stores a matrix that was applied.
APPLIED_KEYWORD = "scml_applied_spillover"
_MAX_COEFFICIENT = 5  # a larger coefficient is a percentage
_SAMPLE_EVENTS = 20_000
_MIN_BRIGHT, _BRIGHT_SHARE = 20, 0.02
_MIN_SPILL, _MIN_SPILL_OVER_NOISE = 0.03, 4
_REMEDY = "Pass a square table with a column for each detector, under its name, and a row for each dye."


class SpilloverPlan(NamedTuple):
    """What is done about one file's spillover: its state, the matrix to apply, and a warning for the user."""

    state: State
    matrix: Spillover | None = None
    note: str | None = None
    #: Whether the events show the matrix's spillover, or None if they leave it open.
    shows_spill: bool | None = None


def plan_compensation(layout: Layout, compensate: bool | Literal["auto"] | None) -> SpilloverPlan:
    """Decide whether to apply a file's matrix. If the events need it, ``"auto"`` applies it and None only warns."""
    is_marked = _is_marked_compensated(layout)
    try:
        matrix = _read_matrix(layout)
        if matrix is None and compensate is True:
            raise ValueError("it has no spillover matrix to apply ($SPILLOVER, SPILL or $COMP)")
    except ValueError as error:
        if compensate is True:
            raise ValueError(f"{error}. Pass `compensate=False`.") from None
        note = None if compensate is False else f"{error}, so nothing was compensated"
        return SpilloverPlan("already") if is_marked else SpilloverPlan("unusable", note=note)
    if compensate is True:
        return SpilloverPlan("applied", matrix)
    is_subtracted = matrix is None and re.search("[1-9]", layout.keywords.get("comp", "").partition(",")[2])
    if is_marked or is_subtracted:
        return SpilloverPlan("already")
    if matrix is None or not matrix.columns:
        return SpilloverPlan("identity" if matrix else "none")
    events = np.empty((min(layout.n_events, _SAMPLE_EVENTS), len(matrix.columns)))
    layout.read_events(matrix.columns, events, raw=False, matrix=None)
    events = events[np.isfinite(events).all(axis=1)]
    if events.size and detect(events, assay="flow cytometry").state in ("arcsinh", "scaled"):
        return _assume_compensated("the values look transformed", compensate)
    if (shows_spill := _shows_spill(events, matrix.spill)) is False:
        return _assume_compensated("the events lack the spillover that the matrix describes", compensate)
    if compensate:
        return SpilloverPlan("applied", matrix, shows_spill=shows_spill)
    note = "there is a spillover matrix, which was not applied; pass `compensate=True`, or `compensate=False`"
    return SpilloverPlan("ignored", note=note if compensate is None else None, shows_spill=shows_spill)


def reconcile_plans(layouts: list[Layout], plans: list[SpilloverPlan], compensate: object) -> None:
    """Treat an unstained control as compensated already if the stained files with the same matrix are."""
    matrices = [tuple(layout.keywords.get(name) for name in MATRIX_KEYWORDS) for layout in layouts]
    evidence = {(matrix, plan.shows_spill) for matrix, plan in zip(matrices, plans, strict=True)}
    for i, matrix in enumerate(matrices):
        if plans[i].state in ("applied", "ignored") and (matrix, False) in evidence and (matrix, True) not in evidence:
            plans[i] = _assume_compensated("other files with the same matrix show no spillover", compensate)


def _assume_compensated(reason: str, compensate: object) -> SpilloverPlan:
    note = f"{reason}, so the data are taken to be compensated already; `compensate=True` applies the matrix anyway"
    return SpilloverPlan("already", note=note if compensate else None, shows_spill=False)


def _read_matrix(layout: Layout) -> Spillover | None:
    """Return the file's first matrix that is not the identity, or else the identity, or None if it has none."""
    found = None
    for keyword in filter(layout.keywords.get, MATRIX_KEYWORDS):
        if (found := _parse_matrix(layout, keyword) or found) and found.columns:
            break
    return found


def _parse_matrix(layout: Layout, keyword: str) -> Spillover | None:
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
        return Spillover([], np.eye(0))
    columns = _matrix_columns(layout, names, n, subject)
    if not spill.size or not np.isfinite(spill).all() or np.linalg.matrix_rank(spill) < n:
        raise ValueError(f"{subject} cannot be inverted")
    if keyword == "comp" and spill.sum() < n:  # it holds what is to be subtracted
        spill = np.linalg.inv(spill)
    return Spillover(columns, spill)


def _matrix_columns(layout: Layout, names: list[str], n: int, subject: str) -> list[int]:
    if n > 0 and not names:
        fluorescent = np.flatnonzero(is_marker([channel.name for channel in layout.channels])).tolist()
        if n not in (len(layout.channels), len(fluorescent)):
            raise ValueError(f"its $COMP is for {n} channels and does not say which")
        return fluorescent if n == len(fluorescent) else list(range(n))
    # Some instruments list the channels by number or by marker.
    position = {str(i + 1): i for i in range(len(layout.channels))}
    position |= {channel.marker: i for i, channel in enumerate(layout.channels)}
    position |= {channel.name: i for i, channel in enumerate(layout.channels)}
    if unknown := [name for name in names if not name or name not in position]:
        raise ValueError(f"{subject} names channels that it does not have: {quote_names(unknown)}")
    if len({position[name] for name in names}) < len(names):
        raise ValueError(f"{subject} names a channel twice, and cannot be inverted")
    return [position[name] for name in names]


def _is_marked_compensated(layout: Layout) -> bool:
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


def load_matrix(compensate: Any) -> pd.DataFrame | None:
    """Return the matrix that `compensate` gives, with 1 on its diagonal, or None if the option is a switch."""
    if isinstance(compensate, str | int | np.bool_ | np.integer | None) and compensate in (None, True, False, "auto"):
        return None
    if isinstance(compensate, os.PathLike) or (isinstance(compensate, str) and Path(compensate).expanduser().is_file()):
        table = read_sheet(Path(compensate).expanduser())
    elif isinstance(compensate, pd.DataFrame):
        table = compensate
    else:
        valid = "True, False, 'auto', a DataFrame or the path of a CSV file that exists"
        raise ValueError(f"`compensate` must be {valid}, not {compensate!r}.")
    if table.shape[1] == len(table) + 1 or list(table.columns[:1]) == [""]:  # the first column names the rows
        table = table.iloc[:, 1:].set_axis(table.iloc[:, 0])
    if table.empty or table.shape[1] != len(table):
        raise ValueError(f"The spillover matrix has {len(table)} rows and {table.shape[1]} columns. {_REMEDY}")
    # FlowJo's headings are like "Comp-PE-A :: CD3".
    detectors = {name: str(name).partition("::")[0].strip().removeprefix("Comp-") for name in [*table.index, *table]}
    table = table.rename(index=detectors, columns=detectors)
    if table.index.is_unique and set(table.index) == set(table.columns):
        table = table.loc[table.columns]
    text = table.astype(str).replace({",": ".", r"\s*%$": "", "\u2212": "-"}, regex=True)
    values = text.apply(pd.to_numeric, errors="coerce").to_numpy(float)
    if len(faults := text.to_numpy()[~np.isfinite(values)]):
        raise ValueError(f"The spillover matrix holds {faults[0]!r}, which is no number. {_REMEDY}")
    if not any(np.allclose(np.diag(values), whole) for whole in (1, 100)):
        raise ValueError(
            "The spillover matrix must have 1 or 100 all along its diagonal. Put its rows in the order of its "
            "columns, and pass the spillover itself, not its inverse."
        )
    return pd.DataFrame(values / values[0, 0], table.columns, table.columns)


def _letters(name: str) -> str:
    """Ignore case and the kind of punctuation, since R's `read.csv` turns ``PE-A`` into ``PE.A``."""
    return re.sub(r"\W", ".", name).casefold()


def replace_matrix(layout: Layout, matrix: pd.DataFrame) -> None:
    """Put the matrix among a file's keywords, so that it is applied and exported as the file's own would be."""
    if _is_marked_compensated(layout):
        raise ValueError("its events are compensated already. Apply the matrix to the uncompensated file.")
    known = {
        _letters(pick(channel)): channel.name if "," not in channel.name else str(number)
        for pick in (lambda each: each.marker, lambda each: each.name)
        for number, channel in enumerate(layout.channels, 1)
    }
    if unknown := [name for name in matrix.columns if not name or _letters(name) not in known]:
        own = quote_names((channel.name for channel in layout.channels), 100)
        raise ValueError(f"the spillover matrix names {quote_names(unknown)}, but the channels are {own}.")
    for keyword in MATRIX_KEYWORDS:
        layout.keywords.pop(keyword, None)
    fields = [len(matrix), *(known[_letters(name)] for name in matrix.columns), *matrix.to_numpy().ravel().tolist()]
    layout.keywords["spillover"], layout.spellings["spillover"] = ",".join(map(str, fields)), "$SPILLOVER"
