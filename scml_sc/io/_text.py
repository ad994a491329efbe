"""Reading the lines of a text file, whatever its compression, encoding and line ends, and small tables as text."""

from __future__ import annotations

import bz2
import csv
import gzip
import lzma
import re
import zlib
from collections import Counter
from collections.abc import Callable
from io import TextIOWrapper
from pathlib import Path
from typing import Any, BinaryIO

import charset_normalizer
import pandas as pd

from .._core.runtime import warn
from .._select import quote_names

# With more code pages to choose from, a small file with one µ or ü is often misread.
_ENCODINGS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# Tables score higher on charset-normalizer's "chaos" than prose does. UTF-16 that is read bytewise scores 4.
_MAX_CHAOS = 3
_BLOCK_BYTES = 2**20
# Limits for compressed files: bytes ≤ max(400 MB, 200 * packed bytes), and lines ≤ 2 million + packed bytes.
_ALLOWED_BYTES, _MAX_EXPANSION, _ALLOWED_LINES = 400_000_000, 200, 2_000_000
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_BINARY_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a ZIP archive. Save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x89HDF": "an HDF5 file. Give it the suffix .h5ad or .h5, and read it with `scml_sc.io.read`",
    rb"FCS\d\.\d    ": "an FCS file. Give it the suffix .fcs, and read it with `scml_sc.io.read_fcs`",
}
#: A first line by which Excel is told the delimiter.
DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\W*', re.IGNORECASE)
_CONTROL_CHARACTER = re.compile("[\0-\x08\x1f]")


def guess_encoding(data: bytes, candidates: list[str], max_chaos: float) -> str:
    """Return the likeliest encoding of those that fit. A byte-order mark decides, and otherwise UTF-8 goes first."""
    matches = charset_normalizer.from_bytes(
        data, steps=1, chunk_size=128, threshold=max_chaos, cp_isolation=candidates, preemptive_behaviour=False
    )
    if not matches:
        raise ValueError("its encoding is neither Unicode nor Windows-1252. Pass `encoding`, such as 'shift_jis'.")
    # The library ranks by resemblance to prose, which puts Windows-1252 before valid UTF-8 for some small tables.
    return min(matches, key=lambda m: (m.encoding not in ("ascii", "utf_8"), "utf_16" in m.encoding)).encoding


def read_lines(path: Path, encoding: str | None = None, notes: list[str] | None = None) -> list[str]:
    """Return a text file's lines without their ends. A guessed encoding is reported in `notes`, or by a warning."""
    sample = _check_and_sample(path)
    used = encoding or guess_encoding(sample, _ENCODINGS, _MAX_CHAOS)
    try:
        with path.open("rb") as file, TextIOWrapper(_unpack(file), used) as text:
            # Concatenated files have a byte-order mark in the middle.
            lines = [line.replace("\ufeff", "").replace("\u200b", "").rstrip("\n") for line in text] or [""]
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it is not text in {used} ({error}). Pass the right `encoding`.") from None
    lines[-1] = lines[-1].rstrip("\x1a\0")
    starts_as_binary = any(_CONTROL_CHARACTER.search(line, 0, 4096) for line in lines[:20])
    if starts_as_binary or any("\0" in line or "\x1f" in line for line in lines):
        raise ValueError("it holds control characters, so it is not a text table. Save it as CSV.")
    if not encoding and used not in ("ascii", "utf_8", "utf_16", "utf_32"):  # the last two have a byte-order mark
        fields = (field for line in lines if not line.isascii() for field in re.split("[,;\t]", line))
        example = next((field for field in fields if not field.isascii()), lines[0])
        note = f"It is not UTF-8, and was read as {used}, which gives text such as {example[:60]!r}. If that is wrong,"
        if notes is None:
            warn(f"{path}: {note} save it as UTF-8.")
        else:
            notes.append(f"{note} pass `encoding`.")
    return lines


def _unpack(file: BinaryIO) -> Any:
    """Return a stream of a file's unpacked bytes, or raise if it has a known binary format."""
    head = file.read(10)
    file.seek(0)
    for magic, advice in _BINARY_FORMATS.items():
        if re.match(magic, head):
            raise ValueError(f"it is {advice}.")
    return next((unpack(file) for magic, unpack in _COMPRESSIONS.items() if re.match(magic, head)), file)


def _check_and_sample(path: Path) -> bytes:
    """Refuse a damaged archive or a decompression bomb. Return the first block that is not ASCII, or else the last."""
    sample, n_bytes, n_lines = b"", 0, 0
    with path.open("rb") as file:
        stream = _unpack(file)
        try:
            while block := stream.read(_BLOCK_BYTES):
                if sample.isascii() or not sample[-1:].isascii():  # the sample must not end within a character
                    sample = block if sample.isascii() else sample + block
                n_bytes, n_lines = n_bytes + len(block), n_lines + max(block.count(b"\n"), block.count(b"\r"))
                n_packed = file.tell()
                if n_bytes > max(_ALLOWED_BYTES, _MAX_EXPANSION * n_packed) or n_lines > _ALLOWED_LINES + n_packed:
                    raise ValueError(
                        f"its first {n_packed:,} bytes unpack to {n_bytes:,} bytes in {n_lines:,} lines, which is "
                        "beyond the limit on expansion. If it is a real table, unpack it first."
                    )
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            raise ValueError(f"it is truncated or damaged ({error}). Copy it again.") from error
    return sample


def read_sheet(path: Path) -> pd.DataFrame:
    """Return the fields of a sample sheet or spillover matrix as text, without titles and empty rows or columns."""
    if not path.is_file():
        raise FileNotFoundError(f"No file {path}. Pass a table that was saved as CSV or TSV.")
    try:
        lines = read_lines(path)
        declared = DECLARED_DELIMITER.fullmatch(lines[0])
        tables = {each: _split(lines[bool(declared) :], each) for each in (declared[1] if declared else "\t;,|")}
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
    table = pd.DataFrame([(row + [""] * len(header))[: len(header)] for row in body], columns=header, dtype=object)
    table.attrs["delimiter"] = delimiter  # it tells how to read "1.250"
    return table.loc[:, (table != "").any().to_numpy() | (table.columns != "")]


def _split(lines: list[str], delimiter: str) -> list[list[str]]:
    rows = csv.reader((f"{line}\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return [fields for row in rows if any(fields := [" ".join(field.split()) for field in row])]


def _n_separated(rows: list[list[str]]) -> int:
    """Count the rows that have the commonest number of fields, of those that have several."""
    return max(Counter(len(row) for row in rows if len(row) > 1).values(), default=0)
