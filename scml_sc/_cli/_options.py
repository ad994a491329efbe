"""Small aids for declaring flags and passing them on."""

from __future__ import annotations

import argparse
from collections.abc import Iterable
from typing import Any

from ._console import flag


def natural(text: str) -> int:
    """Parse a whole number that is not negative."""
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def given(args: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return the options that the user set. The others keep the defaults of the Python function."""
    return {name: getattr(args, name) for name in names if getattr(args, name) is not None}


def refuse(args: argparse.Namespace, names: Iterable[str], reason: str) -> None:
    """Object to options that would have no effect."""
    if unused := given(args, names):
        raise ValueError(f"{', '.join(map(flag, unused))} would have no effect: {reason}")
