"""Finding a reference's genes or markers in a query that may name them otherwise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from anndata.utils import make_index_unique

from ..._core.runtime import warn
from ..._select import Spellings, describe_ways, described, listing, match_features, other_features
from ..._utils import log

if TYPE_CHECKING:
    from anndata import AnnData


def _wanted(reference: AnnData, names: Sequence[str]) -> Spellings:
    return Spellings(described(names, reference.var, *([] if reference.raw is None else [reference.raw.var])))


def marker_columns(query: AnnData, reference: AnnData, names: Sequence[str], gene_symbols: str | None) -> np.ndarray:
    """Return the query's column for each of the reference's variables `names`, or say which are missing."""
    matching = match_features(_wanted(reference, names), Spellings(query.var, gene_symbols), is_panel=True)
    wanted, found = np.array(names, dtype=object), matching.places >= 0
    if not found.all():
        several = f" {listing(wanted[matching.ambiguous])} fit several of them." * bool(matching.ambiguous.any())
        others = query.var_names.delete(matching.places[found])
        raise ValueError(
            f"The query lacks {(~found).sum():,} of the {len(names):,} variables that were embedded: "
            f"{listing(wanted[~found])}. Its other variables are: {listing(others)}."
            f"{several} Name the column of its `var` that has the reference's names with `gene_symbols`, or embed the "
            "reference on the shared ones."
        )
    pairs = [
        f"{ours} = {theirs}"
        for ours, theirs in zip(names, query.var_names[matching.places], strict=True)
        if ours != theirs
    ]
    if pairs:
        log.say(
            f"Matched the query's markers to the reference's, {describe_ways(matching.ways)}: {listing(pairs, 100)}."
        )
    return matching.places


def as_named_in(
    var: pd.DataFrame, reference: AnnData, genes: pd.Index, gene_symbols: str | None = None, *, quiet: bool = False
) -> pd.DataFrame:
    """Return a query's `var` with the reference's name for each of its `genes`."""
    others = np.any([np.zeros(len(var), bool), *other_features(var).values()], axis=0)
    others &= not other_features(reference.var)  # unless the reference was made with them
    matching = match_features(_wanted(reference, genes), Spellings(var[~others], gene_symbols), is_panel=False)
    if not (matching.ways or matching.ambiguous.any() or others.any()):
        return var
    names, found = make_index_unique(var.index).to_numpy(dtype=object, copy=True), matching.places >= 0
    is_mistakable = pd.Index(names).isin(genes)  # another gene, or an antibody, under the name of one of these
    names[is_mistakable] += " (unmatched)"
    names[np.flatnonzero(~others)[matching.places[found]]] = genes[found]
    if not quiet and matching.ways:
        log.say(f"Matched the query's genes to the reference's under other names: {describe_ways(matching.ways)}.")
    if not quiet and matching.ambiguous.any():
        warn(f"These genes of the reference have no clear match in the query: {listing(genes[matching.ambiguous])}.")
    return var.set_axis(names)
