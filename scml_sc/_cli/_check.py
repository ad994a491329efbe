"""``--check``: where the picture misleads."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .. import tl
from .._embedding import check_key_of, check_storable, open_check
from .._select import embedding_keys, obs_categories
from ._colors import population_column
from ._console import say
from ._options import given, refuse

if TYPE_CHECKING:
    from anndata import AnnData

_MOST_PRINTED = 3  # of each kind


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags."""
    group = parser.add_argument_group("checking the picture (see scml_sc.tl.fidelity)")
    group.add_argument("--check", action="store_true", help="find misplaced cells, false gaps and false contacts")
    group.add_argument(
        "--groupby",
        metavar="COLUMN",
        help="name findings by this obs column (default: --color's, --leiden's, or labels)",
    )


def check_options(args: argparse.Namespace) -> None:
    """Refuse a flag that would do nothing."""
    if not args.check:
        refuse(args, ["groupby"], "there is no --check.")


def prepare(adata: AnnData, args: argparse.Namespace, added: Sequence[str]) -> list[str]:
    """Find bad input before the embedding, which will have `added` columns, and return those that the check adds."""
    if not args.check:
        return []
    check_storable(adata, _basis(args))
    if args.groupby is not None and args.groupby not in added:
        obs_categories(adata, args.groupby)
    return [check_key_of(_basis(args))]


def run(adata: AnnData, args: argparse.Namespace, clusters: Sequence[str]) -> None:
    """Check the picture, and report the strongest findings."""
    start, basis = time.perf_counter(), _basis(args)
    drawn = [name for name in args.color or () if _holds_labels(adata, name)]
    groupby = args.groupby or next(iter([*drawn, *population_column(adata.obs, clusters)]), None)
    tl.fidelity(adata, basis=basis, groupby=groupby, **given(args, ["random_state", "n_jobs"]))
    result, named = open_check(adata, basis), f", and named the findings by {groupby!r}" * (groupby is not None)
    say(f"Checked the picture in {time.perf_counter() - start:.1f} s{named}.")
    say(f"  {result.describe_doubtful()}, in obs[{check_key_of(basis)!r}].")
    for kind, findings in result.findings.items():
        lines = result.describe(kind)
        for line in lines[:_MOST_PRINTED]:
            say(f"  False {kind} {line}.")
        if len(findings) > _MOST_PRINTED:
            say(f"  ... and {len(findings) - _MOST_PRINTED} weaker.")
        elif not lines:
            say(f"  No false {kind}.")
    if groupby is None and any(map(len, result.findings.values())):
        say("  To name these islands, add --groupby or --leiden.")


def _basis(args: argparse.Namespace) -> str:
    return embedding_keys(args.key_added)[1]


def _holds_labels(adata: AnnData, name: str) -> bool:
    return name in adata.obs and adata.obs[name].dtype.kind == "O" and adata.obs[name].nunique() > 1
