"""The default flavor. It has the stages of `paper`, and a comment that starts with + marks each addition."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from . import descent, landmark
from .descent import Problem, Tuning
from .runtime import Context
from .search import N_NEIGHBORS, Data, find_neighbors
from .settings import Embedding, Settings

_SCALE_NEIGHBORS = 5  # a rough scale is enough, since the refinement moves the cells again


def embed_refined(data: Data, settings: Settings, tuning: Tuning, context: Context) -> Embedding:
    """Lay out landmarks along a global map, place the other cells, and then refine the layout of all cells."""
    d, workers = settings.n_components, context.workers
    k1 = settings.k1 if data.graph is None else min(settings.k1, data.graph.width - 1)  # more would need a search
    n_neighbors = settings.n_neighbors or N_NEIGHBORS  # the global map needs neighbours in any case
    cells, origins, neighbors, build_graph = find_neighbors(data, k1, n_neighbors, context)
    if settings.n_neighbors:  # + the graph for the refinement, built in the background during sampling
        wait_for_graph = workers.start(partial(build_graph, tuning.edges))

    context.begin("landmarks")
    landmarks = landmark.sample_landmarks(cells, neighbors, k1, d, context)
    space, rows = cells.take(landmarks.rows), origins.rows[landmarks.rows]
    del build_graph

    context.begin("affinities")
    search = landmark.landmark_search(space, settings.k2, context)
    knn, k2 = search.around(space.points), search.k
    nearest = landmark.nearest_landmarks(cells, landmarks, search, knn, d, workers)
    knn = landmark.aggregate(space, knn, landmarks, settings.aggregation, workers)
    affinities = landmark.gaussian_affinities(knn)
    spacing = descent.target_spacing(neighbors, settings.density, d, tuning)  # + the option `density`
    del search, knn

    context.begin("start")  # + a global map
    start, init_pos = None, settings.init_pos
    if isinstance(init_pos, np.ndarray) or init_pos != "mds":
        start, init_pos = landmark.start_layout(space, affinities, init_pos, context, n_components=d, input_rows=rows)
    global_map = descent.fit_global_map(
        cells, neighbors, landmarks.rows, nearest, affinities, d, tuning, context, start
    )
    lists = None if settings.align_to is None else neighbors.indices[:, :N_NEIGHBORS]
    del neighbors

    context.begin("layout")  # + the energy of `descent.forces` replaces the divergence
    start = global_map if start is None else start
    layout = descent.lay_out_landmarks(Problem(start, affinities, global_map, settings.n_epochs), tuning, context)

    context.begin("placement")
    layout = landmark.place_cells(
        space, landmarks, layout, nearest, context, group_size=_SCALE_NEIGHBORS, exact=d <= 3, confined=True
    )
    cell_map = landmark.neighbor_means(global_map, nearest.indices)
    earlier, radius = None, None
    if settings.align_to is not None and lists is not None:  # + an earlier embedding replaces the map and the start
        earlier = settings.align_to[origins.rows]
        descent.check_same_cells(cells, earlier, layout, context)
        cell_map, radius = descent.map_from_earlier(earlier, lists, layout, tuning, context)
        layout = cell_map
    del cells, space, affinities, nearest, lists  # the refinement needs only the graph

    if settings.refine_epochs:
        context.begin("refinement")  # + gradient descent on all cells
        problem = Problem(layout, wait_for_graph(), cell_map, settings.refine_epochs, spacing, radius)
        layout = descent.refine(problem, settings.compactness, tuning, context)
    if earlier is not None:
        layout = descent.to_earlier_units(layout, earlier)

    used = replace(settings, k1=landmarks.k1, k2=k2, init_pos=init_pos)
    return Embedding(layout[origins.cells()], np.sort(rows), used)
