"""Ordering the nodes of a Sankey diagram so that few ribbons cross."""

from __future__ import annotations

import numpy as np

_N_RANDOM_STARTS = 4
_MOST_ROUNDS = 8


def untangle(tables: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Order the rows that some tables of counts share, and the columns of each.

    The best order is NP-hard to find. From a few starts, rows and columns take turns to move to their best places.
    """
    # By square roots, a thin ribbon across a thick one counts for more than its cells, as it does to the eye.
    weights = [np.sqrt(table) for table in tables]
    rng, n_rows = np.random.default_rng(0), len(tables[0])
    starts = [np.arange(n_rows), _similar_together(np.hstack(weights))]
    starts += [rng.permutation(n_rows) for _ in range(_N_RANDOM_STARTS)]
    _, rows, columns = min((_descend(weights, start) for start in starts), key=lambda result: result[0])
    return rows, columns


def _similar_together(weights: np.ndarray) -> np.ndarray:
    from scipy.cluster.hierarchy import leaves_list, linkage

    if len(weights) < 3:
        return np.arange(len(weights))
    return leaves_list(linkage(weights, "average", metric="cosine", optimal_ordering=True))


def _descend(weights: list[np.ndarray], rows: np.ndarray) -> tuple[float, np.ndarray, list[np.ndarray]]:
    best: tuple[float, np.ndarray, list[np.ndarray]] = (np.inf, rows, [])
    for _ in range(_MOST_ROUNDS):
        columns = []
        for table in weights:
            by_column = table[rows].T
            centres = by_column @ np.arange(len(rows)) / by_column.sum(axis=1)
            columns.append(_sift(np.argsort(centres, kind="stable"), _pair_costs(by_column)))
        costs = np.sum([_pair_costs(table[:, order]) for table, order in zip(weights, columns, strict=True)], axis=0)
        rows = _sift(rows, costs)
        total = float(np.triu(costs[np.ix_(rows, rows)], 1).sum())
        if total >= best[0]:
            break
        best = total, rows, columns
    return best


def _pair_costs(weights: np.ndarray) -> np.ndarray:
    """Return, at [a, b], the weight of the crossings between the ribbons of rows a and b if a is above b."""
    return weights @ (np.cumsum(weights, axis=1) - weights).T


def _sift(order: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Move each node in turn to the place where its ribbons cross least."""
    placed = list(order)
    for node in order:
        old = placed.index(node)
        del placed[old]
        totals = np.concatenate([[0], np.cumsum(costs[placed, node] - costs[node, placed])])
        placed.insert(int(totals.argmin()) if totals.min() < totals[old] - 1e-9 else old, node)
    return np.array(placed)
