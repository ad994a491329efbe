"""The scML paper's Fig. 4g: seconds on Mfeat against the dimensions of the embedding."""

from __future__ import annotations

import timeit
from functools import partial
from pathlib import Path

import pandas as pd
import paper_sets
from pages import Texts, markdown

from scml_sc import SCML


def measure(data: Path) -> Texts:
    """Return the table, with the best of three runs."""
    x = paper_sets.min_max_scaled(paper_sets.load("mfeat", data)).matrix

    def seconds(flavor: str, size: int) -> float:
        return min(timeit.repeat(partial(SCML(flavor=flavor, n_components=size).fit, x), number=1, repeat=3))

    table = pd.DataFrame(
        {"Dimensions": name} | {str(size): seconds(flavor, size) for size in (2, 5, 10, 20, 50)}
        for name, flavor in {"Default": "refined", "Paper's flavor": "paper"}.items()
    )
    return {"dimensions": markdown(table, default_digits=2)}
