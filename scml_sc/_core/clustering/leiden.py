"""Leiden clustering of a weighted graph (Traag, Waltman and van Eck, Sci. Rep. 9, 5233, 2019).

Each level moves nodes between clusters, refines the clusters into connected parts, and makes each part a node of the
next level. The clusters that are returned are nodes of the last level, and so they are connected too.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..counts import row_ranges
from ..runtime import Context, Workers, inline_kernel, kernel
from ..simd import prefetch
from .cdc import number_by_size

N_ITERATIONS = 2
# The coarse levels decide where a continuum is cut, and cost little. So they are run from several starts.
_N_RESTARTS, _RESTART_SHARE, _MAX_EDGES_RESTARTED = 3, 1 / 4, 2**18
# Nodes choose their clusters in parallel, a batch at a time. Few of a node's neighbours may be in its batch.
_MIN_BATCHES, _MIN_EDGES_PER_BATCH, _MAX_EDGES_PER_BATCH = 8, 2**15, 2**22
_EDGES_PER_CHUNK, _MAX_CHUNKS_PER_BATCH, _MAX_PARALLEL_ROUNDS = 2**15, 64, 64
_MIN_GAIN = 1e-6  # as a fraction of a node's degree; less may be rounding, and could move a node back and forth
_HASH_FACTOR, _LOOKAHEAD = 0x9E3779B1, 6


class _Graph(NamedTuple):
    """A symmetric graph. The `degrees` also count the edges within a node, which need not be stored."""

    indptr: np.ndarray
    indices: np.ndarray
    weights: np.ndarray
    degrees: np.ndarray

    def n_edges(self, nodes: np.ndarray) -> np.ndarray:
        return self.indptr[nodes + 1] - self.indptr[nodes]


def cluster_by_leiden(edges: sparse.csr_array, resolution: float, context: Context) -> tuple[np.ndarray, float]:
    """Return the clusters, numbered by descending size, and the modularity. The edges' directions are ignored."""
    graph, rng = _undirected(edges, context.workers), context.rng("leiden")
    clusters, penalty = np.arange(len(graph.degrees), dtype=np.int32), resolution / graph.degrees.sum()
    restart_below = min(_RESTART_SHARE * len(graph.indices), _MAX_EDGES_RESTARTED)
    for iteration in context.observer.epochs(N_ITERATIONS):
        clusters, cost = _iterate(graph, clusters, penalty, rng, context.workers, 0 if iteration else restart_below)
    return number_by_size(clusters), float(1 - cost / graph.degrees.sum())


def _iterate(
    graph: _Graph,
    clusters: np.ndarray,
    penalty: float,
    rng: np.random.Generator,
    workers: Workers,
    restart_below: float = 0,
) -> tuple[np.ndarray, float]:
    """Improve `clusters` on this level and the coarser ones. Also return a cost, which falls as modularity rises."""
    if len(graph.indices) < restart_below:
        starts = [clusters, *[np.arange(len(clusters), dtype=np.int32)] * _N_RESTARTS]
        runs = [
            partial(_run_from, graph, start, penalty, own)
            for start, own in zip(starts, rng.spawn(len(starts)), strict=True)
        ]
        return min(workers.run(runs), key=lambda result: result[1])
    clusters = _move_nodes(graph, clusters, penalty, rng, workers)
    parts = _refine(graph, clusters, penalty, rng, workers)
    coarse, members = _aggregate(graph, parts, workers)
    if len(members) == len(parts):
        return parts, coarse.weights.sum(dtype=np.float64) + penalty * np.square(coarse.degrees).sum()
    clusters, cost = _iterate(coarse, clusters[members], penalty, rng, workers, restart_below)
    return clusters[parts], cost


