"""The check of one picture against the cells' neighbours in the data."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..runtime import Context, Matrix, Observer, Workers
from ..search import N_NEIGHBORS, RowMapping, StoredGraph, TreeSearch, list_overlaps, searched_lists, stored_lists
from .findings import Finding, Side, find_contacts, find_gaps
from .kinship import Kinship
from .necks import in_frame, mutual_pairs
from .patches import Patches, sparse_neighbors
from .scores import DOUBTFUL, score_cells

STAGES = ("preparing", "neighbours", "scores", "findings")
_MOST_CELLS_UNCROWDED = 50_000  # beyond this, findings need more evidence
_STRAY = 0.25  # a cell among strangers, with a smaller share of its neighbours near, is no part of any shape
_JITTER, _FARTHEST = 1e-7, 1e6  # in frames; a KD-tree is quadratic among equal points


class Data(NamedTuple):
    """What a picture is compared with: a matrix and the way to search it, or a graph that may correct one."""

    matrix: Matrix | None
    metric: str
    knn_method: str
    minmax: bool = False
    graph: StoredGraph | None = None


class Verdict(NamedTuple):
    """A score for each row, and the findings, strongest first."""

    scores: np.ndarray
    gaps: list[Finding]
    contacts: list[Finding]


def check_picture(picture: np.ndarray, data: Data, observer: Observer, *, seed: int, n_jobs: int) -> Verdict:
    """Compare the first two dimensions of a finite picture with the data."""
    with Workers(n_jobs, observer.heartbeat) as workers:
        context = Context(seed, workers, observer)
        origins, indices = _true_neighbors(data, context)
        return _check(picture, origins, indices, context)


def _true_neighbors(data: Data, context: Context) -> tuple[RowMapping, np.ndarray]:
    if data.graph is None:
        search = partial(searched_lists, minmax=data.minmax, metric=data.metric, knn_method=data.knn_method)
        listed = search(data.matrix, context, k1=0, n_neighbors=N_NEIGHBORS)
    else:
        listed = stored_lists(data.graph, data.matrix, data.metric, context)
    return listed.origins, np.ascontiguousarray(listed.neighbors.indices[:, :N_NEIGHBORS])


def _check(picture: np.ndarray, origins: RowMapping, indices: np.ndarray, context: Context) -> Verdict:
    context.begin("scores")
    (n_cells, width), lists, workers = indices.shape, indices[:, 1:], context.workers
    shared, mutual = list_overlaps(indices, workers)
    found_kinship = workers.start(partial(Kinship.from_lists, lists, shared, mutual))

    # A row that repeats another has that one's neighbours, but a picture may put it elsewhere. Such rows come last.
    repeats = np.flatnonzero(origins.twins != np.arange(len(picture)))
    rows = np.concatenate([origins.rows, repeats])
    plane = np.clip(in_frame(picture)[rows], -_FARTHEST, _FARTHEST)
    plane += context.rng("ties").uniform(0, _JITTER, plane.shape)
    search = TreeSearch(plane[:n_cells], width, workers)
    around, distances = search.around(plane[:n_cells])
    adjacent = sparse_neighbors(around, distances[:, -1])
    del distances
    if len(repeats):
        around = np.vstack([around, search(plane[n_cells:]).indices])
        lists = np.vstack([lists, lists[origins.cells()[repeats]]])
    kinship, scores = found_kinship(), np.empty(len(rows), np.float32)
    near, kin = score_cells(plane @ [1, 1j], lists, around[:, 1:], kinship, context)
    scores[rows] = near * kin
    del search, around

    context.begin("findings")
    crowding, kept = max(n_cells / _MOST_CELLS_UNCROWDED, 1), (near >= _STRAY) | (kin >= DOUBTFUL)
    patches = Patches.find(plane[:n_cells], kept[:n_cells], adjacent, kinship, crowding)
    gaps = find_gaps(patches, mutual_pairs(indices[:, 1:], mutual), kinship, crowding)
    return Verdict(scores, _in_rows(gaps, rows), _in_rows(find_contacts(patches, kinship, crowding), rows))


def _in_rows(findings: Iterable[Finding], rows: np.ndarray) -> list[Finding]:
    return [
        Finding([Side(int(island), rows[cells], int(rows[anchor])) for island, cells, anchor in sides], strength)
        for sides, strength in sorted(findings, key=lambda finding: -finding.strength)
    ]
