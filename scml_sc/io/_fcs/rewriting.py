"""Which of the keywords that were read still hold for the events that are written."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._core.runtime import warn
from ..._select import unique_names
from .keywords import is_standard
from .spillover import APPLIED_KEYWORD, MATRIX_KEYWORDS

if TYPE_CHECKING:
    from anndata import AnnData

_OF_PARAMETER = re.compile(r"((?:flowcore_)?[$#@]?p)(\d{1,4})(\D.*)", re.IGNORECASE)
_OF_STORAGE = re.compile(
    r"\$((BEGIN|END)(ANALYSIS|DATA|STEXT)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|UNICODE|ORIGINALITY|PKN?\d+"
    r"|P\d+([BEN]|DATATYPE))"
)


def carried_keywords(adata: AnnData, rows: np.ndarray, channels: list[str]) -> dict[str, str]:
    """Return the keywords on which the samples of these rows agree, numbered for `channels`."""
    record = adata.uns.get("fcs")
    markers = adata.var.get("marker", adata.var_names)
    keywords = {}
    if isinstance(record, Mapping) and "keywords" in record:
        each = [_of_sample(record, sample, channels) for sample in _samples(adata, rows, list(record["samples"]))]
        keywords = {key: value for key, value in each[0].items() if all(other.get(key) == value for other in each)}
        if all(APPLIED_KEYWORD.upper() in sample for sample in each):
            keywords.setdefault(APPLIED_KEYWORD.upper(), "each sample's own")
        if any(_matrices(sample) for sample in each) and not _matrices(keywords):
            warn(
                "The samples have different spillover matrices, and one file can hold only one, so it has none. "
                "Pass `per_sample=True`, or compensate on reading."
            )
    named = zip(markers, channels, strict=True)
    return keywords | {f"$P{i}S": str(marker) for i, (marker, channel) in enumerate(named, 1) if marker != channel}


def _samples(adata: AnnData, rows: np.ndarray, known: list[str]) -> list[int]:
    present = set(adata.obs["sample"].iloc[rows].unique()) if "sample" in adata.obs else set()
    places = [place for place, name in enumerate(known) if name in present]
    return places if len(places) == len(present) > 0 else list(range(len(known)))  # they may have been renamed


def _matrices(keywords: Mapping[str, str]) -> list[str]:
    return [key for key in keywords if key.lstrip("$").lower() in MATRIX_KEYWORDS]


def _of_sample(record: Mapping[str, Any], sample: int, channels: list[str]) -> dict[str, str]:
    table = record["keywords"]
    spellings = record.get("spellings", ["$" * is_standard(name) + name.upper() for name in table["names"]])
    read = {
        key.upper() if key.startswith("$") else key: str(value)
        for key, value in zip(spellings, table["values"][:, sample], strict=True)
        if value
    }
    numbers = list(range(1, int(read.get("$PAR", 0)) + 1))
    old = dict(zip(unique_names([read.get(f"$P{i}N", f"P{i}") for i in numbers]), numbers, strict=True))
    new = {old[name]: i for i, name in enumerate(unique_names(channels), 1) if name in old}
    _describe_scaled_values(read, numbers, is_scaled=not record.get("raw"))
    states = record.get("spillover")
    is_compensated = record.get("compensated") if states is None else states[sample] in ("applied", "already")
    for key in _matrices(read):
        count, *fields = read[key].split(",")
        listed = {name.strip() for name in fields[: int(count)]} if count.strip().isdecimal() else set()
        if is_compensated:
            read[APPLIED_KEYWORD.upper()] = read.pop(key)
        elif (listed & old.keys()) - set(channels):
            warn("The spillover matrix names channels that have been removed, so it is not written.")
            del read[key]
    if is_compensated:
        read |= {key: "FALSE" for key in read if key.upper().replace("_", " ") == "APPLY COMPENSATION"}

    keywords = {}
    for key, value in read.items():
        found = _OF_PARAMETER.fullmatch(key)
        if not _OF_STORAGE.fullmatch(key) and (not found or int(found[2]) in new):
            keywords[f"{found[1]}{new[int(found[2])]}{found[3]}" if found else key] = value
    return keywords


def _describe_scaled_values(read: dict[str, str], numbers: list[int], *, is_scaled: bool) -> None:
    """Gains, logarithmic amplifiers and the time step were applied on reading, and must not be again."""
    if is_scaled and "$TIMESTEP" in read:
        read["$TIMESTEP"] = "1"
    for i in numbers:
        top, gain = read.pop(f"$P{i}R", ""), read.pop(f"$P{i}G", "1") if is_scaled else "1"
        with suppress(ValueError, OverflowError):
            decades, zero = map(float, read.get(f"$P{i}E", "0,0").split(","))
            if decades and is_scaled and read.get(f"$P{i}DATATYPE", read.get("$DATATYPE", "")).upper() == "I":
                read[f"$P{i}R"] = str(math.ceil((zero or 1) * 10**decades))
                read[f"$P{i}D"] = f"Logarithmic,{decades:g},{zero or 1:g}"
            else:
                read[f"$P{i}R"] = str(math.ceil(float(top) / max(float(gain), 1)))
