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
    **dict.fromkeys(["io.read", "io.read_fcs", "io.read_table"], "scml-sc"),
    **dict.fromkeys(["pp.prepare", "tl.scml"], "scml-sc embed"),
    "pp.recipe_scrna": "scml-sc embed --preprocess scrna",
    "pp.arcsinh": "scml-sc embed --preprocess arcsinh",
    "pp.integrate": "scml-sc embed --correct-batch",
    **dict.fromkeys(["pp.neighbors", "tl.leiden"], "scml-sc embed --leiden"),
    "tl.fidelity": "scml-sc embed --check",
    "tl.ingest": "scml-sc ingest",
}
#: For each part of an AnnData, what goes before the key of an entry, and the words for the whole.
_PLAIN_SLOTS = {
    "obs": ("the column ", "the table of cells"),
    "var": ("the column ", "the table of variables"),
    "layers": ("the layer ", "the list of layers"),
    **dict.fromkeys(["obsm", "obsp", "uns"], ("the stored ", "the file")),
}
_ENTRY = re.compile(rf"`?\b(?P<slot>{'|'.join(_PLAIN_SLOTS)})\[(?P<key>'[^']*'|\"[^\"]*\")\]`?")
_SLOT = re.compile(rf"`(?P<slot>{'|'.join(_PLAIN_SLOTS)})`")
#: Matches ``scml_sc.pp.prepare``, ``scml_sc.pp.prepare(adata)`` and ``scml_sc.pp.prepare(adata, a=1, b=2)``.
_CALL = re.compile(r"scml_sc\.(?P<function>[\w.]+)(\([\w, ]*?(?P<options>\w+=.*)?\))?")


@contextmanager
def reporting(args: Namespace) -> Iterator[None]:
    """Send `log.notify` and warnings to the console during one run, and restore the settings afterwards."""

    def show_progress(message: str) -> None:
        if not args.quiet:
            with suppress(OSError):  # a closed pipe must not stop the run
                print(for_console(message, args), flush=True)

    def show_warning(message: object, category: type[Warning], *_: object, **__: object) -> None:
        if args.verbose > 1 or not issubclass(category, FutureWarning | DeprecationWarning | PendingDeprecationWarning):
            print_error(f"warning: {for_console(str(message), args)}")

    verbosity = 0 if args.quiet else (1, 3, 4)[min(args.verbose, 2)]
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


def for_console(message: str, args: Namespace) -> str:
    """Translate a message. Without -v, also say what a part of an AnnData is, in place of where it is stored."""
    message = translate(message, args)
    if args.verbose:
        return message
    message = _ENTRY.sub(lambda entry: f"{_PLAIN_SLOTS[entry['slot']][0]}{entry['key']}", message)
    message = _SLOT.sub(lambda slot: _PLAIN_SLOTS[slot["slot"]][1], message)
    return re.sub(r"(^|\. )the\b", r"\1The", message)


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
    if call and call["function"] == "pp.integrate" and "batch_key" in options:
        return _as_flag("correct_batch", options["batch_key"])
    flags = [_as_flag(name, value) for name, value in options.items()]
    are_accepted = bool(options) and all(name in args and value != "None" for name, value in options.items())
    if are_accepted and (not call or call["function"] == "pp.prepare"):  # the running command lacks only the flags
        return " ".join(flags)
    return " ".join([_COMMAND_OF_FUNCTION[call["function"]], *flags]) if call else code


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
