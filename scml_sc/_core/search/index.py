"""An inverted-file (IVF) index: points are grouped into K-means buckets, and a query scans the nearest few.

The nearest bucket centres are found with a smaller index of the same kind, so no step is quadratic. With a single
bucket the search is exact. The result for a query does not depend on the other queries, and ties go to the lower row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..runtime import Arrays, Matrix, Workers, even_chunk, inline_kernel, kernel
from ..simd import KEY_LANES, LANES, TILE_PANELS, TILE_QUERIES, bits_of, distance_tile, float_of, insert_key, lowest_bit

# Larger buckets make a query scan more points, smaller ones more centres. The best size grows slowly with the points.
_MIN_BUCKET_SIZE, _BUCKET_EXPONENT = 128, 0.375
# Up to this many centres, brute force is faster than a second index.
_MAX_BRUTE_FORCE_CENTERS = 1_024
_CENTERS_PER_BUCKET, _CENTER_PROBES = 56, 6
_LLOYD_ITERATIONS = 2  # more do not improve recall
_TRAINING_POINTS_PER_BUCKET = 24
_POINTS_LEFT_UNORDERED, _POWER_ITERATIONS = 16, 4
_QUERIES_PER_CHUNK = 2_048  # their results fit in the L2 cache
_OPERATIONS_PER_CHUNK = 4e9  # about a tenth of a second
_KEYS_PER_CHUNK = 2**21
_VALUES_PER_FILL = 2**17
_VALUES_PER_STRIP = 8_192  # the panels that are scanned together fit in the L1 cache
_MAX_KEPT_SORTED = 64  # more neighbours are found faster by collecting twice as many, and halving them
_NO_KEY = np.int64(0x7F800000) << 32  # the key of an infinite distance


class Neighbors(NamedTuple):
    """The indices and distances of the neighbours of each query, nearest first."""

    indices: np.ndarray
    distances: np.ndarray


def search_in_chunks(
    search: Callable[[Matrix], Arrays], queries: Matrix, k: int, max_chunk: float, workers: Workers
) -> Neighbors:
    """Collect the indices and distances that `search` returns for each chunk of the queries."""
    n_queries = queries.shape[0]
    indices, distances = np.empty((n_queries, k), np.int32), np.empty((n_queries, k), np.float32)

    def fill(start: int, stop: int) -> None:
        indices[start:stop], distances[start:stop] = search(queries[start:stop])

    workers.map(fill, n_queries, even_chunk(n_queries, max_chunk))
    return Neighbors(indices, distances)


@dataclass(frozen=True)
class Index:
    """Points sorted by bucket, and stored in panels of LANES points for `simd.distance_tile`."""

    panels: np.ndarray  # panels by features by LANES; unused lanes are NaN, so they never match
    rows: np.ndarray  # the row in each lane, or -1
    first_panel: np.ndarray  # where each bucket starts, and where the last one ends
    centers: Index | None = None
    n_probes: int = 1

    @property
    def n_buckets(self) -> int:
        return len(self.first_panel) - 1

    def with_probes(self, n_probes: int) -> Index:
        """Return a copy that scans `n_probes` buckets for each query."""
        return replace(self, n_probes=int(np.clip(n_probes, 1, self.n_buckets)))

    def search(self, queries: np.ndarray, k: int, workers: Workers) -> Neighbors:
        """Find the `k` nearest points of each query. This is fastest if similar queries are adjacent."""

        def search(block: np.ndarray) -> Arrays:
            keys = self.nearest_keys(block, k)
            return keys.astype(np.int32), np.sqrt((keys >> 32).astype(np.int32).view(np.float32))

        operations = self.panels.size * self.n_probes / self.n_buckets
        chunk = min(_QUERIES_PER_CHUNK, _OPERATIONS_PER_CHUNK / operations, _KEYS_PER_CHUNK / k)
        return search_in_chunks(search, queries, k, chunk, workers)

    def nearest_keys(self, queries: np.ndarray, k: int) -> np.ndarray:
        """Return the sorted keys of each query's `k` nearest points: ``bits(squared distance) << 32 | row``."""
        queries = np.require(queries, np.float32, ["C", "W"])
        if self.centers is None:
            probes = np.zeros((len(queries), 1), np.int32)
        else:
            probes = self.centers.nearest_keys(queries, self.n_probes).astype(np.int32)
        filled = None if k <= _MAX_KEPT_SORTED else np.zeros(len(queries), np.int64)
        keys = np.full((len(queries), -(-k // KEY_LANES) * KEY_LANES if filled is None else 2 * k), _NO_KEY)
        _scan(queries, probes, (self.panels, self.rows, self.first_panel), k, keys, filled)
        if filled is not None:
            keys.sort(axis=1)
        keys = keys[:, :k]
        short = keys[:, -1] == _NO_KEY
        if short.any() and self.n_probes < self.n_buckets:  # the probed buckets held fewer than k points
            keys[short] = self.with_probes(2 * self.n_probes).nearest_keys(queries[short], k)
        return keys


def exact_index(points: np.ndarray, workers: Workers) -> Index:
    """Build a brute-force index, which has a single bucket."""
    return bucket_index(points, np.zeros(len(points), np.int32), None, workers)


def bucket_index(points: np.ndarray, buckets: np.ndarray, centers: Index | None, workers: Workers) -> Index:
    """Build an index from each point's bucket and the index of the bucket centres."""
    n_buckets = 1 if centers is None else int(centers.rows.max()) + 1
    sizes = np.bincount(buckets, minlength=n_buckets)
    first_panel = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
    panels = np.empty((first_panel[-1], points.shape[1], LANES), np.float32)
    rows = np.full((len(panels), LANES), -1, np.int32)
    _assign_lanes(buckets, first_panel[:-1] * LANES, rows.ravel())

    def fill(start: int, stop: int) -> None:
        block = points.take(rows[start:stop], axis=0).astype(np.float32, copy=False)
        block[rows[start:stop] < 0] = np.nan
        panels[start:stop] = block.transpose(0, 2, 1)

    workers.map(fill, len(panels), _VALUES_PER_FILL / (LANES * points.shape[1]))
    return Index(panels, rows.ravel(), first_panel, centers)


def partition(
    points: np.ndarray, rng: np.random.Generator, workers: Workers, bucket_size: int | None = None
) -> tuple[np.ndarray, Index]:
    """Run K-means, and return each point's bucket and an index of the centres. Nearby buckets get nearby numbers."""
    n_buckets = max(len(points) // (bucket_size or max(_MIN_BUCKET_SIZE, int(len(points) ** _BUCKET_EXPONENT))), 1)
    sample = points[rng.choice(len(points), min(len(points), n_buckets * _TRAINING_POINTS_PER_BUCKET), replace=False)]
    centers = sample[:n_buckets]
    for _ in range(_LLOYD_ITERATIONS):
        buckets = _center_index(centers, rng, workers).search(sample, 1, workers).indices[:, 0]
        sums = np.zeros(centers.shape)
        _add_rows(sample, buckets, sums)
        sizes = np.bincount(buckets, minlength=len(centers))
        centers = (sums[sizes > 0] / sizes[sizes > 0, None]).astype(np.float32)
    index = _center_index(centers[_tree_order(centers)], rng, workers)
    return index.search(points, 1, workers).indices[:, 0], index


def _center_index(centers: np.ndarray, rng: np.random.Generator, workers: Workers) -> Index:
    if len(centers) <= _MAX_BRUTE_FORCE_CENTERS:
        return exact_index(centers, workers)
    buckets, upper = partition(centers, rng, workers, _CENTERS_PER_BUCKET)
    return bucket_index(centers, buckets, upper, workers).with_probes(_CENTER_PROBES)


def _tree_order(points: np.ndarray) -> np.ndarray:
    """Order points by recursively splitting them along their first principal axis."""
    if len(points) <= _POINTS_LEFT_UNORDERED:
        return np.arange(len(points))
    centered = points - points.mean(axis=0, dtype=np.float64)
    along = centered[:, 0] + centered[:, -1]
    for _ in range(_POWER_ITERATIONS):
        along = centered @ (along / (np.abs(along).max() or 1) @ centered)
    order = np.argsort(along, kind="stable")
    # Cutting at the mean tends to fall between populations. The bounds keep the recursion shallow.
    cut = np.clip(np.count_nonzero(along < 0), len(order) // 8 + 1, len(order) * 7 // 8)
    return np.concatenate([half[_tree_order(points[half])] for half in (order[:cut], order[cut:])])


@kernel
def keep_nearest(
    rows: np.ndarray, others: np.ndarray, new_distances: np.ndarray, indices: np.ndarray, distances: np.ndarray
) -> None:
    """Insert each candidate into its row's sorted neighbours, whose distances start at infinity. Ties keep order."""
    for candidate in range(len(rows)):
        row, distance, rank = np.uint32(rows[candidate]), new_distances[candidate], indices.shape[1] - 1
        if distance < distances[row, rank]:
            while rank and distance < distances[row, rank - 1]:
                indices[row, rank], distances[row, rank] = indices[row, rank - 1], distances[row, rank - 1]
                rank -= 1
            indices[row, rank], distances[row, rank] = others[candidate], distance


@kernel
def _add_rows(points: np.ndarray, buckets: np.ndarray, sums: np.ndarray) -> None:
    for row in range(len(points)):
        for feature in range(points.shape[1]):
            sums[buckets[row], feature] += points[row, feature]


@kernel
def _assign_lanes(buckets: np.ndarray, next_lane: np.ndarray, rows: np.ndarray) -> None:
    for row in range(len(buckets)):
        rows[next_lane[buckets[row]]] = row
        next_lane[buckets[row]] += 1


@inline_kernel
def _keep_smallest(keys: np.ndarray, query: int, k: int) -> None:
    """Move a query's k smallest keys to the front, the largest of them last (quickselect, without branches)."""
    low, high = 0, keys.shape[1] - 1
    while low < high:
        middle = (low + high) >> 1
        pivot = keys[query, middle]
        keys[query, middle] = keys[query, high]
        split = np.uint64(low)
        for position in range(np.uint64(low), np.uint64(high)):
            key = keys[query, position]
            keys[query, position] = keys[query, split]
            keys[query, split] = key
            split += np.uint64(key < pivot)
        keys[query, high] = keys[query, split]
        keys[query, split] = pivot
        rank: Any = np.int64(split)
        low, high = rank + 1 if rank <= k - 1 else low, rank - 1 if rank >= k - 1 else high


@inline_kernel
def _collect_key(keys: np.ndarray, query: Any, key: int, filled: np.ndarray, limits: np.ndarray) -> None:
    """Append a key to a query's row, and keep only the smaller half once that is full."""
    keys[query, np.uint64(filled[query])] = key
    filled[query] += 1
    if filled[query] == keys.shape[1]:
        filled[query] = k = keys.shape[1] // 2
        _keep_smallest(keys, query, k)
        limits[query] = float_of(np.int32(keys[query, k - 1] >> 32))


@kernel
def _scan(
    queries: np.ndarray, probes: np.ndarray, index: Arrays, k: int, keys: np.ndarray, filled: np.ndarray | None
) -> None:
    """Leave the k nearest points of each query's probed buckets in its keys.

    They are sorted, unless `filled` is there to count them. Numba compiles only the branch that is taken.
    """
    panels, rows, first_panel = index
    n_queries, n_probes = probes.shape
    n_buckets = len(first_panel) - 1
    # Queries are grouped by the bucket to scan. Nearest buckets come first, which lowers `limits` early.
    ends = np.zeros(2 * n_buckets + 1, np.int64)
    for query in range(n_queries):
        for probe in range(n_probes):
            ends[probes[query, probe] + (n_buckets if probe else 0) + 1] += 1
    for group in range(2 * n_buckets):
        ends[group + 1] += ends[group]
    visitors = np.zeros(n_queries * n_probes + TILE_QUERIES, np.int64)
    limits = np.zeros(n_queries, np.float32)
    for query in range(n_queries):
        limits[query] = np.inf
        for probe in range(n_probes):
            group = probes[query, probe] + (n_buckets if probe else 0)
            visitors[ends[group]] = query
            ends[group] += 1

    squares = np.zeros((TILE_PANELS, TILE_QUERIES * LANES), np.float32)
    strip = (_VALUES_PER_STRIP // (queries.shape[1] * LANES * TILE_PANELS) + 1) * TILE_PANELS
    for group in range(2 * n_buckets):
        start, stop, bucket = ends[group - 1] if group else 0, ends[group], group % n_buckets
        for strip_start in range(first_panel[bucket], first_panel[bucket + 1], strip):
            strip_stop = min(strip_start + strip, first_panel[bucket + 1])
            for visit in range(start, stop, TILE_QUERIES):
                tile = (visitors[visit], visitors[visit + 1], visitors[visit + 2], visitors[visit + 3])
                wanted = -1 if stop - visit >= TILE_QUERIES else (1 << ((stop - visit) * LANES)) - 1
                for panel in range(strip_start, strip_stop, TILE_PANELS):
                    last = min(panel + 1, strip_stop - 1)
                    first_hits, last_hits = distance_tile(queries, panels, limits, squares, tile, (panel, last))
                    hits, later, step = first_hits & wanted, last_hits & wanted & (panel - last), np.uint64(0)
                    while hits | later:
                        step |= np.uint64(hits == 0)
                        hits, later = (hits, later) if hits else (later, 0)
                        hit = np.uint64(lowest_bit(hits))
                        hits &= hits - 1
                        owner = np.uint64(visitors[np.uint64(visit) + hit // np.uint64(LANES)])
                        row = rows[(np.uint64(panel) + step) * np.uint64(LANES) + hit % np.uint64(LANES)]
                        key = np.int64(bits_of(squares[step, hit])) << 32 | row
                        if filled is None:
                            insert_key(keys, owner, key)
                        if filled is not None:
                            _collect_key(keys, owner, key, filled, limits)
                    if filled is None and first_hits | last_hits:
                        for place in range(TILE_QUERIES):
                            owner = np.uint64(visitors[np.uint64(visit + place)])
                            limits[owner] = float_of(np.int32(keys[owner, np.uint64(k - 1)] >> 32))
