"""The record of how many cells each step has dropped from each sample."""

from __future__ import annotations

import numpy as np
import pandas as pd
from anndata import AnnData

DROPPED_KEY = "scml_dropped_cells"


def count_dropped(adata: AnnData, steps: dict[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each step and sample. `steps` flags the cells that each drops, and a cell counts only once."""
    samples = pd.Categorical(adata.obs.get("sample", np.full(adata.n_obs, "all cells")))
    names, is_left, tables = [*map(str, samples.categories), "no sample"], np.ones(adata.n_obs, bool), []
    codes = samples.codes.astype(np.intp) % len(names)
    for step, is_dropped in steps.items():
        before, dropped = (np.bincount(codes[mask], minlength=len(names)) for mask in (is_left, is_left & is_dropped))
        tables.append(pd.DataFrame({"step": step, "sample": names, "before": before, "dropped": dropped})[before > 0])
        is_left &= ~is_dropped
    return pd.concat(tables)


def record_dropped(adata: AnnData, counts: pd.DataFrame) -> None:
    """Add a result of `count_dropped` to the record in `uns`."""
    table = pd.concat([adata.uns.get(DROPPED_KEY), counts], ignore_index=True)
    adata.uns[DROPPED_KEY] = table.set_axis(table.index.astype(str))
