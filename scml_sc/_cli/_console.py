"""The command's messages: progress on standard output, warnings and errors on standard error.

The library words each message once, for Python. `translate` rewrites it for the command line.
"""

from __future__ import annotations

import ast
import re
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from .._utils import log
from ._arguments import IRREGULAR_FLAGS, flag_name

_COMMAND_OF_FUNCTION = {
    "io.read": "scml-sc",
    "io.read_fcs": "scml-sc",
    "io.read_table": "scml-sc",
    "pp.prepare": "scml-sc embed",
    "pp.recipe_scrna": "scml-sc embed --preprocess scrna",
    "pp.arcsinh": "scml-sc embed --preprocess arcsinh",
    "pp.neighbors": "scml-sc embed --leiden",
    "tl.leiden": "scml-sc embed --leiden",
    "tl.scml": "scml-sc embed",
    "tl.fidelity": "scml-sc embed --check",
    "tl.ingest": "scml-sc ingest",
}
#: Matches ``scml_sc.pp.prepare``, ``scml_sc.pp.prepare(adata)`` and ``scml_sc.pp.prepare(adata, a=1, b=2)``.
_CALL = re.compile(r"scml_sc\.(?P<function>[\w.]+)(\([\w, ]*?(?P<options>\w+=.*)?\))?")


@contextmanager
def reporting(args: Namespace) -> Iterator[None]:
    """Send `log.notify` and warnings to the console during one run, and restore the settings afterwards."""

    def show_progress(message: str) -> None:
        if not args.quiet:
            with suppress(OSError):  # a closed pipe must not stop the run
                print(translate(message, args), flush=True)

    def show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
        if args.verbose > 1 or not issubclass(category, FutureWarning | DeprecationWarning | PendingDeprecationWarning):
            print_error(f"warning: {translate(str(message), args)}")

    verbosity = 0 if args.quiet else (1, 2, 4)[min(args.verbose, 2)]
    with warnings.catch_warnings(), log.redirect_notices(show_progress), log.at_verbosity(verbosity):
        warnings.showwarning = show_warning
        yield


def print_error(message: str) -> None:
    """Print one line on standard error."""
    print("scml-sc:", " ".join(message.splitlines()), file=sys.stderr)


def describe_error(error: Exception) -> str:
    """Return an error's message, and also its type if the error is unexpected."""
    if isinstance(error, MemoryError):
        return f"Out of memory. {error}"
    if isinstance(error, KeyError) and error.args:
        return str(error.args[0])
    if isinstance(error, ValueError | KeyError | TypeError | OSError | ImportError):
        return str(error)
    return f"{type(error).__name__}: {error} (-vv shows the traceback)"


def translate(message: str, args: Namespace) -> str:
    """Rewrite the Python code in a message's backticks as flags and commands.

    Examples
    --------
    >>> translate("Pass `k1=5`, or run `scml_sc.pp.prepare(adata, min_genes=200)`.", Namespace(k1=None))
    'Pass `--k1 5`, or run `scml-sc embed --min-genes 200`.'
    """
    message = re.sub("`([^`]+)`", lambda match: f"`{_translate_code(match[1], args)}`", message)
    return message.replace("`adata_ref.", "the reference's `").replace("`adata.", "`")


def _translate_code(code: str, args: Namespace) -> str:
    call = _CALL.fullmatch(code)
    if call and call["function"] not in _COMMAND_OF_FUNCTION:
        return code
    text = call["options"] if call else code
    options = dict(option.partition("=")[::2] for option in re.split(r", (?=\w+=)", text)) if text else {}
    flags = [_as_flag(name, value) for name, value in options.items()]
    are_accepted = bool(options) and all(name in args and value != "None" for name, value in options.items())
    if call is None:
        return " ".join(flags) if are_accepted else code
    if call["function"] == "pp.prepare" and are_accepted:  # the running command has this step, and lacks only the flags
        return " ".join(flags)
    return " ".join([_COMMAND_OF_FUNCTION[call["function"]], *flags])


def _as_flag(name: str, value: str) -> str:
    if value in ("", "True") or name in IRREGULAR_FLAGS:
        return flag_name(name)
    if value == "False":
        return flag_name(f"no_{name}")
    try:
        parsed = ast.literal_eval(value)
    except (ValueError, SyntaxError):
        parsed = value
    return shlex.join([flag_name(name), *map(str, parsed if isinstance(parsed, list) else [parsed])])
