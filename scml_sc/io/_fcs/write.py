"""Writing events and results as FCS 3.1, with those of the original keywords that still apply."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._assay import INTENSITIES_LAYER, applied_cofactors, detect
from ..._core.runtime import warn
from ..._select import get_matrix, layer_names, quote_names, to_dense, unique_names
from ..._utils import accepts_lazy_anndata, atomic_write
from .._export import plan_export
from .events import APPLIED_KEYWORD, MATRIX_KEYWORDS
from .layout import HEADER_SIZE, RESULT_KEYWORD, format_text, is_standard

_MAX_CHANNELS = 1000
_MAX_HEADER_OFFSET = 99_999_999
_EVENTS_PER_BLOCK = 2**14
_NO_LABEL = -1
_CHANNEL_KEYWORD = re.compile(r"((?:flowcore_)?[$#@]?p)(\d{1,4})(\D.*)", re.IGNORECASE)
_STORAGE_KEYWORD = re.compile(
    r"\$((BEGIN|END)(ANALYSIS|DATA|STEXT)|BYTEORD|DATATYPE|MODE|NEXTDATA|PAR|TOT|UNICODE|ORIGINALITY|PKN?\d+"
    r"|P\d+([BEN]|DATATYPE))"
)


@accepts_lazy_anndata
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
        ``P15LABELS`` lists them. A missing label is -1. Default: all categorical columns.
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
        columns = [name for name, column in adata.obs.items() if _is_label(column, str(name), per_sample=per_sample)]
    table, files = plan_export(adata, path, (".fcs",), basis, columns, per_sample=per_sample, overwrite=overwrite)
    added, legends = _new_channels(table)
    with atomic_write(list(files), overwrite=overwrite) as drafts:
        for draft, rows in zip(drafts, files.values(), strict=True):
            _write(draft, adata, rows, added.iloc[rows], legends)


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


def _is_label(column: pd.Series, name: str, *, per_sample: bool) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    n_labels = column.nunique()
    return 0 < n_labels < len(column) and not (name == "sample" and (per_sample or n_labels == 1))


def _new_channels(table: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the results as numbers, and a legend for each column whose labels had to be numbered."""
    channels, legends = {}, {}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            channels[name] = column.to_numpy(dtype=np.float64, na_value=np.nan)
            continue
        labels = pd.Categorical(column)
        texts = [str(label) for label in labels.categories]
        if all(re.fullmatch("0|-?[1-9][0-9]{0,6}", text) for text in texts):
            numbers = [int(text) for text in texts]
        else:
            numbers = list(range(1, len(texts) + 1))
            legends[str(name)] = "; ".join(f"{number}={text}" for number, text in zip(numbers, texts, strict=True))
        channels[name] = np.array([*numbers, _NO_LABEL], dtype=np.float64)[labels.codes]
    return pd.DataFrame(channels), legends


def _untransformed_events(adata: AnnData, rows: np.ndarray) -> np.ndarray:
    """Return the events as they were before the arcsinh. `rows` must be in ascending order."""
    has_layer = INTENSITIES_LAYER in layer_names(adata)
    events = to_dense(get_matrix(adata, INTENSITIES_LAYER if has_layer else None)[rows])
    events = events.astype(np.result_type(events.dtype, np.float32))
    if not has_layer:
        cofactors = applied_cofactors(adata, None)
        done = ~np.isnan(cofactors)
        events[:, done] = np.sinh(events[:, done].astype(np.float64)) * cofactors[done]
    return events


