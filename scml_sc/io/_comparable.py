"""Bringing samples to one state before they are joined, so that their cells do not cluster by preprocessing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._assay import (
    ARCSINH_KEY,
    INTENSITIES_LAYER,
    RECIPE_KEY,
    applied_cofactors,
    cofactor_column,
    detect,
    has_raw_counts,
    has_recipe,
    marker_mask,
    rare_genes,
    undo_arcsinh,
)
from .._core.runtime import warn
from .._select import layer_names, quote_names, to_dense, var_for_names
from .._utils import log
from ._fcs import spillover_states

_RAW_KINDS = ("counts", "raw values")
_N_CELLS_SAMPLED = 100
_MAX_LEVEL_RATIO = 5
_TOTAL_TOLERANCE = 0.05  # gene filters after the normalisation take a little from each total


def make_comparable(parts: Sequence[AnnData], samples: list[str]) -> Sequence[AnnData]:
    """Return the samples, or their raw values if they were processed separately. Raise if they cannot be compared."""
    if empty := [name for name, part in zip(samples, parts, strict=True) if part.X is None]:
        raise ValueError(f"{quote_names(empty)} have no values in X to join. Read each by itself.")
    _check_read_alike(parts, samples)
    kinds = [_kind_of_values(part) for part in parts]
    if set(kinds) <= set(_RAW_KINDS):
        if doubt := _doubt_about_values(parts, samples, kinds):
            warn(f"{doubt}. If they were prepared differently, the cells may cluster by sample: join raw values.")
        return parts
    difference = _contrast(samples, (f"hold {kind}" for kind in kinds)) or _find_difference(parts, samples)
    have_same_variables = all(set(part.var_names) == set(parts[0].var_names) for part in parts)
    if difference or not have_same_variables or any(map(has_recipe, parts)):
        raw = [found for part in parts if (found := _raw_sample(part)) is not None]
        if len(raw) == len(parts) and len(raw_kinds := set(map(_kind_of_values, raw))) == 1:
            reason = f" ({difference})" if difference else ""
            log.notify(f"The samples were processed separately{reason}, so their {raw_kinds.pop()} are joined, in X.")
            return _with_rare_genes(raw, parts)
    if difference:
        raise ValueError(f"{difference}. Joined, the cells would cluster by sample. Pass files that have raw values.")
    records = ["record how" if _records_transform(part) else "do not record how" for part in parts]
    if doubt := _contrast(samples, records):
        warn(f"{doubt} they were transformed, so they are assumed to be transformed alike. If not, join raw values.")
    elif kinds[0] == "scaled values" and "std" not in parts[0].var:
        warn("The samples hold scaled values. If each was scaled alone, they are not comparable: join raw values.")
    elif kinds[0] == "transformed values" and (doubt := _doubt_about_values(parts, samples, kinds)):
        warn(f"{doubt}. If they were prepared differently, the cells may cluster by sample: join raw values.")
    return parts


def _contrast(samples: list[str], facts: Iterable[str]) -> str | None:
    """Return a sentence that says which fact holds for which samples, or None if all share one."""
    groups = defaultdict(list)
    for sample, fact in zip(samples, facts, strict=True):
        groups[fact].append(sample)
    return "; ".join(f"{quote_names(names, 5)} {fact}" for fact, names in groups.items()) if len(groups) > 1 else None


def _check_read_alike(parts: Sequence[AnnData], samples: list[str]) -> None:
    """Refuse events of which only some were scaled or compensated when their FCS files were read."""
    records = {name: part.uns.get("fcs") for name, part in zip(samples, parts, strict=True)}
    records = {name: record for name, record in records.items() if isinstance(record, Mapping)}
    if difference := _contrast([*records], (f"were read with `raw={bool(r.get('raw'))}`" for r in records.values())):
        raise ValueError(f"{difference}, so their values differ in meaning. Read the FCS files together.")
    states = {name: set(spillover_states(record)) - {"identity"} for name, record in records.items()}
    facts = {name: "are" if each & {"applied", "already"} else "are not" for name, each in states.items() if each}
    if difference := _contrast([*facts], (f"{fact} compensated" for fact in facts.values())):
        if any("ignored" in each for each in states.values()):
            raise ValueError(f"{difference}, so the cells would cluster by sample. Read the FCS files together.")
        warn(f"{difference}, since they have no spillover matrix.")


def _kind_of_values(adata: AnnData) -> str:
    """Group the states of `detect` into those that may be joined."""
    found = detect(adata)
    if found.state in ("log", "arcsinh"):
        return "transformed values"
    if found.is_panel:  # one sample's intensities may be whole numbers, and an unstained one's are centred
        return "scaled values" if found.state == "scaled" else "raw values"
    return {"counts": "counts", "linear": "raw values"}.get(found.state, "scaled values")


def _records_transform(adata: AnnData) -> bool:
    """Return True if a panel's transform is recorded. The normalisation of genes is read from their values."""
    return not detect(adata).is_panel or "log1p" in adata.uns or not np.isnan(applied_cofactors(adata, None)).all()


