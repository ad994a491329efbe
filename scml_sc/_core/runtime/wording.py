"""Remedies that can be typed where the user is: in Python, or on the command line."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

# No context variable: messages are also made in threads of our own, which would not inherit it.
_commands_running = 0


@contextmanager
def on_command_line() -> Iterator[None]:
    """Have `worded` choose the command's wording."""
    global _commands_running
    _commands_running += 1
    try:
        yield
    finally:
        _commands_running -= 1


def worded(python: str, command: str) -> str:
    """Choose between two sentences. A mere option, as in ``"`k1=5`"``, needs none: the command makes it a flag."""
    return command if _commands_running else python
