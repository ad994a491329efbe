"""What the command says: progress on standard output, warnings and errors on standard error."""

from __future__ import annotations

import argparse
import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import scanpy as sc

_logger = logging.getLogger("scml-sc")
# Where a flag is not simply the Python option with dashes.
_FLAG_FOR_SETTING = {"force=True": "--assume-raw", "qc=False": "--no-qc"}
_OPTION_IN_MESSAGE = re.compile(r"`(\w+)(?:=([^`]+))?`")
_EXPECTED_ERRORS = (ValueError, KeyError, TypeError, OSError, ImportError)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that every command has."""
    group = parser.add_argument_group("messages").add_mutually_exclusive_group()
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    group.add_argument(
        "-v", "--verbose", action="count", default=0, help="log each step; twice, also each stage and any traceback"
    )


@contextmanager
def reporting(args: argparse.Namespace) -> Iterator[None]:
    """Set up messages and warnings for one run, and put everything back afterwards."""

    def show(message: object, category: type[Warning], *_: object, **__: object) -> None:
        if args.verbose > 1 or not issubclass(category, FutureWarning | DeprecationWarning | PendingDeprecationWarning):
            complain(f"warning: {in_flags(str(message), args)}")

    handler, verbosity = logging.StreamHandler(sys.stdout), sc.settings.verbosity
    _logger.addHandler(handler)
    _logger.setLevel(logging.ERROR if args.quiet else logging.INFO)
    _logger.propagate = False
    sc.settings.verbosity = 0 if args.quiet else (1, 2, 4)[min(args.verbose, 2)]
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show
            yield
    finally:
        _logger.removeHandler(handler)
        sc.settings.verbosity = verbosity


def say(message: str) -> None:
    """Report progress, unless the user asked for quiet."""
    _logger.info(message)


def complain(message: str) -> None:
    """Print one line on standard error."""
    print("scml-sc:", " ".join(message.splitlines()), file=sys.stderr)


def explain(error: Exception) -> str:
    """Return an error's message, with its type only where that tells the user something."""
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}"
    if isinstance(error, KeyError) and error.args:
        return str(error.args[0])
    if isinstance(error, _EXPECTED_ERRORS):
        return str(error)
    return f"{type(error).__name__}: {error} (-vv shows where)"


def in_flags(message: str, args: argparse.Namespace) -> str:
    """Rewrite the Python options in a message as this command's flags: `k1=5` becomes `--k1 5`."""

    def as_flag(match: re.Match[str]) -> str:
        name, value = match.groups()
        if special := _FLAG_FOR_SETTING.get(f"{name}={value}"):
            return f"`{special}`"
        if name not in vars(args) or value in ("False", "None"):
            return match[0]
        argument = "" if value in (None, "True") else " " + value.strip("'\"")
        return f"`{flag(name)}{argument}`"

    return _OPTION_IN_MESSAGE.sub(as_flag, message)


def flag(name: str) -> str:
    """Return the flag for a Python option."""
    return "--no-qc" if name == "qc" else "--" + name.replace("_", "-")
