"""Reading the lines of a text file, whatever its compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from io import IncrementalNewlineDecoder
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import charset_normalizer

# With more code pages to choose from, a small file with one µ or ü is often misread.
_ENCODINGS = ["ascii", "utf_8", "cp1252", "utf_16", "utf_32", "utf_16_le", "utf_16_be"]
# Tables score higher on charset-normalizer's "chaos" than prose does. UTF-16 that is read bytewise scores 4.
_MAX_CHAOS = 3
_BLOCK_BYTES = 2**20
_MAX_LINE_LENGTH = 64_000_000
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


def read_lines(path: Path, encoding: str | None = None) -> tuple[list[str], str | None]:
    """Return the lines of a text file without their ends, and a note for the user if the encoding is a guess."""
    try:
        b"a".decode(encoding or "ascii", "replace")  # also refuses codecs that do not give text
    except LookupError:
        raise ValueError(f"`encoding={encoding!r}` is unknown. Use a name such as 'utf-8' or 'cp1252'.") from None
    used, newlines = encoding or "ascii", IncrementalNewlineDecoder(None, translate=True)
    decoder = codecs.getincrementaldecoder(used)()
    lines, unfinished = list[str](), list[str]()
    with path.open("rb") as file:
        for block in chain(_read_blocks(file), [b""]):
            if block and not encoding and used == "ascii":  # the first µ may come late in the file
                used = guess_encoding(block, _ENCODINGS, _MAX_CHAOS)
                decoder = codecs.getincrementaldecoder(used)()
            try:
                text = newlines.decode(decoder.decode(block, final=not block), final=not block)
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(used, errors="replace")
                line = len(lines) + 1 + max(before.count("\n"), before.count("\r"))
                raise ValueError(f"line {line} is not valid {used}. Pass the right `encoding`.") from None
            # Concatenated files have a byte-order mark in the middle.
            first, *others = text.replace("\ufeff", "").replace("\u200b", "").split("\n")
            unfinished.append(first)
            if sum(map(len, unfinished)) > _MAX_LINE_LENGTH:
                raise ValueError(
                    f"line {len(lines) + 1} is beyond the limit of {_MAX_LINE_LENGTH:,} characters. "
                    "Save the table as .mtx or .h5ad."
                )
            if others:
                lines += ["".join(unfinished), *others[:-1]]
                unfinished = others[-1:]
    lines.append("".join(unfinished).rstrip("\x1a\0"))
    starts_as_binary = any(_CONTROL_CHARACTER.search(line, 0, 4096) for line in lines[:20])
    if starts_as_binary or any("\0" in line or "\x1f" in line for line in lines):
        raise ValueError("it holds control characters, so it is not a text table. Save it as CSV.")
    if encoding or used in ("ascii", "utf_8", "utf_16", "utf_32"):  # the last two have a byte-order mark
        return lines, None
    fields = (field for line in lines if not line.isascii() for field in re.split("[,;\t]", line))
    example = next((field for field in fields if not field.isascii()), lines[0])
    return lines, f"It is not UTF-8, and was read as {used}, which gives text such as {example[:60]!r}."


def _read_blocks(file: BinaryIO) -> Iterator[bytes]:
    """Yield the unpacked bytes of a text file in blocks, and stop a decompression bomb."""
    head = file.read(10)
    file.seek(0)
    for magic, advice in _BINARY_FORMATS.items():
        if re.match(magic, head):
            raise ValueError(f"it is {advice}.")
    stream = next((unpack(file) for magic, unpack in _COMPRESSIONS.items() if re.match(magic, head)), file)
    n_bytes = n_lines = 0
    try:
        while block := stream.read(_BLOCK_BYTES):
            for _ in range(100):  # a block that ends within a character would not be recognised as UTF-8
                if not block[-1:].isascii():
                    block += stream.read(64)
            if stream is not file:
                n_bytes, n_lines = n_bytes + len(block), n_lines + max(block.count(b"\n"), block.count(b"\r"))
            if n_bytes > max(_ALLOWED_BYTES, _MAX_EXPANSION * file.tell()) or n_lines > _ALLOWED_LINES + file.tell():
                raise ValueError(
                    f"its first {file.tell():,} bytes unpack to {n_bytes:,} bytes in {n_lines:,} lines, which is "
                    "beyond the limit on expansion. If it is a real table, unpack it first."
                )
            yield block
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        if stream is file:
            raise
        raise ValueError(f"it is compressed, and truncated or damaged ({error}). Copy it again.") from error
