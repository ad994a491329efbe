"""The ``scml-sc`` command. Each subcommand is a module with a `register` function, listed in `_main`."""

from ._main import main

__all__ = ["main"]
