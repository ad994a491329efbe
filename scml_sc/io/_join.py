"""Joining samples into one AnnData, and naming whatever is left out."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._assay import (
    ARCSINH_KEY,
    INTENSITIES_LAYER,
    applied_cofactors,
    arcsinh_records,
    cofactor_column,
    detect,
    has_raw_counts,
)
from .._core.runtime import warn
from .._embedding import INGEST_TOOL
from .._select import FeatureNames, is_written_by, layer_names, match_features, quote_names
from .._utils import log, record_sources
from ._comparable import make_comparable
from ._fcs import join_fcs_records

#: Our functions name their columns of `obs` by their key in `uns` and one of these.
_RESULT_SUFFIXES = ("", "_landmark", "_checksum", "_sampled", "_boundary")
_MAX_NAMES_LISTED = 100


def join_samples(given: Sequence[AnnData], samples: list[str], join: str) -> AnnData:
    """Concatenate the cells of all samples, with the variables named and ordered as in the first."""
    parts = make_comparable(given, samples)
    adata = _join_matrices(parts, samples, join)
    if all(part.raw is not None for part in parts):
        raws = [AnnData(part.raw.X, var=part.raw.var) for part in parts]
        adata.raw = _join_matrices(raws, [f"{name} (raw)" for name in samples], join)
    adata.obs = _join_obs(parts, samples)
    for key in dict.fromkeys(key for part in parts for key in part.obsm):
        _join_obsm(adata, key, parts, samples)
    _join_uns(adata, parts, samples)
    record_sources(adata, (), given)

    kept = set(_contents(adata))
    if parts is not given:  # the raw values are now in `X`, so the records of their transform no longer apply
        kept |= {"layers['counts']", f"layers[{INTENSITIES_LAYER!r}]", f"var[{cofactor_column('X')!r}]"}
        kept |= {f"uns[{key!r}]" for key in ("log1p", ARCSINH_KEY)}
        kept |= {"raw"} if all(part.raw is None or has_raw_counts(part) for part in given) else set()
    if lost := ", ".join(dict.fromkeys(name for part in given for name in _contents(part) if name not in kept)):
        warn(f"Joining leaves out what only some samples have, or what was computed for each alone: {lost}.")
    return adata


def _contents(adata: AnnData) -> list[str]:
    """Return the name of everything that an AnnData holds beside `X`."""
    keys = {slot: getattr(adata, slot) for slot in ("obsm", "obs", "obsp", "var", "varm", "varp", "uns")}
    names = [f"{slot}[{key!r}]" for slot, held in ({"layers": layer_names(adata)} | keys).items() for key in held]
    return names if adata.raw is None else ["raw", *names]


def _join_matrices(parts: Sequence[AnnData], samples: list[str], join: str) -> AnnData:
    """Return `X`, the layers and the annotations of the variables that the samples share."""
    columns = _shared_columns(parts, samples, join)
    tables = [part.var.iloc[chosen] for part, chosen in zip(parts, columns, strict=True)]

    def stack(matrices: list[Any]) -> Any:
        return _stack([matrix[:, chosen] for matrix, chosen in zip(matrices, columns, strict=True)])

    def is_shared(layer: str) -> bool:
        if not all(layer in part.layers for part in parts):
            return False
        cofactors = [applied_cofactors(part, layer)[chosen] for part, chosen in zip(parts, columns, strict=True)]
        return bool(np.allclose(cofactors, cofactors[0], equal_nan=True))

    layers = {name: stack([part.layers[name] for part in parts]) for name in layer_names(parts[0]) if is_shared(name)}
    return AnnData(stack([part.X for part in parts]), var=_join_var(tables), layers=layers)


def _stack(matrices: list[Any]) -> Any:
    if any(map(sparse.issparse, matrices)):
        return sparse.vstack([sparse.csr_matrix(matrix) for matrix in matrices], format="csr")
    return np.concatenate(matrices)


def _shared_columns(parts: Sequence[AnnData], samples: list[str], join: str) -> list[np.ndarray | slice]:
    """Return each sample's columns for the variables that all have."""
    if all(part.var_names.equals(parts[0].var_names) for part in parts):
        return [slice(None)] * len(parts)
    first, is_panel, columns = FeatureNames(parts[0].var), detect(parts[0]).is_panel, []
    for part, sample in zip(parts, samples, strict=True):
        matching = match_features(first, FeatureNames(part.var), is_panel=is_panel)
        columns.append(matching.positions)
        if matching.counts:
            log.notify(f"Matched the variables of {sample!r} to those of {samples[0]!r}: {matching.describe()}.")
    shared = (np.array(columns) >= 0).all(axis=0)
    columns = [each[shared] for each in columns]
    if odd := [f"{name!r} has {p.n_vars:,}" for name, p in zip(samples, parts, strict=True) if p.n_vars > shared.sum()]:
        if join == "exact" or not shared.any():
            remedy = "Pass `join='inner'` to keep those." if shared.any() else "Read each by itself."
            raise ValueError(f"The samples share {shared.sum():,} variables, but {'; '.join(odd[:10])}. {remedy}")
        others = (name for part, kept in zip(parts, columns, strict=True) for name in part.var_names.delete(kept))
        listed = quote_names(dict.fromkeys(others), _MAX_NAMES_LISTED)
        warn(f"Keeping the {shared.sum():,} variables that all samples share, and leaving out {listed}.")
    return list(columns)


