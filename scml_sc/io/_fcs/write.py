"""Writing events and results as FCS 3.1, in a form that FlowJo, Cytobank and flowCore can use."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._assay import INTENSITIES_LAYER, applied_cofactors, detect, undo_arcsinh
from ..._core.runtime import warn
from ..._select import coordinates, get_matrix, has_fcs_keywords, layer_names, quote_names, unique_names
from ..._utils import atomic_write, log, public_function
from .._export import plan_export
from .layout import HEADER_SIZE, RESULT_KEYWORD, format_text
from .read import keyword_spellings, spillover_states
from .spillover import APPLIED_KEYWORD, MATRIX_KEYWORDS

_MAX_CHANNELS = 1000
_MAX_HEADER_OFFSET = 99_999_999
_EVENTS_PER_BLOCK = 2**14
_MAX_EXACT_FLOAT32, _MAX_EXACT_FLOAT64 = 2**24, 2**53
_MARGIN = 0.02  # around the embedding, as a fraction of its size
_MIN_EXTENT = 5  # axes start at 0 or 1 and end at a whole number, so a smaller embedding would not fill them
_CHANNEL_KEYWORD = re.compile(r"([$#@]?p)(\d{1,4})(\D.*)", re.IGNORECASE)
_STORAGE_KEYWORD = re.compile(
    r"\$((BEGIN|END)(ANALYSIS|DATA|STEXT)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|UNICODE|ORIGINALITY|PKN?\d+"
    r"|P\d+([BEN]|DATATYPE))"
)
# These name the file that was read. flowCore wants its own ranges for every channel if `transformation` is set.
_STALE_KEYWORD = re.compile(r"\$FIL|FILENAME|(ORIGINAL|FILE ?)?GUID|TRANSFORMATION|FLOWCORE_.*", re.IGNORECASE)


@dataclass
class _Channel:
    """The values of a channel in all events, and its keywords. In those, ``{}`` stands for the channel's number."""

    name: str
    values: np.ndarray
    keywords: dict[str, str] = field(default_factory=dict)
    #: The end of its axis, which all files of an export share.
    top: int = 0

    def all_keywords(self, i: int, name: str, dtype: np.dtype, read: Mapping[str, str], *, is_result: bool) -> dict:
        """Return its keywords as channel number `i`. Its range is no less than among those that were `read`."""
        top = max(self.top, int(read.get(f"$P{i}R", 0)))
        keywords = {"$P{}N": name, "$P{}B": str(8 * dtype.itemsize), "$P{}E": "0,0", "$P{}R": str(top)}
        if is_result:  # without PnDISPLAY, FlowJo and Cytobank would draw a logarithmic axis
            keywords |= {"$P{}D": f"Linear,{math.floor(self.values.min(initial=0))},{top}", "P{}DISPLAY": "LIN"}
            keywords["P{}" + RESULT_KEYWORD.upper()] = "TRUE"
        return {key.format(i): value for key, value in (keywords | self.keywords).items()}


@public_function
def write_fcs(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    basis: str = "scml",
    columns: str | Iterable[str] | None = None,
    per_sample: bool = False,
    overwrite: bool = False,
) -> None:
    """Write the events for FlowJo or Cytobank, with the coordinates and clusters as new channels.

    The events are those that were read, before any arcsinh, and the files' keywords go with them. Compensated events
    are written without their spillover matrix, so that no program applies it again.

    Those programs draw a channel from 0 or 1 upward, so the coordinates are shifted into a positive range, which all
    files of one call share. A channel holds ``coordinate * PnSCMLSCALE + PnSCMLSHIFT``, by the keywords of those names.

    Parameters
    ----------
    adata
        The events of a cytometry panel, with an embedding in `obsm`.
    path
        The file to write, ending in ``.fcs``. It is written whole or not at all, and never over an input.
    basis
        The embedding to write. Default: "scml", which gives the channels ``scml1`` and ``scml2``.
    columns
        The columns of `obs` to add. Labels that are not whole numbers are numbered from 1, and a keyword such as
        ``P15LABELS`` lists them. A missing label or number gets a stand-in, usually -1.
        Default: all categorical columns.
    per_sample
        Whether to write a file for each value of ``obs["sample"]``, such as ``out_donor1.fcs``. Default: False.
    overwrite
        Whether to replace files that exist. Default: False.

    Examples
    --------
    >>> import anndata, numpy as np, pathlib, tempfile, scml_sc
    >>> adata = anndata.AnnData(np.random.default_rng(0).random((100, 3)))
    >>> adata.var_names = ["CD3", "CD4", "CD8"]
    >>> scml_sc.tl.scml(adata)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scml_sc.io.write_fcs(adata, pathlib.Path(folder, "out.fcs"))
    ...     scml_sc.io.read(pathlib.Path(folder, "out.fcs")).var_names.tolist()
    ['CD3', 'CD4', 'CD8', 'scml1', 'scml2']
    """
    _check_events(adata)
    if columns is None:
        n_labels = adata.obs.select_dtypes("category").nunique()
        columns = [name for name, n in n_labels.items() if 0 < n < adata.n_obs]
        columns = [name for name in columns if name != "sample" or (n_labels[name] > 1 and not per_sample)]
    table, files = plan_export(adata, path, (".fcs",), basis, columns, per_sample=per_sample, overwrite=overwrite)
    n_axes = coordinates(adata, basis).shape[1]
    added = [*_axes(table.iloc[:, :n_axes]), *(_as_channel(column) for _, column in table.iloc[:, n_axes:].items())]
    layer = INTENSITIES_LAYER if INTENSITIES_LAYER in layer_names(adata) else None
    cofactors = np.full(adata.n_vars, np.nan) if layer else applied_cofactors(adata, None)
    events = undo_arcsinh(get_matrix(adata, layer)[:], cofactors)  # always a copy
    measured = map(_Channel, map(str, adata.var.get("channel", adata.var_names)), events.T)
    channels = [*measured, *added]
    _set_ranges(channels)
    dtype = _choose_dtype(channels, adata.n_vars)
    names = unique_names([channel.name.replace(",", " ") for channel in channels])  # the standard forbids commas
    if renamed := [new for old, new in zip(added, names[adata.n_vars :], strict=True) if old.name != new]:
        warn(f"Some names are taken or not allowed in FCS, so these channels were added: {quote_names(renamed)}.")
    with atomic_write(list(files), overwrite=overwrite) as drafts:
        for draft, rows in zip(drafts, files.values(), strict=True):
            keywords = _original_keywords(adata, rows, [channel.name for channel in channels[: adata.n_vars]])
            for number, (name, channel) in enumerate(zip(names, channels, strict=True), 1):
                keywords |= channel.all_keywords(number, name, dtype, keywords, is_result=number > adata.n_vars)
            _write(draft, channels, rows, keywords, dtype)


