"""From the lines of a table to a header and rows of equal width."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

from .numbers import MISSING, is_number, resembles_number

# Joins the fields of a row once quotes are resolved. A list of fields would take ten times the memory.
SEPARATOR = "\x1f"

_DELIMITERS = "\t;,| "
_SAMPLE_ROWS = 1000
_SAMPLE_CHARACTERS = 200_000
_BODY_ROWS = 50
_MOST_COLUMNS = 1_000_000
_CHARACTERS_JUDGED = 20_000  # of a line, to find the delimiter
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|median|sd", re.IGNORECASE)


class Row(NamedTuple):
    """A row that is not empty, and the line on which it starts."""

    line: int
    text: str

    def fields(self) -> list[str]:
        """Split the row."""
        return [field.strip() for field in self.text.split(SEPARATOR)]


@dataclass(frozen=True)
class Table:
    """Column names, which are empty where the header gives none, and rows with a field for each."""

    names: list[str]
    rows: list[Row]
    delimiter: str
    #: The columns that mostly hold numbers, in a sample of the rows.
    numeric: list[int]


def sample_size(characters_per_row: int) -> int:
    """How many rows to look at closely: fewer of a table with thousands of genes."""
    return min(_SAMPLE_ROWS, max(10, _SAMPLE_CHARACTERS // max(1, characters_per_row)))


def find_table(lines: list[str], delimiter: str | None, header_line: int | None, notes: list[str]) -> Table:
    """Find the delimiter, the header and the rows below it."""
    if declared := re.fullmatch(r'"?sep=(.)"?\W*', lines[0], re.IGNORECASE):
        lines[0], delimiter = "", delimiter or declared[1]
    n_sampled = sample_size(max(map(len, lines)))
    delimiter = delimiter or _find_delimiter(lines, n_sampled)
    rows = list(_split_rows(lines, delimiter))
    if not rows:
        raise ValueError("it is empty. Export the table again.")
    width, numeric = _shape_of_body(rows[:: max(1, len(rows) // n_sampled)][-_BODY_ROWS:])
    if not numeric:
        raise ValueError("it has no rows of numbers. Check that it holds cells by markers, or pass `delimiter`.")

    header, start = _find_header(rows, width, numeric, header_line)
    body = [row for row in rows[start:] if header is None or row.text != header.text]
    if header is not None and body and MISSING.issuperset(body[0].fields()):
        notes.append(f"Line {body.pop(0).line} holds only placeholders, as a row of units does, and was skipped.")
    if not body:
        raise ValueError("it has no rows below its header. Check `header_line`.")
    if header is not None:
        names = _column_names(header, body, width, delimiter)
        if (
            header_line is None
            and 2 * sum(map(is_number, names)) > len(names)
            and not _is_numbered_header([header, *body])
        ):
            notes.append(f"Line {header.line} was read as the header. Pass `header_line=0` if it is a cell.")
    else:
        names = [str(column) for column in range(width)]
        if header_line is None:
            notes.append(
                f"Line {body[0].line} holds numbers, so it was read as a cell and the columns were numbered. "
                f"Pass `header_line={body[0].line}` if it is the header, or `header_line=0` if there is none."
            )
    body = list(_of_width(body, len(names)))
    _refuse_summary(body)
    return Table(names, body, delimiter, [i for i in numeric if i < len(names)])


def _find_delimiter(lines: list[str], n_sampled: int) -> str:
    """Choose the delimiter that turns the most characters into numbers."""
    filled = [line for line in lines if line.strip(_DELIMITERS)]
    sample = [line[:_CHARACTERS_JUDGED] for line in filled[:: max(1, len(filled) // n_sampled)][-_BODY_ROWS:]]

    def numeric_characters(delimiter: str) -> int:
        if not any(delimiter in line for line in sample):
            return -1
        rows = [line.replace('"', "").split(delimiter) for line in sample if delimiter in line]
        fields = [field.strip() for row in rows for field in row]
        return sum(len(field) for field in fields if is_number(field))

    # Splitting at spaces or commas also finds numbers inside labels and decimals, so a tie goes to the earlier one,
    # and spaces do not compete with a delimiter that the header and every row have.
    starts_with_words = any(map(str.isalpha, "".join(filled[:1])))
    has_other = any(all(each in line for line in filled[:1] + sample) for each in _DELIMITERS.strip(" "))
    best = max(_DELIMITERS.strip(" ") if starts_with_words and has_other else _DELIMITERS, key=numeric_characters)
    return best if numeric_characters(best) > 0 else ","


def _split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Empty `lines` on the way, so that the text is never held twice."""
    lines.reverse()
    numbered = enumerate((lines.pop() for _ in range(len(lines))), 1)
    for number, line in numbered:
        if len(line) > _MOST_COLUMNS and line.count(delimiter) >= _MOST_COLUMNS:
            raise ValueError(
                f"line {number} is beyond the limit of {_MOST_COLUMNS:,} columns. If it is a real table, save it as "
                ".mtx or .h5ad."
            )
        if delimiter == " ":
            line = line.strip()
        if '"' in line and not line.startswith("# "):
            text = SEPARATOR.join(_unquote(number, line, numbered, delimiter))
        elif delimiter == " ":
            text = SEPARATOR.join(line.split())
        else:
            text = line.replace(delimiter, SEPARATOR)
        if text.strip():  # the separator counts as white space
            yield Row(number, text)


