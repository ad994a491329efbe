"""Parsing, dispatch, and the one place where a failure becomes a message and an exit status."""

from __future__ import annotations

import argparse
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .. import __version__
from .._utils import escaping_output
from . import _console, _demo, _embed, _ingest

_COMMANDS = (_embed, _ingest, _demo)
_SIGNAL_STATUS = 128


@escaping_output()
def main(argv: Sequence[str] | None = None) -> int:
    """Run ``scml-sc`` with these arguments, or those of the process, and return its exit status."""
    args = _parser().parse_args(argv)
    try:
        with _console.reporting(args), _unwinding_on_sigterm():
            args.run(args)
    except KeyboardInterrupt:
        _console.complain("interrupted")
        return _SIGNAL_STATUS + signal.SIGINT
    except Exception as error:
        if args.verbose > 1:
            raise
        _console.complain(f"error: {_console.in_flags(_console.explain(error), args)}")
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="scml-sc", description="Embed single cells with scML.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        subparser = command.register(subparsers)
        subparser.allow_abbrev = False  # or every new option could break someone's script
        _console.add_options(subparser)
    return parser


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Let a job scheduler's SIGTERM remove unfinished files, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def stop(number: int, _: object) -> None:
        raise SystemExit(_SIGNAL_STATUS + number)

    previous = signal.signal(signal.SIGTERM, stop)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)
