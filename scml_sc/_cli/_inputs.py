"""The flags of `io.read`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from .. import io
from ._options import given, natural

if TYPE_CHECKING:
    from anndata import AnnData

FORMATS = ".h5ad, .zarr, a count matrix or its folder, FCS files, or a .csv, .tsv or .txt table; several are joined"
OPTIONS = (
    *("join", "compensate", "dataset", "check_markers"),
    *("transpose", "obs_columns", "delimiter", "decimal", "encoding", "header_line"),
)


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the readers' flags."""
    either = argparse.BooleanOptionalAction
    every = parser.add_argument_group("input (see scml_sc.io.read)")
    every.add_argument("--join", choices=["exact", "inner"], help="inner keeps the variables that all samples share")
    every.add_argument("--gene-symbols", metavar="COLUMN", help="look names up in this column of var first")
    every.add_argument("--drop-missing", action="store_true", default=None, help="drop cells with NaN or infinity")
    fcs = parser.add_argument_group("FCS files")
    fcs.add_argument("--compensate", action=either, help="apply each file's spillover matrix (default: where needed)")
    fcs.add_argument("--dataset", type=natural, metavar="N", help="which data set of a file with several, from 0")
    fcs.add_argument("--check-markers", action=either, help="refuse files that name one channel's marker differently")
    table = parser.add_argument_group("tables")
    table.add_argument("--transpose", action=either, help="the columns are the cells (default: judged from the names)")
    table.add_argument("--obs-columns", nargs="+", metavar="NAME", help="numeric columns that are labels")
    table.add_argument("--delimiter", metavar="CHAR", type=lambda text: text.replace(r"\t", "\t"))
    table.add_argument("--decimal", choices=[".", ","], metavar="CHAR")
    table.add_argument("--encoding", metavar="NAME")
    table.add_argument("--header-line", type=natural, metavar="N", help="counted from 1; 0 if there is no header")


def read(args: argparse.Namespace, **defaults: Any) -> AnnData:
    """Load the inputs into memory."""
    return io.read(args.inputs, **defaults | given(args, OPTIONS))
