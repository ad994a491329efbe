"""From the bytes of a table to its lines: compression, encoding and line ends."""

from __future__ import annotations

import bz2
import codecs
import gzip
import lzma
import re
import zlib
from collections.abc import Callable
from pathlib import Path

_COMPRESSIONS: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY&SY": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "an Excel workbook or a ZIP archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x89HDF": "an HDF5 file. Use `anndata.read_h5ad` or scanpy's `read_10x_h5`",
    rb"FCS\d\.\d    ": "an FCS file. Use `scml_sc.io.read_fcs`",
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


def read_lines(path: Path, encoding: str | None, notes: list[str]) -> list[str]:
    """Return a text file's lines without their ends."""
    text = _decode(_read_bytes(path), encoding, notes).rstrip("\x1a\0")
    if "\0" in text or "\x1f" in text or _NOT_TEXT.search(text, 0, 4096):
        raise ValueError("it holds control characters, so it is not a text table. Save it as CSV, or pass `encoding`.")
    # Joined files have a byte-order mark in the middle.
    text = text.replace("\ufeff", "").replace("\u200b", "")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _read_bytes(path: Path) -> bytes:
    data = path.read_bytes()
    for magic, decompress in _COMPRESSIONS.items():
        if re.match(magic, data):
            try:
                data = decompress(data)
            except (EOFError, OSError, ValueError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"it is compressed, and truncated or damaged ({error}). Copy it again.") from error
    for magic, advice in _OTHER_FORMATS.items():
        if re.match(magic, data):
            raise ValueError(f"it is {advice}.")
    return data


def _decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    encoding = encoding or _marked_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding={encoding!r}` is unknown. Use a name such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        at = error.start
    before = data[:at].decode(encoding or "utf-8", errors="replace")
    line = 1 + max(before.count("\n"), before.count("\r"))
    if encoding:
        raise ValueError(f"line {line} is not valid {encoding}. Pass the right `encoding`, or save it as UTF-8.")

    text = data.decode("cp1252", errors="replace")
    word = re.findall("[^,;\t\r\n]*[^\0-\x7f][^,;\t\r\n]*", text[max(0, at - 40) : at + 40])[-1]
    if not before.isascii() or _UNLIKELY_IN_CP1252.search(text):
        raise ValueError(
            f"line {line} is not UTF-8 (near {word!r}), and the file does not name its encoding. Save it as "
            "'CSV UTF-8', or pass `encoding`, such as 'cp1252' (Windows), 'mac_roman' or 'shift_jis'."
        )
    notes.append(
        f"It is not UTF-8 and was read as Windows-1252. If {word!r} near line {line} is wrong, pass `encoding`."
    )
    return text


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
