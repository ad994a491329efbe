"""Joining samples into one AnnData."""

from __future__ import annotations

from collections.abc import Sequence

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique

from .._assay import detect, has_raw_counts
from .._select import FeatureNames, layer_names, match_features, quote_names
from .._utils import log, record_sources


def join_samples(parts: Sequence[AnnData], samples: list[str], join: str) -> AnnData:
    """Concatenate the cells of all samples, with the variables named and ordered as in the first."""
    given, parts = parts, _make_comparable(parts, samples)
    _report_dropped(parts)
    adata = _concat(parts, samples, join)
    if all(part.raw is not None for part in parts):
        adata.raw = _concat([part.raw.to_adata() for part in parts], [f"{name} (raw)" for name in samples], join)
    adata.obs = _join_obs(parts, samples)
    record_sources(adata, (), given)
    return adata


def _concat(parts: Sequence[AnnData], samples: list[str], join: str) -> AnnData:
    aligned = [
        _without_fitted(part, columns)
        for part, columns in zip(parts, _shared_columns(parts, samples, join), strict=True)
    ]
    for part in aligned:
        part.var_names = aligned[0].var_names
    adata = anndata.concat(aligned, merge="same", uns_merge="same", index_unique="-")
    adata.var = adata.var.combine_first(aligned[0].var.select_dtypes(exclude=["number", "bool"])).loc[adata.var_names]
    return adata


def _make_comparable(parts: Sequence[AnnData], samples: list[str]) -> Sequence[AnnData]:
    """Return the samples, or their counts if they were processed separately. Raise if they cannot be compared."""
    if empty := [name for name, part in zip(samples, parts, strict=True) if part.X is None]:
        raise ValueError(f"{quote_names(empty)} have no values in X to join. Read each by itself.")
    kinds = [_kind_of_values(part) for part in parts]
    are_alike = len(set(kinds)) == 1
    if are_alike and (kinds[0] == "counts" or len({frozenset(part.var_names) for part in parts}) == 1):
        return parts
    counts = [found for part in parts if not detect(part).is_panel and (found := _counts_of(part)) is not None]
    if len(counts) == len(parts):
        log.notify("The samples were processed separately, so their counts are joined.")
        return counts
    if are_alike:
        return parts
    names = {kind: [name for name, its in zip(samples, kinds, strict=True) if its == kind] for kind in kinds}
    held = "; ".join(f"{quote_names(names[kind])} hold {kind}" for kind in names)
    raise ValueError(f"{held}. Joined, the cells would cluster by sample. Pass files that all have raw values.")


def _kind_of_values(adata: AnnData) -> str:
    """Group the states of `detect` into those that may be joined."""
    found = detect(adata)
    if found.state in ("log", "arcsinh"):
        return "transformed values"
    if found.is_panel:  # one sample's intensities may be whole numbers, and an unstained one's are centred
        return "scaled values" if found.state == "scaled" else "raw values"
    return {"counts": "counts", "linear": "raw values"}.get(found.state, "scaled values")


def _counts_of(adata: AnnData) -> AnnData | None:
    slots = {"obs": adata.obs, "obsm": dict(adata.obsm)}
    if has_raw_counts(adata):
        return AnnData(adata.raw.X, var=adata.raw.var, **slots)
    matrices = [adata.X, *(adata.layers[name] for name in layer_names(adata) if name == "counts")]
    return next((AnnData(matrix, var=adata.var, **slots) for matrix in matrices if detect(matrix).has_counts), None)


def _shared_columns(parts: Sequence[AnnData], samples: list[str], join: str) -> list[np.ndarray]:
    """Return each sample's columns for the variables that all have."""
    first, is_panel, columns = FeatureNames(parts[0].var), detect(parts[0]).is_panel, []
    for part, sample in zip(parts, samples, strict=True):
        matching = match_features(first, FeatureNames(part.var), is_panel=is_panel)
        columns.append(matching.positions)
        if matching.counts:
            log.notify(f"Matched the variables of {sample!r} to those of {samples[0]!r}: {matching.describe()}.")
    shared = (np.array(columns) >= 0).all(axis=0)
    if odd := [f"{name!r} has {p.n_vars:,}" for name, p in zip(samples, parts, strict=True) if p.n_vars > shared.sum()]:
        if join == "exact" or not shared.any():
            remedy = "Pass `join='inner'` to keep those." if shared.any() else "Read each by itself."
            raise ValueError(f"The samples share {shared.sum():,} variables, but {'; '.join(odd[:10])}. {remedy}")
        log.notify(f"Keeping the {shared.sum():,} variables that all samples share.")
    return [each[shared] for each in columns]


def _without_fitted(part: AnnData, columns: np.ndarray) -> AnnData:
    """Return the chosen columns, without the PCs, embeddings and graphs that were fitted to this sample alone."""
    chosen = slice(None) if np.array_equal(columns, np.arange(part.n_vars)) else columns
    var, rows = part.var.iloc[chosen], pd.RangeIndex(part.n_obs).astype(str)
    obsm = {key: value for key, value in part.obsm.items() if not _is_fitted(key, value)}
    return AnnData(
        part.X[:, chosen],
        obs=pd.DataFrame(index=rows),
        var=var.set_axis(make_index_unique(var.index)),
        layers={name: part.layers[name][:, chosen] for name in layer_names(part)},
        obsm={key: value.set_axis(rows) if isinstance(value, pd.DataFrame) else value for key, value in obsm.items()},
        uns={key: value for key, value in part.uns.items() if key in ("log1p", "arcsinh", "fcs")},
    )


def _is_fitted(key: str, value: object) -> bool:
    return not isinstance(value, pd.DataFrame) and key != "spatial"


def _report_dropped(parts: Sequence[AnnData]) -> None:
    layers = [set(layer_names(part)) for part in parts]
    lost = [f"layers[{name!r}]" for name in sorted(set.union(*layers) - set.intersection(*layers))]
    if len({part.raw is None for part in parts}) > 1:
        lost.append("raw")
    if lost:
        log.notify(f"Leaving out what only some samples have: {', '.join(lost)}.")
    if fitted := dict.fromkeys(key for part in parts for key, value in part.obsm.items() if _is_fitted(key, value)):
        log.notify(f"Leaving out {quote_names(fitted)} of `obsm`, since the samples' axes may differ.")


def _join_obs(parts: Sequence[AnnData], samples: list[str]) -> pd.DataFrame:
    obs = pd.concat([part.obs.reset_index(drop=True) for part in parts], ignore_index=True)
    source = pd.Categorical.from_codes(np.repeat(np.arange(len(parts)), [part.n_obs for part in parts]), samples)
    if "sample" in obs:
        own = "original_sample"
        while own in obs:
            own += "_"
        obs = obs.rename(columns={"sample": own})
        log.notify(f"`obs['sample']` names each cell's file. The files' own column of that name is {own!r}.")
    obs["sample"] = source
    names = pd.Index([name for part in parts for name in part.obs_names])
    if not names.is_unique:
        names = make_index_unique(pd.Index([f"{name}_{sample}" for name, sample in zip(names, source, strict=True)]))
    for name in obs.columns[obs.dtypes == "object"]:
        if any(isinstance(part.obs.dtypes.get(name), pd.CategoricalDtype) for part in parts):
            obs[name] = obs[name].map(str, na_action="ignore").astype("category")
    return obs.set_axis(names)
