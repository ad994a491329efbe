"""Decorators that compile functions with Numba. Kernels release the GIL, so `Workers` can run them on threads."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba

from .numba_cache import enable_cache

# All fastmath flags except those that assume finite values, because kernels use infinity as padding.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and cache the machine code on disk."""
    compiled = numba.njit(**_OPTIONS)(function)
    enable_cache(compiled)
    return compiled


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and inline it into them."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**_OPTIONS, **options)(function)
