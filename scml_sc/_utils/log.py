"""Messages for the user, and the streams they go to. Only this module uses `sc.logging`, which is undocumented."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from typing import Any, TextIO

import scanpy as sc

_handlers: list[Callable[[str], None]] = []


def notify(message: str) -> None:
    """Report a choice that was made for the user. Unlike `info`, this shows at scanpy's default verbosity."""
    if _handlers:
        _handlers[-1](message)
    elif not is_quiet():
        print(message, file=stream())


@contextmanager
def redirect_notices(handler: Callable[[str], None]) -> Iterator[None]:
    """Send the messages of `notify` to `handler` instead of printing them."""
    _handlers.append(handler)
    try:
        yield
    finally:
        _handlers.pop()


def info(message: str) -> datetime:
    """Log a message at verbosity 2, and return the current time, to be passed to `finished`."""
    return sc.logging.info(message)


def finished(start: datetime, added: str = "") -> None:
    """Log the time since `start` and, from verbosity 3, the keys that were written."""
    sc.logging.info("    finished", time=start, deep=f"added {added}" if added else None)


def debug(message: str) -> None:
    """Log a message at verbosity 4."""
    sc.logging.debug(message)


def stream() -> TextIO:
    """Return scanpy's log stream. By default that is what `sys.stderr` was when scanpy was imported."""
    return sc.settings.logfile


def is_quiet() -> bool:
    """Return True if the user asked for errors only."""
    return int(sc.settings.verbosity) == 0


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
