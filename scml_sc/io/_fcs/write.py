"""Writing events and results as FCS 3.1, in a form that FlowJo, Cytobank and flowCore can use."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd
from anndata import AnnData

from ..._assay import INTENSITIES_LAYER, applied_cofactors, detect, undo_arcsinh
from ..._core.runtime import warn
from ..._select import coordinates, get_matrix, layer_names, quote_names, unique_names
from ..._utils import atomic_write, log, public_function
from .._export import plan_export
from .keywords import original_keywords
from .layout import HEADER_SIZE, RESULT_KEYWORD, format_text

_MAX_CHANNELS = 1000
_MAX_HEADER_OFFSET = 99_999_999
_EVENTS_PER_BLOCK = 2**14
_MAX_EXACT_FLOAT32, _MAX_EXACT_FLOAT64 = 2**24, 2**53
_MARGIN = 0.02  # around the embedding, as a fraction of its size
_MIN_EXTENT = 5  # axes start at 0 or 1 and end at a whole number, so a smaller embedding would not fill them


@dataclass
class _Channel:
    """The values of a channel in all events, and its keywords. In those, ``{}`` stands for the channel's number."""

    name: str
    values: np.ndarray
    keywords: dict[str, str] = field(default_factory=dict)
    #: The end of its axis, which all files of an export share.
    top: int = 0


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
        columns = [name for name, column in adata.obs.items() if _is_label(column, str(name), per_sample=per_sample)]
    table, files = plan_export(adata, path, (".fcs",), basis, columns, per_sample=per_sample, overwrite=overwrite)
    n_axes = coordinates(adata, basis).shape[1]
    added = [*_axes(table.iloc[:, :n_axes]), *(_as_channel(column) for _, column in table.iloc[:, n_axes:].items())]
    measured = map(_Channel, map(str, adata.var.get("channel", adata.var_names)), _untransformed_events(adata).T)
    channels = [*measured, *added]
    _set_ranges(channels)
    dtype = _choose_dtype(channels, adata.n_vars)
    names = unique_names([channel.name.replace(",", " ") for channel in channels])  # the standard forbids commas
    if renamed := [new for old, new in zip(added, names[adata.n_vars :], strict=True) if old.name != new]:
        warn(f"Some names are taken or not allowed in FCS, so these channels were added: {quote_names(renamed)}.")
    with atomic_write(list(files), overwrite=overwrite) as drafts:
        for draft, rows in zip(drafts, files.values(), strict=True):
            keywords = original_keywords(adata, rows, [channel.name for channel in channels[: adata.n_vars]])
            for number, (name, channel) in enumerate(zip(names, channels, strict=True), 1):
                keywords |= _channel_keywords(channel, number, name, dtype, keywords, is_result=number > adata.n_vars)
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


def _is_label(column: pd.Series, name: str, *, per_sample: bool) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    n_labels = column.nunique()
    return 0 < n_labels < len(column) and not (name == "sample" and (per_sample or n_labels == 1))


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


def _untransformed_events(adata: AnnData) -> np.ndarray:
    """Return a copy of the events as they were before the arcsinh."""
    if INTENSITIES_LAYER in layer_names(adata):
        return undo_arcsinh(get_matrix(adata, INTENSITIES_LAYER)[:], np.full(adata.n_vars, np.nan))
    return undo_arcsinh(get_matrix(adata, None)[:], applied_cofactors(adata, None))


def _channel_keywords(
    channel: _Channel, number: int, name: str, dtype: np.dtype, original: Mapping[str, str], *, is_result: bool
) -> dict[str, str]:
    top = max(channel.top, int(original.get(f"$P{number}R", 0)))
    keywords = {"$P{}N": name, "$P{}B": str(8 * dtype.itemsize), "$P{}E": "0,0", "$P{}R": str(top)}
    if is_result:  # without PnDISPLAY, FlowJo and Cytobank would draw a logarithmic axis
        keywords |= {"$P{}D": f"Linear,{math.floor(channel.values.min(initial=0))},{top}", "P{}DISPLAY": "LIN"}
        keywords["P{}" + RESULT_KEYWORD.upper()] = "TRUE"
    return {key.format(number): value for key, value in (keywords | channel.keywords).items()}


def _write(path: Path, channels: list[_Channel], rows: np.ndarray, keywords: dict[str, str], dtype: np.dtype) -> None:
    # FlowJo and Cytobank tell files apart by $FIL and GUID.
    keywords = keywords | {"$FIL": path.name, "GUID": str(uuid4()), "$PAR": str(len(channels)), "$TOT": str(len(rows))}
    keywords["$DATATYPE"] = "F" if dtype.itemsize == 4 else "D"
    with path.open("wb") as file:
        file.write(_header_and_text(keywords, len(rows) * len(channels) * dtype.itemsize))
        for start in range(0, len(rows), _EVENTS_PER_BLOCK):
            block = rows[start : start + _EVENTS_PER_BLOCK]
            file.write(np.column_stack([channel.values[block] for channel in channels]).astype(dtype).tobytes())
        file.write(b"00000000")  # in place of a checksum


def _header_and_text(keywords: dict[str, Any], n_bytes: int) -> bytes:
    fixed = dict.fromkeys(["$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"], "0")
    fixed |= {"$BYTEORD": "1,2,3,4", "$MODE": "L", "$ORIGINALITY": "DataModified"}

    def text(first: int, last: int) -> bytes:
        return format_text({"$BEGINDATA": f"{first:020}", "$ENDDATA": f"{last:020}"} | fixed | keywords)

    first = HEADER_SIZE + len(text(0, 0))
    last = first + n_bytes - 1
    offsets = (HEADER_SIZE, first - 1, *((first, last) if last <= _MAX_HEADER_OFFSET else (0, 0)), 0, 0)
    return ("FCS3.1    " + "".join(f"{offset:8}" for offset in offsets)).encode() + text(first, last)
