"""Judging from a matrix's values and records what has been done to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._core.runtime import Workers, as_matrix, worded
from .._select import first_rows, get_matrix, layer_names, listing, slot_name
from .recipe_record import has_recipe

if TYPE_CHECKING:
    from anndata import AnnData


# log2 of a million counts is 19.9, and arcsinh of a 24-bit intensity over a cofactor of 5 is 15.7.
_LARGEST_LOG = 20
LARGEST_ARCSINH = 16
_VALUES_PER_BLOCK = 1 << 18


@dataclass(frozen=True)
class Values:
    """The range of some numbers, and whether all are whole."""

    lowest: float
    highest: float
    whole: bool

    @property
    def are_counts(self) -> bool:
        """Whether they are whole and not negative."""
        return self.whole and self.lowest >= 0

    @property
    def look_logged(self) -> bool:
        """Whether they are fractions in the range of logarithms."""
        return not self.whole and self.highest <= _LARGEST_LOG

    @property
    def fit_arcsinh(self) -> bool:
        """Whether they are in the range of arcsinh-transformed intensities."""
        return max(self.highest, -self.lowest) <= LARGEST_ARCSINH

    @property
    def look_arcsinh(self) -> bool:
        """Whether they are fractions in that range."""
        return not self.whole and self.fit_arcsinh


def inspect_values(matrix: Any, name: str, workers: Workers | None = None) -> Values:
    """Summarise a matrix in memory, and refuse NaN and infinity."""
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    if values.size == 0:
        return Values(0.0, 0.0, whole=True)

    def inspect(start: int, stop: int) -> tuple[float, float, bool]:
        block = values[start:stop]
        return float(block.min()), float(block.max()), block.dtype.kind != "f" or np.array_equal(block, np.rint(block))

    found = (workers or Workers(1)).map(inspect, len(values), _VALUES_PER_BLOCK * len(values) / values.size)
    lowest, highest, whole = zip(*found, strict=True)
    if not np.isfinite([lowest, highest]).all():
        as_matrix(matrix, name)  # raises, with the number of such cells
    return Values(min(lowest), max(highest), all(whole))


def is_recorded_as_logged(adata: AnnData, layer: str | None) -> bool:
    """Whether scanpy or the recipe has noted a logarithm of `X`. Scanpy keeps no such note for layers."""
    return layer in (None, "X") and ("log1p" in adata.uns or has_recipe(adata))


def find_counts(
    adata: AnnData, layer: str | None, *, force: bool, workers: Workers | None = None
) -> tuple[str, str | None]:
    """Return where the raw counts are, ``"X"`` or a layer, and the guess to report if one was needed."""
    if layer is None and "counts" in layer_names(adata):
        in_x = None if adata.X is None else inspect_values(first_rows(get_matrix(adata, "X")), "`adata.X`", workers)
        if in_x is None or not in_x.are_counts:
            _check_counts(adata, "counts", workers, force=force or has_recipe(adata))
            return "counts", (
                "`adata.X` does not hold raw counts, so `adata.layers['counts']` is used. "
                "Pass `layer='counts'` to confirm this, or name another layer."
            )
    layer = layer or "X"
    return layer, _check_counts(adata, layer, workers, force=force)


def _check_counts(adata: AnnData, layer: str, workers: Workers | None, *, force: bool) -> str | None:
    """Refuse values that are not raw counts, and return a caution if they only may be."""
    name = slot_name(layer)
    values = inspect_values(first_rows(get_matrix(adata, layer)), name, workers)
    if values.lowest < 0:
        raise ValueError(
            f"{name} has negative values, so it holds scaled or corrected data, not raw counts. {_where_else(adata)}"
        )
    if values.whole or force:
        return None
    if values.look_logged or is_recorded_as_logged(adata, layer):
        evidence = f"fractions of at most {values.highest:.3g}" if values.look_logged else "`adata.uns` says so"
        raise ValueError(
            f"{name} seems to be log-transformed already ({evidence}), but raw counts are needed. "
            f"{_where_else(adata)} If these values are counts after all, pass `force=True`."
        )
    return (
        f"{name} holds fractions of up to {values.highest:.3g}, which are taken to be counts that were never "
        "log-transformed. Pass `force=True` to confirm this, or name the counts with `layer`."
    )


def _where_else(adata: AnnData) -> str:
    if names := layer_names(adata):
        return f"Name the counts with `layer`; the layers are: {listing(names)}."
    if adata.raw is not None:
        return worded(
            "If `adata.raw` holds the counts, `scml_sc.pp.prepare` finds them there.", "`raw` has none either."
        )
    return "Start again from the counts."
