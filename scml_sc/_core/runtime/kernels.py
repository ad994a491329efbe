"""Compiling kernels. They release the GIL, so that `Workers` can run them on plain Python threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from .kernel_cache import cache_for

# Everything in fastmath but the assumption that no value is infinite: kernels use infinity as padding.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and keep the machine code on disk if there is a writable place for it."""
    compiled = numba.njit(**_OPTIONS)(function)
    compiled._cache = cache_for(function)  # what `cache=True` does, with a cache of our own
    return compiled


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. It allocates nothing, so it is spared reference counting."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return numba.njit(**_OPTIONS, **options)(function)
