"""Printing any text, whatever the encoding of the place that it goes to."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from . import log


@contextmanager
def escaping_output() -> Iterator[None]:
    r"""Write what a stream cannot encode as an escape like ``\u03b3``, and put the streams back afterwards.

    Windows encodes redirected output in a code page, and anywhere a file's name may be no valid text. The streams are
    changed in place, because loggers and progress bars hold on to them.
    """
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr, log.stream()):
            errors = getattr(stream, "errors", None)
            if errors in ("strict", "surrogateescape", "surrogatepass"):  # the others never fail
                stack.callback(_set_errors, stream, errors)
                _set_errors(stream, "backslashreplace")
        yield


def _set_errors(stream: Any, errors: str) -> None:
    with suppress(AttributeError, ValueError, OSError):  # not a file, or closed at either end
        stream.reconfigure(errors=errors)
