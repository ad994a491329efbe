"""Embedding all cells at once, or a sample of them onto which the others are then mapped block by block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core import Settings, embed
from .._core.mapping import Mapper, Reference, feature_bounds, row_checksums, sample_rows
from .._core.runtime import STAGES, Matrix, Workers, whole_number
from .._core.search import StoredGraph
from .._utils import ProgressBar, log
from .blocks import Rows

#: Unless a sample size is given, an input that is not in memory is loaded if it has at most this many cells.
MOST_CELLS_LOADED = 1_000_000
DEFAULT_SAMPLE_SIZE = 250_000


@dataclass(frozen=True)
class Fit:
    """The outcome of a run. Its arrays refer to all cells, sampled or not."""

    coordinates: np.ndarray
    landmarks: np.ndarray
    settings: Settings
    #: None for a graph without features.
    reference: Reference | None
    #: The rows that were embedded first and make up `reference`, or None if all were.
    sample: np.ndarray | None = None
    #: Of every cell, if they were asked for.
    checksums: np.ndarray | None = None
    #: Whether the picture follows a graph that corrects the matrix of `reference`.
    overruled: bool = False


def choose_sample_size(sample_size: Any, n_cells: int, *, lazy: bool) -> int:
    """Return the number of cells to embed directly."""
    if sample_size is None:
        return DEFAULT_SAMPLE_SIZE if lazy and n_cells > MOST_CELLS_LOADED else n_cells
    return min(whole_number("sample_size", sample_size, 2), n_cells)


def fit_all(matrix: Matrix, settings: Settings, *, checksums: bool = False, graph: StoredGraph | None = None) -> Fit:
    """Embed a finite matrix in memory, which the reference shares; or a graph, with its matrix or None."""
    with ProgressBar("scML", STAGES) as progress:
        result = embed(matrix, settings, progress, graph)
    if matrix is None:
        return Fit(result.coordinates, result.landmarks, result.settings, None)
    bounds = feature_bounds(matrix) if settings.minmax else None
    layout = result.coordinates.copy()
    reference = Reference(matrix, layout, settings.metric, settings.knn_method, bounds, discounts_hubs=True)
    sums = row_checksums(matrix) if checksums else None
    return Fit(result.coordinates, result.landmarks, result.settings, reference, checksums=sums)


def fit_sample(rows: Rows, settings: Settings, n_sampled: int, *, checksums: bool = False) -> Fit:
    """Read the rows once to draw a sample, embed it, and read them again to map them onto it."""
    log.info(f"    sampling {n_sampled:,} of {len(rows):,} cells")
    draw = partial(_draw, n_sampled, len(rows), replace(settings, init_pos="mds"))  # a start need not travel
    sample, matrix = rows.map(draw, settings.n_jobs, fixed_ranges=True)
    if isinstance(settings.init_pos, np.ndarray):
        settings = replace(settings, init_pos=settings.init_pos[sample])
    log.info("    embedding the sample")
    fit = fit_all(matrix, settings)
    assert fit.reference is not None
    log.info(f"    mapping {len(rows):,} cells onto it")
    coordinates, *sums = rows.map(
        partial(_place_and_sum if checksums else _place, fit.reference.mapper(settings.n_jobs)), settings.n_jobs
    )
    coordinates[sample] = fit.coordinates
    return Fit(coordinates, sample[fit.landmarks], fit.settings, fit.reference, sample, *sums)


def map_rows(rows: Rows, reference: Reference, n_jobs: int) -> np.ndarray:
    """Return the coordinates of the rows on a reference."""
    return rows.map(partial(_place, reference.mapper(n_jobs)), n_jobs)[0]


def _draw(
    n_sampled: int, n_cells: int, settings: Settings, block: Matrix, start: int, workers: Workers
) -> tuple[np.ndarray, Matrix]:
    size = (start + block.shape[0]) * n_sampled // n_cells - start * n_sampled // n_cells
    rng = np.random.default_rng([settings.random_state, start])
    chosen = sample_rows(block, size, minmax=settings.minmax, metric=settings.metric, rng=rng, workers=workers)
    return start + chosen, block[chosen]


def _place(mapper: Mapper, block: Matrix, start: int, workers: Workers) -> tuple[np.ndarray]:
    return (mapper.place(block, workers),)


def _place_and_sum(mapper: Mapper, block: Matrix, start: int, workers: Workers) -> tuple[np.ndarray, np.ndarray]:
    return mapper.place(block, workers), row_checksums(block)