def _find_difference(parts: Sequence[AnnData], samples: list[str]) -> str | None:
    """Return how samples with the same kind of values differ in their scaling, cofactors or normalisation, or None."""
    if _kind_of_values(parts[0]) == "scaled values":
        scalings = [part.var.get("std") for part in parts]
        is_recorded = any(each is not None for each in scalings)
        if is_recorded and (any(each is None for each in scalings) or len(_unequal_rows(scalings))):
            return "each sample is scaled by its own means and standard deviations"
        return None
    recorded = {name: part for name, part in zip(samples, parts, strict=True) if _records_transform(part)}
    cofactors = [pd.Series(applied_cofactors(part, None), part.var_names) for part in recorded.values()]
    if len(unequal := _unequal_rows(cofactors)):
        marker = unequal.index[0]
        facts = ("no arcsinh" if np.isnan(value) else f"the cofactor {value:g}" for value in unequal.iloc[0])
        return _contrast([*recorded], (f"have {fact} for {marker!r}" for fact in facts))
    logged = {name: part for name, part in recorded.items() if detect(part).state == "log"}
    if difference := _contrast([*logged], (f"hold logarithms to the base {_log_base(p):.3g}" for p in logged.values())):
        return difference
    totals = {name: total for name, part in logged.items() if (total := _normalised_total(part))}
    first = next(iter(totals.values()), 1)
    rounded = (first if abs(total / first - 1) <= _TOTAL_TOLERANCE else total for total in totals.values())
    return _contrast([*totals], (f"are normalised to {total:,.0f} counts" for total in rounded))


def _doubt_about_values(parts: Sequence[AnnData], samples: list[str], kinds: list[str]) -> str | None:
    """Return a sign that samples were prepared differently, if no record vouches for them."""
    if set(kinds) == {"counts"} or all("fcs" in part.uns and detect(part).is_raw for part in parts):
        return None
    if kinds[0] in _RAW_KINDS:
        facts = ["hold counts" if kind == "counts" else "hold fractions" for kind in kinds]
        if detect(parts[0]).is_panel:
            facts = [f"{'may' if detect(p).may_be_channel_values else 'do not'} hold channel values" for p in parts]
        if doubt := _contrast(samples, facts):
            return doubt
    elif all(detect(part).is_panel and _records_transform(part) for part in parts):
        return None
    levels = np.array([np.nanmean(_linear_totals(part)) for part in parts])
    if levels.max() > _MAX_LEVEL_RATIO * levels.min() > 0:
        high, low = samples[levels.argmax()], samples[levels.argmin()]
        return (
            f"On a linear scale, the values of {high!r} are {levels.max() / levels.min():,.0f} times those of {low!r}"
        )
    return None


