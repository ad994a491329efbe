"""Show what each part of the default buys, by leaving it out.

    python benchmarks/ablation.py SET [SET ...]

A variant is other options, or other values in the record of tuned constants. `moved` is how far the cells move when a
tenth is dropped, the rest are shuffled and the seed changes.
"""

from __future__ import annotations

import argparse
from dataclasses import replace
from typing import Any

import cells
import numpy as np
import pandas as pd
from picture_scores import moved
from scores import markdown, score

from scml_sc import SCML
from scml_sc._core import embed, resolve_settings
from scml_sc._core.descent import Tuning
from scml_sc._core.runtime import Observer

DEFAULT = Tuning()
_NO_TIE = 1e-9  # the constants are interpolated by their logarithms

TUNINGS = {
    "no tie to the global map": replace(DEFAULT, default=replace(DEFAULT.default, tie=_NO_TIE)),
    "a map half as large again": replace(DEFAULT, default=replace(DEFAULT.default, size=1.5 * DEFAULT.default.size)),
    "map fitted to straight distances alone": replace(DEFAULT, along_graph=0),
    "map fitted to paths alone": replace(DEFAULT, along_graph=1),
    "map started from the paths alone": replace(DEFAULT, pca_share=0),
    "no groups seeded far out": replace(DEFAULT, far_seeds=0),
    "no push between neighbours": replace(DEFAULT, edge_push=0),
    "no bonus for mutual neighbours": replace(DEFAULT, edges=replace(DEFAULT.edges, mutual_bonus=0)),
}
OPTIONS: dict[str, dict[str, Any]] = {
    "no layout of the landmarks": {"n_epochs": 0},
    "no aggregation": {"aggregation": 0},
    "no last stage": {"refine_epochs": 0},
    'flavor="paper"': {"flavor": "paper"},
}


def draw(matrix: np.ndarray, variant: str, seed: int) -> np.ndarray:
    """Return a variant's picture."""
    settings = resolve_settings(matrix.shape, **SCML(random_state=seed, **OPTIONS.get(variant, {})).get_params())
    return embed(matrix, settings, Observer(), tuning=TUNINGS.get(variant, DEFAULT)).coordinates


def main() -> None:
    """Print each variant's mean scores over the sets."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=cells.HELP)
    parser.add_argument("--labels", default="label")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    rows, variants = [], ["default", *TUNINGS, *OPTIONS]
    for data in (cells.load(spec, options.labels) for spec in options.sets):
        pictures = {name: [draw(data.matrix, name, seed) for seed in range(options.repeats)] for name in variants}
        kept = np.random.default_rng(0).permutation(len(data.matrix))[len(data.matrix) // 10 :]
        for name, scores in score(data, pictures).items():
            again = draw(data.matrix[kept], name, options.repeats)
            rows.append({"Variant": name} | scores | {"moved": moved(pictures[name][0][kept], again)})
    print(markdown(pd.DataFrame(rows).groupby("Variant", sort=False, as_index=False).mean()))


if __name__ == "__main__":
    main()
