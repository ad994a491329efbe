"""The default: the stages of `paper`, with what we add to them marked by a plus."""

from __future__ import annotations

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
from .search import cell_graph, distinct_cells, list_search, make_space, wide_projection
from .settings import Embedding, Settings

_SCALE_NEIGHBORS = 5  # enough for a scale that the last stage will correct


def embed_refined(matrix: Matrix, settings: Settings, run: Run) -> Embedding:
    """Sketch the picture with landmarks under a global map, and then refine it over all cells."""
    d, workers = settings.n_components, run.workers

    run.begin("preparing")
    points, origins = distinct_cells(matrix, settings.minmax, settings.metric, workers)
    if projection := wide_projection(points, settings.knn_method, workers):  # + PCs stand in for a wide input
        points = projection.apply(points, workers)
    cells = make_space(points, settings.metric, settings.knn_method)
    del points

    run.begin("neighbours")
    search = list_search(cells, settings.k1, run, for_graph=settings.refine_epochs > 0)
    if (order := search.arrange()) is not None:  # + near cells are near in memory, in every later stage
        cells, origins = cells.take(order), origins.take(order)
    neighbors = search.around(cells.points)
    del search
    if settings.refine_epochs:  # + the graph of the last stage, and the pairs that hold its lineages together
        graph, *overlaps = cell_graph(neighbors, workers)
        skeleton = workers.start(partial(find_skeleton, neighbors, *overlaps))  # the next stages leave a thread idle
        del overlaps

    run.begin("landmarks")
    landmarks = sample_landmarks(cells, neighbors, settings.k1, d, run)
    space, rows = cells.take(landmarks.rows), origins.rows[landmarks.rows]
    del neighbors

    run.begin("affinities")
    search = landmark_search(space, settings.k2, run)
    among, k2 = search.around(space.points), search.k
    nearest = nearest_landmarks(cells, landmarks, search, among, d, workers)
    affinities = gaussian_affinities(aggregate(space, among, landmarks, settings.aggregation, workers))
    del search, among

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
