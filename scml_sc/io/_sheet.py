"""Small tables that people write in a spreadsheet: a sample sheet, or a spillover matrix."""

from __future__ import annotations

import csv
import re
from collections import Counter
from pathlib import Path

import pandas as pd

from .._core.runtime import warn
from .._select import quote_names
from ._text import read_lines

_DELIMITERS = "\t;,|"


def read_sheet(path: Path) -> pd.DataFrame:
    """Return the fields as text, under their headings. Titles above the table and empty rows or columns are skipped."""
    if not path.is_file():
        raise FileNotFoundError(f"No file {path}. Pass a table that was saved as CSV or TSV.")
    try:
        lines, note = read_lines(path)
        declared = re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE)
        tables = {each: _split(lines[bool(declared) :], each) for each in (declared[1] if declared else _DELIMITERS)}
        delimiter, rows = max(tables.items(), key=lambda table: _n_separated(table[1]))
        width = Counter(map(len, rows)).most_common(1)[0][0] if rows else 0
        rows = [row for row in rows if not (row[0].startswith("#") and not any(row[1:]))]
        while len(rows) > 1 and sum(map(bool, rows[0])) < max(min(2, width), sum(map(bool, rows[1])) - 1):
            del rows[0]
        if len(rows) < 2:
            raise ValueError("it has no rows below its headings.")
        header, *body = rows
        if len(header) == width - 1:  # R gives its row names no heading
            header.insert(0, "")
        if long := [row for row in body if any(row[len(header) :])]:
            raise ValueError(f"the row {quote_names(long[0])} has more fields than there are headings.")
        if repeated := [name for name, n in Counter(header).items() if name and n > 1]:
            raise ValueError(f"the heading {quote_names(repeated)} is repeated. Give each column its own.")
    except (ValueError, csv.Error) as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    if note:
        warn(f"{path}: {note} If that is wrong, save it as UTF-8.")
    table = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in body], columns=header, dtype=object)
    table.attrs["delimiter"] = delimiter  # it tells how to read "1.250"
    return table.loc[:, (table != "").any().to_numpy() | (table.columns != "")]


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return [fields for row in rows if any(fields := [" ".join(field.split()) for field in row])]


def _n_separated(rows: list[list[str]]) -> int:
    """Count the rows that have the commonest number of fields, of those that have several."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
