"""Messages through scanpy's logger, which is undocumented and so is touched only here."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import TextIO

import scanpy as sc

_listeners: list[Callable[[str], None]] = []


def say(message: str) -> None:
    """Tell of a choice that was made for the user. Unlike `info`, this shows at scanpy's default verbosity."""
    if _listeners:
        _listeners[-1](message)
    elif not is_quiet():
        print(message, file=stream())


@contextmanager
def heard_by(listener: Callable[[str], None]) -> Iterator[None]:
    """Pass on whatever is said, instead of printing it."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.pop()


def info(message: str) -> datetime:
    """Say something at verbosity 2, and return the time for `finished`."""
    return sc.logging.info(message)


def finished(start: datetime, added: str = "") -> None:
    """Report the time since `start` and, from verbosity 3, the keys that were written."""
    sc.logging.info("    finished", time=start, deep=f"added {added}" if added else None)


def debug(message: str) -> None:
    """Say something at verbosity 4."""
    sc.logging.debug(message)


def stream() -> TextIO:
    """Return where the messages go: unless the user chose a file, what standard error was when scanpy was imported."""
    return sc.settings.logfile


def is_quiet() -> bool:
    """Whether the user asked for errors only."""
    return int(sc.settings.verbosity) == 0
