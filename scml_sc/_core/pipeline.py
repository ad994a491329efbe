"""scML from end to end: sample landmarks, lay them out, place the other cells around them, and refine."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from . import initialization
from .affinities import aggregate, default_k2, gaussian_affinities, without_diagonal
from .cell_graph import N_NEIGHBORS, cell_graph
from .forces import LANDMARK_FORCES, cell_forces
from .global_map import GlobalMap
from .index import Neighbors
from .landmarks import Landmarks, sample_by_searching, sample_from_lists
from .layout import minimize_divergence
from .neighbors import Search
from .placement import nearby_landmarks, optimal_scales, place
from .preparation import Scaling, first_twins, lexicographic_order
from .progress import Observer
from .projection import fit_projection
from .refinement import descend
from .settings import Settings
from .spaces import DenseSpace, Space, make_space, wide_projection
from .threads import Workers
from .validation import Matrix
from .warn import warn

# The shares of true neighbours that approximate searches aim for. The landmarks only sketch the picture.
CELL_RECALL = 0.925
_LANDMARK_RECALL = 0.6
_MOST_K1_HELD = 64  # longer lists are not held for every cell
# Beyond this many cells and features, the paper searches in the components that hold this share of the variance.
_PAPER_CELLS, _PAPER_FEATURES, _PAPER_VARIANCE = 5_000, 50, 0.8
_MOST_PAPER_COMPONENTS = 500
_SCALE_NEIGHBORS = 5  # enough for a scale that the last stage will correct
_START_RADIUS = 4.0  # in kernel widths: wide enough that the first epochs keep the start's arrangement


@dataclass(frozen=True)
class Embedding:
    """The outcome of a run."""

    coordinates: np.ndarray
    #: Rows of the input, rising.
    landmarks: np.ndarray
    #: The settings really used, which replay the run.
    settings: Settings


def embed(matrix: Matrix, settings: Settings, observer: Observer) -> Embedding:
    """Embed the rows of a finite matrix."""
    with Workers(settings.n_jobs, observer.heartbeat) as workers:
        return _Run(settings, observer, workers).embed(matrix)


class _Run:
    """One pass through the stages. It holds the cells, which the first stages thin out and reorder."""

    cells: Space
    #: The input row of each cell.
    rows: np.ndarray

    def __init__(self, settings: Settings, observer: Observer, workers: Workers) -> None:
        self.settings, self.observer, self.workers = settings, observer, workers

    def embed(self, matrix: Matrix) -> Embedding:
        twins = self._prepare(matrix)
        landmarks, graph = self._sample()
        space = self.cells.take(landmarks.rows)
        affinities, nearest = self._relate(space, landmarks)
        global_map = GlobalMap.sample(self.cells, self._begin("start"), self.workers)
        layout = self._start(space, landmarks, affinities, global_map)
        layout = self._lay_out(layout, affinities, global_map, nearest.indices[global_map.anchors, 0])
        layout = self._place(space, landmarks, layout, nearest)
        del space, affinities, nearest, self.cells  # the last stage needs only the graph
        if graph is not None:
            layout = self._refine(layout, graph, global_map)
        if not np.isfinite(layout).all():
            raise FloatingPointError("The layout diverged. Try the default options, and please report this.")
        cell_of_row = np.empty(len(twins), np.int64)
        cell_of_row[self.rows] = np.arange(len(self.rows))
        return Embedding(layout[cell_of_row[twins]], np.sort(self.rows[landmarks.rows]), self.settings)

    def _begin(self, stage: str) -> np.random.Generator:
        self.observer.begin(stage)
        return self._rng(stage)

    def _rng(self, purpose: str) -> np.random.Generator:
        """Give each purpose its own stream, so that a change in one stage leaves the others' draws alone."""
        return np.random.default_rng([self.settings.random_state, *purpose.encode()])

    def _prepare(self, matrix: Matrix) -> np.ndarray:
        """Scale and drop duplicates (step 1), and return each input row's first equal."""
        self._begin("preparing")
        settings = self.settings
        points = Scaling.fit(matrix, minmax=settings.minmax, metric=settings.metric).apply(matrix, self.workers)
        twins = first_twins(points, self.workers)
        self.rows = np.flatnonzero(twins == np.arange(len(twins)))
        if len(self.rows) < 2:
            raise ValueError(
                f"All {len(twins):,} cells have the same values, and embedding needs at least 2 distinct ones. "
                "Check that the right features were chosen."
            )
        if len(self.rows) < len(twins):
            points = points[self.rows]
        if not settings.published and (projection := wide_projection(points, settings.knn_method, self.workers)):
            points = projection.apply(points, self.workers)
        self.cells = make_space(points, settings.metric, settings.knn_method)
        if settings.published:  # ties then go by lexicographic order
            self._reorder(lexicographic_order(points))
        return twins

    def _reorder(self, order: np.ndarray) -> None:
        self.cells, self.rows = self.cells.take(order), self.rows[order]

    def _sample(self) -> tuple[Landmarks, sparse.csr_array | None]:
        """Find neighbours and landmarks (steps 2 and 3), and the graph over all cells if there is a last stage."""
        n_cells = len(self.cells)
        k1 = min(self.settings.k1, n_cells - 1)
        width = max(k1 if k1 <= _MOST_K1_HELD else 0, N_NEIGHBORS if self.settings.refine_epochs else 0)
        self._begin("neighbours")
        neighbors = self._find_neighbors(min(width + 1, n_cells))
        graph = cell_graph(neighbors, self.workers) if self.settings.refine_epochs else None
        self._begin("landmarks")
        while True:
            if k1 < neighbors.indices.shape[1]:
                landmarks = sample_from_lists(neighbors.indices[:, : k1 + 1])
            else:
                searched = self._searched()
                search = searched.search(k1 + 1, CELL_RECALL, self._rng("landmarks"), self.workers)
                landmarks = sample_by_searching(searched.points, search)
            if len(landmarks.rows) >= min(self.settings.n_components + 2, n_cells):
                self.settings = replace(self.settings, k1=k1)
                return landmarks, graph
            k1 //= 2  # too few landmarks to span the picture

    def _find_neighbors(self, k: int) -> Neighbors:
        if k == 1:
            return Neighbors(np.arange(len(self.cells), dtype=np.int32)[:, None], np.zeros((len(self.cells), 1)))
        searched = self._searched()
        search = searched.search(k, CELL_RECALL, self._rng("neighbours"), self.workers)
        if not self.settings.published and (order := search.arrange()) is not None:
            self._reorder(order)  # near cells are then near in memory, in every later stage
            searched = self.cells
        return search.around(searched.points, slice(None))

    def _searched(self) -> Space:
        """Return the space in which the cells' lists are found."""
        n_cells, n_features = self.cells.points.shape
        euclidean = self.settings.knn_method != "pynndescent"
        if not (self.settings.published and euclidean and n_cells > _PAPER_CELLS and n_features > _PAPER_FEATURES):
            return self.cells
        projection = fit_projection(self.cells.points, _MOST_PAPER_COMPONENTS, self.workers)
        n_components = int(np.searchsorted(np.cumsum(projection.variance_shares), _PAPER_VARIANCE, "right")) + 1
        scores = projection.leading(n_components).apply(self.cells.points, self.workers)
        return DenseSpace(scores, self.settings.knn_method)

    def _relate(self, space: Space, landmarks: Landmarks) -> tuple[sparse.csr_array, Neighbors]:
        """Return the landmarks' affinities (steps 4 and 5), and every cell's nearest landmarks."""
        rng = self._begin("affinities")
        k2 = min(self.settings.k2 or default_k2(len(space)), len(space))
        self.settings = replace(self.settings, k2=k2)
        search = space.search(k2, _LANDMARK_RECALL, rng, self.workers)
        neighbors = search.around(space.points, slice(None))
        nearest = self._nearest_landmarks(search, landmarks, neighbors)
        if self.settings.k1:
            neighbors = aggregate(space, neighbors, landmarks, self.settings.aggregation, self.workers)
        return gaussian_affinities(neighbors), nearest

    def _nearest_landmarks(self, search: Search, landmarks: Landmarks, neighbors: Neighbors) -> Neighbors:
        if len(landmarks.rows) == len(self.cells):
            return Neighbors(landmarks.rows[:, None], np.zeros((len(self.cells), 1), np.float32))
        k = self.settings.n_components + 1
        if self.settings.knn_method == "exact":
            return search.narrowed(k)(self.cells.points)
        return nearby_landmarks(self.cells, landmarks, neighbors.indices, k, self.workers)

    def _start(
        self, space: Space, landmarks: Landmarks, affinities: sparse.csr_array, global_map: GlobalMap
    ) -> np.ndarray:
        """Return the landmarks' starting layout (step 6)."""
        start, n_components, rng = self.settings.init_pos, self.settings.n_components, self._rng("starting layout")
        if isinstance(start, np.ndarray):
            layout = start[self.rows[landmarks.rows]]
        elif start == "spectral":
            try:
                layout = initialization.spectral_start(affinities, n_components, rng)
            except initialization.SpectralError as reason:
                message = f"Starting from PCA, because {reason}. Pass `init_pos='pca'` to do so without this warning."
                warn(message)
                self.settings = replace(self.settings, init_pos="pca")
                return self._start(space, landmarks, affinities, global_map)
        elif start == "pca":
            layout = initialization.pca_start(space, n_components, self.workers)
        elif self.settings.published:
            layout = initialization.mds_start(space, n_components, rng, self.workers)
        else:
            layout = global_map.start(self.cells, space, affinities, n_components, rng, self.workers)
        if self.settings.published and isinstance(start, str):
            return layout
        radius = np.sqrt(n_components / len(space)) if self.settings.published else _START_RADIUS
        return initialization.with_radius(layout, radius, rng)

    def _lay_out(
        self, layout: np.ndarray, affinities: sparse.csr_array, global_map: GlobalMap, stand_ins: np.ndarray
    ) -> np.ndarray:
        """Lay the landmarks out (step 7)."""
        rng, n_epochs = self._begin("layout"), self.settings.n_epochs
        graph, epochs = without_diagonal(affinities), self.observer.epochs(n_epochs)
        if self.settings.published:
            return minimize_divergence(layout, graph, epochs, n_epochs, self.workers)
        return descend(
            layout,
            graph * np.float32(len(layout) / (graph.sum() or 1)),
            LANDMARK_FORCES,
            global_map=global_map,
            stand_ins=stand_ins,
            epochs=epochs,
            n_epochs=n_epochs,
            rng=rng,
            workers=self.workers,
        )

    def _place(self, space: Space, landmarks: Landmarks, layout: np.ndarray, nearest: Neighbors) -> np.ndarray:
        """Place the other cells around the landmarks (steps 8 and 9)."""
        if len(space) == len(self.cells):
            return layout
        rng = self._begin("placement")
        assert self.settings.k2 is not None
        picture = DenseSpace(layout, "exact" if self.settings.published or layout.shape[1] <= 3 else "approximate")
        k = min((self.settings.k2 if self.settings.published else _SCALE_NEIGHBORS) + 1, len(space))
        groups = picture.search(k, _LANDMARK_RECALL, rng, self.workers).around(layout, slice(None))
        scales = optimal_scales(space, picture, groups.indices, self.workers)
        radii = scales[nearest.indices[:, 0]] * nearest.distances[:, 0]
        if not self.settings.published:  # an outlier stays within its landmark's neighbourhood
            radii = np.minimum(radii, groups.distances[nearest.indices[:, 0], -1])
        placed = place(space, layout, nearest, radii, self.workers)
        placed[landmarks.rows] = layout
        return placed

    def _refine(self, layout: np.ndarray, graph: sparse.csr_array, global_map: GlobalMap) -> np.ndarray:
        """Run the last stage, over all cells."""
        rng, n_epochs = self._begin("refinement"), self.settings.refine_epochs
        assert self.settings.compactness is not None
        radius = float(np.sqrt(layout.var(axis=0, dtype=np.float64).sum()))
        return descend(
            initialization.with_radius(layout, _START_RADIUS if self.settings.published else radius, rng),
            graph,
            cell_forces(self.settings.compactness, len(layout)),
            global_map=global_map,
            stand_ins=global_map.anchors,
            epochs=self.observer.epochs(n_epochs),
            n_epochs=n_epochs,
            rng=rng,
            workers=self.workers,
        )
