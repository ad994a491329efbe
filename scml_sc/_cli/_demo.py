"""``scml-sc demo``: a first picture, from real cells that ship with scanpy."""

from __future__ import annotations

import argparse
from pathlib import Path

import scanpy as sc

from ._console import say
from ._embed import embed
from ._outputs import Outputs


def register(subparsers: argparse._SubParsersAction) -> argparse.ArgumentParser:
    """Add the command and its flags."""
    parser = subparsers.add_parser(
        "demo",
        help="embed the blood cells that ship with scanpy",
        description="Embed the 700 blood cells that ship with scanpy, offline. "
        "Writes scml_demo.h5ad and scml_demo.png, replacing those of an earlier run.",
    )
    parser.add_argument(
        "-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="where to write (default: here)"
    )
    parser.set_defaults(run=run)
    return parser


def run(args: argparse.Namespace) -> None:
    """Embed the sample and write the data and the picture."""
    folder = args.output.expanduser()
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Name the folder to write into.")
    folder.mkdir(parents=True, exist_ok=True)
    outputs = Outputs(folder / "scml_demo.h5ad", folder / "scml_demo.png", color=["bulk_labels"], overwrite=True)
    adata = sc.datasets.pbmc68k_reduced()
    say(f"Read {adata.n_obs:,} blood cells from 10x Genomics' 68k PBMC sample, as they ship with scanpy.")
    embed(adata)
    outputs.write(adata)
