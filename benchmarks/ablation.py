"""Show what each stage of the default buys, by leaving it out.

    python benchmarks/ablation.py SET [SET ...]

Each of the paper's stages is left out twice: with the last stage, which mends much, and without it.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import cells
import numpy as np
import pandas as pd
from scores import markdown, score

from scml_sc import SCML
from scml_sc._core.descent import epochs, skeleton
from scml_sc._core.landmark import placement, sampling
from scml_sc._core.landmark.placement import reconstruction_weights
from scml_sc._core.landmark.sampling import Landmarks, sample_from_lists


def unconstrained_lle() -> AbstractContextManager[Any]:
    """Put a cell where its landmarks reconstruct it, at whatever distance."""

    def place(space: Any, layout: np.ndarray, nearest: Any, *_: Any) -> np.ndarray:
        first, second = np.triu_indices(nearest.indices.shape[1], 1)
        between = space.distances(nearest.indices[:, first], nearest.indices[:, second])
        weights = reconstruction_weights(nearest.distances, between)
        return np.einsum("pa,pad->pd", weights, layout[nearest.indices]).astype(np.float32)

    return patch.object(placement, "place", place)


def random_landmarks() -> AbstractContextManager[Any]:
    """Draw as many landmarks as plum pudding sampling would, at random."""

    def sample(lists: np.ndarray) -> Landmarks:
        sampled = sample_from_lists(lists)
        rows = np.sort(np.random.default_rng(0).choice(len(lists), len(sampled.rows), replace=False))
        return Landmarks(rows, lists[rows], sampled.popularity)

    return patch.object(sampling, "sample_from_lists", sample)


def no_steering() -> AbstractContextManager[Any]:
    """Switch the global map's pull off."""
    cell_forces = epochs.cell_forces
    return patch.multiple(
        epochs,
        LANDMARK_FORCES=replace(epochs.LANDMARK_FORCES, steering=0),
        cell_forces=lambda *arguments: replace(cell_forces(*arguments), steering=0),
    )


def no_stitches() -> AbstractContextManager[Any]:
    """Leave the skeleton unused."""
    return patch.object(epochs, "make_stitches", lambda *_: [])


def no_skeleton() -> AbstractContextManager[Any]:
    """Stitch every close pair, whether it lies between lineages or is a shortcut."""
    return patch.multiple(skeleton, _STRENGTH_PER_ROOT=0, _LEAST_STRENGTH=1, _DETOUR=np.inf)


Variant = tuple[Callable[[], AbstractContextManager[Any]], dict[str, Any]]
PAPER_STAGES: dict[str, Variant] = {
    "no aggregation": (nullcontext, {"aggregation": 0}),
    "unconstrained LLE": (unconstrained_lle, {}),
    # Random landmarks leave cells uncovered, and only the exact search finds landmarks for those.
    "random landmarks": (random_landmarks, {"knn_method": "exact"}),
}
VARIANTS: dict[str, Variant] = {
    "default": (nullcontext, {}),
    "no stitches": (no_stitches, {}),
    "stitches without a skeleton": (no_skeleton, {}),
    **PAPER_STAGES,
    "no global map (PCA start)": (no_steering, {"init_pos": "pca"}),
    "no refinement": (nullcontext, {"refine_epochs": 0}),
    **{
        f"no refinement, {name}": (how, {**options, "refine_epochs": 0})
        for name, (how, options) in PAPER_STAGES.items()
    },
    'flavor="paper"': (nullcontext, {"flavor": "paper"}),
}


def main() -> None:
    """Print each variant's mean scores over the sets."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sets", nargs="+", help=cells.HELP)
    parser.add_argument("--labels", default="label")
    parser.add_argument("--repeats", type=int, default=2)
    options = parser.parse_args()
    rows = []
    for data in (cells.load(spec, options.labels) for spec in options.sets):
        pictures = {}
        for name, (how, changes) in VARIANTS.items():
            with how():
                models = (SCML(random_state=seed, **changes) for seed in range(options.repeats))
                pictures[name] = [model.fit_transform(data.matrix) for model in models]
            if name != "default" and np.array_equal(pictures[name], pictures["default"]):
                raise RuntimeError(
                    f"The variant {name!r} changed nothing on {data.name}, so its patch missed the engine."
                )
        rows += [{"Variant": name} | scores for name, scores in score(data, pictures).items()]
    print(markdown(pd.DataFrame(rows).groupby("Variant", sort=False, as_index=False).mean()))


if __name__ == "__main__":
    main()
