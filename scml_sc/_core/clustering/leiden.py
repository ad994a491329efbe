"""Leiden clustering of a weighted graph (Traag, Waltman and van Eck, Sci. Rep. 9, 5233, 2019).

Each level moves nodes between clusters, refines the clusters into connected parts, and makes each part a node of the
next level. The clusters that are returned are nodes of the last level, and so they are connected too.

The kernels sum a node's edges by cluster, in a hash table that is small enough for the L1 cache.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..counts import row_ranges
from ..runtime import Arrays, Context, Workers, inline_kernel, kernel
from ..simd import prefetch
from .cdc import number_by_size

N_ITERATIONS = 2
# The coarse levels decide where a continuum is cut, and cost little. So they are run from several starts.
_N_RESTARTS, _RESTART_SHARE, _EDGES_RESTARTED = 3, 1 / 4, (2**14, 2**18)
# Nodes choose their clusters in parallel, a batch at a time. Few of a node's neighbours may be in its batch.
_MIN_BATCHES, _MIN_EDGES_PER_BATCH, _MAX_EDGES_PER_BATCH = 8, 2**15, 2**22
_EDGES_PER_CHUNK, _MAX_CHUNKS_PER_BATCH, _MAX_PARALLEL_ROUNDS = 2**15, 64, 64
_MAX_WEIGHT = 1e20  # the sum of all weights must fit in float32
_MIN_GAIN = 1e-6  # as a fraction of a node's degree; less may be rounding, and could move a node back and forth
_HASH_FACTOR, _LOOKAHEAD = 0x9E3779B1, 6


class _Graph(NamedTuple):
    """A symmetric graph. The `degrees` also count the edges within a node, which need not be stored."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    degrees: np.ndarray


class _Partition(NamedTuple):
    """Each node's cluster, each cluster's total degree, and the run's penalty."""

    clusters: np.ndarray
    totals: np.ndarray
    penalty: float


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
        run = _Run(resolution / total, rng, context.workers, restart_below, report)
        clusters, cost = _iterate(graph, clusters, run)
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
    if not np.allclose(by_rows, by_columns, rtol=_MIN_GAIN, atol=0):
        edges = (edges + edges.T).tocsr()
    parts = zip((edges.indptr, edges.indices, edges.data), (np.int64, np.int32, np.float32), strict=True)
    indptr, indices, weights = (np.require(part, dtype, ["C", "A", "W"]) for part, dtype in parts)
    return _Graph(indptr, indices, weights, (edges @ np.ones_like(probe)).astype(np.float64))


