"""From the bytes of a table to its lines: compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable, Generator
from contextlib import closing
from io import IncrementalNewlineDecoder
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

_LONGEST_LINE = 64_000_000
# A compressed file may unpack to this much, and beyond it to this multiple of its size and a line for each byte.
_FREE_BYTES, _LARGEST_EXPANSION, _FREE_LINES = 400_000_000, 200, 2_000_000
_CHUNK = 2**20
_COMPRESSIONS: dict[bytes, Callable[[BinaryIO], Any]] = {
    b"\x1f\x8b": gzip.open,
    rb"BZh\d1AY&SY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a ZIP archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x89HDF": "an HDF5 file. Let its name end in .h5ad or .h5, and read it with `scml_sc.io.read`",
    rb"FCS\d\.\d    ": "an FCS file. Let its name end in .fcs, and read it with `scml_sc.io.read_fcs`",
}
# UTF-32 comes first, since its little-endian mark begins like UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages tend to become when read as Windows-1252: rare signs, or a run of accented letters.
_UNLIKELY_IN_CP1252 = re.compile(
    "[^\0-\x7f\xe0-\xf6\xf8-\xfcÄÅÇÉÖØÜßµ°±²³®™€\xa0\xd7\u2013\u2014\u2019]|[^\0-\x7f]{3}",
)
_NOT_TEXT = re.compile("[\0-\x08\x1f]")


class _Undecodable(Exception):
    def __init__(self, line: int, near: bytes, *, follows_ascii: bool) -> None:
        self.line, self.near, self.follows_ascii = line, near, follows_ascii


def read_lines(path: Path, encoding: str | None, notes: list[str]) -> list[str]:
    """Return a text file's lines without their ends."""
    with closing(_chunks(path)) as chunks:
        head = next(chunks, b"")
    for magic, advice in _OTHER_FORMATS.items():
        if re.match(magic, head):
            raise ValueError(f"it is {advice}.")
    encoding = encoding or _marked_encoding(head)
    try:
        return _decode(path, encoding or "utf-8", "strict")
    except _Undecodable as error:
        line, near, follows_ascii = error.line, error.near.decode("cp1252", errors="replace"), error.follows_ascii
    if encoding:
        raise ValueError(f"line {line} is not valid {encoding}. Pass the right `encoding`, or save it as UTF-8.")

    word = ["", *re.findall("[^,;\t\r\n]*[^\0-\x7f][^,;\t\r\n]*", near)][-1]
    lines = _decode(path, "cp1252", "replace") if follows_ascii and not _UNLIKELY_IN_CP1252.search(near) else None
    if lines is None or any(not each.isascii() and _UNLIKELY_IN_CP1252.search(each) for each in lines):
        raise ValueError(
            f"line {line} is not UTF-8 (near {word!r}), and the file does not name its encoding. Save it as "
            "'CSV UTF-8', or pass `encoding`, such as 'cp1252' (Windows), 'mac_roman' or 'shift_jis'."
        )
    notes.append(
        f"It is not UTF-8 and was read as Windows-1252. If {word!r} near line {line} is wrong, pass `encoding`."
    )
    return lines


def _chunks(path: Path) -> Generator[bytes, None, None]:
    """Yield the unpacked bytes, as long as they are in proportion to the packed ones."""
    with path.open("rb") as file:
        head = file.read(10)
        file.seek(0)
        unpack = next((opener for magic, opener in _COMPRESSIONS.items() if re.match(magic, head)), None)
        if unpack is None:
            yield from iter(lambda: file.read(_CHUNK), b"")
            return
        n_bytes = n_lines = 0
        with unpack(file) as stream:
            while chunk := _unpacked(stream):
                n_bytes, n_lines = n_bytes + len(chunk), n_lines + max(chunk.count(b"\n"), chunk.count(b"\r"))
                if n_bytes > max(_FREE_BYTES, _LARGEST_EXPANSION * file.tell()) or n_lines > _FREE_LINES + file.tell():
                    raise ValueError(
                        f"its first {file.tell():,} bytes unpack to {n_bytes:,} bytes in {n_lines:,} lines, which is "
                        "beyond the limit on expansion. If it is a real table, unpack it first."
                    )
                yield chunk


def _unpacked(stream: BinaryIO) -> bytes:
    try:
        return stream.read(_CHUNK)
    except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
        raise ValueError(f"it is compressed, and truncated or damaged ({error}). Copy it again.") from error


def _decode(path: Path, encoding: str, errors: str) -> list[str]:
    try:
        b"a".decode(encoding, "replace")  # refuses codecs that do not give text, too
    except LookupError:
        raise ValueError(f"`encoding={encoding!r}` is unknown. Use a name such as 'utf-8' or 'cp1252'.") from None
    decoder = IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(errors), translate=True)
    lines, begun, is_ascii = list[str](), list[str](), True
    with closing(_chunks(path)) as chunks:
        for chunk in chain(chunks, [b""]):
            try:
                text = decoder.decode(chunk, final=not chunk)
            except UnicodeDecodeError as error:
                before = error.object[: error.start].decode(encoding, errors="replace")
                line = len(lines) + 1 + max(before.count("\n"), before.count("\r"))
                near = error.object[max(0, error.start - 40) : error.start + 40]
                raise _Undecodable(line, near, follows_ascii=is_ascii and before.isascii()) from None
            is_ascii &= text.isascii()
            # Joined files have a byte-order mark in the middle.
            first, *others = text.replace("\ufeff", "").replace("\u200b", "").split("\n")
            begun.append(first)
            if sum(map(len, begun)) > _LONGEST_LINE:
                raise ValueError(
                    f"line {len(lines) + 1} is beyond the limit of {_LONGEST_LINE:,} characters. If it is a real "
                    "table, save it as .mtx or .h5ad."
                )
            if others:
                lines += ["".join(begun), *others[:-1]]
                begun = others[-1:]
    lines.append("".join(begun).rstrip("\x1a\0"))
    if any("\0" in line or "\x1f" in line for line in lines) or any(_NOT_TEXT.search(e, 0, 4096) for e in lines[:20]):
        raise ValueError("it holds control characters, so it is not a text table. Save it as CSV, or pass `encoding`.")
    return lines


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit.
    even, odd = data[0:4096:2], data[1:4096:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 10 * low.count(0) < len(low):
            return encoding
    return None
