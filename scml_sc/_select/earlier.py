"""What `align_to` means: an earlier position for each cell, found by key or by the cells' names."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils import log
from .keys import basis_key, has_fcs_keywords, quote_names
from .matrices import to_dense

_MIN_CELLS = 20  # fewer do not fix an arrangement
_FILE_SUFFIXES = (".h5ad", ".zarr", ".csv", ".tsv")
_EMBEDDING = re.compile(r"(?i)umap|scml|t.?sne")
_AXIS = re.compile(r"(.*[A-Za-z].*?)(\d)")
# Two sets that share a smaller part of their names are unrelated. Any two samples share about 1% of their barcodes.
_MIN_SHARE = 0.05


def find_earlier(adata: AnnData, align_to: Any, n_components: int, obsm_key: str) -> tuple[np.ndarray, bool]:
    """Return the earlier coordinates, with NaN for new cells, and whether the cells may be a subset of those.

    `obsm_key` is where the result will go.
    """
    table, uns = None, dict[str, Any]()
    if isinstance(align_to, AnnData):
        table, uns, values = align_to.obs, align_to.uns, align_to.obsm[_choose_embedding(align_to, obsm_key)]
    elif isinstance(align_to, pd.DataFrame):
        table, values = align_to, align_to[_axis_columns(align_to, n_components)]
    elif isinstance(align_to, os.PathLike) or (isinstance(align_to, str) and Path(align_to).suffix in _FILE_SUFFIXES):
        raise TypeError(f"`align_to` takes no file name. Read {align_to} first, with anndata or pandas.")
    elif isinstance(align_to, str | np.ndarray):
        values = adata.obsm[basis_key(adata, align_to)] if isinstance(align_to, str) else align_to
    else:
        kind = type(align_to).__name__
        raise TypeError(f"`align_to` must be a key of `obsm`, an AnnData or a DataFrame, not {kind}.")
    earlier = _as_coordinates(values, n_components)
    n_earlier, names = len(earlier), ""
    if table is not None:
        cells = _describe_cells(adata.obs, adata.uns, "`adata`"), _describe_cells(table, uns, "`align_to`")
        earlier = np.vstack([earlier, np.full(n_components, np.nan)])[_match_cells(*cells)]
        names = f" The first names are {quote_names(adata.obs_names[:2])} in `adata`, "
        names += f"and {quote_names(table.index[:2])} in `align_to`."
    elif len(earlier) != adata.n_obs:
        raise ValueError(
            f"`align_to` has {len(earlier):,} rows for {adata.n_obs:,} cells. Pass a DataFrame with their names."
        )

    n_old = int((~np.isnan(earlier[:, 0])).sum())
    n_needed = max(min(_MIN_CELLS, adata.n_obs), 0 if table is None else int(_MIN_SHARE * min(adata.n_obs, n_earlier)))
    if n_old < n_needed:
        raise ValueError(
            f"Only {n_old:,} of the {adata.n_obs:,} cells are in `align_to`, and at least {n_needed:,} must be.{names} "
            "To put other cells onto an embedding, use `scml_sc.tl.ingest`."
        )
    log.notify(f"Matched {n_old:,} of {adata.n_obs:,} cells to the earlier embedding; {adata.n_obs - n_old:,} are new.")
    return earlier, n_old == adata.n_obs and (table is None or n_old < n_earlier)


def _choose_embedding(earlier: AnnData, obsm_key: str) -> str:
    key = next((key for key in (obsm_key, "X_scml", "X_umap", "umap", "X_UMAP", "UMAP") if key in earlier.obsm), None)
    if key is None:
        raise ValueError(
            f"`align_to` has neither 'X_scml' nor 'X_umap' in `obsm`, which holds: {quote_names(earlier.obsm)}. "
            "Pass its coordinates as a table, with the cells' names."
        )
    if key != "X_scml":
        log.notify(f"The earlier embedding is {key!r} of `align_to`.")
    return key


def _axis_columns(table: pd.DataFrame, n_components: int) -> list[Any]:
    """Return the one set of columns that is named like ``UMAP_1`` or ``x``, or else all numeric ones."""
    columns, numbered = list(table.select_dtypes("number").columns), defaultdict[str, dict[str, Any]](dict)
    for name in columns:
        if found := _AXIS.fullmatch(str(name)):
            numbered[found[1]][found[2]] = name
    sets = {prefix: [each[i] for i in sorted(each)] for prefix, each in numbered.items() if {"1", "2"} <= each.keys()}
    axes = [names for prefix, names in sets.items() if _EMBEDDING.search(prefix)]
    if not axes and len(xyz := [name for name in columns if str(name).lower() in ("x", "y", "z")]) > 1:
        axes = [sorted(xyz, key=str.lower)]
    if len(axes) == 1:
        if len(axes[0]) < len(columns):
            log.notify(f"The earlier coordinates are taken from the columns {quote_names(axes[0])}.")
        return axes[0]
    if len(columns) != n_components:
        raise ValueError(
            f"`align_to` has {len(columns)} numeric columns ({quote_names(columns)}), but the embedding has "
            f"{n_components} dimensions. Keep only the coordinates, or set `n_components`."
        )
    return columns


def _as_coordinates(values: Any, n_components: int) -> np.ndarray:
    points = values.to_numpy(np.float64, na_value=np.nan) if isinstance(values, pd.DataFrame) else to_dense(values)
    if points.ndim != 2 or points.dtype.kind not in "fiu":
        raise ValueError("`align_to` is not a numeric matrix of cells by dimensions. Pass the earlier coordinates.")
    if points.shape[1] != n_components:
        raise ValueError(
            f"`align_to` has {points.shape[1]} dimensions, but the embedding has {n_components}. "
            f"Pass an embedding with as many, or `n_components={points.shape[1]}`."
        )
    if n_bad := int((~np.isfinite(points).all(axis=1) & ~np.isnan(points).all(axis=1)).sum()):
        raise ValueError(f"`align_to` is infinite or partly missing in {n_bad:,} cell(s). Give new cells only NaN.")
    return points.astype(np.float64)


def _describe_cells(obs: pd.DataFrame, uns: Mapping[str, Any], owner: str) -> pd.DataFrame:
    """Return each cell's ``name``, its ``sample`` or "", and its ``own`` name within that sample.

    ``is_number`` says that all own names are numbers, and ``is_event`` that they count the events of each FCS file.
    """
    names = obs.index.astype(str)
    if not names.is_unique:
        raise ValueError(
            f"Names of cells are repeated in {owner}, such as {quote_names(names[names.duplicated()][:3])}, so they "
            "cannot be matched. Make them unique in the same way in both, as by adding each cell's sample."
        )
    own, samples = list(names), np.full(len(names), "", dtype=object)
    for column in obs.filter(["sample", "original_sample"]):  # the second is from a file that had been joined itself
        samples = np.where(obs[column].isna(), samples, obs[column].astype(str).to_numpy(dtype=object))
        own = [name.removesuffix(f"_{sample}") for name, sample in zip(own, samples, strict=True)]
    cells = pd.DataFrame({"name": names, "sample": samples, "own": own})
    cells["is_number"] = bool(own) and all(name.isdecimal() for name in own)
    starts = _first_events(uns.get("fcs"))
    cells["is_event"] = is_event = cells["is_number"].all() and set(samples) <= starts.keys()
    if is_event and own == list(names):
        cells["own"] = [str(int(name) - starts[sample]) for name, sample in zip(own, samples, strict=True)]
    return cells


def _first_events(record: Any) -> dict[str, int]:
    """Return the number of each FCS file's first event, since the events of all files are numbered through."""
    if not has_fcs_keywords(record):
        return {}
    totals = dict(zip(record["keywords"]["names"], record["keywords"]["values"], strict=True)).get("tot", [""])
    if not all(str(total).strip().isdecimal() for total in totals):
        return {}
    return dict(zip(record["samples"], np.cumsum([0, *map(int, totals)]).tolist(), strict=False))


