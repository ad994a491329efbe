"""Plant errors in good pictures, and count how often `tl.fidelity` finds them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import planted
from anndata import AnnData
from cells import Cells, real_sets
from methods import fit
from pages import Texts, markdown
from peers import NAMES
from sklearn.metrics import roc_auc_score

import scml_sc

_TRIALS = 30
_FEWEST_CARRIERS = 5  # an island has the labels that so many of its cells carry


def check(cells: Cells, picture: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]], list[tuple[int, int]]]:
    """Return the scores, and the label codes of all gaps and of all contacts, strongest first."""
    adata = AnnData(obsm={"input": cells.matrix, "picture": picture})
    adata.obs["label"] = cells.labels
    scml_sc.tl.fidelity(adata, basis="picture", groupby="label", use_rep="input")
    tables = (adata.uns["picture_fidelity"][name] for name in ("false_gaps", "false_contacts"))
    gaps, contacts = (list(zip(table.group_1.cat.codes, table.group_2.cat.codes, strict=True)) for table in tables)
    return adata.obs["picture_fidelity"].to_numpy(), gaps, contacts


def try_planted(cells: Cells, picture: np.ndarray) -> Iterator[dict[str, float]]:
    """Plant each kind of error once for each trial. It is found if it is among the first three findings."""
    rng, codes = np.random.default_rng(1), cells.labels.codes
    unrelated = planted.unrelated_islands(cells.matrix, picture)
    for _ in range(_TRIALS):
        spoilt, moved = planted.move_cells(picture, codes, rng)
        found = {"Misplaced cells": roc_auc_score(moved, -check(cells, spoilt)[0])}
        spoilt, label = planted.cut_population(picture, codes, rng)
        found["Gaps"] = any(label in sides for sides in check(cells, spoilt)[1][:3])
        for name, lay in (("Overlaps", planted.lay_over), ("Contacts", planted.lay_against)):
            islands = unrelated[rng.integers(len(unrelated))]
            carried = (np.flatnonzero(np.bincount(codes[rows] + 1) >= _FEWEST_CARRIERS) - 1 for rows in islands)
            right = {pair for pair in itertools.product(*carried) if min(pair) >= 0}
            contacts = check(cells, lay(picture, *islands, rng))[2][:3]
            found[name] = any(sides in right or sides[::-1] in right for sides in contacts)
        yield found


def measure(data: Path) -> Texts:
    """Return what is found in the pictures as they are, and the share of the planted errors that is found."""
    as_drawn, trials = [], []
    for cells, method in itertools.product(real_sets(data, "kang", "samusik", "levine"), ("scml", "scanpy")):
        picture, name = fit(method, cells.matrix, 0), {"Picture": NAMES[method]}
        scores, gaps, contacts = check(cells, picture)
        findings = {"False gaps": len(gaps), "False contacts": len(contacts)}
        as_drawn.append({"Set": cells.name, **name, "Doubtful cells": f"{np.mean(scores < 0.5):.1%}", **findings})
        trials += [name | trial for trial in try_planted(cells, picture)]
    found = pd.DataFrame(trials).groupby("Picture", sort=False, as_index=False).mean()
    return {"planted": markdown(found, default_digits=2), "findings": markdown(pd.DataFrame(as_drawn))}
