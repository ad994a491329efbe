"""Joining samples into one AnnData."""

from __future__ import annotations

from collections.abc import Sequence

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.utils import make_index_unique
from scipy import sparse

from .._assay import has_raw_counts, holds_counts, inspect_values, is_panel, marker_mask
from .._core.runtime import worded
from .._select import Spellings, describe_ways, layer_names, listing, match_features
from .._utils import log, note_sources

_CELLS_JUDGED = 1000


def join_samples(parts: Sequence[AnnData], samples: list[str], join: str) -> AnnData:
    """Stack the cells, with the first sample's variables."""
    given, parts = parts, _made_alike(parts, samples)
    _report_losses(parts)
    adata = _stacked(parts, samples, join)
    if all(part.raw is not None for part in parts):
        adata.raw = _stacked([part.raw.to_adata() for part in parts], [f"{name} (raw)" for name in samples], join)
    adata.obs = _join_obs(parts, samples)
    note_sources(adata, (), given)
    return adata


def _stacked(parts: Sequence[AnnData], samples: list[str], join: str) -> AnnData:
    aligned = [_bare(part, places) for part, places in zip(parts, _shared(parts, samples, join), strict=True)]
    for part in aligned:
        part.var_names = aligned[0].var_names
    adata = anndata.concat(aligned, merge="same", uns_merge="same", index_unique="-")
    adata.var = adata.var.combine_first(aligned[0].var.select_dtypes(exclude=["number", "bool"])).loc[adata.var_names]
    return adata


def _made_alike(parts: Sequence[AnnData], samples: list[str]) -> Sequence[AnnData]:
    """Go back to the counts of samples that were processed apart, or refuse those that have none."""
    if empty := [name for name, part in zip(samples, parts, strict=True) if part.X is None]:
        raise ValueError(f"{listing(empty)} have no values in X to join. Read each by itself.")
    kinds = [_kind_of_values(part) for part in parts]
    are_alike = len(set(kinds)) == 1
    if are_alike and (kinds[0] == "counts" or len({frozenset(part.var_names) for part in parts}) == 1):
        return parts
    counts = [found for part in parts if not is_panel(part) and (found := _counts_of(part)) is not None]
    if len(counts) == len(parts):
        log.say("The samples were processed apart, so their counts are joined.")
        return counts
    if are_alike:
        return parts
    held = "; ".join(
        f"{listing(np.array(samples)[np.array(kinds) == kind])} hold {kind}" for kind in dict.fromkeys(kinds)
    )
    raise ValueError(f"{held}. Each sample would be an island of its own. Name files that all have their raw values.")


def _kind_of_values(adata: AnnData) -> str:
    values = adata.X[:_CELLS_JUDGED]
    if is_panel(adata):
        values = values[:, np.flatnonzero(marker_mask(adata))]
    elif holds_counts(values):
        return "counts"
    values = values.data if sparse.issparse(values) else np.asarray(values)
    found = inspect_values(values[np.isfinite(values)], "The values")
    if found.lowest < 0 and not is_panel(adata):
        return "scaled values"
    return "transformed values" if found.look_logged else "raw values"


def _counts_of(adata: AnnData) -> AnnData | None:
    slots = {"obs": adata.obs, "obsm": dict(adata.obsm)}
    if has_raw_counts(adata):
        return AnnData(adata.raw.X, var=adata.raw.var, **slots)
    matrices = [adata.X, *(adata.layers[name] for name in layer_names(adata) if name == "counts")]
    return next((AnnData(matrix, var=adata.var, **slots) for matrix in matrices if holds_counts(matrix)), None)


def _shared(parts: Sequence[AnnData], samples: list[str], join: str) -> list[np.ndarray]:
    """Return each sample's columns for the variables that all have."""
    first, places = Spellings(parts[0].var), []
    for part, sample in zip(parts, samples, strict=True):
        matching = match_features(first, Spellings(part.var), is_panel=is_panel(parts[0]))
        places.append(matching.places)
        if matching.ways:
            log.say(f"Matched the variables of {sample!r} to those of {samples[0]!r}: {describe_ways(matching.ways)}.")
    shared = (np.array(places) >= 0).all(axis=0)
    if odd := [f"{name!r} has {p.n_vars:,}" for name, p in zip(samples, parts, strict=True) if p.n_vars > shared.sum()]:
        if join == "exact" or not shared.any():
            remedy = "Pass `join='inner'` to keep those, or read" if shared.any() else "Read"
            raise ValueError(
                f"The samples share {shared.sum():,} variables, but {'; '.join(odd[:10])}. {remedy} each by itself."
            )
        log.say(f"Keeping the {shared.sum():,} variables that all samples share.")
    return [each[shared] for each in places]


def _bare(part: AnnData, columns: np.ndarray) -> AnnData:
    """Leave out what was fitted to this sample alone."""
    chosen = slice(None) if np.array_equal(columns, np.arange(part.n_vars)) else columns
    var = part.var.iloc[chosen]
    tables = {key: value for key, value in part.obsm.items() if isinstance(value, pd.DataFrame) or key == "spatial"}
    return AnnData(
        part.X[:, chosen],
        obs=pd.DataFrame(index=pd.RangeIndex(part.n_obs).astype(str)),
        var=var.set_axis(make_index_unique(var.index)),
        layers={name: part.layers[name][:, chosen] for name in layer_names(part)},
        obsm={key: _renumbered(value) for key, value in tables.items()},
        uns={key: value for key, value in part.uns.items() if key in ("log1p", "arcsinh", "fcs")},
    )


def _renumbered(value: pd.DataFrame | np.ndarray) -> pd.DataFrame | np.ndarray:
    return value.set_axis(pd.RangeIndex(len(value)).astype(str)) if isinstance(value, pd.DataFrame) else value


def _report_losses(parts: Sequence[AnnData]) -> None:
    layers = [set(layer_names(part)) for part in parts]
    lost = [f"layers[{name!r}]" for name in sorted(set.union(*layers) - set.intersection(*layers))]
    lost += ["raw"] * (len({part.raw is None for part in parts}) > 1)
    if lost:
        log.say(f"Leaving out what only some samples have: {', '.join(lost)}.")
    fitted = {
        key: None for p in parts for key, v in p.obsm.items() if not isinstance(v, pd.DataFrame) and key != "spatial"
    }
    if fitted:
        log.say(
            f"Leaving out {listing(fitted)} of `obsm`, since each sample's may lie on axes of its own."
            + worded(" If they share their axes, join the samples with `anndata.concat`.", "")
        )


def _join_obs(parts: Sequence[AnnData], samples: list[str]) -> pd.DataFrame:
    obs = pd.concat([part.obs.reset_index(drop=True) for part in parts], ignore_index=True)
    source = pd.Categorical.from_codes(np.repeat(np.arange(len(parts)), [part.n_obs for part in parts]), samples)
    if "sample" in obs:
        own = "original_sample"
        while own in obs:
            own += "_"
        obs = obs.rename(columns={"sample": own})
        log.say(f"`obs['sample']` names each cell's file. The files' own column of that name is now {own!r}.")
    obs["sample"] = source
    names = pd.Index([name for part in parts for name in part.obs_names])
    if not names.is_unique:
        names = make_index_unique(pd.Index([f"{name}_{sample}" for name, sample in zip(names, source, strict=True)]))
    for name in obs.columns[obs.dtypes == "object"]:
        if any(isinstance(part.obs.dtypes.get(name), pd.CategoricalDtype) for part in parts):
            obs[name] = obs[name].map(str, na_action="ignore").astype("category")
    return obs.set_axis(names)
