"""The default flavor. It has the stages of `paper`, and a comment that starts with + marks each addition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .descent import (
    Tuning,
    check_same_cells,
    fit_global_map,
    lay_out_landmarks,
    map_from_earlier,
    refine,
    target_spacing,
    to_earlier_units,
)
from .landmark import (
    aggregate,
    gaussian_affinities,
    landmark_search,
    nearest_landmarks,
    neighbor_means,
    place_cells,
    sample_landmarks,
    start_layout,
)
from .runtime import Context, Matrix
from .search import N_NEIGHBORS, NeighborResult, StoredGraph, find_neighbors, neighbors_from_graph
from .settings import Embedding, Settings

_SCALE_NEIGHBORS = 5  # a rough scale is enough, since the refinement moves the cells again


def embed_refined(matrix: Matrix, settings: Settings, tuning: Tuning, context: Context) -> Embedding:
    """Lay out landmarks along a global map, place the other cells, and then refine the layout of all cells."""
    options = {name: getattr(settings, name) for name in ("minmax", "metric", "knn_method", "k1")}
    options["n_neighbors"] = settings.n_neighbors or N_NEIGHBORS  # the global map needs neighbours in any case
    return _lay_out(partial(find_neighbors, matrix, context, **options), settings, tuning, context)


def embed_graph(
    graph: StoredGraph, matrix: Matrix | None, settings: Settings, tuning: Tuning, context: Context
) -> Embedding:
    """Embed as `embed_refined` does, with the neighbours of a stored graph. `matrix` has the features, if any."""
    settings = replace(settings, k1=min(settings.k1, graph.width - 1))  # more neighbours would need a search
    return _lay_out(partial(neighbors_from_graph, graph, matrix, settings.metric, context), settings, tuning, context)


def _lay_out(
    get_neighbors: Callable[[], NeighborResult], settings: Settings, tuning: Tuning, context: Context
) -> Embedding:
    d, workers = settings.n_components, context.workers
    cells, origins, neighbors, build_graph = get_neighbors()  # called here so that `del` below frees the memory
    if settings.n_neighbors:  # + the graph for the refinement, built in the background during sampling
        wait_for_graph = workers.start(partial(build_graph, tuning.edges))

    context.begin("landmarks")
    landmarks = sample_landmarks(cells, neighbors, settings.k1, d, context)
    space, rows = cells.take(landmarks.rows), origins.rows[landmarks.rows]
    del build_graph

    context.begin("affinities")
    search = landmark_search(space, settings.k2, context)
    knn, k2 = search.around(space.points), search.k
    nearest = nearest_landmarks(cells, landmarks, search, knn, d, workers)
    knn = aggregate(space, knn, landmarks, settings.aggregation, workers)
    affinities = gaussian_affinities(knn)
    spacing = target_spacing(neighbors, settings.density, d, tuning)  # + the option `density`
    del search, knn

    context.begin("start")  # + a global map
    start, init_pos = None, settings.init_pos
    if isinstance(init_pos, np.ndarray) or init_pos != "mds":
        start, init_pos = start_layout(space, affinities, init_pos, context, n_components=d, input_rows=rows)
    global_map = fit_global_map(cells, neighbors, landmarks.rows, nearest, affinities, d, tuning, context, start)
    lists = None if settings.align_to is None else neighbors.indices[:, :N_NEIGHBORS]
    del neighbors

    context.begin("layout")  # + the energy of `descent.forces` replaces the divergence
    start = global_map if start is None else start
    layout = lay_out_landmarks(start, affinities, global_map, settings.n_epochs, tuning, context)

    context.begin("placement")
    layout = place_cells(
        space, landmarks, layout, nearest, context, group_size=_SCALE_NEIGHBORS, exact=d <= 3, confined=True
    )
    cell_map = neighbor_means(global_map, nearest.indices)
    earlier, radius = None, None
    if settings.align_to is not None and lists is not None:  # + an earlier embedding replaces the map and the start
        earlier = settings.align_to[origins.rows]
        check_same_cells(cells, earlier, layout, context)
        cell_map, radius = map_from_earlier(earlier, lists, layout, tuning, context)
        layout = cell_map
    del cells, space, affinities, nearest, lists  # the refinement needs only the graph

    if settings.refine_epochs:
        context.begin("refinement")  # + gradient descent on all cells
        graph, n_epochs = wait_for_graph(), settings.refine_epochs
        layout = refine(layout, graph, cell_map, settings.compactness, n_epochs, tuning, context, spacing, radius)
    if earlier is not None:
        layout = to_earlier_units(layout, earlier)

    used = replace(settings, k1=landmarks.k1, k2=k2, init_pos=init_pos)
    return Embedding(layout[origins.cells()], np.sort(rows), used)
