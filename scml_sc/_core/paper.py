"""scML as published (Peng et al., arXiv 2401.01100). docs/method.md describes the steps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from . import landmark, search
from .descent import Problem, Tuning, fit_global_map, refine, target_spacing
from .runtime import Context
from .settings import Embedding, Settings


def embed_as_published(data: search.Data, settings: Settings, tuning: Tuning, context: Context) -> Embedding:
    """Sample landmarks, lay them out, and place the other cells around them."""
    d, workers = settings.n_components, context.workers

    context.begin("preparing")  # step 1
    scaling = search.Scaling.fit(data.matrix, minmax=data.minmax, metric=data.metric)
    points, origins = search.distinct_cells(data.matrix, scaling, workers)
    order = search.lexicographic_order(points)  # so that ties in later steps do not depend on the order of the input
    cells, origins = search.make_space(points[order], data.metric, data.knn_method), origins.take(order)
    del points

    context.begin("neighbours")  # step 2
    searched = search.leading_components(cells, d + 1, workers)  # steps 2 to 5 measure distances in this space
    neighbors = search.list_search(searched, settings.k1, settings.n_neighbors, context).around(searched.points)

    context.begin("landmarks")  # step 3: plum pudding sampling
    landmarks = landmark.sample_landmarks(searched, neighbors, settings.k1, d, context)
    space, rows = cells.take(landmarks.rows), origins.rows[landmarks.rows]
    searched = space if searched is cells else searched.take(landmarks.rows)
    if not settings.n_neighbors:  # free the memory, unless the refinement needs them
        del neighbors

    context.begin("affinities")  # steps 4 and 5: early aggregation, eqs. 1 to 5
    finder = landmark.landmark_search(searched, settings.k2, context)
    knn = finder.around(searched.points)
    affinities = landmark.gaussian_affinities(
        landmark.aggregate(searched, knn, landmarks, settings.aggregation, workers)
    )

    context.begin("start")  # step 6
    layout, init_pos = landmark.start_layout(
        space, affinities, settings.init_pos, context, n_components=d, input_rows=rows
    )

    context.begin("layout")  # step 7: eqs. 8, 9 and 19
    layout = landmark.minimize_divergence(layout, affinities, settings.n_epochs, context)

    context.begin("placement")  # steps 8 and 9: scales (eq. 16) and constrained locally linear embedding (eq. 13)
    if searched is not space:  # placement measures distances in all features
        finder = landmark.landmark_search(space, finder.k, context)
    nearest = landmark.nearest_landmarks(cells, landmarks, finder, knn, d, workers)
    placed = landmark.place_cells(space, landmarks, layout, nearest, context, group_size=finder.k)

    if settings.n_neighbors:  # not in the paper, and only if `refine_epochs` asks for it
        context.begin("refinement")
        graph = search.cell_graph(neighbors, settings.n_neighbors, workers, tuning.edges)
        spacing = target_spacing(neighbors, settings.density, d, tuning)
        global_map = fit_global_map(cells, neighbors, landmarks.rows, nearest, affinities, d, tuning, context, layout)
        cell_map = landmark.neighbor_means(global_map, nearest.indices)
        problem = Problem(placed, graph, cell_map, settings.refine_epochs, spacing)
        placed = refine(problem, settings.compactness, tuning, context)

    used = replace(settings, k1=landmarks.k1, k2=finder.k, init_pos=init_pos)
    return Embedding(placed[origins.cells()], np.sort(rows), used)
