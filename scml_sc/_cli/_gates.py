"""``--keep``: dropping the cells outside a range of a channel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from anndata import AnnData

from .._assay import applied_cofactors, count_dropped, record_dropped
from .._core.runtime import warn
from .._select import quote_names, read_variables
from .._utils import log
from ._arguments import Gate


def apply_gates(adata: AnnData, gates: Sequence[Gate], *, layer: str | None, gene_symbols: str | None) -> AnnData:
    """Return the cells that lie in all ranges, ends included, and report what each sample lost."""
    steps, is_kept = {}, np.ones(adata.n_obs, bool)
    transformed = adata.var_names[~np.isnan(applied_cofactors(adata, layer))]
    for gate in gates:
        if gate.channel in transformed:
            warn(f"{gate.channel!r} is arcsinh-transformed in this input, so --keep {gate.text} is on that scale.")
        if gate.channel in adata.obs and adata.obs[gate.channel].dtype.kind in "fiu":
            values = adata.obs[gate.channel].to_numpy(float, na_value=np.nan)
        else:
            remedy = f"--keep takes one of the channels {quote_names(adata.var_names, 100)}."
            source: dict[str, Any] = {"layer": layer, "gene_symbols": gene_symbols}
            values = read_variables(adata, [gate.channel], use_raw=False, remedy=remedy, **source)[gate.channel][1]
        # Both sides are rounded as the file's values were, so that a cell on the limit is kept.
        low, high = np.array([gate.low, gate.high], np.float32 if (values == np.float32(values)).all() else float)
        is_inside = (values >= low) & (values <= high)
        steps[f"Gate {gate.text}"], is_kept = ~is_inside, is_kept & is_inside
        if not is_kept.any():
            raise ValueError(
                f"--keep {gate.text} leaves no cell. In the input, {gate.channel!r} ranges "
                f"from {np.nanmin(values):g} to {np.nanmax(values):g}."
            )
    counts = count_dropped(adata, steps)
    for step, rows in counts.groupby("step", sort=False):
        log.notify(f"{step} dropped {rows['dropped'].sum():,} of {rows['before'].sum():,} cells.")
        for row in rows.itertuples() if "sample" in adata.obs else ():
            log.notify(f"  {row.sample}: {row.dropped:,} of {row.before:,} ({row.dropped / row.before:.1%})")
    if len(emptied := counts.loc[counts["dropped"] == counts["before"], "sample"]):
        warn(f"--keep leaves no cell of {quote_names(emptied)}.")
    kept = adata[is_kept].copy()
    record_dropped(kept, counts)
    return kept
