"""Embedding all cells at once, or a sample of them onto which the others are then mapped block by block."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from . import _log
from ._blocks import Rows
from ._core.mapping import Mapper, Reference, checksums, feature_bounds
from ._core.sampling import sample_rows
from ._core.settings import Settings, resolve_settings
from ._core.threads import Workers
from ._core.validation import Matrix, as_matrix
from ._progress import ProgressBar

#: Unless a sample size is given, an input that is not in memory is loaded if it has at most this many cells.
MOST_CELLS_LOADED = 1_000_000
DEFAULT_SAMPLE_SIZE = 250_000


@dataclass(frozen=True)
class Fit:
    """The outcome of a run. Its arrays refer to all cells, sampled or not."""

    coordinates: np.ndarray
    landmarks: np.ndarray
    checksums: np.ndarray
    settings: Settings
    reference: Reference
    #: The rows that were embedded first and make up `reference`, or None if all were.
    sample: np.ndarray | None = None


def choose_sample_size(sample_size: Any, n_cells: int, *, lazy: bool) -> int:
    """Return the number of cells to embed directly."""
    if sample_size is None:
        return DEFAULT_SAMPLE_SIZE if lazy and n_cells > MOST_CELLS_LOADED else n_cells
    if not isinstance(sample_size, Integral) or sample_size < 2:
        raise ValueError(f"`sample_size` must be a whole number of at least 2, or None, not {sample_size!r}.")
    return min(int(sample_size), n_cells)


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


def fit_all(matrix: Matrix, settings: Settings) -> Fit:
    """Embed a finite matrix in memory. The reference shares its memory."""
    from ._core.pipeline import embed

    with ProgressBar() as progress:
        result = embed(matrix, settings, progress)
    bounds = feature_bounds(matrix) if settings.minmax else None
    reference = Reference(matrix, result.coordinates.copy(), settings.metric, settings.knn_method, bounds)
    return Fit(result.coordinates, result.landmarks, checksums(matrix), result.settings, reference)


def fit_sample(rows: Rows, settings: Settings, n_sampled: int) -> Fit:
    """Read the rows once to draw a sample, embed it, and read them again to map them onto it."""
    _log.info(f"    sampling {n_sampled:,} of {len(rows):,} cells")
    draw = partial(_draw, n_sampled, len(rows), replace(settings, init_pos="mds"))  # a start need not travel
    sample, matrix = rows.map(draw, settings.n_jobs, fixed_ranges=True)
    if isinstance(settings.init_pos, np.ndarray):
        settings = replace(settings, init_pos=settings.init_pos[sample])
    _log.info("    embedding the sample")
    fit = fit_all(matrix, settings)
    _log.info(f"    mapping {len(rows):,} cells onto it")
    coordinates, sums = rows.map(partial(_place_and_sum, fit.reference.mapper(settings.n_jobs)), settings.n_jobs)
    coordinates[sample] = fit.coordinates
    return Fit(coordinates, sample[fit.landmarks], sums, fit.settings, fit.reference, sample)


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
    return mapper.place(block, workers), checksums(block)
