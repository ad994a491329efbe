"""Finding how a table is written: its delimiter, its header and the format of its numbers."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import chain
from typing import NamedTuple

from .._text import DECLARED_DELIMITER

# Joins the fields of a row once quotes are resolved. A list of fields would take ten times the memory.
SEPARATOR = "\x1f"
_DELIMITERS = "\t;,| "
_SAMPLE_ROWS = 1000
_SAMPLE_CHARACTERS = 200_000
_BODY_ROWS = 50
_MAX_COLUMNS = 1_000_000
_SAMPLE_LINE_LENGTH = 20_000  # of a line, to find the delimiter
_SUMMARY = re.compile(r"(grand )?totals?|sum|summe|gesamt|mean|average|median|sd", re.IGNORECASE)
MISSING = frozenset({"", "NA", "N/A", "n/a", "na", "#N/A", "#NV", "<NA>", "NaN", "nan", "NULL", "null", "None", "-"})
_SPACES = " \xa0\u202f\u2009'\u2019"
_SIGN = "[-+\u2212]?"
_EXPONENT = f"(?:[eE]{_SIGN}[0-9]+)?"
_TO_PYTHON = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(group + _SPACES, ""))
    for decimal, group in (".,", ",.")
}
_MAX_NUMBER_LENGTH = 400
_DECORATION = " \xa0%$€£<>~=()'\""


class Row(NamedTuple):
    """A row that is not empty, and the line on which it starts."""

    line: int
    text: str

    def fields(self) -> list[str]:
        """Split the row."""
        return [field.strip() for field in self.text.split(SEPARATOR)]


class Table(NamedTuple):
    """Column names, which are empty where the header gives none, and rows with a field for each."""

    names: list[str]
    rows: list[Row]
    delimiter: str
    #: The columns that mostly hold numbers, in a sample of the rows.
    numeric: list[int]


def sample_size(characters_per_row: int) -> int:
    """Return the number of rows to sample, which is smaller for a table with thousands of genes."""
    return min(_SAMPLE_ROWS, max(10, _SAMPLE_CHARACTERS // max(1, characters_per_row)))


def find_table(lines: list[str], delimiter: str | None, header_line: int | None, notes: list[str]) -> Table:
    """Find the delimiter, the header and the rows below it."""
    if declared := DECLARED_DELIMITER.fullmatch(lines[0]):
        lines[0], delimiter = "", delimiter or declared[1]
    n_sampled = sample_size(max(map(len, lines)))
    delimiter = delimiter or _find_delimiter(lines, n_sampled)
    rows = list(_split_rows(lines, delimiter))
    if not rows:
        raise ValueError("it is empty. Export the table again.")
    width, numeric = _shape_of_body(rows[:: max(1, len(rows) // n_sampled)][-_BODY_ROWS:])
    if not numeric:
        raise ValueError("it has no rows of numbers. If it is a table of cells by markers, pass `delimiter`.")

    header, start = _find_header(rows, width, numeric, header_line)
    body = [row for row in rows[start:] if header is None or row.text != header.text]
    if header is not None and body and MISSING.issuperset(body[0].fields()):
        notes.append(f"Line {body.pop(0).line} holds only placeholders, as a row of units does, and was skipped.")
    if not body:
        raise ValueError("it has no rows below its header. Check `header_line`.")
    if header is not None:
        names = _column_names(header, body, width, delimiter)
        is_mostly_numbers = 2 * sum(map(is_number, names)) > len(names)
        if header_line is None and is_mostly_numbers and not _is_numbered_header([header, *body]):
            notes.append(f"Line {header.line} was read as the header. Pass `header_line=0` if it is a cell.")
    else:
        names = [str(column) for column in range(width)]
        if header_line is None:
            notes.append(
                f"Line {body[0].line} holds numbers, so it was read as a cell and the columns were numbered. "
                f"Pass `header_line={body[0].line}` if it is the header, or `header_line=0` if there is none."
            )
    body = list(_rows_of_width(body, len(names)))
    _check_no_summary_row(body)
    return Table(names, body, delimiter, [i for i in numeric if i < len(names)])


def _find_delimiter(lines: list[str], n_sampled: int) -> str:
    """Choose the delimiter that turns the most characters into numbers."""
    filled = [line for line in lines if line.strip(_DELIMITERS)]
    sample = [line[:_SAMPLE_LINE_LENGTH] for line in filled[:: max(1, len(filled) // n_sampled)][-_BODY_ROWS:]]

    def numeric_characters(delimiter: str) -> int:
        rows = [line.replace('"', "").split(delimiter) for line in sample if delimiter in line]
        return sum(len(field) for row in rows for field in map(str.strip, row) if is_number(field))

    # Splitting at spaces or commas also finds numbers inside labels and decimals, so a tie goes to the earlier one,
    # and spaces do not compete with a delimiter that the header and every row have.
    starts_with_words = any(map(str.isalpha, "".join(filled[:1])))
    has_other = any(all(each in line for line in filled[:1] + sample) for each in _DELIMITERS.strip(" "))
    best = max(_DELIMITERS.strip(" ") if starts_with_words and has_other else _DELIMITERS, key=numeric_characters)
    return best if numeric_characters(best) > 0 else ","


def _split_rows(lines: list[str], delimiter: str) -> Iterator[Row]:
    """Yield the rows that are not empty. This empties `lines`, so that the text is never held twice."""
    lines.reverse()
    numbered = enumerate((lines.pop() for _ in range(len(lines))), 1)
    for number, line in numbered:
        if len(line) > _MAX_COLUMNS and line.count(delimiter) >= _MAX_COLUMNS:
            raise ValueError(f"line {number} is beyond the limit of {_MAX_COLUMNS:,} columns. Save it as .h5ad.")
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
    """Return the most common number of fields, and the columns that mostly hold numbers."""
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
        if len(fields) == width - 1:  # R gives its row names no heading
            fields.insert(0, "")
        present = [fields[i] for i in numeric if i < len(fields) and fields[i] not in MISSING]
        numbers = sum(map(resembles_number, present))
        return numbers, len(present) - numbers

    first = next((i for i, row in enumerate(rows) if 2 * count(row)[0] > len(numeric)), len(rows))
    start = first
    while start and count(rows[start - 1])[1] == 0 and count(rows[start - 1])[0] > 0:
        start -= 1  # cells with many missing values
    if header_line == 0:
        return None, start
    if named := [i for i, row in enumerate(rows[:first]) if 2 * count(row)[1] >= len(numeric)]:
        last = named[-1]
        upper, lower = rows[last - 1], rows[last]
        if last - 1 in named and upper.text != lower.text and not upper.text.startswith("#"):
            n_upper, n_lower = (sum(map(bool, row.fields())) for row in (upper, lower))
            if n_upper >= max(2, n_lower):  # too many fields for a title, so the lower line may hold units
                cause = f"lines {upper.line} and {lower.line} both look like a header."
                raise ValueError(f"{cause} Pass `header_line={lower.line}` to use the lower one.")
        return rows[last], last + 1
    if start < len(rows) and (count(rows[start])[1] or _is_numbered_header(rows[start:])):
        return rows[start], start + 1
    if above := [row for row in rows[:start] if not row.text.startswith("#")]:
        raise ValueError(
            f"line {above[-1].line} is neither a cell nor a header for {width} columns. "
            "Pass `header_line`, or `header_line=0` if there is no header."
        )
    return None, start


def _is_numbered_header(rows: list[Row]) -> bool:
    """Return True if the first row is the header that pandas and R write for columns without names."""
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
    cause = f"the header on line {header.line} has {len(names)} name(s), but the rows have {width} fields."
    raise ValueError(f"{cause} Give every column a name.")


def _rows_of_width(rows: list[Row], width: int) -> Iterator[Row]:
    for row in rows:
        found = row.text.count(SEPARATOR) + 1
        if found == width:
            yield row
        elif found > width and not any(row.fields()[width:]):
            yield Row(row.line, SEPARATOR.join(row.fields()[:width]))
        elif not row.text.startswith("#"):
            raise ValueError(
                f"line {row.line}, which begins {row.fields()[0][:40]!r}, has {found} field(s) instead of {width}. "
                "Correct or delete that line."
            )


def _check_no_summary_row(rows: list[Row]) -> None:
    if not rows:
        raise ValueError("it has no rows as wide as its header. Pass `header_line`.")
    # A word such as "Total" is an ordinary label if earlier rows have it too.
    for field in filter(_SUMMARY.fullmatch, dict.fromkeys(rows[-1].fields())):
        if len(rows) > 1 and not any(field in row.fields() for row in [rows[-2], *rows[:-3][-_BODY_ROWS:]]):
            raise ValueError(f"line {rows[-1].line} is a summary ({field!r}), not a cell. Delete the summary lines.")


def _number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    return re.compile(f"{_SIGN}(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}|(?i:inf(?:inity)?))")


_NUMBER_PATTERNS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@lru_cache(maxsize=2**12)  # a table of counts repeats a few numbers
def is_number(field: str) -> bool:
    """Return True if a field is a number with either decimal mark."""
    could_be = len(field) <= _MAX_NUMBER_LENGTH and not field.endswith(",")
    return could_be and any(pattern.fullmatch(field) for pattern in _NUMBER_PATTERNS.values())


def resembles_number(field: str) -> bool:
    """Return True if a field is a number, perhaps with a symbol beside it, as in ``12%`` or ``<0.5``."""
    return is_number(field.strip(_DECORATION))


def parse_number(field: str, decimal: str) -> float | None:
    """Return a field's value, NaN if it is missing, or `None` if it is no number."""
    if field in MISSING:
        return float("nan")
    return float(field.translate(_TO_PYTHON[decimal])) if _NUMBER_PATTERNS[decimal].fullmatch(field) else None


def find_decimal(fields: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Find the decimal mark from numeric fields and their line numbers. ``1,234`` alone does not show it."""
    votes = dict.fromkeys(_NUMBER_PATTERNS, 0)
    ambiguous: dict[str, tuple[int, str]] = {}
    has_whole_numbers = False
    for line, field in fields:
        marks = [mark for mark, pattern in _NUMBER_PATTERNS.items() if pattern.fullmatch(field)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks and (found := re.search("[.,]", field)):
            ambiguous.setdefault(found[0], (line, field))
        elif marks:
            has_whole_numbers = True
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    # "1.234" can mean 1234 only if the delimiter is a semicolon, or if it is a tab and other numbers have no point.
    if delimiter != ";" and not (delimiter == "\t" and has_whole_numbers):
        ambiguous.pop(".", None)
    for mark, (line, field) in ambiguous.items():
        raise ValueError(
            f"{field!r} on line {line} is ambiguous: {mark!r} may be the decimal mark or separate thousands. "
            "Pass `decimal='.'` or `decimal=','`."
        )
    return "."
