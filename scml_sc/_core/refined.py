"""The default: the stages of `paper`, with what we add to them marked by a plus."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .descent import Spacing, Tuning, cell_places, lay_out_landmarks, map_landmarks, refine
from .landmark import (
    aggregate,
    gaussian_affinities,
    landmark_search,
    nearest_landmarks,
    place_cells,
    sample_landmarks,
    start_layout,
)
from .runtime import Context, Matrix
from .search import N_NEIGHBORS, NeighborResult, StoredGraph, searched_lists, stored_lists
from .settings import Embedding, Settings

_SCALE_NEIGHBORS = 5  # enough for a scale that the last stage will correct


def embed_refined(matrix: Matrix, settings: Settings, tuning: Tuning, context: Context) -> Embedding:
    """Sketch the picture with landmarks under a global map, and then refine it over all cells."""
    options = {name: getattr(settings, name) for name in ("minmax", "metric", "knn_method", "k1")}
    options["n_neighbors"] = settings.n_neighbors or N_NEIGHBORS  # the global map needs lists in any case
    return _lay_out(partial(searched_lists, matrix, context, **options), settings, tuning, context)


def embed_graph(
    graph: StoredGraph, matrix: Matrix | None, settings: Settings, tuning: Tuning, context: Context
) -> Embedding:
    """Do the same with the neighbours that `graph` holds. `matrix` is what it may have been built from."""
    settings = replace(settings, k1=min(settings.k1, graph.width - 1))  # a longer list would take a search
    return _lay_out(partial(stored_lists, graph, matrix, settings.metric, context), settings, tuning, context)


def _lay_out(
    find_lists: Callable[[], NeighborResult], settings: Settings, tuning: Tuning, context: Context
) -> Embedding:
    d, workers = settings.n_components, context.workers
    cells, origins, neighbors, build_graph = find_lists()  # called here, so that each can be freed once it has served
    if settings.n_neighbors:  # + the graph of the last stage, on a thread that sampling would leave idle
        built = workers.start(partial(build_graph, tuning.edges))

    context.begin("landmarks")
    landmarks = sample_landmarks(cells, neighbors, settings.k1, d, context)
    space, rows = cells.take(landmarks.rows), origins.rows[landmarks.rows]
    del build_graph

    context.begin("affinities")
    search = landmark_search(space, settings.k2, context)
    among, k2 = search.around(space.points), search.k
    nearest = nearest_landmarks(cells, landmarks, search, among, d, workers)
    among = aggregate(space, among, landmarks, settings.aggregation, workers)
    affinities = gaussian_affinities(among)
    spacing = Spacing.from_lists(neighbors, settings.density, d, tuning) if settings.density else None  # + on request
    del search, among

    context.begin("start")  # + a global map
    start, init_pos = None, settings.init_pos
    if isinstance(init_pos, np.ndarray) or init_pos != "mds":
        start, init_pos = start_layout(space, affinities, init_pos, context, n_components=d, input_rows=rows)
    places = map_landmarks(cells, neighbors, landmarks.rows, nearest, affinities, d, tuning, context, start)
    del neighbors

    context.begin("layout")  # + under the energy of the last stage
    layout = lay_out_landmarks(
        places if start is None else start, affinities, places, settings.n_epochs, tuning, context
    )

    context.begin("placement")
    layout = place_cells(
        space, landmarks, layout, nearest, context, group_size=_SCALE_NEIGHBORS, exact=d <= 3, confined=True
    )
    places = cell_places(places, nearest)
    del cells, space, affinities, nearest  # the last stage needs only the graph

    if settings.refine_epochs:
        context.begin("refinement")  # + a last stage over all cells
        layout = refine(layout, built(), places, settings.compactness, settings.refine_epochs, tuning, context, spacing)

    used = replace(settings, k1=landmarks.k1, k2=k2, init_pos=init_pos)
    return Embedding(origins.coordinates(layout), np.sort(rows), used)
