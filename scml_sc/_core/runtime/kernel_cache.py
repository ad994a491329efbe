"""Keeping kernels' machine code on disk.

Numba's own cache notices changes to a kernel's file alone, while a kernel also takes in subroutines and constants from
others. It also writes its index before the code, so a failed write can leave the index pointing at older code. Here a
file's name says what it was built from, and a file that is missing, damaged or unwritable only costs a compilation.
"""

from __future__ import annotations

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from numba.core import caching, config, serialize

_PACKAGE = Path(__file__).parents[1]
_SUFFIX = ".kernel"
# Those of Numba's settings that change the machine code. The processor is asked for at each compilation.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")
_DIGEST_LENGTH = 16


def cache_for(function: Callable[..., Any]) -> caching.NullCache:
    """Return the cache for a kernel, or one that keeps nothing if there is no source to read or no folder to write."""
    try:
        return _KernelCache(function, _source_digest())
    except (OSError, RuntimeError):
        return _NoCache()


@cache
def import_pynndescent() -> ModuleType:
    """Import pynndescent, whose kernels use Numba's own cache, so that a failure to save one is no error either."""
    save = caching.Cache.save_overload

    def save_if_possible(self: Any, sig: Any, data: Any) -> None:
        try:
            save(self, sig, data)
        except OSError:
            if not self._py_func.__module__.startswith("pynndescent."):
                raise
            with suppress(OSError):
                self.flush()  # its index may now point at older code
            _report_once()

    caching.Cache.save_overload = save_if_possible  # type: ignore[method-assign]
    import pynndescent.distances

    return pynndescent


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


@cache
def _source_digest() -> str:
    """Sum up the whole package. That happens at import, so an upgrade under a running process mislabels nothing."""
    files = sorted(_PACKAGE.rglob("*.py"))
    if not files:
        raise FileNotFoundError(f"No source in {_PACKAGE}")
    return _digest(b"\0".join(file.read_bytes() for file in files))


@cache
def _report_once() -> None:
    # Logged, since a warning would stop a program that turns warnings into errors.
    logging.getLogger("scml_sc").warning(
        "scml_sc cannot save its compiled code, so each process will spend some seconds on compiling it again. "
        "Set NUMBA_CACHE_DIR to a writable folder with free space."
    )


class _NoCache(caching.NullCache):
    def save_overload(self, sig: Any, cres: Any) -> None:
        _report_once()


class _KernelCache(caching.NullCache):
    """A file for each compiled form of one kernel, in the folder that Numba would choose."""

    def __init__(self, function: Callable[..., Any], source: str) -> None:
        self._codec = caching.CompileResultCacheImpl(function)
        self._folder = Path(self._codec.locator.get_cache_path())
        self._name, self._source = f"{function.__module__}.{function.__qualname__}", source

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            content = self._path(sig, target_context.codegen()).read_bytes()
        except OSError:
            return None
        digest, code = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
        return self._codec.rebuild(target_context, pickle.loads(code)) if digest == _digest(code).encode() else None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if not self._codec.check_cachable(cres):
            return
        path, code = self._path(sig, cres.codegen), serialize.dumps(self._codec.reduce(cres))
        draft = path.with_name(f"{path.stem}-{uuid4().hex[:8]}{_SUFFIX}")
        self._remove_other_releases()
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(_digest(code).encode() + code)
            draft.replace(path)
        except OSError:
            with suppress(OSError):
                draft.unlink()
            _report_once()

    def _path(self, sig: Any, codegen: Any) -> Path:
        tools = sys.version, numba.__version__, llvmlite.__version__, np.__version__, codegen.magic_tuple()
        settings = [getattr(config, name, None) for name in _SETTINGS]
        form = _digest(repr((self._name, [str(argument) for argument in sig], tools, settings)).encode())
        return self._folder / f"{self._source}-{form}{_SUFFIX}"

    def _remove_other_releases(self) -> None:
        with suppress(OSError):
            for path in self._folder.glob(f"*{_SUFFIX}"):
                if not path.name.startswith(self._source):
                    path.unlink(missing_ok=True)