def _run_from(
    graph: _Graph, clusters: np.ndarray, penalty: float, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    workers = Workers(1)
    for _ in range(N_ITERATIONS):
        clusters, cost = _iterate(graph, clusters, penalty, rng, workers)
    return clusters, cost


def _undirected(edges: sparse.csr_array, workers: Workers) -> _Graph:
    # Two products with a random vector show that a graph is symmetric, much sooner than transposing it would.
    probe = np.random.default_rng(0).random(edges.shape[0], np.float32)
    if not np.allclose(*workers.run([lambda: edges @ probe, lambda: probe @ edges]), rtol=1e-5, atol=0):
        edges = (edges + edges.T).tocsr()
    parts = zip((edges.indptr, edges.indices, edges.data), (np.int64, np.int32, np.float32), strict=True)
    indptr, indices, weights = (np.require(part, dtype, ["C", "A", "W"]) for part, dtype in parts)
    return _Graph(indptr, indices, weights, (edges @ np.ones_like(probe)).astype(np.float64))


def _move_nodes(
    graph: _Graph, clusters: np.ndarray, penalty: float, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Move nodes to their best clusters, and visit the neighbours of those that moved again, until none moves."""
    n_nodes, clusters = len(clusters), clusters.copy()
    totals = np.bincount(clusters, graph.degrees, 2 * n_nodes)  # node i can leave for the empty cluster n_nodes + i
    waiting, n_rounds = np.ones(n_nodes, bool), 0
    edges_per_node, table_size = len(graph.indices) / n_nodes + 1, _table_size(np.diff(graph.indptr).max())

    def choose(nodes: np.ndarray, targets: np.ndarray, gains: np.ndarray, at_once: bool, start: int, stop: int) -> None:
        own = nodes[start:stop], targets[start:stop], gains[start:stop]
        _choose_clusters(*graph, clusters, totals, penalty, waiting, *own, at_once, *_table(table_size))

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
                _apply_moves(graph.degrees, clusters, totals, penalty, *choices)
    return _renumber(clusters)


def _refine(
    graph: _Graph, clusters: np.ndarray, penalty: float, rng: np.random.Generator, workers: Workers
) -> np.ndarray:
    """Split each cluster into well-connected parts, and return each node's part."""
    order = rng.permutation(len(clusters)).astype(np.int32)
    members, ends = _group(clusters[order])
    members = order[members]
    parts = np.arange(len(clusters), dtype=np.int32)
    of_parts = np.ones_like(parts), graph.degrees.copy(), np.empty(len(parts))
    cluster_totals, table_size = np.bincount(clusters, graph.degrees), _table_size(np.diff(graph.indptr).max())

    def merge(span: slice) -> None:
        nodes = members[ends[span.start] : ends[span.stop]]
        _merge_nodes(*graph, clusters, cluster_totals, penalty, nodes, parts, *of_parts, *_table(table_size))

    workers.run([partial(merge, span) for span in _chunks(np.bincount(clusters, np.diff(graph.indptr)))])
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
        size, table = int(n_edges[span].sum()), _table(_table_size(min(n_edges[span].max(), len(ends))))
        rows = np.empty(size, np.int32), np.empty(size, np.float32)
        _link_parts(*graph[:3], parts, members, ends, span.start, span.stop, lengths[1:], *rows, *table)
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


def _table_size(n_keys: float) -> int:
    return 1 << int(4 * n_keys + 1024).bit_length()


def _table(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return an empty hash table of summed weights: its keys, its sums, and room to list the slots in use."""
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
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    clusters: np.ndarray,
    totals: np.ndarray,
    penalty: float,
    waiting: np.ndarray,
    nodes: np.ndarray,
    targets: np.ndarray,
    gains: np.ndarray,
    at_once: bool,
    keys: np.ndarray,
    sums: np.ndarray,
    used: np.ndarray,
) -> None:
    """Write each node's best cluster, and how much more weight links it to that than to its own."""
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
def _apply_moves(
    degrees: np.ndarray,
    clusters: np.ndarray,
    totals: np.ndarray,
    penalty: float,
    nodes: np.ndarray,
    targets: np.ndarray,
    gains: np.ndarray,
) -> None:
    """Make the moves that still pay, now that earlier ones have changed the clusters' totals."""
    for place in range(len(nodes)):
        own, target, degree = clusters[nodes[place]], targets[place], degrees[nodes[place]]
        if own != target and gains[place] > penalty * degree * (totals[target] - totals[own] + degree):
            clusters[nodes[place]] = target
            totals[own] -= degree
            totals[target] += degree


@kernel
def _merge_nodes(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    degrees: np.ndarray,
    clusters: np.ndarray,
    cluster_totals: np.ndarray,
    penalty: float,
    nodes: np.ndarray,
    parts: np.ndarray,
    sizes: np.ndarray,
    totals: np.ndarray,
    outward: np.ndarray,
    keys: np.ndarray,
    sums: np.ndarray,
    used: np.ndarray,
) -> None:
    """Let each node that is still alone join the best part of its cluster, if both are well connected to the rest.

    `nodes` are whole clusters. A part has the number of its first node, and `outward` is its weight to that rest.
    """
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
def _link_parts(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    parts: np.ndarray,
    members: np.ndarray,
    ends: np.ndarray,
    start: int,
    stop: int,
    lengths: np.ndarray,
    new_indices: np.ndarray,
    new_weights: np.ndarray,
    keys: np.ndarray,
    sums: np.ndarray,
    used: np.ndarray,
) -> None:
    """Write the summed edges from each of a range of parts to the other parts, and count them in `lengths`."""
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
