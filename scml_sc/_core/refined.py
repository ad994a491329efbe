"""The default: the stages of `paper`, with what we add to them marked by a plus."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .descent import START_RADIUS, GlobalMap, find_skeleton, lay_out_landmarks, refine
from .landmark import (
    aggregate,
    gaussian_affinities,
    landmark_search,
    nearest_landmarks,
    place_cells,
    sample_landmarks,
    start_layout,
)
from .runtime import Matrix, Run
from .search import (
    Listed,
    Scaling,
    StoredGraph,
    cell_graph,
    distinct_cells,
    list_search,
    make_space,
    stored_lists,
    wide_projection,
)
from .settings import Embedding, Settings

_SCALE_NEIGHBORS = 5  # enough for a scale that the last stage will correct


def embed_refined(matrix: Matrix, settings: Settings, run: Run) -> Embedding:
    """Sketch the picture with landmarks under a global map, and then refine it over all cells."""
    return _lay_out(partial(_search, matrix, settings, run), settings, run)


def embed_graph(graph: StoredGraph, matrix: Matrix | None, settings: Settings, run: Run) -> Embedding:
    """Do the same with the neighbours that `graph` holds. `matrix` is what it may have been built from."""
    settings = replace(settings, k1=min(settings.k1, graph.width - 1))  # a longer list would take a search
    return _lay_out(partial(stored_lists, graph, matrix, settings.metric, run), settings, run)


def _search(matrix: Matrix, settings: Settings, run: Run) -> Listed:
    workers = run.workers

    run.begin("preparing")
    scaling = Scaling.fit(matrix, minmax=settings.minmax, metric=settings.metric)
    points, origins = distinct_cells(matrix, scaling, workers)
    if projection := wide_projection(points, settings.knn_method, workers):  # + PCs stand in for a wide input
        points = projection.apply(points, workers)
    cells = make_space(points, settings.metric, settings.knn_method)
    del points

    run.begin("neighbours")
    search = list_search(cells, settings.k1, settings.n_neighbors, run)
    if (order := search.arrange()) is not None:  # + near cells are near in memory, in every later stage
        cells, origins = cells.take(order, workers), origins.take(order)
    neighbors = search.around(cells.points)
    return Listed(cells, origins, neighbors, partial(cell_graph, neighbors, settings.n_neighbors or 0, workers))


def _lay_out(find_lists: Callable[[], Listed], settings: Settings, run: Run) -> Embedding:
    d, workers = settings.n_components, run.workers
    cells, origins, neighbors, build_graph = find_lists()  # called here, so that each can be freed once it has served
    if settings.n_neighbors:  # + the graph of the last stage, on a thread that sampling would leave idle
        built = workers.start(build_graph)

    run.begin("landmarks")
    landmarks = sample_landmarks(cells, neighbors, settings.k1, d, run)
    space, rows = cells.take(landmarks.rows), origins.rows[landmarks.rows]
    del build_graph

    run.begin("affinities")
    search = landmark_search(space, settings.k2, run)
    among, k2 = search.around(space.points), search.k
    nearest = nearest_landmarks(cells, landmarks, search, among, d, workers)
    among = aggregate(space, among, landmarks, settings.aggregation, workers)
    if settings.n_neighbors:  # + the pairs that hold lineages together, on a thread that the next stages leave idle
        graph, *overlaps = built()
        skeleton = workers.start(partial(find_skeleton, neighbors, *overlaps))
        del built, overlaps
    affinities = gaussian_affinities(among)
    del search, among, neighbors

    run.begin("start")
    global_map = GlobalMap.sample(cells, run.rng("start"), workers)  # + it starts the layout, and then steers it
    on_map = partial(global_map.start, cells, affinities)
    layout, init_pos = start_layout(
        space, affinities, settings.init_pos, run, n_components=d, input_rows=rows, radius=START_RADIUS, scaling=on_map
    )

    run.begin("layout")
    layout = lay_out_landmarks(layout, affinities, global_map, nearest, settings.n_epochs, run)  # + other forces

    run.begin("placement")
    layout = place_cells(
        space, landmarks, layout, nearest, run, group_size=_SCALE_NEIGHBORS, exact=d <= 3, confined=True
    )
    del cells, space, affinities, nearest, on_map  # the last stage needs only the graph

    if settings.refine_epochs:
        run.begin("refinement")  # + a last stage over all cells
        layout = refine(
            layout, graph, global_map, settings.compactness, settings.refine_epochs, run, skeleton=skeleton()
        )

    used = replace(settings, k1=landmarks.k1, k2=k2, init_pos=init_pos)
    return Embedding(origins.coordinates(layout), np.sort(rows), used)
