"""What `tl.scml` and `SCML` share: their options, and fitting all cells or a sample onto which the rest is mapped."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from .._core import Settings, embed, resolve_settings
from .._core.mapping import Mapper, Reference, feature_bounds, row_checksums, sample_rows
from .._core.runtime import STAGES, Matrix, Workers, as_matrix, check_integer
from .._core.search import StoredGraph
from .._utils import ProgressBar, given_options, log
from .blocks import Rows

#: Unless a sample size is given, an input that is not in memory is loaded if it has at most this many cells.
MAX_CELLS_LOADED = 1_000_000
DEFAULT_SAMPLE_SIZE = 250_000


@dataclass(frozen=True)
class Fit:
    """The result of a run. Its arrays cover all cells, whether or not they were sampled."""

    coordinates: np.ndarray
    landmarks: np.ndarray
    settings: Settings
    reference: Reference | None  # what new cells are mapped onto, or None if a graph was embedded without features
    sample: np.ndarray | None = None  # the rows that were embedded first and make up `reference`, or None if all were
    checksums: np.ndarray | None = None  # a checksum of each cell's input, if that was requested
    follows_corrected_graph: bool = False  # whether a graph that batch-corrects the matrix of `reference` was embedded


def check_options(shape: tuple[int, int], n_sampled: int, options: dict[str, Any]) -> Settings:
    """Check the options for a run on `n_sampled` of the cells. An array in `init_pos` keeps a row for every cell."""
    start = options["init_pos"]
    if n_sampled == shape[0] or np.ndim(start) == 0:
        return resolve_settings((n_sampled, shape[1]), **options)
    start = as_matrix(np.asarray(start), "`init_pos`")
    if len(start) != shape[0]:
        raise ValueError(f"`init_pos` must have a row for each of the {shape[0]:,} cells, but has {len(start):,}.")
    settings = resolve_settings((n_sampled, shape[1]), **options | {"init_pos": start[:n_sampled]})
    return replace(settings, init_pos=start)


def storable_params(settings: Settings, sample_size: int | None = None) -> dict[str, Any]:
    """Return the settings that determine the result, as strings and numbers."""
    params = {name: value for name, value in vars(settings).items() if name not in ("n_jobs", "align_to")}
    if not isinstance(settings.init_pos, str):
        params["init_pos"] = "array"
    return given_options(**params, sample_size=sample_size)


def choose_sample_size(sample_size: Any, n_cells: int, *, lazy: bool) -> int:
    """Return the number of cells to embed directly."""
    if sample_size is None:
        return DEFAULT_SAMPLE_SIZE if lazy and n_cells > MAX_CELLS_LOADED else n_cells
    return min(check_integer("sample_size", sample_size, 2), n_cells)


def fit_all(matrix: Matrix, settings: Settings, *, checksums: bool = False, graph: StoredGraph | None = None) -> Fit:
    """Embed a finite matrix in memory, which is not copied. With a `graph`, the matrix may be None."""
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
    without_arrays = replace(settings, init_pos="mds", align_to=None)  # which the workers do not need
    sample, matrix = rows.map(partial(_draw, n_sampled, len(rows), without_arrays), settings.n_jobs, fixed_ranges=True)
    if isinstance(settings.init_pos, np.ndarray):
        settings = replace(settings, init_pos=settings.init_pos[sample])
    if settings.align_to is not None:
        settings = replace(settings, align_to=settings.align_to[sample])
    log.info("    embedding the sample")
    fit = fit_all(matrix, settings)
    assert fit.reference is not None
    log.info(f"    mapping {len(rows):,} cells onto it")
    place = partial(_place, fit.reference.mapper(settings.n_jobs), checksums=checksums)
    coordinates, *sums = rows.map(place, settings.n_jobs)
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


def _place(mapper: Mapper, block: Matrix, start: int, workers: Workers, *, checksums: bool = False) -> list[np.ndarray]:
    coordinates = mapper.place(block, workers)
    return [coordinates, row_checksums(block)] if checksums else [coordinates]
