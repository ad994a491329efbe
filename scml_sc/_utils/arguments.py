"""The arguments that many public functions share: switches, a lazy or backed `adata`, `copy` and `n_jobs`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache, wraps
from itertools import chain
from types import NoneType, UnionType
from typing import Any, Literal, ParamSpec, TypeVar, Union, get_args, get_origin

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.runtime import resolve_jobs
from .docs import with_shared_docs

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
_SwitchValue = str | int | np.bool_ | np.integer | None


def public_function(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Complete a function's docstring, check its switches, and let it take a lazy AnnData.

    Of what `anndata.experimental.read_lazy` returns, all but the matrices are loaded. The first argument, `adata`, is
    loaded in place unless `copy=True`, because the function may write to it. Any other lazy AnnData, such as a
    reference, is left unchanged: the function gets a shallow copy.
    """

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> _Result:
        for name, valid in _switches(function).items():
            if name in kwargs and not (isinstance(kwargs[name], _SwitchValue) and kwargs[name] in valid):
                raise ValueError(f"`{name}` must be one of {', '.join(map(repr, valid))}, not {kwargs[name]!r}.")
        adata = args[0] if args else kwargs.get("adata")
        if not kwargs.get("copy") and (loaded := _load_tables(adata)) is not adata:
            AnnData.__init__(adata, loaded)
        return function(*map(_load_tables, args), **{name: _load_tables(value) for name, value in kwargs.items()})

    return with_shared_docs(call)


def public_tool(
    scanpy_options: Mapping[str, str] | None = None,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Declare a `public_function` that writes its results to `adata` or a copy.

    `scanpy_options` says, for each option that only scanpy's counterpart has, what to pass instead.
    """

    def decorate(function: Callable[..., _Result]) -> Callable[..., _Result]:
        @wraps(function)
        def call(adata: AnnData, *args: Any, **kwargs: Any) -> _Result:
            by_remedy: dict[str, list[str]] = {}
            for name in kwargs:
                if scanpy_options and name in scanpy_options:
                    by_remedy.setdefault(scanpy_options[name], []).append(f"`{name}`")
            if advice := [f"In place of {', '.join(names)}, pass {remedy}." for remedy, names in by_remedy.items()]:
                raise TypeError(f"`{function.__name__}` does not have all of scanpy's options. {' '.join(advice)}")
            if adata.isbacked and adata.is_view and not kwargs.get("copy"):  # anndata would raise only after the work
                raise ValueError("A backed AnnData cannot be changed through a view. Pass `copy=True`.")
            return function(adata, *args, **kwargs)

        return public_function(call)

    return decorate


@cache
def _switches(function: Callable[..., Any]) -> dict[str, list[Any]]:
    """Return the valid values of each parameter whose annotation allows only booleans, None and literals."""
    switches = {}
    for name, parameter in inspect.signature(function, eval_str=True).parameters.items():
        hint = parameter.annotation
        kinds = get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]
        if all(kind in (bool, NoneType) or get_origin(kind) is Literal for kind in kinds):
            values = [{bool: (True, False), NoneType: (None,)}.get(kind) or get_args(kind) for kind in kinds]
            switches[name] = [*chain(*values), *([None] if parameter.default is False else [])]  # None is off too
    return switches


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


def copy_in_memory(adata: AnnData) -> AnnData:
    """Return a copy of `adata`, loading it if it is backed."""
    return adata.to_memory(copy=True) if adata.isbacked else adata.copy()


def resolve_n_jobs(n_jobs: int | None) -> int:
    """Check `n_jobs` and return the number of threads. None stands for `sc.settings.n_jobs`."""
    if n_jobs is None:
        import scanpy as sc

        n_jobs = sc.settings.n_jobs
    return resolve_jobs(n_jobs)


def given_options(**options: Any) -> dict[str, Any]:
    """Return the options that are not None, so that the function they are passed to keeps its defaults."""
    return {name: value for name, value in options.items() if value is not None}
