"""Parsing the keywords of an FCS file and decoding its events, with all checks made before any event is read."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ..._select import quote_names
from .._text import guess_encoding

HEADER_SIZE = 58
#: `write_fcs` marks each channel that it adds with the keyword ``Pn`` + this.
RESULT_KEYWORD = "scmlresult"
_REMEDY = "Export it again."
_MAX_DATASETS = 100
_BLOCK_VALUES = 2**18
_FLOAT32_INTEGER_BITS = 24
_FLOAT_BITS = {"F": 32, "D": 64}
_STANDARD = re.compile(
    r"abrt|(begin|end)(analysis|data|stext|datetime)|btim|byteord|carrier(id|type)|cells|com|comp|csmode|csvbits"
    r"|csv\d+flag|cyt|cytsn|datatype|date|dfc\d+to\d+|etim|exp|fil|flowrate|gate|gating|g\d+[efnprstv]|inst|locationid"
    r"|last_modifie[dr]|lost|mode|nextdata|op|originality|par|pkn?\d+|plate(id|name)|proj|r\d+[iw]|smno|spillover|src"
    r"|p\d+([bdefglnoprstv]|analyte|calibration|datatype|det|feature|tag|type)|sys|timestep|tot|tr|unicode"
    r"|unstained(centers|info)|vol|wellid",
    re.IGNORECASE,
)
# Any keyword of the standard, or a common one of a vendor.
_LIKELY_KEYWORD = re.compile(r"(?is)\$.*|spill(over)?|apply.compensation|p\d+[a-z]+|guid|tube name|creator")
_BLANKS = " \t\r\n\xa0"  # but not the control characters that serve as delimiters
_DELIMITERS = "/|\f\x1e"


class Span(NamedTuple):
    """The first and the last byte of a segment, counted from the start of its data set."""

    first: int
    last: int

    @property
    def size(self) -> int:
        """The number of bytes."""
        return self.last - self.first + 1


class Channel:
    """What the ``$Pn`` keywords say of one channel."""

    def __init__(self, keywords: dict[str, str], number: int) -> None:
        prefix = f"p{number}"
        kind = keywords.get(f"{prefix}datatype", keywords["datatype"]).upper()
        if kind not in ("I", *_FLOAT_BITS):
            raise ValueError(f"its values are stored as $DATATYPE {kind!r}. Export it as integers or floating point.")
        self.is_integer = kind == "I"
        for key in (f"{prefix}b", f"{prefix}r") if self.is_integer else (f"{prefix}b",):
            if key not in keywords:
                raise ValueError(f"$PAR announces {keywords['par']} channels, but ${key.upper()} is missing. {_REMEDY}")
        bits = _integer(keywords[f"{prefix}b"])
        if bits not in (range(8, 65, 8) if self.is_integer else [_FLOAT_BITS[kind]]):
            cause = f"$P{number}B is {keywords[f'{prefix}b']!r}, which is not a whole number of bytes"
            raise ValueError(f"{cause} for $DATATYPE {kind!r}. Export it again as FCS 3.1.")
        try:
            self.decades, log_zero = map(float, keywords.get(f"{prefix}e", "0,0").split(","))
            gain = float(keywords.get(f"{prefix}g", 1))
            self.range = float(keywords[f"{prefix}r"]) if self.is_integer else 1.0  # other values do not depend on it
        except ValueError as error:
            raise ValueError(f"$P{number}E, $P{number}G or $P{number}R is damaged ({error}). {_REMEDY}") from None
        if not 0 < self.range < math.inf:
            raise ValueError(f"the range $P{number}R is {self.range}, so integers cannot be decoded. {_REMEDY}")
        if not all(0 <= value < math.inf for value in (self.decades, log_zero, gain)):
            raise ValueError(f"the amplification $P{number}E or the gain $P{number}G is not valid. {_REMEDY}")
        # The standard says to read a $PnE of "4,0" as "4,1". A gain of 0 means no gain.
        self.log_zero, self.gain, self.n_bytes = log_zero or 1.0, gain or 1.0, bits // 8
        self.name, self.marker = keywords.get(f"{prefix}n", f"P{number}"), keywords.get(f"{prefix}s", "")
        self.declared = "classification" if prefix + RESULT_KEYWORD in keywords else keywords.get(f"{prefix}type", "")
        self.is_time = self.name.lower() == "time"
        self.is_log_amplified = self.is_integer and self.decades > 0  # the standard allows that for integers only
        self.used_bits = min(bits, (math.ceil(self.range) - 1).bit_length())  # higher ones may hold flags
        self.fits_float32 = self.used_bits <= _FLOAT32_INTEGER_BITS if self.is_integer else bits == 32

    def decode(self, stored: np.ndarray, big_endian: bool) -> np.ndarray:
        """Return the number in each row of bytes."""
        if not self.is_integer:
            return stored.view(f"{'>' if big_endian else '<'}f{self.n_bytes}")[:, 0]
        padded = np.zeros((len(stored), 8), np.uint8)
        padded[:, : self.n_bytes] = stored[:, ::-1] if big_endian else stored
        return padded.view("<u8")[:, 0] & np.uint64(2**self.used_bits - 1)

    def scale(self, values: np.ndarray, time_step: float) -> np.ndarray:
        """Return stored values on a linear scale."""
        if self.is_time:  # some instruments repeat the time step as a gain
            return values * time_step
        if self.is_log_amplified:
            return self.log_zero * 10 ** (self.decades * values / self.range)
        return values if self.decades else values / self.gain


class Spillover(NamedTuple):
    """A spillover matrix, and the positions of its channels."""

    columns: list[int]
    spill: np.ndarray


class _Segments(NamedTuple):
    origin: int
    text: Span
    data: Span
    keywords: dict[str, str]
    spellings: dict[str, str]


class Layout:
    """One data set of an FCS file. The constructor raises if its keywords are damaged or events are missing."""

    def __init__(self, path: Path, dataset: int | None) -> None:
        self.path, size = path, path.stat().st_size
        self.notes: list[str] = []  # warnings for the user
        with path.open("rb") as file:
            segments = _choose_dataset(file, size, dataset, self.notes)
        self.keywords = keywords = segments.keywords
        self.spellings = segments.spellings  # of each keyword in the file
        if keywords.get("mode", "L").upper() != "L":
            raise ValueError(f"it holds histograms ($MODE is {keywords['mode']!r}). Export it again in list mode.")
        if missing := [name for name in ("par", "datatype") if name not in keywords]:
            raise ValueError(f"the required keyword ${missing[0].upper()} is missing. {_REMEDY}")
        self.channels = [Channel(keywords, number) for number in range(1, _count(keywords, "par") + 1)]
        if not self.channels:
            raise ValueError(f"it has no channels ($PAR). {_REMEDY}")
        event_size = sum(channel.n_bytes for channel in self.channels)
        self.n_events, start = _locate_events(segments, event_size, size - segments.origin, self.notes)
        self._data_start = segments.origin + start
        order = [_integer(place) for place in keywords.get("byteord", "").split(",")]
        rising = list(range(1, len(order) + 1))
        if order not in (rising, rising[::-1]):
            raise ValueError(f"its byte order $BYTEORD is {keywords.get('byteord', '')!r}. Export it again as FCS 3.1.")
        self._big_endian, self._time_step = order != rising, None
        with suppress(ValueError):
            if 0 < (step := float(keywords.get("timestep", 1))) < math.inf:
                self._time_step = step

    def scaling_notes(self) -> Iterator[str]:
        """Yield warnings for the channels that cannot be scaled as their keywords ask."""
        if self._time_step is None and any(channel.is_time for channel in self.channels):
            yield f"$TIMESTEP is {self.keywords['timestep']!r}, so time is left as stored"
        if names := [channel.name for channel in self.channels if channel.decades and not channel.is_integer]:
            yield f"floating-point channels cannot be log-amplified ($PnE), so {quote_names(names)} are left as stored"

    def read_events(self, columns: list[int], out: np.ndarray, *, raw: bool, matrix: Spillover | None) -> None:
        """Fill `out` with the chosen channels of the first events, compensated if there is a spillover `matrix`."""
        edges = np.cumsum([0, *(channel.n_bytes for channel in self.channels)])
        inverse = np.linalg.inv(matrix.spill) if matrix else np.eye(0)
        step = max(1, _BLOCK_VALUES // len(self.channels))
        with self.path.open("rb") as file, np.errstate(all="ignore"):  # NaN and infinity are reported where used
            file.seek(self._data_start)
            for start in range(0, len(out), step):
                n = min(step, len(out) - start)
                stored = np.frombuffer(file.read(n * edges[-1]), np.uint8).reshape(n, edges[-1])
                block = np.empty((n, len(self.channels)), order="F")
                for i, channel in enumerate(self.channels):
                    block[:, i] = channel.decode(stored[:, edges[i] : edges[i + 1]], self._big_endian)
                    if not raw:
                        block[:, i] = channel.scale(block[:, i], self._time_step or 1.0)
                if matrix is not None:
                    block[:, matrix.columns] = block[:, matrix.columns] @ inverse
                out[start : start + n] = block[:, columns]


def _choose_dataset(file: BinaryIO, size: int, dataset: int | None, notes: list[str]) -> _Segments:
    found = [_read_segments(file, 0, size)]
    wanted = _MAX_DATASETS if dataset is None else dataset + 1
    while len(found) < wanted and (step := _integer(found[-1].keywords.get("nextdata"))) > 0:
        try:
            found.append(_read_segments(file, found[-1].origin + step, size))
        except ValueError:
            notes.append("$NEXTDATA points to a further data set that is missing or damaged")
            break
    if dataset is None and len(found) > 1:
        notes.append(f"there are {len(found)} data sets and the first was read; choose one with `dataset`")
    if (dataset or 0) >= len(found):
        raise ValueError(f"`dataset={dataset}` was asked for, but it holds {len(found)} data set(s), numbered from 0.")
    return found[dataset or 0]


def _read_segments(file: BinaryIO, origin: int, size: int) -> _Segments:
    def read(span: Span) -> bytes:
        file.seek(origin + span.first)
        return file.read(span.size)

    def is_inside(span: Span) -> bool:
        # Some programs write an end offset that is one too large, even at the end of the file.
        return HEADER_SIZE <= span.first < span.last <= size - origin

    header = read(Span(0, HEADER_SIZE - 1)) if origin < size else b""
    if not re.match(rb"FCS\d\.\d", header):
        raise ValueError("it does not begin like an FCS file. If it is a table, name it .csv for `scml_sc.io.read`.")
    offsets = [_integer(header[at : at + 8]) for at in range(10, 42, 8)]
    text, data = Span(*offsets[:2]), Span(*offsets[2:])
    if not is_inside(text):
        raise ValueError(
            f"its keywords should lie at bytes {text.first:,} to {text.last:,}, and the file has {size:,} bytes. "
            "It is probably truncated. Copy it again."
        )
    primary = read(text)
    named = _by_name(_parse_text(primary))
    extra = Span(*(_integer(named.get(name, ("", ""))[1]) for name in ("beginstext", "endstext")))
    # Vendors also keep archives and XML in the supplemental segment. Keywords begin with the delimiter.
    if extra != text and is_inside(extra) and (supplement := read(extra))[0] == primary[0]:
        named = _by_name(_parse_text(supplement)) | named
    spellings, keywords = ({name: pair[part] for name, pair in named.items()} for part in (0, 1))
    return _Segments(origin, text, data, keywords, spellings)


def _integer(value: str | bytes | None) -> int:
    """Parse an integer, or return 0: unused offsets are often blank."""
    try:
        return int(value or 0)
    except ValueError:
        return 0


def _count(keywords: dict[str, str], name: str) -> int:
    if not re.fullmatch("[0-9]{1,20}", keywords[name]):
        raise ValueError(f"its keyword ${name.upper()} is damaged ({keywords[name][:30]!r}). {_REMEDY}")
    return int(keywords[name])


def _locate_events(segments: _Segments, event_size: int, size: int, notes: list[str]) -> tuple[int, int]:
    """Return the number of events and their first byte, from whichever offsets agree with ``$TOT``."""
    keywords = segments.keywords
    by_keyword = Span(_integer(keywords.get("begindata")), _integer(keywords.get("enddata")))
    # The HEADER holds zeros where an offset needs more than eight digits.
    stated = {name: span for name, span in (("HEADER", segments.data), ("TEXT", by_keyword)) if min(span) > 0}
    span_size = max([0, *(span.size for span in stated.values())])
    n_events = _count(keywords, "tot") if "tot" in keywords else span_size // event_size
    if n_events == 0 and span_size <= 1:
        return 0, 0
    needed = n_events * event_size

    def fits(span: Span) -> bool:
        clear_of_text = span.first >= segments.text.last or span.first + needed <= segments.text.first
        in_file = HEADER_SIZE <= span.first <= size - needed
        return needed > 0 and -1 <= span.size - needed < event_size and clear_of_text and in_file

    if not (fitting := [span for span in stated.values() if fits(span)]):
        raise ValueError(_describe_mismatch(stated, n_events, event_size, size))
    best = {span.first for span in fitting if span.size == needed} or {span.first for span in fitting}
    if len(best) > 1:
        # Both have the right length. The events usually follow the keywords directly.
        best &= {segments.text.last + 1}
    if not best:
        raise ValueError(
            f"its HEADER puts the events at byte {segments.data.first:,} and its TEXT at {by_keyword.first:,}, "
            f"and nothing shows which offset is right. {_REMEDY}"
        )
    start = best.pop()
    if wrong := [name for name, span in stated.items() if span != (start, start + needed - 1)]:
        notes.append(f"the data offsets in {' and '.join(wrong)} are wrong; all events that $TOT announces were read")
    return n_events, start


def _describe_mismatch(stated: dict[str, Span], n_events: int, event_size: int, size: int) -> str:
    claim = f"$TOT announces {n_events:,} events of {event_size} bytes"
    if not stated:
        return f"{claim}, but no offset says where they are. {_REMEDY}"
    present = max(0, size - min(span.first for span in stated.values())) // event_size
    if present < n_events:
        return f"{claim}, but it holds at most {present:,}. It is probably truncated. Copy it again."
    spans = [f"{max(0, s.size) // event_size:,} by {by} (bytes {s.first:,} to {s.last:,})" for by, s in stated.items()]
    return f"{claim}, but its data offsets enclose {' and '.join(spans)}. {_REMEDY}"


def is_standard(name: str) -> bool:
    """Return True if the standard defines a keyword of this name, given without ``$``."""
    return _STANDARD.fullmatch(name) is not None


def _parse_text(segment: bytes) -> dict[str, str]:
    """Parse a TEXT segment, in which keywords and values alternate. A delimiter within either is doubled."""
    text = segment.decode("latin-1")  # one character for each byte; `_decoded` finds each field's encoding
    delimiter, keywords, key, last = text[0], dict[str, str](), None, None
    for field in _fields(text[1:].replace("\0", "").rstrip(" "), delimiter):
        if key is None:
            key = field
        elif last is not None and _is_standard_keyword(field) and not key.startswith("$") and field not in keywords:
            keywords[last] += delimiter + key  # a delimiter in the last value was not doubled
            key = field
        else:
            keywords[key], key, last = field, None, key
    if key:
        keywords.setdefault(key, "")
    return {_decoded(key): _decoded(value) for key, value in keywords.items() if key.strip()}


def _is_standard_keyword(field: str) -> bool:
    return field.startswith("$") and is_standard(field[1:].strip())


def _fields(text: str, delimiter: str) -> Iterator[str]:
    """Split at single delimiters. Some programs leave values empty, which looks like a doubled delimiter."""
    pieces = re.split(f"({re.escape(delimiter)}+)", text)
    field, in_value = [pieces[0]], False
    for run, following in zip(pieces[1::2], pieces[2::2], strict=True):
        escaped, ends = delimiter * (len(run) // 2), len(run) % 2 == 1
        is_last = not following
        if in_value and (ends or is_last or _is_standard_keyword(following)):
            yield "".join(field) + escaped
            field, in_value = [], False
        elif not in_value and ends:
            yield "".join(field)
            field, in_value = [escaped], True
            if is_last:
                break
        elif not in_value and (is_last or _LIKELY_KEYWORD.fullmatch(following) or _is_standard_keyword(field[0])):
            yield from ("".join(field), escaped[1:])
            field = []
        else:
            field.append(escaped)
        field.append(following)
    if rest := "".join(field):
        yield rest


def _decoded(field: str) -> str:
    if not field.isascii():  # one file may mix the UTF-8 of FCS 3.1 with Latin-1
        data = field.encode("latin-1")
        field = data.decode(guess_encoding(data, ["utf_8", "latin_1"], math.inf))
    return field.strip(_BLANKS)


def _by_name(keywords: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Return each keyword's spelling and value, by its name in lower case and without ``$``.

    A vendor's ``MODE`` has nothing to do with ``$MODE``, and is named ``"mode (vendor)"``.
    """
    named = {}
    for spelling, value in keywords.items():
        name = spelling.lower().replace("$", "")
        if "$" not in spelling and is_standard(name) and name != "spillover":
            name += " (vendor)"
        is_missing = not value or (value == "NA" and re.fullmatch(r"p\d+[egs]", name))  # as R writes it
        if not (is_missing and spelling.startswith("$")):
            named[name] = spelling, value
    return named


def format_text(keywords: Mapping[str, str]) -> bytes:
    """Join keywords with a delimiter that none of them holds, since readers disagree on doubled ones."""
    fields = [field for pair in keywords.items() if pair[1] for field in pair]
    used = set("".join(fields))
    delimiter = next((each for each in _DELIMITERS if each not in used), _DELIMITERS[-1])
    text = delimiter.join(["", *(field.replace(delimiter, " ") for field in fields), ""])
    return text.encode(errors="backslashreplace")