def _match_cells(now: pd.DataFrame, earlier: pd.DataFrame) -> np.ndarray:
    """Return the earlier row of each cell, or -1, although joining samples with `io.read` renames cells."""
    rows = pd.Index(earlier["name"]).get_indexer(now["name"])
    shared = (set(now["sample"]) & set(earlier["sample"])) - {""}
    if shared and len(earlier):  # the samples have kept their names, so a cell stays in its own
        samples = now["sample"].to_numpy(), earlier["sample"].to_numpy()[rows]
        is_known = now["is_number"] | now["sample"].isin(shared) | pd.Index(samples[1]).isin(shared)
        rows[(samples[0] != samples[1]) & is_known.to_numpy()] = -1
    counted = [bool(cells["is_event"].all()) for cells in (now, earlier)]
    are_events = all(counted) and bool(shared)
    if any(counted) and not all(counted):  # a table does not say where each file's events begin
        return rows
    if all(cells["own"].equals(cells["name"]) for cells in (now, earlier)):
        return rows
    within = _match_within_samples(now, earlier, shared)
    if np.array_equal(within, rows) or not (are_events or (within >= 0).sum() > (rows >= 0).sum()):
        return rows
    log.notify("Joining samples has changed the cells' names, so they are matched within each sample.")
    return within


def _match_within_samples(now: pd.DataFrame, earlier: pd.DataFrame, shared: set[str]) -> np.ndarray:
    """Return the earlier row of each cell by its own name, or -1. `shared` are the samples that both tables name."""
    rows = np.full(len(now), -1)
    now, earlier = (cells.assign(size=cells.groupby("sample")["name"].transform("size")) for cells in (now, earlier))
    now, earlier = now.reset_index(), earlier.reset_index()
    pairs = now[now["sample"].isin(shared)].merge(earlier, on=["sample", "own"])
    # Other samples may have been renamed, or have no name. Their barcodes tell, but their event numbers do not.
    now, earlier = (cells[~cells["sample"].isin(shared) & ~cells["is_number"]] for cells in (now, earlier))
    others = now.merge(earlier, on="own")
    others["n"] = others.groupby(["sample_x", "sample_y"])["own"].transform("size")
    others = others[others["n"] >= _MIN_SHARE * others[["size_x", "size_y"]].min(axis=1)]
    others = others.sort_values("n", ascending=False, kind="stable")
    found = np.concatenate([table[["index_x", "index_y"]].to_numpy(np.int64) for table in (pairs, others)])
    found = pd.DataFrame(found).drop_duplicates(0).drop_duplicates(1)
    rows[found[0]] = found[1]
    return rows
