"""Finding the same cells in two data sets by name, although joining samples with `io.read` renames them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils import log
from .keys import has_fcs_keywords, quote_names

#: Two sets that share a smaller part of their names are unrelated. Any two samples share about 1% of their barcodes.
MIN_SHARE = 0.05


def describe_cells(obs: pd.DataFrame, uns: Mapping[str, Any], owner: str) -> pd.DataFrame:
    """Return each cell's ``name``, its ``sample`` or "", and its ``own`` name within that sample.

    ``is_number`` says that all own names are numbers, and ``is_event`` that they count the events of each FCS file.
    """
    names = obs.index.astype(str)
    if not names.is_unique:
        raise ValueError(
            f"Names of cells are repeated in {owner}, such as {quote_names(names[names.duplicated()][:3])}, so they "
            "cannot be matched. Make them unique in the same way in both, as by adding each cell's sample."
        )
    own, samples = list(names), np.full(len(names), "", dtype=object)
    for column in obs.filter(["sample", "original_sample"]):  # the second is from a file that had been joined itself
        samples = np.where(obs[column].isna(), samples, obs[column].astype(str).to_numpy(dtype=object))
        own = [name.removesuffix(f"_{sample}") for name, sample in zip(own, samples, strict=True)]
    cells = pd.DataFrame({"name": names, "sample": samples, "own": own})
    cells["is_number"] = bool(own) and all(name.isdecimal() for name in own)
    starts = _first_events(uns.get("fcs"))
    cells["is_event"] = is_event = cells["is_number"].all() and set(samples) <= starts.keys()
    if is_event and own == list(names):
        cells["own"] = [str(int(name) - starts[sample]) for name, sample in zip(own, samples, strict=True)]
    return cells


def _first_events(record: Any) -> dict[str, int]:
    """Return the number of each FCS file's first event, since the events of all files are numbered through."""
    if not has_fcs_keywords(record):
        return {}
    totals = dict(zip(record["keywords"]["names"], record["keywords"]["values"], strict=True)).get("tot", [""])
    if not all(str(total).strip().isdecimal() for total in totals):
        return {}
    return dict(zip(record["samples"], np.cumsum([0, *map(int, totals)]).tolist(), strict=False))


def match_cells(now: pd.DataFrame, earlier: pd.DataFrame) -> np.ndarray:
    """Return the earlier row of each cell, or -1. Both tables come from `describe_cells`."""
    rows = pd.Index(earlier["name"]).get_indexer(now["name"])
    shared = (set(now["sample"]) & set(earlier["sample"])) - {""}
    if shared and len(earlier):  # the samples have kept their names, so a cell stays in its own
        samples = now["sample"].to_numpy(), earlier["sample"].to_numpy()[rows]
        is_known = now["is_number"] | now["sample"].isin(shared) | pd.Index(samples[1]).isin(shared)
        rows[(samples[0] != samples[1]) & is_known.to_numpy()] = -1
    counted = [bool(cells["is_event"].all()) for cells in (now, earlier)]
    are_events = all(counted) and bool(shared)
    if any(counted) and not all(counted):  # a table does not say where each file's events begin
        return rows
    if all(cells["own"].equals(cells["name"]) for cells in (now, earlier)):
        return rows
    within = _match_within_samples(now, earlier, shared)
    if np.array_equal(within, rows) or not (are_events or (within >= 0).sum() > (rows >= 0).sum()):
        return rows
    log.notify("Joining samples has changed the cells' names, so they are matched within each sample.")
    return within


def _match_within_samples(now: pd.DataFrame, earlier: pd.DataFrame, shared: set[str]) -> np.ndarray:
    """Return the earlier row of each cell by its own name, or -1. `shared` are the samples that both tables name."""
    rows = np.full(len(now), -1)
    now, earlier = (cells.assign(size=cells.groupby("sample")["name"].transform("size")) for cells in (now, earlier))
    now, earlier = now.reset_index(), earlier.reset_index()
    pairs = now[now["sample"].isin(shared)].merge(earlier, on=["sample", "own"])
    # Other samples may have been renamed, or have no name. Their barcodes tell, but their event numbers do not.
    now, earlier = (cells[~cells["sample"].isin(shared) & ~cells["is_number"]] for cells in (now, earlier))
    others = now.merge(earlier, on="own")
    others["n"] = others.groupby(["sample_x", "sample_y"])["own"].transform("size")
    others = others[others["n"] >= MIN_SHARE * others[["size_x", "size_y"]].min(axis=1)]
    others = others.sort_values("n", ascending=False, kind="stable")
    found = np.concatenate([table[["index_x", "index_y"]].to_numpy(np.int64) for table in (pairs, others)])
    found = pd.DataFrame(found).drop_duplicates(0).drop_duplicates(1)
    rows[found[0]] = found[1]
    return rows
