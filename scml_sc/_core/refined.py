"""The default: the stages of `paper`, with what we add to them marked by a plus."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .descent import START_RADIUS, GlobalMap, Spacing, find_skeleton, lay_out_landmarks, refine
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
from .search import Listed, StoredGraph, searched_lists, stored_lists
from .settings import Embedding, Settings

_SCALE_NEIGHBORS = 5  # enough for a scale that the last stage will correct


def embed_refined(matrix: Matrix, settings: Settings, run: Run) -> Embedding:
    """Sketch the picture with landmarks under a global map, and then refine it over all cells."""
    options = {name: getattr(settings, name) for name in ("minmax", "metric", "knn_method", "k1", "n_neighbors")}
    return _lay_out(partial(searched_lists, matrix, run, **options), settings, run)


def embed_graph(graph: StoredGraph, matrix: Matrix | None, settings: Settings, run: Run) -> Embedding:
    """Do the same with the neighbours that `graph` holds. `matrix` is what it may have been built from."""
    settings = replace(settings, k1=min(settings.k1, graph.width - 1))  # a longer list would take a search
    return _lay_out(partial(stored_lists, graph, matrix, settings.metric, run), settings, run)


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
    spacing = Spacing.from_lists(neighbors, settings.density, d) if settings.density else None  # + on request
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
        compactness, n_epochs = settings.compactness, settings.refine_epochs
        layout = refine(layout, graph, global_map, compactness, n_epochs, run, skeleton=skeleton(), spacing=spacing)

    used = replace(settings, k1=landmarks.k1, k2=k2, init_pos=init_pos)
    return Embedding(origins.coordinates(layout), np.sort(rows), used)
