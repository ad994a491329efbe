"""The ``scml-sc`` command. `main` is the one place where a failure becomes a message and an exit status."""

from __future__ import annotations

import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Sequence
from contextlib import ExitStack

from ._arguments import make_parser

_SIGNAL_STATUS = 128  # as in a shell, signal n gives the status 128 + n


def main(argv: Sequence[str] | None = None) -> int:
    """Run ``scml-sc`` with these arguments, or those of the process, and return its exit status."""
    args = make_parser().parse_args(argv)
    try:
        with ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                previous = signal.signal(signal.SIGTERM, _exit_on_signal)
                stack.callback(signal.signal, signal.SIGTERM, previous)
            return _run(args)
    except KeyboardInterrupt:
        print("scml-sc: interrupted", file=sys.stderr)
        return _SIGNAL_STATUS + signal.SIGINT


def _run(args: Namespace) -> int:
    from .._utils import escape_unencodable_output  # imported late, since --help needs none of the library
    from . import _commands, _console

    with escape_unencodable_output():
        try:
            with _console.reporting(args):
                getattr(_commands, args.command)(args)
        except Exception as error:
            if args.verbose > 1:
                raise
            _console.print_error(f"error: {_console.for_console(_console.describe_error(error), args)}")
            return 1
    return 0


def _exit_on_signal(number: int, _: object) -> None:
    """Turn a job scheduler's SIGTERM into an exception, so that unfinished files are removed as on Ctrl-C."""
    raise SystemExit(_SIGNAL_STATUS + number)
