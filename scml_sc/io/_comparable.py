"""Bringing samples to one state before they are joined, so that their cells do not cluster by preprocessing."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence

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

#: The states of `detect`, grouped into those that may be joined.
_KINDS = {"counts": "counts", "linear": "raw values", "log": "transformed values", "arcsinh": "transformed values"}
_RAW_KINDS = ("counts", "raw values")
_N_CELLS_SAMPLED = 100
_MAX_LEVEL_RATIO = 5
_TOTAL_TOLERANCE = 0.05  # gene filters after the normalisation take a little from each total


class _Sample:
    """A sample and what `detect` found in it. Detecting reads all values, so it is done once."""

    def __init__(self, name: str, adata: AnnData) -> None:
        found = detect(adata)  # not kept, since it holds copies of the values
        self.name, self.adata = name, adata
        self.state, self.is_panel, self.is_raw = found.state, found.is_panel, found.is_raw
        self.kind = _KINDS.get(found.state, "scaled values")
        if found.is_panel and found.state not in ("log", "arcsinh", "scaled"):
            self.kind = "raw values"  # one sample's intensities may be whole numbers, and an unstained one's centred
        self.cofactors = applied_cofactors(adata, None)
        self.has_cofactors = not np.isnan(self.cofactors).all()
        # The normalisation of genes needs no record, since it is read from their values.
        self.records_transform = not found.is_panel or "log1p" in adata.uns or self.has_cofactors


def make_comparable(parts: Sequence[AnnData], names: list[str]) -> Sequence[AnnData]:
    """Return the samples, or their raw values if they were processed separately. Raise if they cannot be compared."""
    if empty := [name for name, part in zip(names, parts, strict=True) if part.X is None]:
        raise ValueError(f"{quote_names(empty)} have no values in X to join. Read each by itself.")
    _check_read_alike(parts, names)
    samples = list(map(_Sample, names, parts))
    if all(sample.kind in _RAW_KINDS for sample in samples):
        _warn_if_values_differ(samples)
        return parts
    difference = _contrast({each.name: f"hold {each.kind}" for each in samples}) or _find_difference(samples)
    have_same_variables = all(set(part.var_names) == set(parts[0].var_names) for part in parts)
    if difference or not have_same_variables or any(map(has_recipe, parts)):
        raw = [found for sample in samples if (found := _raw_sample(sample)) is not None]
        if len(raw) == len(parts) and len(raw_kinds := {each.kind for each in raw}) == 1:
            reason = f" ({difference})" if difference else ""
            log.notify(f"The samples were processed separately{reason}, so their {raw_kinds.pop()} are joined, in X.")
            return _with_rare_genes([each.adata for each in raw], parts)
    if difference:
        raise ValueError(f"{difference}. Joined, the cells would cluster by sample. Pass files that have raw values.")
    records = {each.name: "record how" if each.records_transform else "do not record how" for each in samples}
    if doubt := _contrast(records):
        warn(f"{doubt} they were transformed, so they are assumed to be transformed alike. If not, join raw values.")
    elif samples[0].kind == "scaled values" and "std" not in parts[0].var:
        warn("The samples hold scaled values. If each was scaled alone, they are not comparable: join raw values.")
    elif samples[0].kind == "transformed values":
        _warn_if_values_differ(samples)
    return parts


def _contrast(facts: Mapping[str, str]) -> str | None:
    """Return a sentence that says which fact holds for which samples, or None if all share one."""
    groups = defaultdict(list)
    for sample, fact in facts.items():
        groups[fact].append(sample)
    return "; ".join(f"{quote_names(names, 5)} {fact}" for fact, names in groups.items()) if len(groups) > 1 else None


def _check_read_alike(parts: Sequence[AnnData], names: list[str]) -> None:
    """Refuse events of which only some were scaled or compensated when their FCS files were read."""
    records = {name: part.uns.get("fcs") for name, part in zip(names, parts, strict=True)}
    records = {name: record for name, record in records.items() if isinstance(record, Mapping)}
    if difference := _contrast({name: f"were read with `raw={bool(r.get('raw'))}`" for name, r in records.items()}):
        raise ValueError(f"{difference}, so their values differ in meaning. Read the FCS files together.")
    states = {name: set(spillover_states(record)) - {"identity"} for name, record in records.items()}
    facts = {name: "are" if each & {"applied", "already"} else "are not" for name, each in states.items() if each}
    if difference := _contrast({name: f"{fact} compensated" for name, fact in facts.items()}):
        if any("ignored" in each for each in states.values()):
            raise ValueError(f"{difference}, so the cells would cluster by sample. Read the FCS files together.")
        warn(f"{difference}, since they have no spillover matrix.")


def _find_difference(samples: list[_Sample]) -> str | None:
    """Return how samples with the same kind of values differ in their scaling, cofactors or normalisation, or None."""
    if samples[0].kind == "scaled values":
        scalings = [each.adata.var.get("std") for each in samples]
        is_recorded = any(each is not None for each in scalings)
        if is_recorded and (any(each is None for each in scalings) or len(_unequal_rows(scalings))):
            return "each sample is scaled by its own means and standard deviations"
        return None
    recorded = [each for each in samples if each.records_transform]
    cofactors = [pd.Series(each.cofactors, each.adata.var_names) for each in recorded]
    if len(unequal := _unequal_rows(cofactors)):
        marker = unequal.index[0]
        facts = ("no arcsinh" if np.isnan(value) else f"the cofactor {value:g}" for value in unequal.iloc[0])
        return _contrast({each.name: f"have {fact} for {marker!r}" for each, fact in zip(recorded, facts, strict=True)})
    logged = [each for each in recorded if each.state == "log"]
    if difference := _contrast({s.name: f"hold logarithms to the base {_log_base(s.adata):.3g}" for s in logged}):
        return difference
    totals: dict[str, float] = {}
    for each in logged:
        low, total, high = np.quantile(_linear_totals(each), [0.25, 0.5, 0.75])
        if total and high - low <= _TOTAL_TOLERANCE * total:  # its cells share a total
            first = next(iter(totals.values()), total)
            totals[each.name] = first if abs(total / first - 1) <= _TOTAL_TOLERANCE else total
    return _contrast({name: f"are normalised to {total:,.0f} counts" for name, total in totals.items()})


def _warn_if_values_differ(samples: list[_Sample]) -> None:
    """Warn of a sign that samples were prepared differently, if no record vouches for them."""
    if all(each.kind == "counts" for each in samples) or all("fcs" in s.adata.uns and s.is_raw for s in samples):
        return
    facts = {}
    if samples[0].kind in _RAW_KINDS and samples[0].is_panel:
        verbs = {each.name: "may" if detect(each.adata).may_be_channel_values else "do not" for each in samples}
        facts = {name: f"{verb} hold channel values" for name, verb in verbs.items()}
    elif samples[0].kind in _RAW_KINDS:
        facts = {each.name: "hold counts" if each.kind == "counts" else "hold fractions" for each in samples}
    elif all(each.is_panel and each.records_transform for each in samples):
        return
    if doubt := _contrast(facts) or _contrast_levels(samples):
        warn(f"{doubt}. If they were prepared differently, the cells may cluster by sample: join raw values.")


def _contrast_levels(samples: list[_Sample]) -> str | None:
    levels = np.array([np.nanmean(_linear_totals(each)) for each in samples])
    if not levels.max() > _MAX_LEVEL_RATIO * levels.min() > 0:
        return None
    high, low = samples[levels.argmax()].name, samples[levels.argmin()].name
    return f"On a linear scale, the values of {high!r} are {levels.max() / levels.min():,.0f} times those of {low!r}"


def _unequal_rows(columns: Sequence[pd.Series]) -> pd.DataFrame:
    """Return a table of the variables that all samples have, and for which their numbers differ."""
    if not columns:
        return pd.DataFrame()
    table = pd.concat([each[~each.index.duplicated()] for each in columns], axis=1, join="inner", ignore_index=True)
    return table[~np.isclose(table, table.iloc[:, :1], equal_nan=True).all(axis=1)]


def _log_base(adata: AnnData) -> float:
    return float(adata.uns.get("log1p", {}).get("base") or np.e)


def _linear_totals(sample: _Sample) -> np.ndarray:
    """Return the totals of some cells, with a logarithm or an arcsinh undone."""
    adata = sample.adata
    rows = to_dense(adata.X[:: adata.n_obs // _N_CELLS_SAMPLED + 1], np.float64)
    rows = np.abs(rows[:, marker_mask(adata)] if sample.is_panel else rows)
    return (rows if sample.is_raw else np.expm1(rows * np.log(_log_base(adata)))).sum(axis=1)


def _raw_sample(sample: _Sample) -> _Sample | None:
    """Return a sample with its counts or intensities in `X`, and without the records of a transform, if it has them."""
    if sample.kind in _RAW_KINDS:
        return sample
    adata = sample.adata
    layers, var = {name: adata.layers[name] for name in layer_names(adata)}, adata.var
    if has_raw_counts(adata):
        values, var, layers = adata.raw.X, adata.raw.var, {}
    elif "counts" in layers and detect(adata, "counts").is_raw:
        values = layers.pop("counts")
    elif INTENSITIES_LAYER in layers:
        values = layers.pop(INTENSITIES_LAYER)
    elif "std" not in var and "log1p" not in adata.uns and sample.has_cofactors:
        values = undo_arcsinh(adata.X, sample.cofactors)
    else:
        return None
    var = var.drop(columns=[cofactor_column("X"), "mean", "std", "highly_variable"], errors="ignore")
    uns = {key: value for key, value in adata.uns.items() if key not in ("log1p", ARCSINH_KEY, RECIPE_KEY)}
    return _Sample(sample.name, AnnData(values, obs=adata.obs, var=var, obsm=dict(adata.obsm), layers=layers, uns=uns))


def _with_rare_genes(raw: list[AnnData], originals: Sequence[AnnData]) -> list[AnnData]:
    """Give each sample zeros for the genes that its own recipe dropped as rare, and that another sample kept."""
    if not any(map(rare_genes, originals)):
        return raw
    known = pd.concat([part.var.select_dtypes(exclude=["number", "bool"]) for part in raw])
    known, result = known[~known.index.duplicated()], list(raw)
    for i, (part, original) in enumerate(zip(raw, originals, strict=True)):
        if len(added := known.index.intersection(rare_genes(original)).difference(part.var_names)):
            zeros = sparse.csr_matrix((part.n_obs, len(added)), dtype=part.X.dtype)
            matrices = {name: part.layers[name] for name in layer_names(part)} | {None: part.X}
            wider = {name: sparse.hstack([sparse.csr_matrix(each), zeros], "csr") for name, each in matrices.items()}
            var = var_for_names([*part.var_names, *added], known)
            X = wider.pop(None)
            result[i] = AnnData(X, obs=part.obs, var=var, uns=part.uns, obsm=dict(part.obsm), layers=wider)
    if any(new is not old for new, old in zip(result, raw, strict=True)):
        log.notify("Genes that a sample's quality control had dropped as rare count as zero in that sample.")
    return result
