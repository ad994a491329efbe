"""Score the main options, and show what each part of the default buys by leaving it out."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import cells
import numpy as np
import pandas as pd
from compare import DIGITS
from methods import other_rows
from pages import Texts, markdown
from picture_scores import moved
from scipy.stats import spearmanr
from scores import score
from sklearn.neighbors import NearestNeighbors

from scml_sc import SCML
from scml_sc._core import embed, resolve_settings
from scml_sc._core.descent import Tuning
from scml_sc._core.runtime import Observer

DEFAULT = Tuning()
_NO_TIE = 1e-9  # the constants are interpolated by their logarithms

OPTIONS: dict[str, dict[str, Any]] = {
    "Default": {},
    "`compactness=0`": {"compactness": 0},
    "`compactness=1`": {"compactness": 1},
    "`density=1`": {"density": 1},
    '`flavor="paper"`': {"flavor": "paper"},
    "No last stage": {"refine_epochs": 0},
    "No layout of landmarks": {"n_epochs": 0},
}
#: Other values in the record of tuned constants.
TUNINGS = {
    "No tie to the global map": replace(DEFAULT, default=replace(DEFAULT.default, tie=_NO_TIE)),
    "No push between neighbours": replace(DEFAULT, edge_push=0),
}
_SHOWN = ["Variant", "recall", "rank", "kNN", "K-means", "CDC", "cuts", "threads", "fill", "moved", "density"]
_CELLS_SAMPLED = 3_000


def draw(matrix: np.ndarray, variant: str, seed: int) -> np.ndarray:
    """Return a variant's picture."""
    settings = resolve_settings(matrix.shape, **SCML(random_state=seed, **OPTIONS.get(variant, {})).get_params())
    return embed(matrix, settings, Observer(), tuning=TUNINGS.get(variant, DEFAULT)).coordinates


def reaches(points: np.ndarray) -> np.ndarray:
    """Return the distance to the 15th neighbour, for the same sample of cells in every space."""
    rows = np.random.default_rng(0).permutation(len(points))[:_CELLS_SAMPLED]
    return NearestNeighbors(n_neighbors=16).fit(points).kneighbors(points[rows])[0][:, -1]


def measure(data: Path) -> Texts:
    """Return each variant's mean scores over the sets."""
    rows = []
    for each in cells.real_sets(data):
        pictures = {name: [draw(each.matrix, name, 0)] for name in [*OPTIONS, *TUNINGS]}
        kept, true = other_rows(len(each.matrix)), reaches(each.matrix)
        for name, scores in score(each, pictures).items():
            picture, other = pictures[name][0], draw(each.matrix[kept], name, 1)
            density = spearmanr(true, reaches(picture)).statistic
            rows.append({"Variant": name, **scores, "moved": moved(picture[kept], other), "density": density})
    table = pd.DataFrame(rows).groupby("Variant", sort=False, as_index=False).mean()
    return {"options": markdown(table[_SHOWN], DIGITS | {"density": 2})}
