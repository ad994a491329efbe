"""The ``scml-sc`` command. `main` is the one place where a failure becomes a message and an exit status."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._utils import escape_unencodable_output
from . import _arguments, _commands, _console

_COMMANDS = {"embed": _commands.embed, "ingest": _commands.ingest, "demo": _commands.demo}
_SIGNAL_STATUS = 128  # as in a shell, signal n gives the status 128 + n


@escape_unencodable_output()
def main(argv: Sequence[str] | None = None) -> int:
    """Run ``scml-sc`` with these arguments, or those of the process, and return its exit status."""
    args = _arguments.make_parser().parse_args(argv)
    try:
        with _console.reporting(args), _exiting_on_sigterm():
            _COMMANDS[args.command](args)
    except KeyboardInterrupt:
        _console.print_error("interrupted")
        return _SIGNAL_STATUS + signal.SIGINT
    except Exception as error:
        if args.verbose > 1:
            raise
        _console.print_error(f"error: {_console.translate(_console.describe_error(error), args)}")
        return 1
    return 0


@contextmanager
def _exiting_on_sigterm() -> Iterator[None]:
    """Turn a job scheduler's SIGTERM into an exception, so that unfinished files are removed as on Ctrl-C."""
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
