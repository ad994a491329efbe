"""The loops of `leiden`. Each sums a node's edges by cluster, in a hash table that is small enough for the L1 cache."""

from __future__ import annotations

import numpy as np

from ..runtime import inline_kernel, kernel
from ..simd import prefetch

MIN_GAIN = 1e-6  # as a fraction of a node's degree; less may be rounding, and could move a node back and forth
_HASH_FACTOR, _LOOKAHEAD = 0x9E3779B1, 6


def slots_for(n_keys: float) -> int:
    """Return a size for a hash table in which so many keys seldom collide."""
    return 1 << int(4 * n_keys + 1024).bit_length()


def empty_table(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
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
def choose_clusters(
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
        if best <= own_link - cost * (totals[own] - degrees[node]) + MIN_GAIN * degrees[node]:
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
def apply_moves(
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
def merge_nodes(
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
def link_parts(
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
