"""Compiling functions with Numba, and caching them on disk. Only this module uses Numba's private API.

``cache=True`` is not enough. It ignores changes to functions and constants from other files, so an upgrade could run
stale code. It also raises on a full disk or a damaged file, and can then leave its index pointing at older code.

Numba has no public way to replace a function's cache. So every use of its internals is guarded here: if they change,
nothing is cached, and each process compiles the kernels again.
"""

from __future__ import annotations

import hashlib
import logging
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any
from uuid import uuid4

import llvmlite
import numba
import numpy as np
from numba.core import event

#: Arrays that belong together, such as the three of a CSR matrix, as one argument of a kernel.
Arrays = tuple[np.ndarray, ...]
# All fastmath flags except those that assume finite values, because kernels use infinity as padding.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_CORE = Path(__file__).parents[1]
_SUFFIX = ".kernel"
# The settings of Numba that change the machine code.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "USING_SVML")
_DIGEST_LENGTH = 16
_LAST_TESTED_NUMBA = (0, 68)


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile `function` on first use, and cache it. It releases the GIL, so `Workers` can run it."""
    compiled = numba.njit(**_OPTIONS)(function)
    enable_cache(compiled)
    return compiled


def inline_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call, and inline it into them."""
    options: dict[str, Any] = {"no_cpython_wrapper": True, "forceinline": True}
    return numba.njit(**_OPTIONS, **options)(function)


def enable_cache(dispatcher: Any) -> None:
    """Keep the machine code of a Numba function on disk, if that is possible."""
    with suppress(Exception):
        dispatcher._cache = _KernelCache(dispatcher._cache, dispatcher.py_func)


@contextmanager
def use_pynndescent() -> Iterator[ModuleType]:
    """Import and yield pynndescent. Inside the context, a failure to cache its compiled code is not an error."""

    def ignore_write_errors(owner: Any, attribute: str) -> None:
        with suppress(Exception):
            original, package = getattr(owner, attribute), owner.py_func.__module__.partition(".")[0]
            if package == "pynndescent" and not isinstance(original, _IgnoreWriteErrors):
                setattr(owner, attribute, _IgnoreWriteErrors(original))
                stack.callback(setattr, owner, attribute, original)

    listener = _OnCompile(lambda dispatcher: ignore_write_errors(dispatcher, "_cache"))
    with ExitStack() as stack, event.install_listener("numba:compile", listener):
        import pynndescent.distances
        import pynndescent.sparse

        for value in (*vars(pynndescent.distances).values(), *vars(pynndescent.sparse).values()):
            if hasattr(value, "_dispatcher"):  # a ufunc, which compiles without an event
                ignore_write_errors(value._dispatcher, "cache")
        yield pynndescent


class _OnCompile(event.Listener):
    """Passes each function that Numba is about to compile to a callback."""

    def __init__(self, callback: Callable[[Any], None]) -> None:
        self._callback = callback

    def on_start(self, event: Any) -> None:
        self._callback(event.data.get("dispatcher"))

    def on_end(self, event: Any) -> None:
        pass


class _CacheWrapper:
    """Stands in for one of Numba's caches, and leaves to it every method that a subclass does not define."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


class _IgnoreWriteErrors(_CacheWrapper):
    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        try:
            self._original.save_overload(*args, **kwargs)
        except OSError:
            with suppress(Exception):
                self._original.flush()  # the index is written first, and may point at older code
            _log_unsaved()


class _KernelCache(_CacheWrapper):
    """Keeps one file per signature of a kernel. Its name is a hash of everything that the machine code depends on."""

    def __init__(self, original: Any, function: Callable[..., Any]) -> None:
        super().__init__(original)
        self._name = f"{function.__module__}.{function.__qualname__}"
        with suppress(Exception):  # no source or no writable folder: loading and saving then fail
            from numba.core.caching import CompileResultCacheImpl

            self._source = _source_digest()
            self._codec = CompileResultCacheImpl(function)
            self._folder = Path(self._codec.locator.get_cache_path())

    def load_overload(self, *args: Any, **kwargs: Any) -> Any:
        with suppress(Exception):
            return self._load(*args, **kwargs)
        return None

    def save_overload(self, *args: Any, **kwargs: Any) -> None:
        try:
            self._save(*args, **kwargs)
        except Exception:  # noqa: BLE001
            _log_unsaved()

    def _load(self, signature: Any, target_context: Any) -> Any:
        if numba.version_info.short <= _LAST_TESTED_NUMBA:  # type: ignore[attr-defined]
            from numba.core.runtime import rtsys

            rtsys.initialize(target_context)  # all that compiled code needs; the compiler takes 0.2 s to load
        else:
            target_context.refresh()
        content = self._path(signature, target_context.codegen()).read_bytes()
        checksum, code = content[:_DIGEST_LENGTH], content[_DIGEST_LENGTH:]
        return self._codec.rebuild(target_context, pickle.loads(code)) if checksum == _digest(code).encode() else None

    def _save(self, signature: Any, result: Any) -> None:
        from numba.core.serialize import dumps

        if not self._codec.check_cachable(result):
            return
        path, code = self._path(signature, result.codegen), dumps(self._codec.reduce(result))
        self._remove_outdated_files()
        self._folder.mkdir(parents=True, exist_ok=True)
        temporary = path.with_stem(f"{path.stem}-{uuid4().hex[:8]}")
        try:
            temporary.write_bytes(_digest(code).encode() + code)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)

    def _path(self, signature: Any, codegen: Any) -> Path:
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        settings = [getattr(numba.config, name, None) for name in _SETTINGS]
        key = self._name, [str(argument) for argument in signature], versions, settings, codegen.magic_tuple()
        return self._folder / f"{self._source}-{_digest(repr(key).encode())}{_SUFFIX}"

    def _remove_outdated_files(self) -> None:
        with suppress(OSError):
            for path in self._folder.glob(f"*{_SUFFIX}"):
                if not path.name.startswith(self._source):
                    path.unlink(missing_ok=True)


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_DIGEST_LENGTH]


@cache
def _source_digest() -> str:
    """Hash the source of `_core`. This runs at import, so it still describes the loaded code after an upgrade."""
    files = sorted(_CORE.rglob("*.py"))
    if not files:
        raise FileNotFoundError(f"No source in {_CORE}")
    return _digest(b"\0".join(file.read_bytes() for file in files))


@cache
def _log_unsaved() -> None:
    # Logged once. A warning would stop a program that turns warnings into errors.
    logging.getLogger("scml_sc").warning(
        "scml_sc cannot save its compiled code, so each process will spend some seconds on compiling it again. "
        "Set NUMBA_CACHE_DIR to a writable folder with free space."
    )
