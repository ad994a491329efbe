"""The similarity of cells in the data, from random walks between microclusters of the neighbour graph.

Most cells of a homogeneous population are not each other's nearest neighbours, and no 2D embedding can show which are.
So cells are grouped into microclusters, and two of those are similar if short random walks from them end in the same
places. Walks mix at once within such a population, spread slowly along a lineage, and rarely cross between populations.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..clustering import number_by_size
from ..runtime import Arrays, kernel
from ..search import as_graph

#: Two microclusters are *related* if their similarity is at least this.
MIN_RELATED = 0.1
_STEPS = 3  # enough to cross a 3D population, but not a 2D sheet, which an embedding could get right
_MAX_CLUSTERS_WALKED = 1_024  # any further microclusters are small and almost isolated


class Microclusters:
    """Small clusters of the cells, numbered by descending size, and the similarity of each two."""

    def __init__(self, neighbors: np.ndarray, shared: np.ndarray, mutual: np.ndarray) -> None:
        """Cluster the neighbour graph. `shared` and `mutual` are the results of `list_overlaps`."""
        # These weights are not those of the layout's graph, so that tuning the layout does not change the check.
        weights = np.where(mutual, np.uint8(4), np.uint8(1)) * (1 + np.minimum(shared, 4))
        #: The microcluster of each cell.
        self.labels = _agglomerate(as_graph(neighbors, weights, len(neighbors)))
        self.sizes = np.bincount(self.labels)
        links = _cluster_graph(self.labels, neighbors, weights)
        #: Similarities from 0 to 1. The last row and column, all 0, serve the clusters beyond `_MAX_CLUSTERS_WALKED`.
        self.table = np.pad(_walk_similarity(links, self.sizes[:_MAX_CLUSTERS_WALKED]), (0, 1))

    def similarity(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Return the similarity of the microclusters `first` and `second`, element by element."""
        last = len(self.table) - 1
        return np.maximum(self.table[np.minimum(first, last), np.minimum(second, last)], first == second)

    def effective_size(self, cells: np.ndarray) -> float:
        """Return the total size of the microclusters of `cells`, discounting those that hold only a few of them."""
        counts = np.bincount(self.labels[cells], minlength=len(self.sizes))
        return float(np.sqrt(counts * self.sizes).sum() ** 2 / len(cells))


def connected_groups(n_nodes: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each node's connected component, given the edges from `first` to `second`."""
    links = sparse.coo_matrix((np.ones(len(first)), (first, second)), shape=(n_nodes, n_nodes))
    return connected_components(links, directed=False)[1]


def _agglomerate(graph: sparse.csr_array) -> np.ndarray:
    """Merge each cluster with its most strongly linked one, until it has ``max(20, n_cells / 300)`` cells.

    A cluster of n cells merges only over a link of weight ``>= min(15 √n, n)``, so a rare population stays apart.
    """
    links = graph.indptr.astype(np.int32), graph.indices.astype(np.int32, copy=False), graph.data.astype(np.float32)
    groups, target_size = np.arange(graph.shape[0], dtype=np.int32), max(20, graph.shape[0] / 300)
    while True:
        sizes = np.bincount(groups)
        numbers = np.arange(len(sizes), dtype=np.int32)
        partners, needed = numbers.copy(), np.where(sizes < target_size, np.minimum(15 * np.sqrt(sizes), sizes), np.inf)
        _choose_partners(links, groups, needed, partners)
        if np.array_equal(partners, numbers):
            return number_by_size(groups).astype(np.int32)
        groups = connected_groups(len(sizes), numbers, partners)[groups]


@kernel
def _choose_partners(links: Arrays, groups: np.ndarray, needed: np.ndarray, partners: np.ndarray) -> None:
    """For each group, write the group that it is most strongly linked to, if that link has the `needed` strength."""
    indptr, indices, strengths = links
    # Each group's nodes form a linked list. Both arrays hold node + 1, and 0 at the end of a list.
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


def _cluster_graph(labels: np.ndarray, neighbors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the total weight of the edges between each two microclusters, as a symmetric matrix."""
    width = min(labels.max() + 1, _MAX_CLUSTERS_WALKED) + 1
    rows, totals = np.minimum(labels, width - 1), np.zeros(width**2)
    for others, column in zip(neighbors.T, weights.T, strict=True):
        totals += np.bincount(rows * width + rows[others], column, width**2)
    links = totals.reshape(width, width)[:-1, :-1].astype(np.float32)
    return links + links.T


def _walk_similarity(links: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the cosine similarity between the end points of the random walks from each two microclusters.

    A step leaves a cluster of n cells with probability ``min(0.8, outgoing weight / min(total weight / 4, 1000 √n))``.
    The inner terms are typical of a cluster within a cloud and within a sheet, so only isolated ones hold a walk back.
    """
    totals = links.sum(axis=1)
    np.fill_diagonal(links, 0)
    outgoing = links.sum(axis=1)
    degrees = np.maximum(outgoing / 0.8, np.minimum(0.25 * totals, 1_000.0 * np.sqrt(sizes, dtype=np.float32)))
    step = (links + np.diag(degrees - outgoing)) / np.sqrt(np.outer(degrees, degrees))
    reached = np.linalg.matrix_power(step, _STEPS)
    reached /= np.linalg.norm(reached, axis=1, keepdims=True)
    return np.minimum(reached @ reached.T, 1)