def _check_events(adata: AnnData) -> None:
    found = detect(adata)
    if not found.is_panel or adata.n_vars > _MAX_CHANNELS:
        raise ValueError(f"An FCS file holds a panel of markers, not {adata.n_vars:,} variables. Write a .csv instead.")
    if INTENSITIES_LAYER in layer_names(adata):
        return
    # Only recorded changes count. Values that were transformed before they were read are written as they are.
    is_logged = found.state == "log" or (found.state == "arcsinh" and "log1p" in adata.uns)
    if is_logged or {"mean", "std"} <= set(adata.var):
        raise ValueError("The events were scaled or log-transformed, and the originals are gone. Write a .csv instead.")


def _axes(table: pd.DataFrame) -> list[_Channel]:
    """Return the coordinates, shifted to lie above 1. A very small embedding is first enlarged by a power of ten."""
    points = table.to_numpy(dtype=np.float64)
    extent = np.ptp(points, axis=0).max() or _MIN_EXTENT
    scale = 10 ** max(math.ceil(math.log10(_MIN_EXTENT / extent)), 0)
    margin, axes = _MARGIN * scale * extent, []
    for name, values in zip(table.columns, scale * points.T, strict=True):
        shift = round(1 + margin - float(values.min()), 2)
        keywords = {"P{}SCMLSCALE": str(scale), "P{}SCMLSHIFT": str(shift)}
        axes.append(_Channel(name, values + shift, keywords, math.ceil(values.max() + shift + margin)))
    enlarged = f"multiplied by {scale:,} and " if scale > 1 else ""
    shifts = " and ".join(f"{axis.name} by {axis.keywords['P{}SCMLSHIFT']}" for axis in axes)
    log.notify(f"To lie on the axes of FlowJo and Cytobank, the coordinates are {enlarged}shifted: {shifts}.")
    return axes


def _as_channel(column: pd.Series) -> _Channel:
    """Return a column as numbers, with a legend if its labels had to be numbered."""
    name = str(column.name)
    if pd.api.types.is_numeric_dtype(column):
        values = column.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
        if column.dtype.kind in "iu" and (np.abs(values) > _MAX_EXACT_FLOAT64).any():
            warn(f"{name!r} has more digits than an FCS file holds, and is rounded. Write a .csv to keep it exact.")
        return _Channel(name, values)
    labels = pd.Categorical(column)
    texts, keywords = [str(label) for label in labels.categories], {}
    if all(re.fullmatch("0|-?[1-9][0-9]{0,6}", text) for text in texts):
        numbers = [int(text) for text in texts]
    else:
        numbers = list(range(1, len(texts) + 1))
        keywords["P{}LABELS"] = "; ".join(f"{number}={text}" for number, text in zip(numbers, texts, strict=True))
    missing = _stand_in(np.array(numbers))
    if labels.isna().any():
        keywords["P{}MISSING"] = str(missing)
    return _Channel(name, np.array([*numbers, missing], dtype=np.float64)[labels.codes], keywords)


