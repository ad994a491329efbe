"""What the functions that write to an AnnData do alike: threads, copies, and the guards for a backed one."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import pandas as pd
import scanpy as sc
from anndata import AnnData

from .._core.runtime import resolve_jobs

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_CELL_SLOTS = ("obsm", "obsp", "layers")


def with_loaded_tables(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a public function take what `anndata.experimental.read_lazy` returns. Its matrices stay in the file."""

    @wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        for argument in (*args, *kwargs.values()):
            if isinstance(argument, AnnData):
                _load_tables(argument)
        return function(*args, **kwargs)

    return call


def given_options(**options: Any) -> dict[str, Any]:
    """Return the options that are not None, so that the function they are passed to keeps its defaults."""
    return {name: value for name, value in options.items() if value is not None}


def resolve_n_jobs(n_jobs: int | None) -> int:
    """Check `n_jobs`, and put scanpy's setting in place of None."""
    return resolve_jobs(sc.settings.n_jobs if n_jobs is None else n_jobs)


def check_not_backed(adata: AnnData, *, copy: bool) -> None:
    """Refuse what anndata would refuse only after the work is done."""
    if adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "A backed AnnData can be neither copied nor changed through a view. Use it whole and in place, "
            "or load it first with `adata = adata.to_memory()`."
        )


def check_not_backed_view(adata: AnnData, *, copy: bool) -> None:
    """Refuse to write to a view of a file, which anndata would refuse only after the work is done."""
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError(
            "A backed AnnData cannot be changed through a view. Pass `copy=True`, "
            "or load it first with `adata = adata.to_memory()`."
        )


def copy_in_memory(adata: AnnData) -> AnnData:
    """Copy an AnnData, which a backed one allows only by loading it."""
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def _load_tables(adata: AnnData) -> None:
    if isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame):
        return
    tables = {slot: _loaded(getattr(adata, slot)) for slot in ("obs", "var", "uns", "varm", "varp")}
    matrices = {slot: {key: value for key, value in getattr(adata, slot).items() if key} for slot in _CELL_SLOTS}
    for key, value in matrices["obsm"].items():
        matrices["obsm"][key] = (
            value.to_memory() if hasattr(value, "columns") and hasattr(value, "to_memory") else value
        )
    raw = adata.raw and {"X": adata.raw.X, "var": _loaded(adata.raw.var), "varm": _loaded(adata.raw.varm)}
    adata._init_as_actual(AnnData(adata.X, raw=raw, **tables, **matrices))


def _loaded(value: Any) -> Any:
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "compute"):
        value = value.compute()
        return value.item() if getattr(value, "ndim", 1) == 0 else value
    return {key: _loaded(each) for key, each in value.items()} if isinstance(value, Mapping) else value