def _join_var(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Keep the first sample's text, and the numbers and flags on which all agree. A marker must be one in all."""
    var = tables[0].set_axis(make_index_unique(tables[0].index))
    for name in var.select_dtypes(["number", "bool"]):
        values = var[name].reset_index(drop=True)
        if not all(name in table and values.equals(table[name].reset_index(drop=True)) for table in tables):
            var = var.drop(columns=name)
    if flags := [table["is_marker"].isin([True]).to_numpy() for table in tables if "is_marker" in table]:
        var = var.assign(is_marker=np.all(flags, axis=0))
        if (disputed := np.any(flags, axis=0) & ~np.all(flags, axis=0)).any():
            warn(f"{quote_names(var.index[disputed])} are markers in only some samples, and will not be embedded.")
    return var


def _join_obs(parts: Sequence[AnnData], samples: list[str]) -> pd.DataFrame:
    tables = [part.obs.drop(columns=_own_results(part)).reset_index(drop=True) for part in parts]
    obs = _concat_tables(tables)
    source = pd.Categorical.from_codes(np.repeat(np.arange(len(parts)), [part.n_obs for part in parts]), samples)
    if "sample" in obs:
        own = "original_sample"
        while own in obs:
            own += "_"
        obs = obs.rename(columns={"sample": own})
        log.notify(f"`obs['sample']` names each cell's file. The files' own column of that name is {own!r}.")
    if clusters := [name for name in obs.select_dtypes("category") if any("params" in _record(p, name) for p in parts)]:
        warn(f"If {quote_names(clusters)} were computed for each sample alone, equal numbers are different clusters.")
    obs["sample"] = source
    names = pd.Index([name for part in parts for name in part.obs_names])
    if not names.is_unique:
        names = make_index_unique(pd.Index([f"{name}_{sample}" for name, sample in zip(names, source, strict=True)]))
    return obs.set_axis(names)


def _concat_tables(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Stack tables with all of their columns. Where some lack a column, labels stay categorical and ids exact."""
    everywhere = set.intersection(*(set(table.columns) for table in tables))
    tables = [
        table.astype({name: "Int64" for name in table.select_dtypes("signedinteger") if name not in everywhere})
        for table in tables
    ]
    joined = pd.concat(tables, ignore_index=True)
    for name in {name for table in tables for name in table.select_dtypes("category")}:
        if joined[name].dtype == "object":
            joined[name] = joined[name].map(str, na_action="ignore").astype("category")
    return joined


def _record(adata: AnnData, key: str) -> Mapping[str, Any]:
    record = adata.uns.get(key)
    return record if isinstance(record, Mapping) else {}


def _own_results(adata: AnnData) -> list[str]:
    """Return the columns of `obs` that belong to our embeddings, checks and clusterings of this sample alone."""
    tools = {key: str(_record(adata, key).get("tool")) for key in adata.uns}
    keys = [key for key, tool in tools.items() if tool.startswith("scml_sc.tl.") and tool != INGEST_TOOL]
    return [key + suffix for key in keys for suffix in _RESULT_SUFFIXES if key + suffix in adata.obs]


def _join_obsm(adata: AnnData, key: str, parts: Sequence[AnnData], samples: list[str]) -> None:
    """Join an entry that was measured, such as antibodies or positions. Where a sample lacks it, its cells get NaN."""
    present, is_position = [part.obsm[key] for part in parts if key in part.obsm], "spatial" in key.lower()
    if all(isinstance(each, pd.DataFrame) and each.columns.is_unique for each in present):
        if not is_position and (key.startswith("X_") or any(map(_are_axes, present))):
            return
        if len({detect(each.select_dtypes("number").to_numpy(float)).has_counts for each in present}) > 1:
            warn(f"`obsm[{key!r}]` holds counts in only some samples, so its joined values are not comparable.")
        tables = [part.obsm.get(key, pd.DataFrame(index=part.obs_names)) for part in parts]
        adata.obsm[key] = _concat_tables(tables).set_axis(adata.obs_names)
    else:
        are_arrays = all(isinstance(each, np.ndarray) or sparse.issparse(each) for each in present)
        if not are_arrays or any(each.ndim != 2 or each.shape[1:] != present[0].shape[1:] for each in present):
            return
        names, *others = (part.uns.get(f"{key}_names", ()) for part in parts)
        are_alike = len(present) == len(parts) and all(np.array_equal(each, names) for each in others)
        if not is_position and not (are_alike and all(detect(each).has_counts for each in present)):
            return
        width = present[0].shape[1]
        adata.obsm[key] = _stack([p.obsm[key] if key in p.obsm else np.full((p.n_obs, width), np.nan) for p in parts])
        if len(names):
            adata.uns[f"{key}_names"] = names
    widths = [part.obsm[key].shape[1] if key in part.obsm else 0 for part in parts]
    if lacking := [name for name, width in zip(samples, widths, strict=True) if width < adata.obsm[key].shape[1]]:
        warn(f"{quote_names(lacking)} lack all or some columns of `obsm[{key!r}]`, and have NaN there.")


def _are_axes(table: pd.DataFrame) -> bool:
    """Return True for fractions in columns that are numbered like ``PC_1`` and ``PC_2``."""
    first = re.fullmatch(r"(\D*)([01])", str(next(iter(table.columns), "")))
    names = [f"{first[1]}{int(first[2]) + i}" for i in range(table.shape[1])] if first else None
    return list(map(str, table.columns)) == names and bool((table.select_dtypes("floating") % 1 > 0).any(axis=None))


def _join_uns(adata: AnnData, parts: Sequence[AnnData], samples: list[str]) -> None:
    """Add the records that describe the joined values. Each is whole or absent."""
    uns = adata.uns
    if all("log1p" in part.uns for part in parts):
        uns["log1p"] = parts[0].uns["log1p"]
    layers = {name: each for name, each in arcsinh_records(parts[0]).items() if cofactor_column(name) in adata.var}
    if layers:
        uns[ARCSINH_KEY] = {**parts[0].uns[ARCSINH_KEY], "layers": layers}
    if (fcs := join_fcs_records([_record(part, "fcs") for part in parts], samples)) is not None:
        uns["fcs"] = fcs
    images = [item for part in parts for item in _record(part, "spatial").items()]  # by library, as scanpy reads them
    if images and len(dict(images)) == len(images):
        uns["spatial"] = dict(images)
    for part in parts:  # transferred labels stay, and `tl.ingest` must know that it may replace them
        uns.update({key: part.uns[key] for key in part.uns if is_written_by(part, key, INGEST_TOOL)})
