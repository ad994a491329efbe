"""The arguments that many public functions share: a lazy or backed `adata`, `copy` and `n_jobs`."""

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


def accepts_lazy_anndata(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Let a public function take what `anndata.experimental.read_lazy` returns, by loading all but the matrices.

    The first argument, `adata`, is loaded in place unless `copy=True`, because the function may write to it. Any other
    lazy AnnData, such as a reference, is left unchanged: the function gets a shallow copy.
    """

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Result:
        adata = args[0] if args else kwargs.get("adata")
        if not kwargs.get("copy") and (loaded := _load_tables(adata)) is not adata:
            AnnData.__init__(adata, loaded)
        return function(*map(_load_tables, args), **{name: _load_tables(value) for name, value in kwargs.items()})

    return call


def _load_tables(adata: Any) -> Any:
    """Return a shallow copy of a lazy AnnData with its tables in memory. Return anything else as it is."""
    if not isinstance(adata, AnnData) or (isinstance(adata.obs, pd.DataFrame) and isinstance(adata.var, pd.DataFrame)):
        return adata
    tables = {slot: _load(getattr(adata, slot)) for slot in ("obs", "var", "uns", "varm", "varp")}
    obsm = {key: _load(value) if hasattr(value, "columns") else value for key, value in adata.obsm.items()}
    layers = {key: value for key, value in adata.layers.items() if key is not None}  # newer anndata lists X under None
    raw = adata.raw and {"X": adata.raw.X, "var": _load(adata.raw.var), "varm": _load(adata.raw.varm)}
    return AnnData(adata.X, obsm=obsm, obsp=dict(adata.obsp), layers=layers, raw=raw, **tables)


def _load(value: Any) -> Any:
    if hasattr(value, "to_memory"):
        return value.to_memory()
    if hasattr(value, "compute"):
        value = value.compute()
        return value.item() if getattr(value, "ndim", 1) == 0 else value
    return {key: _load(each) for key, each in value.items()} if isinstance(value, Mapping) else value


def check_not_backed_view(adata: AnnData, *, copy: bool) -> None:
    """Raise if a view of a backed AnnData is to be changed. anndata would raise only after the work is done."""
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError("A backed AnnData cannot be changed through a view. Pass `copy=True`.")


def copy_in_memory(adata: AnnData) -> AnnData:
    """Return a copy of `adata`, loading it if it is backed."""
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def resolve_n_jobs(n_jobs: int | None) -> int:
    """Check `n_jobs` and return the number of threads. None stands for `sc.settings.n_jobs`."""
    return resolve_jobs(sc.settings.n_jobs if n_jobs is None else n_jobs)


def given_options(**options: Any) -> dict[str, Any]:
    """Return the options that are not None, so that the function they are passed to keeps its defaults."""
    return {name: value for name, value in options.items() if value is not None}
