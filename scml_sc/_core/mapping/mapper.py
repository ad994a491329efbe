"""Place query cells on a finished embedding, and transfer labels to them, from their nearest reference cells.

Query cells do not affect each other, and the reference is sorted first. So a cell gets the same position in any batch,
on any number of threads, and for any order of the reference's rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from ..landmark import optimal_scales, place_by_clle
from ..runtime import Matrix, Workers, even_chunk
from ..search import DenseSpace, Neighbors, Search, as_graph
from .alignment import Alignment
from .index import RECALL, SERIAL, DetachableWorkers, ReferenceIndex

_RADIUS_NEIGHBORS = 5  # a query lands no farther from its first anchor than that anchor's 5th embedded neighbour
_QUERIES_PER_CHUNK = 8_192
_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Reference:
    """The data and the embedding of the reference cells.

    Pickles of `SCML` store these field names, and format 1 also the name ``scml_sc._core.mapping.Reference``.
    """

    matrix: Matrix
    layout: np.ndarray
    metric: str
    knn_method: str
    #: The minimum and maximum of each feature, as two rows, if the data were min-max scaled.
    bounds: np.ndarray | None
    #: See `ReferenceIndex.weights`. Pickles that lack this field get False, so that their results do not change.
    discounts_hubs: bool = False

    def mapper(self, n_jobs: int) -> Mapper:
        """Return the mapper, which is built on the first call."""
        if "_mapper" not in vars(self):
            with Workers(n_jobs) as workers:
                vars(self)["_mapper"] = Mapper(self, workers)
        return vars(self)["_mapper"]

    def to_plain(self) -> dict[str, Any]:
        """Return the fields as NumPy arrays and built-in types, without the cached mapper."""
        matrix = self.matrix
        if sparse.issparse(matrix):
            matrix = {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr, "shape": matrix.shape}
        return vars(replace(self, matrix=matrix))

    @classmethod
    def from_plain(cls, fields: dict[str, Any]) -> Self:
        """Rebuild a reference from the result of `to_plain`."""
        matrix = fields["matrix"]
        if isinstance(matrix, dict):
            matrix = sparse.csr_array((matrix["data"], matrix["indices"], matrix["indptr"]), shape=matrix["shape"])
        return cls(**fields | {"matrix": matrix})


def feature_bounds(matrix: Matrix) -> np.ndarray:
    """Return each feature's minimum and maximum, as two rows."""
    extremes = [matrix.min(axis=0), matrix.max(axis=0)]
    return np.array([(row.toarray() if sparse.issparse(row) else row).ravel() for row in extremes], np.float64)


def row_checksums(matrix: Matrix) -> np.ndarray:
    """Return a weighted sum of each row, to detect changed data. Files store it, so the weights must never change."""
    weights = 1 + np.arange(1, matrix.shape[1] + 1) * _GOLDEN_RATIO % 1
    sums = matrix @ weights if sparse.issparse(matrix) else np.einsum("ij,j->i", matrix, weights, casting="same_kind")
    largest = np.finfo(np.float32).max
    return np.clip(sums, -largest, largest).astype(np.float32)