def _write(path: Path, adata: AnnData, rows: np.ndarray, added: pd.DataFrame, legends: Mapping[str, str]) -> None:
    events = _untransformed_events(adata, rows)
    # Not every program reads doubles, so they are written only if a value needs one.
    is_float32 = events.dtype == np.float32 or np.array_equal(events, events.astype(np.float32), equal_nan=True)
    kind = np.dtype("<f4" if is_float32 else "<f8")
    names = [str(name) for name in adata.var.get("channel", adata.var_names)]
    keywords = _original_keywords(adata, rows, names)
    names = unique_names([name.replace(",", " ") for name in [*names, *map(str, added)]])  # the standard forbids commas
    if renamed := [new for old, new in zip(added, names[adata.n_vars :], strict=True) if old != new]:
        warn(
            f"Some names are taken or not allowed in an FCS file, so these channels were added: {quote_names(renamed)}."
        )
    for i, (name, values) in enumerate(zip(names, [*events.T, *added.to_numpy().T], strict=True), 1):
        finite = values[np.isfinite(values)]
        top = max(math.floor(finite.max(initial=0)) + 1, int(keywords.get(f"$P{i}R", 0)))
        keywords |= {f"$P{i}N": name, f"$P{i}B": str(8 * kind.itemsize), f"$P{i}E": "0,0", f"$P{i}R": str(top)}
        if i > adata.n_vars:
            keywords[f"P{i}{RESULT_KEYWORD.upper()}"] = "TRUE"
            keywords[f"$P{i}D"] = f"Linear,{math.floor(finite.min(initial=0))},{top}"
            keywords[f"P{i}LABELS"] = legends.get(added.columns[i - adata.n_vars - 1], "")
    keywords |= {"$DATATYPE": "F" if is_float32 else "D", "$PAR": str(len(names)), "$TOT": str(len(rows))}
    with path.open("wb") as file:
        file.write(_header_and_text(keywords, len(rows) * len(names) * kind.itemsize))
        for start in range(0, len(rows), _EVENTS_PER_BLOCK):
            block = slice(start, start + _EVENTS_PER_BLOCK)
            file.write(np.hstack([events[block], added.iloc[block]]).astype(kind).tobytes())
        file.write(b"00000000")  # in position of a checksum


def _header_and_text(keywords: dict[str, Any], n_bytes: int) -> bytes:
    fixed = dict.fromkeys(["$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"], "0")
    fixed |= {"$BYTEORD": "1,2,3,4", "$MODE": "L", "$ORIGINALITY": "DataModified"}

    def text(first: int, last: int) -> bytes:
        return format_text({"$BEGINDATA": f"{first:020}", "$ENDDATA": f"{last:020}"} | fixed | keywords)

    first = HEADER_SIZE + len(text(0, 0))
    last = first + n_bytes - 1
    offsets = (HEADER_SIZE, first - 1, *((first, last) if last <= _MAX_HEADER_OFFSET else (0, 0)), 0, 0)
    return ("FCS3.1    " + "".join(f"{offset:8}" for offset in offsets)).encode() + text(first, last)


def _original_keywords(adata: AnnData, rows: np.ndarray, channels: list[str]) -> dict[str, str]:
    """Return the keywords that all samples of these rows share, renumbered to match `channels`."""
    record = adata.uns.get("fcs")
    markers = adata.var.get("marker", adata.var_names)
    keywords = {}
    if isinstance(record, Mapping) and "keywords" in record:
        each = [
            _sample_keywords(record, sample, channels)
            for sample in _sample_positions(adata, rows, list(record["samples"]))
        ]
        keywords = {key: value for key, value in each[0].items() if all(other.get(key) == value for other in each)}
        if all(APPLIED_KEYWORD.upper() in sample for sample in each):
            keywords.setdefault(APPLIED_KEYWORD.upper(), "each sample's own")
        if any(_matrix_keywords(sample) for sample in each) and not _matrix_keywords(keywords):
            warn(
                "The samples have different spillover matrices, and one file can hold only one, so it has none. "
                "Pass `per_sample=True`."
            )
    named = zip(markers, channels, strict=True)
    return keywords | {f"$P{i}S": str(marker) for i, (marker, channel) in enumerate(named, 1) if marker != channel}


def _sample_positions(adata: AnnData, rows: np.ndarray, known: list[str]) -> list[int]:
    present = set(adata.obs["sample"].iloc[rows].unique()) if "sample" in adata.obs else set()
    positions = [position for position, name in enumerate(known) if name in present]
    return positions if len(positions) == len(present) > 0 else list(range(len(known)))  # they may have been renamed


def _matrix_keywords(keywords: Mapping[str, str]) -> list[str]:
    return [key for key in keywords if key.lstrip("$").lower() in MATRIX_KEYWORDS]


def _sample_keywords(record: Mapping[str, Any], sample: int, channels: list[str]) -> dict[str, str]:
    table = record["keywords"]
    spellings = record.get(
        "spellings", [(f"${name}" if is_standard(name) else name).upper() for name in table["names"]]
    )
    read = {
        key.upper() if key.startswith("$") else key: str(value)
        for key, value in zip(spellings, table["values"][:, sample], strict=True)
        if value
    }
    numbers = list(range(1, int(read.get("$PAR", 0)) + 1))
    old = dict(zip(unique_names([read.get(f"$P{i}N", f"P{i}") for i in numbers]), numbers, strict=True))
    new = {old[name]: i for i, name in enumerate(unique_names(channels), 1) if name in old}
    _update_scaling_keywords(read, numbers, is_scaled=not record.get("raw"))
    states = record.get("spillover")
    is_compensated = record.get("compensated") if states is None else states[sample] in ("applied", "already")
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
