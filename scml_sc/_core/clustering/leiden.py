"""Leiden clustering of a weighted graph (Traag, Waltman and van Eck, Sci. Rep. 9, 5233, 2019).

Each level moves nodes between clusters, refines the clusters into connected parts, and makes each part a node of the
next level. The clusters that are returned are nodes of the last level, and so they are connected too.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..counts import row_ranges
from ..runtime import Context, Workers
from .cdc import number_by_size
from .leiden_kernels import MIN_GAIN, apply_moves, choose_clusters, empty_table, link_parts, merge_nodes, slots_for

N_ITERATIONS = 2
# The coarse levels decide where a continuum is cut, and cost little. So they are run from several starts.
_N_RESTARTS, _RESTART_SHARE, _EDGES_RESTARTED = 3, 1 / 4, (2**14, 2**18)
# Nodes choose their clusters in parallel, a batch at a time. Few of a node's neighbours may be in its batch.
_MIN_BATCHES, _MIN_EDGES_PER_BATCH, _MAX_EDGES_PER_BATCH = 8, 2**15, 2**22
_EDGES_PER_CHUNK, _MAX_CHUNKS_PER_BATCH, _MAX_PARALLEL_ROUNDS = 2**15, 64, 64
_MAX_WEIGHT = 1e20  # the sum of all weights must fit in float32


class _Graph(NamedTuple):
    """A symmetric graph. The `degrees` also count the edges within a node, which need not be stored."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    degrees: np.ndarray


class _Run(NamedTuple):
    """What all levels share."""

    #: The resolution over the total degree. Two nodes in one cluster cost this times the product of their degrees.
    penalty: float
    rng: np.random.Generator
    workers: Workers
    #: The first level with fewer edges is run from several starts.
    restart_below: float = 0
    #: Is told the number of edges of each level.
    report: Callable[[int], None] = lambda _: None


def cluster_by_leiden(edges: sparse.csr_array, resolution: float, context: Context) -> tuple[np.ndarray, float]:
    """Return the clusters, numbered by descending size, and the modularity. The edges' directions are ignored."""
    graph, rng = _undirected(edges, context.workers), context.rng("leiden")
    clusters, total = np.arange(len(graph.degrees), dtype=np.int32), graph.degrees.sum()

    def report(n_edges: int) -> None:
        context.observer.advance((iteration + 1 - n_edges / len(graph.indices)) / N_ITERATIONS)

    for iteration in range(N_ITERATIONS):
        restart_below = 0 if iteration else np.clip(_RESTART_SHARE * len(graph.indices), *_EDGES_RESTARTED)
        clusters, cost = _iterate(
            graph, clusters, _Run(resolution / total, rng, context.workers, restart_below, report)
        )
    return number_by_size(clusters), float(1 - cost / total)


def _iterate(graph: _Graph, clusters: np.ndarray, run: _Run) -> tuple[np.ndarray, float]:
    """Improve `clusters` on this level and the coarser ones. Also return a cost, which falls as modularity rises."""
    run.report(len(graph.indices))
    if len(graph.indices) < run.restart_below:
        starts = [clusters, *[np.arange(len(clusters), dtype=np.int32)] * _N_RESTARTS]
        runs = [_Run(run.penalty, rng, Workers(1)) for rng in run.rng.spawn(len(starts))]
        results = run.workers.run([partial(_iterate_twice, graph, *each) for each in zip(starts, runs, strict=True)])
        return min(results, key=lambda result: result[1])
    clusters = _move_nodes(graph, clusters, run)
    parts = _refine(graph, clusters, run)
    coarse, members = _aggregate(graph, parts, run.workers)
    if len(members) == len(parts):
        return parts, coarse.weights.sum(dtype=np.float64) + run.penalty * np.square(coarse.degrees).sum()
    clusters, cost = _iterate(coarse, clusters[members], run)
    return clusters[parts], cost


def _iterate_twice(graph: _Graph, clusters: np.ndarray, run: _Run) -> tuple[np.ndarray, float]:
    return _iterate(graph, _iterate(graph, clusters, run)[0], run)


def _undirected(edges: sparse.csr_array, workers: Workers) -> _Graph:
    if (largest := edges.data.max()) > _MAX_WEIGHT:
        edges = edges / largest
    # Two products with a random vector show that a graph is symmetric, much sooner than transposing it would.
    probe = np.random.default_rng(0).random(edges.shape[0], np.float32)
    by_rows, by_columns = workers.run([lambda: edges @ probe, lambda: probe @ edges])
    if not np.allclose(by_rows, by_columns, rtol=MIN_GAIN, atol=0):
        edges = (edges + edges.T).tocsr()
    parts = zip((edges.indptr, edges.indices, edges.data), (np.int64, np.int32, np.float32), strict=True)
    indptr, indices, weights = (np.require(part, dtype, ["C", "A", "W"]) for part, dtype in parts)
    return _Graph(indptr, indices, weights, (edges @ np.ones_like(probe)).astype(np.float64))


