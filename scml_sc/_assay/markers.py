"""Which variables of an AnnData are markers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from .._select import Spellings, flagged, listing
from .channels import is_marker

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_NAMED = 100


def marker_mask(adata: AnnData) -> np.ndarray:
    """Return `var["is_marker"]`, or else what the channels' names suggest."""
    if "is_marker" not in adata.var:
        return np.asarray(is_marker(adata.var_names, adata.var.get("channel")), dtype=bool)
    return np.isin(np.arange(adata.n_vars), flagged(adata, "is_marker"))


def named_markers(
    adata: AnnData, markers: Iterable[str] | Iterable[bool], gene_symbols: str | None = None
) -> np.ndarray:
    """Return the mask for a list of names, or a checked mask."""
    given = [markers] if isinstance(markers, str) else list(markers)
    if given and all(isinstance(flag, bool | np.bool_) for flag in given):
        if len(given) != adata.n_vars:
            raise ValueError(f"The mask `markers` has {len(given)} entries for {adata.n_vars} variables.")
        return np.array(given, dtype=bool)
    places = find_variables(Spellings(adata.var, gene_symbols), given, "markers")
    return np.isin(np.arange(adata.n_vars), [place for each in places for place in each])


def find_variables(spellings: Spellings, names: Iterable[object], option: str) -> list[list[int]]:
    """Return the places of each variable that an option names: several only if they bear that very name."""
    index, found = spellings.var.index, {str(name): list(spellings.find(str(name))) for name in names}
    if failed := [name for name, places in found.items() if len(places) != 1 and set(index[places]) != {name}]:
        problems = "; ".join(map(spellings.describe_failure, failed))
        raise KeyError(f"`{option}` names {problems}. The variables are: {listing(index)}.")
    return list(found.values())


def describe_markers(adata: AnnData, chosen: np.ndarray) -> str:
    """Say how many markers there are, and what is left out."""
    return f"{chosen.sum()} markers; left out: {listing(adata.var_names[~chosen], _MOST_NAMED)}."
