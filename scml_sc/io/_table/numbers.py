"""Numbers as spreadsheets spell them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from functools import lru_cache

MISSING = frozenset({"", "NA", "N/A", "n/a", "na", "#N/A", "#NV", "<NA>", "NaN", "nan", "NULL", "null", "None", "-"})

_SPACES = " \xa0\u202f\u2009'\u2019"
_SIGN = "[-+\u2212]?"
_EXPONENT = f"(?:[eE]{_SIGN}[0-9]+)?"


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    whole = f"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+)"
    return re.compile(f"{_SIGN}(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}|(?i:inf(?:inity)?))")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans({decimal: ".", "\u2212": "-"} | dict.fromkeys(group + _SPACES, ""))
    for decimal, group in (".,", ",.")
}
_LONGEST_NUMBER = 400
_DECORATION = " \xa0%$€£<>~=()'\""


@lru_cache(maxsize=2**12)  # counts are the same few numbers
def is_number(field: str) -> bool:
    """Whether a field is a number with either decimal mark."""
    return (
        len(field) <= _LONGEST_NUMBER
        and not field.endswith(",")
        and any(spelling.fullmatch(field) for spelling in _SPELLINGS.values())
    )


def resembles_number(field: str) -> bool:
    """Whether a field is a number, perhaps with a sign around it, as in ``12%`` or ``<0.5``."""
    return is_number(field.strip(_DECORATION))


def parse_number(field: str, decimal: str) -> float | None:
    """Return a field's value, NaN if it is missing, or `None` if it is no number."""
    if field in MISSING:
        return float("nan")
    return float(field.translate(_TO_PYTHON[decimal])) if _SPELLINGS[decimal].fullmatch(field) else None


def describe_text_among_numbers(column: str, field: str, line: int, decimal: str) -> str:
    """Say what is wrong with a field of a numeric column, and the ways out."""
    return (
        f"column {column!r} holds numbers, but {field[:100]!r} on line {line} is not a number with the decimal mark "
        f"{decimal!r}. Correct or empty that field, pass `decimal`, or keep the column as text with "
        f"`obs_columns=[{column!r}]`."
    )


def find_decimal(fields: Iterable[tuple[int, str]], delimiter: str) -> str:
    """Find the decimal mark from numeric fields and their line numbers. ``1,234`` alone does not show it."""
    votes = dict.fromkeys(_SPELLINGS, 0)
    doubtful: dict[str, tuple[int, str]] = {}
    has_whole_numbers = False
    for line, field in fields:
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(field)]
        if len(marks) == 1:
            votes[marks[0]] += 1
        elif marks and (found := re.search("[.,]", field)):
            doubtful.setdefault(found[0], (line, field))
        elif marks:
            has_whole_numbers = True
    if any(votes.values()):
        return "," if votes[","] > votes["."] else "."
    # Where "1.234" means a thousand and more, the delimiter is a semicolon or a tab and smaller numbers have no point.
    if delimiter != ";" and not (delimiter == "\t" and has_whole_numbers):
        doubtful.pop(".", None)
    for mark, (line, field) in doubtful.items():
        raise ValueError(
            f"{field!r} on line {line} is ambiguous: {mark!r} may be the decimal mark or separate thousands. "
            "Pass `decimal='.'` or `decimal=','`."
        )
    return "."