def _move_nodes(graph: _Graph, clusters: np.ndarray, run: _Run) -> np.ndarray:
    """Move nodes to their best clusters, and visit the neighbours of those that moved again, until none moves."""
    n_nodes, clusters, (penalty, rng, workers, *_) = len(clusters), clusters.copy(), run
    totals = np.bincount(clusters, graph.degrees, 2 * n_nodes)  # node i can leave for the empty cluster n_nodes + i
    waiting, n_rounds = np.ones(n_nodes, bool), 0
    edges_per_node, table_size = len(graph.indices) / n_nodes + 1, slots_for(np.diff(graph.indptr).max())

    def choose(nodes: np.ndarray, targets: np.ndarray, gains: np.ndarray, at_once: bool, start: int, stop: int) -> None:
        own = nodes[start:stop], targets[start:stop], gains[start:stop]
        choose_clusters(*graph, clusters, totals, penalty, waiting, *own, at_once, *empty_table(table_size))

    while len(nodes := np.flatnonzero(waiting).astype(np.int32)):
        n_edges, n_rounds = len(nodes) * edges_per_node, n_rounds + 1
        # Nodes that move together can undo each other's gain. Moving one at a time is sure to end.
        in_turn = n_edges < _MIN_BATCHES * _MIN_EDGES_PER_BATCH or n_rounds > _MAX_PARALLEL_ROUNDS
        n_batches = max(1 if in_turn else _MIN_BATCHES, int(n_edges // _MAX_EDGES_PER_BATCH))
        for first in rng.permutation(n_batches):
            batch = nodes[first::n_batches].copy()
            choices = batch, np.empty_like(batch), np.empty(len(batch))
            if in_turn:
                rng.shuffle(batch)
                workers.map(partial(choose, *choices, True), len(batch), len(batch))
            else:
                waiting[batch] = False
                chunk = max(_EDGES_PER_CHUNK / edges_per_node, len(batch) / _MAX_CHUNKS_PER_BATCH)
                workers.map(partial(choose, *choices, False), len(batch), chunk)
                apply_moves(graph.degrees, clusters, totals, penalty, *choices)
    return _renumber(clusters)


def _refine(graph: _Graph, clusters: np.ndarray, run: _Run) -> np.ndarray:
    """Split each cluster into well-connected parts, and return each node's part."""
    order = run.rng.permutation(len(clusters)).astype(np.int32)
    members, ends = _group(clusters[order])
    members = order[members]
    parts = np.arange(len(clusters), dtype=np.int32)
    of_parts = np.ones_like(parts), graph.degrees.copy(), np.empty(len(parts))
    cluster_totals, table_size = np.bincount(clusters, graph.degrees), slots_for(np.diff(graph.indptr).max())

    def merge(span: slice) -> None:
        nodes = members[ends[span.start] : ends[span.stop]]
        merge_nodes(*graph, clusters, cluster_totals, run.penalty, nodes, parts, *of_parts, *empty_table(table_size))

    run.workers.run([partial(merge, span) for span in _chunks(np.bincount(clusters, np.diff(graph.indptr)))])
    used = members[parts[members] == members]  # numbered cluster by cluster, so that neighbours are close in memory
    numbers = np.empty_like(parts)
    numbers[used] = np.arange(len(used))
    return numbers[parts]


def _aggregate(graph: _Graph, parts: np.ndarray, workers: Workers) -> tuple[_Graph, np.ndarray]:
    """Return the graph of the parts, and one node of each."""
    members, ends = _group(parts)
    n_edges = np.bincount(parts, np.diff(graph.indptr))
    lengths = np.zeros(len(ends), np.int64)

    def link(span: slice) -> tuple[np.ndarray, np.ndarray]:
        size, table = int(n_edges[span].sum()), empty_table(slots_for(min(n_edges[span].max(), len(ends))))
        rows = np.empty(size, np.int32), np.empty(size, np.float32)
        link_parts(*graph[:3], parts, members, ends, span.start, span.stop, lengths[1:], *rows, *table)
        return rows[0][: lengths[1:][span].sum()].copy(), rows[1][: lengths[1:][span].sum()].copy()

    indices, weights = map(np.concatenate, zip(*workers.run([partial(link, s) for s in _chunks(n_edges)]), strict=True))
    return _Graph(np.cumsum(lengths), indices, weights, np.bincount(parts, graph.degrees)), members[ends[:-1]]


def _group(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions sorted by label, and where each label's positions start and end."""
    keys = np.sort(labels.astype(np.int64) << 32 | np.arange(len(labels)))  # faster than a stable argsort
    return keys.astype(np.int32), np.append(0, np.cumsum(np.bincount(labels)))


def _chunks(n_edges: np.ndarray) -> list[slice]:
    return row_ranges(np.append(0, np.cumsum(n_edges)), 4 * _EDGES_PER_CHUNK)


def _renumber(labels: np.ndarray) -> np.ndarray:
    return (np.cumsum(np.bincount(labels) > 0, dtype=np.int32) - 1)[labels]