def _unquote(number: int, line: str, following: Iterator[tuple[int, str]], delimiter: str) -> list[str]:
    """Split a row with quotes, taking further lines from `following` while one is open."""
    end = "\0"
    source = chain([line], (f" {more}" for _, more in following), [end])
    try:
        fields = next(csv.reader(source, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        fields = [end]
    if fields[-1].endswith(end):
        raise ValueError(f"the quotation mark on line {number} is never closed. Close or delete it.")
    return fields


def _shape_of_body(sample: list[Row]) -> tuple[int, list[int]]:
    """Return the usual number of fields, and the columns that mostly hold numbers."""
    rows = [fields for row in reversed(sample) if any(map(resembles_number, fields := row.fields()))]
    if not rows:
        return 0, []
    width = Counter(map(len, rows)).most_common(1)[0][0]
    columns = zip(*(fields for fields in rows if len(fields) == width), strict=True)
    return width, [i for i, column in enumerate(columns) if 2 * sum(map(resembles_number, column)) >= len(column)]


def _find_header(rows: list[Row], width: int, numeric: list[int], header_line: int | None) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the position of the first row of data."""
    if header_line:
        for position, row in enumerate(rows):
            if row.line == header_line:
                return row, position + 1
        raise ValueError(f"`header_line={header_line}` is an empty line or beyond the end. Lines count from 1.")

    def count(row: Row) -> tuple[int, int]:
        """Count the numbers and the words that stand above the numeric columns."""
        fields = row.fields()
        fields = [""] * (len(fields) == width - 1) + fields
        present = [fields[i] for i in numeric if i < len(fields) and fields[i] not in MISSING]
        numbers = sum(map(resembles_number, present))
        return numbers, len(present) - numbers

    first = next((i for i, row in enumerate(rows) if 2 * count(row)[0] > len(numeric)), len(rows))
    start = first
    while start and count(rows[start - 1])[1] == 0 and count(rows[start - 1])[0] > 0:
        start -= 1  # cells with many missing values
    if header_line == 0:
        return None, start
    named = [i for i, row in enumerate(rows[:first]) if 2 * count(row)[1] >= len(numeric)]
    if named:
        last = named[-1]
        if last - 1 in named and _rivals(rows[last - 1], rows[last]):
            raise ValueError(
                f"lines {rows[last - 1].line} and {rows[last].line} both look like a header. "
                f"Delete one of them, or pass `header_line={rows[last].line}` to use the lower."
            )
        return rows[last], last + 1
    if start < len(rows) and (count(rows[start])[1] or _is_numbered_header(rows[start:])):
        return rows[start], start + 1
    if above := [row for row in rows[:start] if not row.text.startswith("#")]:
        raise ValueError(
            f"line {above[-1].line} is neither a cell nor a header for {width} columns. "
            "Pass `header_line` (0 if there is no header) or `delimiter`."
        )
    return None, start


def _rivals(upper: Row, lower: Row) -> bool:
    """Whether a line above the header is too full for a title: the lower one may hold units."""
    n_upper, n_lower = (sum(map(bool, row.fields())) for row in (upper, lower))
    return n_upper >= max(2, n_lower) and upper.text != lower.text and not upper.text.startswith("#")


def _is_numbered_header(rows: list[Row]) -> bool:
    """Recognise the header that pandas and R write for columns without names."""
    fields = rows[0].fields()
    above_row_names = fields[0] == "" and len(rows) > 1 and all(row.fields()[0] for row in rows[1:_BODY_ROWS])
    return above_row_names or (len(fields) > 2 and fields == [str(i) for i in range(len(fields))])


def _column_names(header: Row, body: list[Row], width: int, delimiter: str) -> list[str]:
    names = [" ".join(name.split()) for name in header.fields()]
    if names[0].startswith("# "):  # as numpy.savetxt writes it
        names[0] = names[0][2:]
    elif names[0] == "#" and len(names) == width + 1:
        del names[0]
    while len(names) > width and not names[-1]:
        names.pop()
    if len(names) >= width or not any(row.text.rpartition(SEPARATOR)[2].strip() for row in body):
        return names
    # R's write.table leaves out the name of the row names. A decimal comma or a lost name looks the same.
    starts = [row.text.partition(SEPARATOR)[0].strip() for row in body]
    are_names = len(set(starts)) == len(starts) and all(s.isdigit() or not is_number(s) for s in starts)
    if len(names) == width - 1 and are_names and (width, delimiter) != (2, ","):
        return ["", *names]
    raise ValueError(
        f"the header on line {header.line} has {len(names)} name(s), but the rows have {width} fields. "
        "Name every column, or pass `header_line` or `delimiter`."
    )


def _of_width(rows: list[Row], width: int) -> Iterator[Row]:
    for row in rows:
        found = row.text.count(SEPARATOR) + 1
        if found == width:
            yield row
        elif found > width and not any(row.fields()[width:]):
            yield Row(row.line, SEPARATOR.join(row.fields()[:width]))
        elif not row.text.startswith("#"):
            raise ValueError(
                f"line {row.line}, which begins {row.fields()[0][:40]!r}, has {found} field(s) instead of {width}. "
                "Mend or delete that line, and check that the file is complete."
            )


def _refuse_summary(rows: list[Row]) -> None:
    if not rows:
        raise ValueError("it has no rows as wide as its header. Pass `header_line` or `delimiter`.")
    # A word that also labels earlier rows is a label.
    for field in filter(_SUMMARY.fullmatch, dict.fromkeys(rows[-1].fields())):
        if len(rows) > 1 and not any(field in row.fields() for row in [rows[-2], *rows[:-3][-_BODY_ROWS:]]):
            raise ValueError(f"line {rows[-1].line} is a summary ({field!r}), not a cell. Delete the summary lines.")
