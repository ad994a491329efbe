"""What `tl.fidelity` stores in an AnnData, and reading it back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.fidelity import DOUBTFUL
from .._core.runtime import warn
from .._select import basis_key, check_not_overwriting, coordinates, has_entries, is_written_by
from .._utils import given_options

_TOOL = "scml_sc.tl.fidelity"
_TABLES = {"gap": "false_gaps", "contact": "false_contacts"}
_SIDES = ("group_1", "group_2")
_TOLERANCE = 1e-5  # a cast to another dtype does not count as a change of the embedding


@dataclass(frozen=True)
class FidelityResult:
    scores: np.ndarray  # NaN for a cell that was not checked
    findings: dict[str, pd.DataFrame]  # a table for each kind of finding: ``"gap"`` and ``"contact"``
    groupby: str | None

    def describe_doubtful(self) -> str:
        """Return a line with the number and share of doubtful cells, among those that have a score."""
        n_doubtful, n_scored = int((self.scores < DOUBTFUL).sum()), int(np.isfinite(self.scores).sum())
        return f"Doubtful cells: {n_doubtful:,} of {n_scored:,} ({n_doubtful / max(n_scored, 1):.1%})"

    def describe(self, kind: str) -> list[str]:
        """Return where each finding of a kind lies, as a phrase that can follow "false gap" or "false contact"."""
        table, prefix = self.findings[kind], "island " if self.groupby is None else ""
        sides = (["unlabelled cells" if pd.isna(name) else f"{prefix}{name}" for name in table[key]] for key in _SIDES)
        return [
            (f"within {first}" if first == second else f"between {first} and {second}") + f" (strength {strength:.1f})"
            for first, second, strength in zip(*sides, table["strength"], strict=True)
        ]


def fidelity_key(basis: str) -> str:
    """Return the key of the result, in both `obs` and `uns`."""
    return f"{basis}_fidelity"


def has_fidelity(adata: AnnData, column: str) -> bool:
    """Return True if a column of `obs` holds the scores of `tl.fidelity`."""
    return is_written_by(adata, column, _TOOL)


def is_checked(adata: AnnData, basis: str) -> bool:
    """Return True if `tl.fidelity` has stored a result for this embedding."""
    return any(key in adata.obs for key in _keys(adata, basis_key(adata, basis)))


def check_storable(adata: AnnData, basis: str) -> None:
    """Raise a `ValueError` if the result would overwrite the user's own data."""
    key = fidelity_key(basis)
    # `anndata.concat` drops `uns`, but keeps the scores.
    is_ours = key in adata.obs and adata.obs[key].dtype == np.float32 and not adata.obs[key].abs().gt(1).any()
    check_not_overwriting(adata, key, _TOOL, columns=[] if is_ours else [key], remedy="Delete or rename what is there.")


def write_fidelity(adata: AnnData, basis: str, result: FidelityResult, params: dict[str, Any]) -> None:
    """Store a result in place of any earlier one for the same embedding."""
    obsm_key, key = basis_key(adata, basis), fidelity_key(basis)
    adata.obs[key] = result.scores  # first: this turns a view into an AnnData of its own
    remove_fidelity(adata, obsm_key, keep=key)
    params = {"basis": obsm_key, "groupby": result.groupby} | params
    adata.uns[key] = {
        "tool": _TOOL,
        "params": given_options(**params),
        "picture": {"n_cells": adata.n_obs, "moments": _moments(coordinates(adata, basis), result.scores)},
        **{_TABLES[kind]: table for kind, table in result.findings.items()},
    }


def remove_fidelity(adata: AnnData, obsm_key: str, *, keep: str | None = None) -> None:
    """Delete the results of `tl.fidelity` for coordinates that are being replaced."""
    for key in set(_keys(adata, obsm_key)) - {keep}:
        del adata.uns[key]
        if key in adata.obs:
            del adata.obs[key]


def read_fidelity(adata: AnnData, basis: str) -> FidelityResult:
    """Read the result for an embedding, and raise a `ValueError` if the embedding has changed since."""
    obsm_key, call = basis_key(adata, basis), f"`scml_sc.tl.fidelity(adata, basis={basis!r})`"
    key = next((key for key in _keys(adata, obsm_key) if key in adata.obs), None)
    if key is None:
        raise ValueError(f"The embedding {basis!r} has not been checked. Run {call} first.")
    record, scores = adata.uns[key], adata.obs[key].to_numpy(dtype=np.float32, na_value=np.nan)
    if not has_entries(record, "params", "picture/n_cells", "picture/moments", *_TABLES.values()):
        raise ValueError(f"`adata.uns[{key!r}]` is incomplete, as after joining samples. Run {call} again.")
    if (n_checked := int(record["picture"]["n_cells"])) != adata.n_obs:
        warn(f"The findings about {basis!r} are those of {n_checked:,} cells, not {adata.n_obs:,}. Run {call} again.")
    else:
        stored = np.asarray(record["picture"]["moments"])
        if np.abs(_moments(coordinates(adata, basis), scores) - stored).max() > _TOLERANCE * np.abs(stored).max():
            raise ValueError(f"The embedding {basis!r} or its scores changed after it was checked. Run {call} again.")
    findings, groupby = {kind: record[name] for kind, name in _TABLES.items()}, record["params"].get("groupby")
    named = {str(group) for table in findings.values() for side in _SIDES for group in table[side].dropna()}
    if groupby in adata.obs and n_checked == adata.n_obs and named - set(map(str, adata.obs[groupby].unique())):
        warn(f"The findings about {basis!r} use labels that {groupby!r} no longer has. Run {call} again.")
    return FidelityResult(scores, findings, groupby)


def _keys(adata: AnnData, obsm_key: str) -> list[str]:
    keys = dict.fromkeys(map(fidelity_key, [obsm_key, obsm_key.removeprefix("X_")]))
    params = {key: adata.uns[key].get("params", {}) for key in keys if is_written_by(adata, key, _TOOL)}
    return [key for key, each in params.items() if each.get("basis", obsm_key) == obsm_key]


def _moments(embedding: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return a fingerprint of an embedding and its scores that does not depend on the order of the cells."""
    plane = embedding[:, :2].astype(np.float64)
    axes = np.column_stack([plane, plane.sum(axis=1)])
    # The last digits of the scores are pseudo-random, so these weights reveal coordinates swapped between cells.
    weights = np.nan_to_num(scores.astype(np.float64)) * 2**12 % 1
    center = axes.mean(axis=0)
    return np.concatenate([center, np.abs(axes - center).mean(axis=0), weights @ axes / len(axes)])
