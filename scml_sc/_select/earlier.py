"""What `align_to` means: an earlier position for each cell, found by key or by the cells' names."""

from __future__ import annotations

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._utils import log
from .keys import basis_key, quote_names
from .matrices import to_dense

# Fewer cells, or a smaller share of the smaller set, do not fix an arrangement. Unrelated samples share 1% of barcodes.
_MIN_CELLS, _MIN_SHARE = 20, 0.05
_AXIS = re.compile(r"(.*[A-Za-z].*?)(\d)")


def find_earlier(adata: AnnData, align_to: Any, n_components: int, obsm_key: str) -> np.ndarray:
    """Return the earlier coordinates of the cells, with NaN for new ones. `obsm_key` is where the result will go."""
    table = None
    if isinstance(align_to, AnnData):
        table, values = align_to.obs, align_to.obsm[_choose_embedding(align_to, obsm_key)]
    elif isinstance(align_to, pd.DataFrame):
        table, values = align_to, align_to[_axis_columns(align_to, n_components)]
    elif isinstance(align_to, str | np.ndarray):
        values = adata.obsm[basis_key(adata, align_to)] if isinstance(align_to, str) else align_to
    else:
        raise TypeError(
            f"`align_to` must be a key of `obsm`, an AnnData or a DataFrame, not {type(align_to).__name__}."
        )
    earlier = _as_coordinates(values, n_components)
    n_earlier, names = len(earlier), ""
    if table is not None:
        earlier = np.vstack([earlier, np.full(n_components, np.nan)])[_match_cells(adata.obs, table)]
        names = f" They are named like {quote_names(adata.obs_names[:2])}, its like {quote_names(table.index[:2])}."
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
    return earlier


def _choose_embedding(earlier: AnnData, obsm_key: str) -> str:
    key = next((key for key in ("X_scml", obsm_key, "X_umap", "umap") if key in earlier.obsm), None)
    if key is None:
        raise ValueError(
            f"`align_to` has neither 'X_scml' nor 'X_umap' in `obsm`, which holds: {quote_names(earlier.obsm)}. "
            "Pass its coordinates as a table, with the cells' names."
        )
    if key != "X_scml":
        log.notify(f"`align_to` has no 'X_scml', so its {key!r} is kept.")
    return key


def _axis_columns(table: pd.DataFrame, n_components: int) -> list[Any]:
    """Return the one set of columns that is named like ``UMAP_1`` and ``UMAP_2``, or else all numeric ones."""
    columns, numbered = list(table.select_dtypes("number").columns), defaultdict[str, dict[str, Any]](dict)
    for name in columns:
        if found := _AXIS.fullmatch(str(name)):
            numbered[found[1]][found[2]] = name
    axes = [[names[number] for number in sorted(names)] for names in numbered.values() if {"1", "2"} <= names.keys()]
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
        raise ValueError(
            f"`align_to` has infinite or partly missing coordinates in {n_bad:,} cell(s). Give a new cell only NaN."
        )
    return points.astype(np.float64)


def _match_cells(now: pd.DataFrame, earlier: pd.DataFrame) -> np.ndarray:
    """Return the earlier row of each cell, or -1. Cells are also found if joining samples has renamed them."""
    for names, owner in ((now.index, "`adata`"), (earlier.index.astype(str), "`align_to`")):
        if not names.is_unique:
            raise ValueError(
                f"Names of cells are repeated in {owner}, such as {quote_names(names[names.duplicated()][:3])}, so "
                "they cannot be matched. Make them unique in the same way in both, as by adding each cell's sample."
            )
    rows = earlier.index.astype(str).get_indexer(now.index)
    if "sample" not in now and "sample" not in earlier:
        return rows
    own = [_names_within_samples(table) for table in (now, earlier)]
    for one, other in (own, own[::-1]):
        if "sample" not in one:  # it is a single sample: the one that has most of its names
            likeliest = other["sample"][other["name"].isin(one["name"])].mode()
            if len(likeliest) != 1:
                return rows
            one["sample"] = likeliest.iloc[0]
    keys = [pd.MultiIndex.from_frame(each[["sample", "name"]]) for each in own]
    if not (keys[0].is_unique and keys[1].is_unique):
        return rows
    by_sample = keys[1].get_indexer(keys[0])
    agree = (rows >= 0) & (own[0]["sample"].to_numpy() == own[1]["sample"].to_numpy()[rows])
    if (by_sample >= 0).sum() <= agree.sum():
        return rows
    log.notify("Joining samples has changed the cells' names, so they are matched within each sample.")
    return by_sample


def _names_within_samples(table: pd.DataFrame) -> pd.DataFrame:
    """Undo the naming of `io.read`, which appends the sample to repeated names, and numbers the events of all files."""
    names = pd.Series(table.index.astype(str))
    if "sample" not in table:
        return pd.DataFrame({"name": names})
    samples = pd.Series(np.asarray(table["sample"].astype(str)))
    if names.str.fullmatch("[0-9]{1,15}").all():
        numbers = names.astype(np.int64)
        names = (numbers - numbers.groupby(samples).transform("min")).astype(str)
    else:
        names = pd.Series([name.removesuffix(f"_{sample}") for name, sample in zip(names, samples, strict=True)])
    return pd.DataFrame({"name": names, "sample": samples})
