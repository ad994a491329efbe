"""Messages for the user. They follow scanpy's `verbosity` and `logfile` once it is imported, else its defaults."""

from __future__ import annotations

import builtins
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import timedelta
from typing import Any, TextIO

_ERROR, _WARNING, _INFO, _HINT, _DEBUG = range(5)  # scanpy's levels
_verbosities: list[int] = []
_handlers: list[Callable[[str], None]] = []


def notify(message: str) -> None:
    """Report a choice that was made for the user. Unlike `info`, this shows at scanpy's default verbosity."""
    if _handlers:
        _handlers[-1](message)
    else:
        _write(_WARNING, message)


@contextmanager
def redirect_notices(handler: Callable[[str], None]) -> Iterator[None]:
    """Send the messages of `notify` to `handler` instead of printing them."""
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.pop()


@contextmanager
def at_verbosity(level: int) -> Iterator[None]:
    """Use this level in place of scanpy's setting."""
    _verbosities.append(level)
    try:
        yield
    finally:
        _verbosities.pop()


def info(message: str) -> float:
    """Log a message at verbosity 2, and return the current time, to be passed to `finished`."""
    _write(_INFO, message)
    return time.perf_counter()


def finished(start: float, added: str = "") -> None:
    """Log the time since `start` and, from verbosity 3, the keys that were written."""
    keys = f": added {added}" if added and _verbosity() >= _HINT else ""
    _write(_INFO, f"    finished{keys} ({timedelta(seconds=int(time.perf_counter() - start))})")


def debug(message: str) -> None:
    _write(_DEBUG, f"    {message}")


def stream() -> TextIO:
    """Return the stream for messages. A notebook would show stderr in red."""
    return _scanpy_setting("logfile", sys.stdout if hasattr(builtins, "__IPYTHON__") else sys.stderr)


def is_quiet() -> bool:
    """Return True if the user asked for errors only."""
    return _verbosity() == _ERROR


def _write(level: int, message: str) -> None:
    if _verbosity() >= level:
        with suppress(OSError, ValueError):  # a stream that is closed, or cannot encode a name, must not stop the work
            print(message, file=stream(), flush=True)


def _verbosity() -> int:
    return _verbosities[-1] if _verbosities else int(_scanpy_setting("verbosity", _WARNING))


def _scanpy_setting(name: str, default: Any) -> Any:
    """Return a setting without importing scanpy, which takes seconds."""
    return getattr(getattr(sys.modules.get("scanpy"), "settings", None), name, default)


@contextmanager
def escape_unencodable_output() -> Iterator[None]:
    r"""Print characters that a stream cannot encode as escapes like ``\u03b3``, and restore the streams on exit.

    Windows encodes redirected output in a code page, and on any system a file name may be invalid Unicode. The streams
    are changed in place because loggers and progress bars keep references to them, so only commands may use this.
    """
    with ExitStack() as stack:
        for output in (sys.stdout, sys.stderr, stream()):
            errors = getattr(output, "errors", None)
            if errors in ("strict", "surrogateescape", "surrogatepass"):  # the other error handlers never raise
                stack.callback(_set_errors, output, errors)
                _set_errors(output, "backslashreplace")
        yield


def _set_errors(output: Any, errors: str) -> None:
    with suppress(AttributeError, ValueError, OSError):  # the stream is not a file, or is closed
        output.reconfigure(errors=errors)
