"""A spillover matrix that the user gives in place of those in the files."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..._select import quote_names
from .._sheet import read_sheet
from .events import MATRIX_KEYWORDS, is_marked_compensated
from .layout import Layout

_REMEDY = "Pass a square table with a column for each detector, under its name, and a row for each dye."


def load_matrix(compensate: Any) -> pd.DataFrame | None:
    """Return the matrix that `compensate` gives, with 1 on its diagonal, or None if the option is a switch."""
    if isinstance(compensate, str | int | np.bool_ | np.integer | None) and compensate in (None, True, False, "auto"):
        return None
    if isinstance(compensate, os.PathLike) or (isinstance(compensate, str) and Path(compensate).expanduser().is_file()):
        table = read_sheet(Path(compensate).expanduser())
    elif isinstance(compensate, pd.DataFrame):
        table = compensate
    else:
        raise ValueError(
            f"`compensate` must be True, False, 'auto', a DataFrame or the path of a CSV file that exists, "
            f"not {compensate!r}."
        )
    if table.shape[1] == len(table) + 1 or list(table.columns[:1]) == [""]:  # the first column names the rows
        table = table.iloc[:, 1:].set_axis(table.iloc[:, 0])
    if table.empty or table.shape[1] != len(table):
        raise ValueError(f"The spillover matrix has {len(table)} rows and {table.shape[1]} columns. {_REMEDY}")
    table = table.rename(index=_channel, columns=_channel)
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


def _channel(name: object) -> str:
    """Return the detector in a heading such as FlowJo's ``Comp-PE-A :: CD3``."""
    return re.sub("^Comp-", "", str(name).partition("::")[0].strip())


def _letters(name: str) -> str:
    """Ignore case and the kind of punctuation, since R's `read.csv` turns ``PE-A`` into ``PE.A``."""
    return re.sub(r"\W", ".", name).casefold()


def replace_matrix(layout: Layout, matrix: pd.DataFrame) -> None:
    """Put the matrix among a file's keywords, so that it is applied and exported as the file's own would be."""
    if is_marked_compensated(layout):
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
