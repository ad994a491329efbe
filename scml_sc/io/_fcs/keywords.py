"""The TEXT segment: keywords and values in turn, between delimiters. Within either, a delimiter is doubled."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

_STANDARD = re.compile(
    r"abrt|(begin|end)(analysis|data|stext|datetime)|btim|byteord|carrier(id|type)|cells|com|comp|csmode|csvbits"
    r"|csv\d+flag|cyt|cytsn|datatype|date|dfc\d+to\d+|etim|exp|fil|flowrate|gate|gating|g\d+[efnprstv]|inst|locationid"
    r"|last_modifie[dr]|lost|mode|nextdata|op|originality|par|pkn?\d+|plate(id|name)|proj|r\d+[iw]|smno|spillover|src"
    r"|p\d+([bdefglnoprstv]|analyte|calibration|datatype|det|feature|tag|type)|sys|timestep|tot|tr|unicode"
    r"|unstained(centers|info)|vol|wellid",
    re.IGNORECASE,
)
_USUAL_VENDOR_KEYWORD = re.compile(r"spill(over)?|apply.compensation|p\d+[a-z]+|guid|tube name|creator", re.IGNORECASE)
_BLANKS = " \t\r\n\xa0"  # but not the control characters that serve as delimiters
_DELIMITERS = "/|\f\x1e"


def is_standard(name: str) -> bool:
    """Whether the standard defines a keyword of this name, given without ``$``."""
    return _STANDARD.fullmatch(name) is not None


def parse_text(segment: bytes) -> dict[str, str]:
    """Return the keywords as they are spelt, with their values."""
    text = segment.decode("latin-1")
    mark, keywords, key, last = text[0], dict[str, str](), None, None
    for field in _fields(text[1:].replace("\0", "").rstrip(" "), mark):
        if key is None:
            key = field
        elif last is not None and _is_defined(field) and not key.startswith("$") and field not in keywords:
            keywords[last] += mark + key  # the writer did not double a delimiter in the last value
            key = field
        else:
            keywords[key], key, last = field, None, key
    if key:
        keywords.setdefault(key, "")
    return {_decoded(key): _decoded(value) for key, value in keywords.items() if key.strip()}


def _is_defined(field: str) -> bool:
    return field.startswith("$") and is_standard(field[1:].strip())


def _fields(text: str, mark: str) -> Iterator[str]:
    """Split at single delimiters. Writers also leave values empty, which looks like a doubled one."""
    pieces = re.split(f"({re.escape(mark)}+)", text)
    field, in_value = [pieces[0]], False
    for run, following in zip(pieces[1::2], pieces[2::2], strict=True):
        escaped, ends = mark * (len(run) // 2), len(run) % 2 == 1
        is_last = not following
        if in_value and (ends or is_last or _is_defined(following)):
            yield "".join(field) + escaped
            field, in_value = [], False
        elif not in_value and ends:
            yield "".join(field)
            field, in_value = [escaped], True
            if is_last:
                break
        elif not in_value and (is_last or _starts_keyword(following) or _is_defined(field[0])):
            yield from ("".join(field), escaped[1:])
            field = []
        else:
            field.append(escaped)
        field.append(following)
    if rest := "".join(field):
        yield rest


def _starts_keyword(piece: str) -> bool:
    return piece.startswith("$") or _USUAL_VENDOR_KEYWORD.fullmatch(piece) is not None


def _decoded(field: str) -> str:
    try:
        return field.encode("latin-1").decode().strip(_BLANKS)
    except UnicodeDecodeError:
        return field.strip(_BLANKS)


def by_name(keywords: Mapping[str, str]) -> dict[str, tuple[str, str]]:
    """Give each keyword's spelling and value under its name in lower case, without ``$``.

    A vendor's ``MODE`` has nothing to do with ``$MODE``, and is named ``"mode (vendor)"``.
    """
    named = {}
    for spelling, value in keywords.items():
        name = spelling.lower().replace("$", "")
        if "$" not in spelling and is_standard(name) and name != "spillover":
            name += " (vendor)"
        if value or not spelling.startswith("$"):
            named[name] = spelling, value
    return named


def format_text(keywords: Mapping[str, str]) -> bytes:
    """Join keywords with a delimiter that none of them holds, since readers disagree on doubled ones."""
    fields = [field for pair in keywords.items() if pair[1] for field in pair]
    used = set("".join(fields))
    mark = next((each for each in _DELIMITERS if each not in used), _DELIMITERS[-1])
    return mark.join(["", *(field.replace(mark, " ") for field in fields), ""]).encode(errors="backslashreplace")