def _unequal_rows(columns: Sequence[pd.Series]) -> pd.DataFrame:
    """Return a table of the variables that all samples have, and for which their numbers differ."""
    if not columns:
        return pd.DataFrame()
    table = pd.concat([each[~each.index.duplicated()] for each in columns], axis=1, join="inner", ignore_index=True)
    return table[~np.isclose(table, table.iloc[:, :1], equal_nan=True).all(axis=1)]


def _log_base(adata: AnnData) -> float:
    return float(adata.uns.get("log1p", {}).get("base") or np.e)


def _linear_totals(adata: AnnData) -> np.ndarray:
    """Return the totals of some cells, with a logarithm or an arcsinh undone."""
    found, rows = detect(adata), to_dense(adata.X[:: adata.n_obs // _N_CELLS_SAMPLED + 1], np.float64)
    rows = np.abs(rows[:, marker_mask(adata)] if found.is_panel else rows)
    return (rows if found.is_raw else np.expm1(rows * np.log(_log_base(adata)))).sum(axis=1)


def _normalised_total(adata: AnnData) -> float | None:
    """Return the total that log-normalised cells share, or None if their totals vary."""
    low, middle, high = np.quantile(_linear_totals(adata), [0.25, 0.5, 0.75])
    return float(middle) if high - low <= _TOTAL_TOLERANCE * middle else None


def _raw_sample(adata: AnnData) -> AnnData | None:
    """Return a sample with its counts or intensities in `X`, and without the records of a transform, if it has them."""
    if _kind_of_values(adata) in _RAW_KINDS:
        return adata
    layers, var = {name: adata.layers[name] for name in layer_names(adata)}, adata.var
    if has_raw_counts(adata):
        values, var, layers = adata.raw.X, adata.raw.var, {}
    elif "counts" in layers and detect(adata, "counts").is_raw:
        values = layers.pop("counts")
    elif INTENSITIES_LAYER in layers:
        values = layers.pop(INTENSITIES_LAYER)
    elif "std" not in var and "log1p" not in adata.uns and not np.isnan(applied_cofactors(adata, None)).all():
        values = undo_arcsinh(adata.X, applied_cofactors(adata, None))
    else:
        return None
    var = var.drop(columns=[cofactor_column("X"), "mean", "std", "highly_variable"], errors="ignore")
    uns = {key: value for key, value in adata.uns.items() if key not in ("log1p", ARCSINH_KEY, RECIPE_KEY)}
    return AnnData(values, obs=adata.obs, var=var, obsm=dict(adata.obsm), layers=layers, uns=uns)


def _with_rare_genes(raw: list[AnnData], originals: Sequence[AnnData]) -> list[AnnData]:
    """Give each sample zeros for the genes that its own recipe dropped as rare, and that another sample kept."""
    if not any(map(rare_genes, originals)):
        return raw
    known = pd.concat([part.var.select_dtypes(exclude=["number", "bool"]) for part in raw])
    known, result = known[~known.index.duplicated()], []
    for part, original in zip(raw, originals, strict=True):
        if len(added := known.index.intersection(rare_genes(original)).difference(part.var_names)):
            zeros = sparse.csr_matrix((part.n_obs, len(added)), dtype=part.X.dtype)
            X, *layers = (
                sparse.hstack([sparse.csr_matrix(matrix), zeros], format="csr")
                for matrix in (part.X, *(part.layers[name] for name in layer_names(part)))
            )
            var, named = (
                var_for_names([*part.var_names, *added], known),
                dict(zip(layer_names(part), layers, strict=True)),
            )
            part = AnnData(X, obs=part.obs, var=var, obsm=dict(part.obsm), layers=named, uns=part.uns)
        result.append(part)
    if any(new is not old for new, old in zip(result, raw, strict=True)):
        log.notify("Genes that a sample's quality control had dropped as rare count as zero in that sample.")
    return result