class Mapper:
    """Neighbour indexes of a reference, in the input space and in the embedding. Threads may share a mapper."""

    def __init__(self, reference: Reference, workers: Workers) -> None:
        order = np.lexsort((row_checksums(reference.matrix), reference.layout[:, 0]))
        self.known = ReferenceIndex(reference, order, workers)
        layout = np.ascontiguousarray(reference.layout[self.known.row_of_point], np.float32)
        self._embedding = DenseSpace(layout, "exact" if layout.shape[1] <= 3 else "approximate")
        threads, k = DetachableWorkers(workers), min(_RADIUS_NEIGHBORS + 1, len(layout))
        self._embedding_search = self._embedding.search(k, RECALL, np.random.default_rng(0), threads)
        self._bandwidth = _anchor_bandwidth(layout, self._embedding_search)
        threads.pool = None

    def place(self, matrix: Matrix, workers: Workers) -> np.ndarray:
        """Return the coordinates of the query rows."""

        def place_chunk(start: int, stop: int) -> np.ndarray:
            neighbors = self.known.search(self.known.transform(matrix[start:stop]))
            return self._place(neighbors, self.known.weights(neighbors))

        n_rows = matrix.shape[0]
        return np.concatenate(workers.map(place_chunk, n_rows, even_chunk(n_rows, _QUERIES_PER_CHUNK)))

    def annotate(
        self,
        matrix: Matrix,
        batches: np.ndarray | None,
        alignment: Alignment,
        labels: Sequence[Matrix],
        workers: Workers,
    ) -> list[np.ndarray]:
        """Return the coordinates, the novelty, codes and confidences for one-hot `labels`, and a mean for others."""

        def annotate_chunk(start: int, stop: int) -> list[np.ndarray]:
            points, for_novelty = alignment(matrix[start:stop], None if batches is None else batches[start:stop])
            neighbors = self.known.search(points)
            novelty = self.known.novelty(neighbors if for_novelty is points else self.known.search(for_novelty))
            weights = self.known.weights(neighbors)
            results = [self._place(neighbors, weights), novelty]
            for each in labels:
                results += (_vote if sparse.issparse(each) else _average)(neighbors.indices, weights, each)
            return results

        chunks = workers.map(annotate_chunk, matrix.shape[0], even_chunk(matrix.shape[0], _QUERIES_PER_CHUNK))
        return [np.concatenate(column) for column in zip(*chunks, strict=True)]

    def one_hot_labels(self, codes: np.ndarray) -> sparse.csr_array:
        """One-hot encode the reference's label codes (-1 is missing). Duplicate rows are averaged into one point."""
        rows = np.flatnonzero(codes >= 0)
        points = self.known.point_of_row[rows]
        shares = 1 / np.bincount(self.known.point_of_row)[points]
        return sparse.csr_array((shares, (points, codes[rows])), shape=(len(self.known.space), int(codes.max()) + 1))

    def mean_values(self, values: np.ndarray) -> np.ndarray:
        """Return the reference's values (NaN is missing) for each point. Duplicate rows are averaged."""
        rows = np.flatnonzero(~np.isnan(values))
        points, n_points = self.known.point_of_row[rows], len(self.known.space)
        with np.errstate(invalid="ignore"):
            return np.bincount(points, values[rows], n_points) / np.bincount(points, minlength=n_points)

    def _place(self, neighbors: Neighbors, weights: np.ndarray) -> np.ndarray:
        """Place the queries by constrained locally linear embedding, as cells are placed around landmarks."""
        anchors, layout = self._anchors(neighbors, weights), self._embedding.points
        radii = optimal_scales(self.known.space, self._embedding, anchors.indices, SERIAL) * anchors.distances[:, 0]
        max_radii = self._embedding_search(layout[anchors.indices[:, 0]]).distances[:, -1]
        radii = np.minimum(radii, np.minimum(max_radii, self._bandwidth / 2))
        return place_by_clle(self.known.space, layout, anchors, radii, SERIAL)

    def _anchors(self, neighbors: Neighbors, weights: np.ndarray) -> Neighbors:
        """Choose d + 1 neighbours that lie together in the embedding, so that no query lands between two clusters.

        Neighbour j supports neighbour i with ``weights[j] * max(1 - distance(i, j) / bandwidth, 0)``. The first anchor
        is the neighbour with the most support in total, and the others are those that support it most.
        """
        indices = neighbors.indices
        distances = self._embedding.distances(indices[:, :, None], indices[:, None, :])
        support = np.maximum(1 - distances / np.float32(self._bandwidth), 0) * weights[:, None, :].astype(np.float32)
        queries, first = np.arange(len(indices)), support.sum(axis=2).argmax(axis=1)
        support = support[queries, first]
        support[queries, first] = np.inf
        best = np.argsort(-support, axis=1, kind="stable")[:, : self._embedding.points.shape[1] + 1]
        best = np.where(np.take_along_axis(support, best, axis=1) > 0, best, first[:, None])
        return Neighbors(*(np.take_along_axis(table, best, axis=1) for table in neighbors))


def _anchor_bandwidth(layout: np.ndarray, search: Search) -> float:
    """Return ``max(0.15 * radius, 4 * spacing)``. The second term matters with few points or many dimensions."""
    radius = np.median(np.linalg.norm(layout - np.median(layout, axis=0), axis=1))
    sample = layout[:: len(layout) // 256 + 1]
    spacing = np.median(search(sample).distances[:, :2].max(axis=1))
    return float(max(0.15 * radius, 4 * spacing)) or 1.0


def _vote(indices: np.ndarray, weights: np.ndarray, labels: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the label with the most weight, or -1 if no neighbour has one, and its share of all the weight."""
    votes = (as_graph(indices, weights, labels.shape[0]) @ labels).tocoo()
    order = np.lexsort((votes.col, -votes.data, votes.row))
    queries, first = np.unique(votes.row[order], return_index=True)
    codes, confidence = np.full(len(indices), -1, np.int32), np.zeros(len(indices), np.float32)
    codes[queries], confidence[queries] = votes.col[order[first]], votes.data[order[first]]
    return codes, confidence


def _average(indices: np.ndarray, weights: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the weighted mean of the neighbours that have a value, or NaN if none has."""
    found = values[indices]
    weights = np.where(np.isnan(found), 0, weights).astype(np.float64)
    with np.errstate(invalid="ignore"):
        return ((weights * np.nan_to_num(found)).sum(axis=1) / weights.sum(axis=1),)
