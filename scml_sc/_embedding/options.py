"""The options that `tl.scml` and `SCML` share: their text, their check, and the record of them."""

from __future__ import annotations

import re
from dataclasses import fields, replace
from textwrap import indent
from typing import Any, TypeVar

import numpy as np

from .._core import Settings, resolve_settings
from .._core.runtime import as_matrix

T = TypeVar("T")

_TEXT = """\
n_components
    Dimensions of the embedding.
flavor
    ``"refined"`` adds a global map and a last stage over all cells to the published method, ``"paper"``.
compactness
    From 0, which fills the frame as t-SNE does, to 1, where populations stand well apart and thin connections between
    them may break. The default is 0.5.
density
    From 0, where a population's area shows only its number of cells, to 1, where cells lie far apart in the picture if
    they do in the data, as in densMAP. It needs the last stage.
n_neighbors
    As in UMAP, the size of a cell's neighbourhood, itself included; the default is 16. Fewer show finer groups, and
    more give a smoother picture.
k1
    Neighbours that a landmark covers: 15, or 20 for the paper. A larger value gives fewer landmarks, and 0 makes
    every cell one. It is lowered if it would leave too few.
k2
    Neighbours among landmarks: 12. For the paper it grows with their number (its eq. 18), from 9 to about 35.
aggregation
    How strongly shared neighbours shorten the distances between landmarks (the paper's gamma); 0 is not at all.
n_epochs
    Epochs of the landmarks' layout: 60, or 50 for the paper.
refine_epochs
    Epochs of the last stage: 100, or 0 for the paper, which leaves it out.
init_pos
    ``"mds"`` (the default), ``"spectral"`` (the paper's), ``"pca"``, or an array of cells by `n_components`.
    With an AnnData, also a key of `obsm`. The picture keeps the orientation of its start.
minmax
    Whether to scale each feature to the range from 0 to 1 first, as the paper does.
metric
    ``"euclidean"``, ``"cosine"``, or the name of another of pynndescent's metrics.
knn_method
    ``"exact"``, ``"approximate"`` or ``"pynndescent"``. ``"auto"`` is exact for the paper and for up to 4,000
    cells, else approximate, and pynndescent for other metrics than the first two.
sample_size
    Embed a sample of this many cells, chosen so that it keeps rare populations, and map the others onto it block by
    block. By default 250,000 are sampled from a Dask array or backed matrix of over a million, and any other
    input is embedded whole. A Dask array's blocks run on the active `dask.distributed` client, if there is one.
random_state
    A seed or NumPy generator, or `None` for a fresh seed."""


def with_option_text(documented: T) -> T:
    """Put the options' text in place of a docstring's line ``{options}``."""
    if documented.__doc__:  # `python -OO` drops docstrings
        documented.__doc__ = re.sub(r"( *)\{options\}", lambda line: indent(_TEXT, line[1]), documented.__doc__)
    return documented


def check_options(shape: tuple[int, int], n_sampled: int, options: dict[str, Any]) -> Settings:
    """Check the options for a run on `n_sampled` of the cells. A start that is an array keeps a row for every cell."""
    start = options["init_pos"]
    if n_sampled == shape[0] or np.ndim(start) == 0:
        return resolve_settings((n_sampled, shape[1]), **options)
    start = as_matrix(np.asarray(start), "`init_pos`")
    if len(start) != shape[0]:
        raise ValueError(f"`init_pos` must have a row for each of the {shape[0]:,} cells, but has {len(start):,}.")
    settings = resolve_settings((n_sampled, shape[1]), **options | {"init_pos": start[:n_sampled]})
    return replace(settings, init_pos=start)


def storable_params(settings: Settings, sample_size: int | None = None) -> dict[str, Any]:
    """Return the settings that decide the result, as strings and numbers."""
    params = {field.name: getattr(settings, field.name) for field in fields(settings) if field.name != "n_jobs"}
    if not isinstance(settings.init_pos, str):
        params["init_pos"] = "array"
    params["sample_size"] = sample_size
    return {name: value for name, value in params.items() if value is not None}