def _move_nodes(graph: _Graph, clusters: np.ndarray, run: _Run) -> np.ndarray:
    """Move nodes to their best clusters, and visit the neighbours of those that moved again, until none moves."""
    n_nodes, clusters, rng, workers = len(clusters), clusters.copy(), run.rng, run.workers
    # Node i can leave for the empty cluster n_nodes + i.
    partition = _Partition(clusters, np.bincount(clusters, graph.degrees, 2 * n_nodes), run.penalty)
    waiting, n_rounds = np.ones(n_nodes, bool), 0
    edges_per_node, max_edges = len(graph.indices) / n_nodes + 1, np.diff(graph.indptr).max()

    def choose(moves: Arrays, at_once: bool, start: int, stop: int) -> None:
        own = tuple(array[start:stop] for array in moves)
        _choose_clusters(graph, partition, waiting, own, at_once, _empty_table(max_edges))

    while len(nodes := np.flatnonzero(waiting).astype(np.int32)):
        n_edges, n_rounds = len(nodes) * edges_per_node, n_rounds + 1
        # Nodes that move together can undo each other's gain. Moving one at a time is sure to end.
        in_turn = n_edges < _MIN_BATCHES * _MIN_EDGES_PER_BATCH or n_rounds > _MAX_PARALLEL_ROUNDS
        n_batches = max(1 if in_turn else _MIN_BATCHES, int(n_edges // _MAX_EDGES_PER_BATCH))
        for first in rng.permutation(n_batches):
            batch = nodes[first::n_batches].copy()
            moves = batch, np.empty_like(batch), np.empty(len(batch))
            if in_turn:
                rng.shuffle(batch)
                workers.map(partial(choose, moves, True), len(batch), len(batch))
            else:
                waiting[batch] = False
                chunk = max(_EDGES_PER_CHUNK / edges_per_node, len(batch) / _MAX_CHUNKS_PER_BATCH)
                workers.map(partial(choose, moves, False), len(batch), chunk)
                _apply_moves(graph.degrees, partition, moves)
    return (np.cumsum(np.bincount(clusters) > 0, dtype=np.int32) - 1)[clusters]  # numbered without gaps


def _refine(graph: _Graph, clusters: np.ndarray, run: _Run) -> np.ndarray:
    """Split each cluster into well-connected parts, and return each node's part."""
    order = run.rng.permutation(len(clusters)).astype(np.int32)
    members, ends = _group(clusters[order])
    members = order[members]
    parts = np.arange(len(clusters), dtype=np.int32)
    refinement = parts, np.ones_like(parts), graph.degrees.copy(), np.empty(len(parts))
    partition = _Partition(clusters, np.bincount(clusters, graph.degrees), run.penalty)
    max_edges = np.diff(graph.indptr).max()

    def merge(span: slice) -> None:
        _merge_nodes(graph, partition, members[ends[span.start] : ends[span.stop]], refinement, _empty_table(max_edges))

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
        size, table = int(n_edges[span].sum()), _empty_table(min(n_edges[span].max(), len(ends)))
        rows = np.empty(size, np.int32), np.empty(size, np.float32)
        _link_parts(graph, (parts, members, ends), span.start, span.stop, (lengths[1:], *rows), table)
        return rows[0][: lengths[1:][span].sum()].copy(), rows[1][: lengths[1:][span].sum()].copy()

    indices, weights = map(np.concatenate, zip(*workers.run([partial(link, s) for s in _chunks(n_edges)]), strict=True))
    return _Graph(np.cumsum(lengths), indices, weights, np.bincount(parts, graph.degrees)), members[ends[:-1]]


def _group(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions sorted by label, and where each label's positions start and end."""
    keys = np.sort(labels.astype(np.int64) << 32 | np.arange(len(labels)))  # faster than a stable argsort
    return keys.astype(np.int32), np.append(0, np.cumsum(np.bincount(labels)))


def _chunks(n_edges: np.ndarray) -> list[slice]:
    return row_ranges(np.append(0, np.cumsum(n_edges)), 4 * _EDGES_PER_CHUNK)


def _empty_table(n_keys: float) -> Arrays:
    """Return a hash table in which so many keys seldom collide: its keys, its sums, and room to list the used slots."""
    size = 1 << int(4 * n_keys + 1024).bit_length()
    return np.full(size, -1, np.int32), np.zeros(size), np.empty(size, np.uint32)


@inline_kernel
def _add(key: np.int32, weight: np.float32, keys: np.ndarray, sums: np.ndarray, used: np.ndarray, n_used: int) -> int:
    """Add a weight to a key's sum, and return the new number of slots in use."""
    mask = np.uint32(len(keys) - 1)
    slot = (np.uint32(key) * np.uint32(_HASH_FACTOR) >> np.uint32(12)) & mask
    while (keys[slot] != key) & (keys[slot] >= 0):
        slot = (slot + np.uint32(1)) & mask
    used[np.uint32(n_used)] = slot
    n_used += keys[slot] < 0
    keys[slot] = key
    sums[slot] += weight
    return n_used


@inline_kernel
def _fetch_ahead(indptr: np.ndarray, indices: np.ndarray, weights: np.ndarray, nodes: np.ndarray, place: int) -> None:
    """Start to load the edges of a node that comes soon. Waiting for memory would take most of the time."""
    prefetch(indptr, nodes[min(place + 2 * _LOOKAHEAD, len(nodes) - 1)])
    edge = indptr[nodes[min(place + _LOOKAHEAD, len(nodes) - 1)]]
    prefetch(indices, edge)
    prefetch(weights, edge)
    prefetch(indices, edge + 16)
    prefetch(weights, edge + 16)


@kernel
def _choose_clusters(
    graph: _Graph, partition: _Partition, waiting: np.ndarray, moves: Arrays, at_once: bool, table: Arrays
) -> None:
    """Write each node's best cluster, and how much more weight links it to that than to its own."""
    (indptr, indices, weights, degrees), (clusters, totals, penalty) = graph, partition
    (nodes, targets, gains), (keys, sums, used) = moves, table
    for place in range(len(nodes)):
        _fetch_ahead(indptr, indices, weights, nodes, place)
        node, n_used = np.uint32(nodes[place]), np.int64(0)
        first, last = np.uint64(indptr[node]), np.uint64(indptr[node + 1])
        own, own_link, cost = clusters[node], 0.0, penalty * degrees[node]
        for edge in range(first, last):
            other = np.uint32(indices[edge])
            n_used = _add(clusters[other], weights[edge] * np.float32(other != node), keys, sums, used, n_used)
        target = np.int32(len(clusters) + node)
        best, best_link = -cost * totals[target], 0.0
        for entry in range(n_used):
            slot = used[entry]
            cluster, link = keys[slot], sums[slot]
            keys[slot], sums[slot] = -1, 0
            score = link - cost * totals[np.uint32(cluster)]
            if cluster == own:
                own_link = link
            elif score > best:
                target, best, best_link = cluster, score, link
        if best <= own_link - cost * (totals[own] - degrees[node]) + _MIN_GAIN * degrees[node]:
            target = own
        targets[place], gains[place] = target, best_link - own_link
        if at_once:
            waiting[node], clusters[node] = 0, target
            totals[own] -= degrees[node]
            totals[target] += degrees[node]
        if target != own:
            for edge in range(first, last):
                if clusters[np.uint32(indices[edge])] != target:
                    waiting[np.uint32(indices[edge])] = 1


@kernel
def _apply_moves(degrees: np.ndarray, partition: _Partition, moves: Arrays) -> None:
    """Make the moves that still pay, now that earlier ones have changed the clusters' totals."""
    (clusters, totals, penalty), (nodes, targets, gains) = partition, moves
    for place in range(len(nodes)):
        own, target, degree = clusters[nodes[place]], targets[place], degrees[nodes[place]]
        if own != target and gains[place] > penalty * degree * (totals[target] - totals[own] + degree):
            clusters[nodes[place]] = target
            totals[own] -= degree
            totals[target] += degree


@kernel
def _merge_nodes(graph: _Graph, partition: _Partition, nodes: np.ndarray, refinement: Arrays, table: Arrays) -> None:
    """Let each node that is still alone join the best part of its cluster, if both are well connected to the rest.

    `nodes` are whole clusters. A part has the number of its first node, and `outward` is its weight to that rest.
    """
    (indptr, indices, weights, degrees), (clusters, cluster_totals, penalty) = graph, partition
    (parts, sizes, totals, outward), (keys, sums, used) = refinement, table
    for place in range(len(nodes)):
        _fetch_ahead(indptr, indices, weights, nodes, place)
        node, inside = np.uint32(nodes[place]), 0.0
        for edge in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            other = np.uint32(indices[edge])
            inside += weights[edge] * np.float32((clusters[other] == clusters[node]) & (other != node))
        outward[node] = inside
    for place in range(len(nodes)):
        _fetch_ahead(indptr, indices, weights, nodes, place)
        node, n_used = np.uint32(nodes[place]), np.int64(0)
        whole, degree = cluster_totals[clusters[node]], degrees[node]
        if sizes[node] > 1 or outward[node] < penalty * degree * (whole - degree):
            continue
        for edge in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
            other = np.uint32(indices[edge])
            other = other if clusters[other] == clusters[node] else node
            n_used = _add(parts[other], weights[edge], keys, sums, used, n_used)
        target, best, best_link = node, 0.0, 0.0
        for entry in range(n_used):
            slot = used[entry]
            part, link = np.uint32(keys[slot]), sums[slot]
            keys[slot], sums[slot] = -1, 0
            score = link - penalty * degree * totals[part]
            if score > best and part != node and outward[part] >= penalty * totals[part] * (whole - totals[part]):
                target, best, best_link = part, score, link
        if target != node:
            parts[node] = target
            sizes[target] += 1
            totals[target] += degree
            outward[target] += outward[node] - 2 * best_link


@kernel
def _link_parts(graph: _Graph, grouping: Arrays, start: int, stop: int, links: Arrays, table: Arrays) -> None:
    """Write the summed edges from each of a range of parts to the other parts, and count them in `lengths`."""
    (indptr, indices, weights, _), (parts, members, ends) = graph, grouping
    (lengths, new_indices, new_weights), (keys, sums, used) = links, table
    filled = 0
    for part in range(start, stop):
        n_used = np.int64(0)
        for place in range(ends[part], ends[part + 1]):
            _fetch_ahead(indptr, indices, weights, members, place)
            node = np.uint32(members[place])
            for edge in range(np.uint64(indptr[node]), np.uint64(indptr[node + 1])):
                n_used = _add(parts[np.uint32(indices[edge])], weights[edge], keys, sums, used, n_used)
        for entry in range(n_used):
            slot = used[entry]
            if keys[slot] != part:
                new_indices[filled], new_weights[filled] = keys[slot], sums[slot]
                filled += 1
                lengths[part] += 1
            keys[slot], sums[slot] = -1, 0
