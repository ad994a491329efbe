"""The keywords of FCS files in ``uns["fcs"]``: joining those of several samples, and choosing those to write."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from anndata import AnnData

from ..._core.runtime import warn
from ..._select import has_fcs_keywords, unique_names
from .layout import is_standard
from .spillover import APPLIED_KEYWORD, MATRIX_KEYWORDS

_CHANNEL_KEYWORD = re.compile(r"([$#@]?p)(\d{1,4})(\D.*)", re.IGNORECASE)
_STORAGE_KEYWORD = re.compile(
    r"\$((BEGIN|END)(ANALYSIS|DATA|STEXT)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|UNICODE|ORIGINALITY|PKN?\d+"
    r"|P\d+([BEN]|DATATYPE))"
)
# These name the file that was read. flowCore wants its own ranges for every channel if `transformation` is set.
_STALE_KEYWORD = re.compile(r"\$FIL|FILENAME|(ORIGINAL|FILE ?)?GUID|TRANSFORMATION|FLOWCORE_.*", re.IGNORECASE)


def sample_entries(
    samples: list[str], files: Sequence[Mapping[str, str]], spellings: Mapping[str, str], states: Sequence[str]
) -> dict[str, Any]:
    """Return the entries of ``uns["fcs"]`` that describe each sample's file and the state of its spillover."""
    # Keywords are stored as arrays. As keys they could hold "/", and each would be a file in a .zarr store.
    names = sorted(spellings)
    values = np.array([[keywords.get(name, "") for keywords in files] for name in names], dtype=object)
    return {
        "samples": np.array(samples, dtype=object),
        "keywords": {"names": np.array(names, dtype=object), "values": values},
        "spellings": np.array([spellings[name] for name in names], dtype=object),
        "spillover": np.array(states, dtype=object),
    }


def spillover_states(record: Mapping[str, Any]) -> list[str]:
    """Return what was done about the spillover of each file. Older records say it only for all files together."""
    states = record.get("spillover", "applied" if record.get("compensated") else "none")
    return np.resize(states, np.size(record.get("samples", states))).tolist()


def join_fcs_records(records: Sequence[Mapping[str, Any]], samples: list[str]) -> dict[str, Any] | None:
    """Return one record for joined samples, or None unless each has one. A single file gets its sample's name."""
    if not all(map(has_fcs_keywords, records)):
        return None
    files, spellings, names = list[dict[str, str]](), dict[str, str](), list[str]()
    for record, sample in zip(records, samples, strict=True):
        table = record["keywords"]
        files += [dict(zip(table["names"], values, strict=True)) for values in table["values"].T]
        spellings |= dict(zip(table["names"], _spellings(record), strict=True))
        names += [sample] if len(record["samples"]) == 1 else list(record["samples"])
    states = [state for record in records for state in spillover_states(record)]
    is_compensated = any(record.get("compensated") for record in records)
    return {**records[0], **sample_entries(names, files, spellings, states), "compensated": is_compensated}


def _spellings(record: Mapping[str, Any]) -> Sequence[str]:
    names = record["keywords"]["names"]
    return record.get("spellings", [(f"${name}" if is_standard(name) else name).upper() for name in names])


def original_keywords(adata: AnnData, rows: np.ndarray, channels: list[str]) -> dict[str, str]:
    """Return the keywords that all samples of these rows share, renumbered to match `channels`."""
    record = adata.uns.get("fcs")
    markers = adata.var.get("marker", adata.var_names)
    keywords = {}
    if has_fcs_keywords(record):
        positions = _sample_positions(adata, rows, list(record["samples"]))
        each = [_sample_keywords(record, sample, channels) for sample in positions]
        keywords = {key: value for key, value in each[0].items() if all(other.get(key) == value for other in each)}
        if all(APPLIED_KEYWORD.upper() in sample for sample in each):
            keywords.setdefault(APPLIED_KEYWORD.upper(), "each sample's own")
        if any(_matrix_keywords(sample) for sample in each) and not _matrix_keywords(keywords):
            warn("The samples have different spillover matrices, so the one file has none. Pass `per_sample=True`.")
    named = zip(markers, channels, strict=True)
    return keywords | {f"$P{i}S": str(marker) for i, (marker, channel) in enumerate(named, 1) if marker != channel}


def _sample_positions(adata: AnnData, rows: np.ndarray, known: list[str]) -> list[int]:
    present = set(adata.obs["sample"].iloc[rows].unique()) if "sample" in adata.obs else set()
    positions = [position for position, name in enumerate(known) if name in present]
    return positions if len(positions) == len(present) > 0 else list(range(len(known)))  # they may have been renamed


def _matrix_keywords(keywords: Mapping[str, str]) -> list[str]:
    return [key for key in keywords if key.lstrip("$").lower() in MATRIX_KEYWORDS]


def _sample_keywords(record: Mapping[str, Any], sample: int, channels: list[str]) -> dict[str, str]:
    read = {
        key.upper() if key.startswith("$") else key: str(value)
        for key, value in zip(_spellings(record), record["keywords"]["values"][:, sample], strict=True)
        if value and not _STALE_KEYWORD.fullmatch(key)
    }
    numbers = list(range(1, int(read.get("$PAR", 0)) + 1))
    old = dict(zip(unique_names([read.get(f"$P{i}N", f"P{i}") for i in numbers]), numbers, strict=True))
    new = {old[name]: i for i, name in enumerate(unique_names(channels), 1) if name in old}
    _update_scaling_keywords(read, numbers, is_scaled=not record.get("raw"))
    is_compensated = spillover_states(record)[sample] in ("applied", "already")
    for key in _matrix_keywords(read):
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
        found = _CHANNEL_KEYWORD.fullmatch(key)
        if not _STORAGE_KEYWORD.fullmatch(key) and (not found or int(found[2]) in new):
            keywords[f"{found[1]}{new[int(found[2])]}{found[3]}" if found else key] = value
    return keywords


def _update_scaling_keywords(read: dict[str, str], numbers: list[int], *, is_scaled: bool) -> None:
    """Reset the gains, log amplification and time step that reading applied, so that no program applies them again."""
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
