"""Groups of the nodes of a graph."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..runtime import kernel


def connected_groups(n_nodes: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each node's group, if every pair is joined."""
    links = sparse.coo_matrix((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]


def grow_groups(links: sparse.csr_array, sizes: np.ndarray, needed: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Let groups, at first single nodes, join the one that they are most strongly linked to, until none can.

    `needed` gives the strength that such a link must have, from the groups' sizes.
    """
    graph = links.indptr.astype(np.int32), links.indices.astype(np.int32, copy=False), links.data.astype(np.float32)
    groups = np.arange(len(sizes), dtype=np.int32)
    while True:
        cells = np.bincount(groups, sizes)
        partners, everyone = np.arange(len(cells), dtype=np.int32), np.arange(len(cells) + 1, dtype=np.int32)
        _choose_partners(*graph, groups, needed(cells), partners)
        if np.array_equal(partners, everyone[:-1]):
            return groups
        joins = sparse.csr_array((np.ones(len(cells)), partners, everyone), shape=(len(cells),) * 2)
        groups = connected_components(joins, directed=False)[1][groups]


@kernel
def _choose_partners(
    indptr: np.ndarray,
    indices: np.ndarray,
    strengths: np.ndarray,
    groups: np.ndarray,
    needed: np.ndarray,
    partners: np.ndarray,
) -> None:
    """For each group, write the group that it is most strongly linked to, if that link has the `needed` strength."""
    # Each group's nodes form a chain. Both tables hold one more than a node's number, and 0 at a chain's end.
    heads, following = np.zeros(len(needed), np.int64), np.zeros(len(groups), np.int64)
    for node in range(len(groups)):
        following[node], heads[groups[node]] = heads[groups[node]], node + 1
    totals, counted_for = np.zeros(len(needed), np.float32), np.zeros(len(needed), np.int64)
    for group in range(len(needed)):
        best, member = needed[group] - 0.001, heads[group] if needed[group] < np.inf else 0
        while member:
            for link in range(indptr[member - 1], indptr[member]):
                other = np.uint32(groups[np.uint32(indices[link])])
                total = strengths[link] + (totals[other] if counted_for[other] == group + 1 else np.float32(0))
                totals[other], counted_for[other] = total, group + 1
                if total > best and other != group:
                    best, partners[group] = total, other
            member = following[member - 1]
