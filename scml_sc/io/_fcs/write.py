"""Events and results as FCS 3.1."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._assay import INTENSITIES_LAYER, applied_cofactors, is_panel, is_recorded_as_logged
from ..._core.runtime import warn
from ..._select import computed, get_matrix, layer_names, listing, unique_names
from ..._utils import with_loaded_tables, writing_whole
from .._export import Export, plan_export
from .keywords import format_text
from .layout import HEADER_SIZE, RESULT_KEYWORD
from .rewriting import carried_keywords

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_CHANNELS = 1000
_LARGEST_HEADER_OFFSET = 99_999_999
_EVENTS_PER_BLOCK = 2**14
_NO_LABEL = -1


@with_loaded_tables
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
        An embedded panel.
    path
        A name that ends in ``.fcs``. The file is written whole or not at all, and never over an input.
    basis
        The embedding. Its channels are named ``scml1`` and ``scml2``.
    columns
        The columns of `obs` to add; by default all that hold categories. Labels that are not whole numbers are
        numbered from 1, and a keyword such as ``P15LABELS`` lists them. A missing label is -1.
    per_sample
        Write a file for each value of ``obs["sample"]``, which is put behind the name: ``out_donor1.fcs``.
    overwrite
        Replace files that exist.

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
    export = plan_export(adata, path, (".fcs",), basis, columns, per_sample=per_sample, overwrite=overwrite)
    added, legends = _new_channels(export)
    with writing_whole(list(export.files), overwrite=overwrite) as drafts:
        for draft, rows in zip(drafts, export.files.values(), strict=True):
            _write(draft, adata, rows, added.iloc[rows], legends)


def _check_events(adata: AnnData) -> None:
    if not is_panel(adata) or adata.n_vars > _MOST_CHANNELS:
        raise ValueError(
            f"An FCS file holds a panel of markers, and these cells have {adata.n_vars:,} variables. "
            "Write a table (.csv) or an .h5ad instead."
        )
    is_changed = is_recorded_as_logged(adata, None) or {"mean", "std"} <= set(adata.var)
    if is_changed and INTENSITIES_LAYER not in layer_names(adata):
        raise ValueError(
            "The events were scaled or log-transformed, and those that were read are gone. Write a table (.csv) "
            f"instead, or keep them in `layers[{INTENSITIES_LAYER!r}]`."
        )


def _is_label(column: pd.Series, name: str, *, per_sample: bool) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return False
    n_labels = column.nunique()
    return 0 < n_labels < len(column) and not (name == "sample" and (per_sample or n_labels == 1))


def _new_channels(export: Export) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the results as numbers, and what the numbers of labels stand for."""
    channels, legends = {}, {}
    for name, column in export.table.items():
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


def _events(adata: AnnData, rows: np.ndarray) -> np.ndarray:
    """Return rising rows as they were before the arcsinh."""
    is_kept = INTENSITIES_LAYER in layer_names(adata)
    events = computed(get_matrix(adata, INTENSITIES_LAYER if is_kept else None)[rows])
    events = np.array(events.toarray() if sparse.issparse(events) else events)
    events = events.astype(np.result_type(events.dtype, np.float32), copy=False)
    if not is_kept:
        cofactors = applied_cofactors(adata, None)
        done = ~np.isnan(cofactors)
        events[:, done] = np.sinh(events[:, done].astype(np.float64)) * cofactors[done]
    return events


def _write(path: Path, adata: AnnData, rows: np.ndarray, added: pd.DataFrame, legends: Mapping[str, str]) -> None:
    events = _events(adata, rows)
    # Not every program reads doubles, so they are written only if a value needs one.
    is_narrow = events.dtype == np.float32 or np.array_equal(events, events.astype(np.float32), equal_nan=True)
    kind = np.dtype("<f4" if is_narrow else "<f8")
    names = [str(name) for name in adata.var.get("channel", adata.var_names)]
    keywords = carried_keywords(adata, rows, names)
    names = unique_names([name.replace(",", " ") for name in [*names, *map(str, added)]])  # the standard forbids commas
    if renamed := [new for old, new in zip(added, names[adata.n_vars :], strict=True) if old != new]:
        warn(f"Some names are taken or not allowed in an FCS file, so these channels were added: {listing(renamed)}.")
    for i, (name, values) in enumerate(zip(names, [*events.T, *added.to_numpy().T], strict=True), 1):
        finite = values[np.isfinite(values)]
        top = max(math.floor(finite.max(initial=0)) + 1, int(keywords.get(f"$P{i}R", 0)))
        keywords |= {f"$P{i}N": name, f"$P{i}B": str(8 * kind.itemsize), f"$P{i}E": "0,0", f"$P{i}R": str(top)}
        if i > adata.n_vars:
            keywords[f"P{i}{RESULT_KEYWORD.upper()}"] = "TRUE"
            keywords[f"$P{i}D"] = f"Linear,{math.floor(finite.min(initial=0))},{top}"
            keywords[f"P{i}LABELS"] = legends.get(added.columns[i - adata.n_vars - 1], "")
    keywords |= {"$DATATYPE": "F" if is_narrow else "D", "$PAR": str(len(names)), "$TOT": str(len(rows))}
    with path.open("wb") as file:
        file.write(_header_and_text(keywords, len(rows) * len(names) * kind.itemsize))
        for start in range(0, len(rows), _EVENTS_PER_BLOCK):
            block = slice(start, start + _EVENTS_PER_BLOCK)
            file.write(np.hstack([events[block], added.iloc[block]]).astype(kind).tobytes())
        file.write(b"00000000")  # in place of a checksum


def _header_and_text(keywords: dict[str, Any], n_bytes: int) -> bytes:
    fixed = dict.fromkeys(["$BEGINANALYSIS", "$ENDANALYSIS", "$BEGINSTEXT", "$ENDSTEXT", "$NEXTDATA"], "0")
    fixed |= {"$BYTEORD": "1,2,3,4", "$MODE": "L", "$ORIGINALITY": "DataModified"}

    def text(first: int, last: int) -> bytes:
        return format_text({"$BEGINDATA": f"{first:020}", "$ENDDATA": f"{last:020}"} | fixed | keywords)

    first = HEADER_SIZE + len(text(0, 0))
    last = first + n_bytes - 1
    offsets = (HEADER_SIZE, first - 1, *((first, last) if last <= _LARGEST_HEADER_OFFSET else (0, 0)), 0, 0)
    return ("FCS3.1    " + "".join(f"{offset:8}" for offset in offsets)).encode() + text(first, last)
