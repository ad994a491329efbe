"""Which variables of an AnnData are markers."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..lookup import flagged, listing
from .channels import is_marker

if TYPE_CHECKING:
    from anndata import AnnData


def marker_mask(adata: AnnData) -> np.ndarray:
    """Return `var["is_marker"]`, or else what the channels' names suggest."""
    if "is_marker" not in adata.var:
        return np.asarray(is_marker(adata.var_names, adata.var.get("channel")), dtype=bool)
    return np.isin(np.arange(adata.n_vars), flagged(adata, "is_marker"))


def named_markers(adata: AnnData, markers: Iterable[str] | Iterable[bool]) -> np.ndarray:
    """Return the mask for a list of names, or a checked mask."""
    given = [markers] if isinstance(markers, str) else list(markers)
    if given and all(isinstance(flag, bool | np.bool_) for flag in given):
        if len(given) != adata.n_vars:
            raise ValueError(f"The mask `markers` has {len(given)} entries for {adata.n_vars} variables.")
        return np.array(given, dtype=bool)
    check_variables(given, adata.var_names, "markers")
    return np.asarray(adata.var_names.isin(given))


def check_variables(given: Iterable[object], names: pd.Index, option: str) -> None:
    """Refuse an option that names a variable which is not there."""
    if unknown := [name for name in given if name not in names]:
        raise KeyError(f"`{option}` names {listing(unknown)}, but the variables are: {listing(names)}.")