def _stand_in(values: np.ndarray) -> int:
    """Return the number that is written for a missing value: -1, or less if the `values` are negative."""
    return math.floor(values.min(initial=0) * (1 + _MARGIN)) - 1


def _set_ranges(channels: list[_Channel]) -> None:
    """Set the end of each axis, and replace NaN and infinity, which flowCore does not read."""
    replaced = []
    for channel in channels:
        is_finite = np.isfinite(channel.values)
        finite = channel.values[is_finite]
        channel.top = max(channel.top, math.floor(finite.max(initial=0)) + 1)
        if not is_finite.all():
            channel.values[~is_finite] = missing = _stand_in(finite)
            channel.keywords["P{}MISSING"] = str(missing)
            replaced.append(f"{missing} in {channel.name!r}")
    if replaced:
        warn(f"Some programs cannot read missing or infinite values, so those are written as {', '.join(replaced)}.")


def _choose_dtype(channels: list[_Channel], n_measured: int) -> np.dtype:
    """Return float32, which every program reads, unless it would change an event or the whole part of a result."""
    changed = []
    for position, channel in enumerate(channels):
        values = channel.values
        if position >= n_measured:
            values = values[np.abs(values) > _MAX_EXACT_FLOAT32]
        with np.errstate(over="ignore"):
            if (values != values.astype(np.float32, copy=False)).any():
                changed.append(channel.name)
    if changed:
        log.notify(f"Writing double precision, which not every program reads, to keep {quote_names(changed, 5)} exact.")
    return np.dtype("<f8" if changed else "<f4")


def _write(path: Path, channels: list[_Channel], rows: np.ndarray, keywords: dict[str, str], dtype: np.dtype) -> None:
    own = dict.fromkeys(["$BEGINDATA", "$ENDDATA"], "0" * 20)  # as wide as their final values
    own |= dict.fromkeys(["$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"], "0")
    keywords = own | {"$BYTEORD": "1,2,3,4", "$MODE": "L", "$ORIGINALITY": "DataModified"} | keywords
    keywords |= {"$FIL": path.name, "GUID": str(uuid4())}  # FlowJo and Cytobank tell files apart by these
    keywords |= {"$PAR": str(len(channels)), "$TOT": str(len(rows)), "$DATATYPE": "F" if dtype.itemsize == 4 else "D"}
    first = HEADER_SIZE + len(format_text(keywords))
    last = first + len(rows) * len(channels) * dtype.itemsize - 1
    offsets = (HEADER_SIZE, first - 1, *((first, last) if last <= _MAX_HEADER_OFFSET else (0, 0)), 0, 0)
    with path.open("wb") as file:
        file.write(("FCS3.1    " + "".join(f"{offset:8}" for offset in offsets)).encode())
        file.write(format_text(keywords | {"$BEGINDATA": f"{first:020}", "$ENDDATA": f"{last:020}"}))
        for start in range(0, len(rows), _EVENTS_PER_BLOCK):
            block = rows[start : start + _EVENTS_PER_BLOCK]
            file.write(np.column_stack([channel.values[block] for channel in channels]).astype(dtype).tobytes())
        file.write(b"00000000")  # in place of a checksum


def _original_keywords(adata: AnnData, rows: np.ndarray, channels: list[str]) -> dict[str, str]:
    """Return the keywords that all samples of these rows share, renumbered to match `channels`."""
    record = adata.uns.get("fcs")
    markers = adata.var.get("marker", adata.var_names)
    keywords = {}
    if has_fcs_keywords(record):
        present = set(adata.obs["sample"].iloc[rows].unique()) if "sample" in adata.obs else set()
        positions = [position for position, name in enumerate(record["samples"]) if name in present]
        if not len(positions) == len(present) > 0:  # the samples may have been renamed
            positions = list(range(len(record["samples"])))
        each = [_sample_keywords(record, sample, channels) for sample in positions]
        keywords = {key: value for key, value in each[0].items() if all(other.get(key) == value for other in each)}
        if all(APPLIED_KEYWORD.upper() in sample for sample in each):
            keywords.setdefault(APPLIED_KEYWORD.upper(), "each sample's own")
        if any(_matrix_keywords(sample) for sample in each) and not _matrix_keywords(keywords):
            warn("The samples have different spillover matrices, so the one file has none. Pass `per_sample=True`.")
    named = zip(markers, channels, strict=True)
    return keywords | {f"$P{i}S": str(marker) for i, (marker, channel) in enumerate(named, 1) if marker != channel}


def _matrix_keywords(keywords: Mapping[str, str]) -> list[str]:
    return [key for key in keywords if key.lstrip("$").lower() in MATRIX_KEYWORDS]


def _sample_keywords(record: Mapping[str, Any], sample: int, channels: list[str]) -> dict[str, str]:
    read = {
        key.upper() if key.startswith("$") else key: str(value)
        for key, value in zip(keyword_spellings(record), record["keywords"]["values"][:, sample], strict=True)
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
