"""What the command says: progress on standard output, warnings and errors on standard error."""

from __future__ import annotations

import argparse
import ast
import logging
import re
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import scanpy as sc

from .._core.runtime import on_command_line
from .._utils import log

_logger = logging.getLogger("scml-sc")
_CALL = re.compile(r"scml_sc\.pp\.prepare\(adata, (.+)\)")
_COMMAND_FOR = {
    "scml_sc.tl.scml": "scml-sc embed",
    "scml_sc.tl.ingest": "scml-sc ingest",
    "scml_sc.io.read": "scml-sc",
    "scml_sc.io.read_fcs": "scml-sc",
    "scml_sc.pp.neighbors": "scml-sc embed --leiden",
    "scml_sc.pp.recipe_scrna": "scml-sc embed --preprocess scrna",
    "scml_sc.pp.arcsinh": "scml-sc embed --preprocess arcsinh",
}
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
        with warnings.catch_warnings(), on_command_line(), log.heard_by(lambda text: say(in_flags(text, args))):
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
    """Rewrite the Python in a message for this command: `k1=5` becomes `--k1 5`."""

    def as_flags(match: re.Match[str]) -> str:
        called = _CALL.fullmatch(match[1])
        if match[1] in _COMMAND_FOR:
            return f"`{_COMMAND_FOR[match[1]]}`"
        settings = called[1].split(", ") if called else [match[1]]
        flags = [_as_flag(setting, args) for setting in settings]
        return match[0].replace("`adata.", "`") if None in flags else f"`{' '.join(map(str, flags))}`"

    return re.sub("`([^`]+)`", as_flags, message).replace("`adata_ref.", "the reference's `")


def _as_flag(setting: str, args: argparse.Namespace) -> str | None:
    name, _, value = setting.partition("=")
    if setting == "force=True":
        return "--assume-raw"
    if name not in vars(args) or value == "None":
        return None
    if value in ("", "True", "False"):
        return flag(f"no_{name}" if value == "False" and name != "qc" else name)
    try:
        given = ast.literal_eval(value)
    except (ValueError, SyntaxError):
        given = value
    return shlex.join([flag(name), *map(str, given if isinstance(given, list) else [given])])


def flag(name: str) -> str:
    """Return the flag for a Python option."""
    return "--no-qc" if name == "qc" else "--" + name.replace("_", "-")
