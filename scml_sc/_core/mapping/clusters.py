"""A reference summed up as a few dozen overlapping clusters, against which a batch's shift is measured."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from .known import TINY

#: The widths of the clusters' kernels, from wide to narrow, in squared radii of a cluster.
WIDTHS = np.geomspace(1, 0.15, 7)
_MOST_CLUSTERS = 50
_FEWEST_MEMBERS = 20
_MOST_POINTS = 5_000
_LLOYD_ROUNDS = 6


@dataclass(frozen=True)
class Clusters:
    """K-means clusters of a sample of dense points."""

    points: np.ndarray
    centers: np.ndarray
    #: The cluster of each of `points`.
    members: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray) -> Self:
        """Cluster distinct points, with the same result on any number of threads, unlike scikit-learn's `KMeans`."""
        rng = np.random.default_rng(0)
        points = points[rng.permutation(len(points))[:_MOST_POINTS]]
        centers = _spread_seeds(points, int(np.clip(len(points) // _FEWEST_MEMBERS, 1, _MOST_CLUSTERS)), rng)
        for _ in range(_LLOYD_ROUNDS):
            members = np.eye(len(centers), dtype=np.float32)[closeness(points @ centers.T, centers).argmax(axis=1)]
            sizes = members.sum(axis=0)
            centers = (members.T @ points)[sizes > 0] / sizes[sizes > 0, None]
        return cls(points, centers, closeness(points @ centers.T, centers).argmax(axis=1))

    def __len__(self) -> int:
        return len(self.centers)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the cluster of each point."""
        return closeness(points @ self.centers.T, self.centers).argmax(axis=1)

    def coverage(self, members: np.ndarray) -> float:
        """Return the overlap, from 0 to 1, between the clusters' shares of the points and of `members`."""
        return float(np.minimum(np.bincount(members, minlength=len(self)) / len(members), self.shares).sum())

    @cached_property
    def shares(self) -> np.ndarray:
        """Each cluster's share of the points."""
        return np.bincount(self.members, minlength=len(self)) / len(self.members)

    @cached_property
    def noise(self) -> np.ndarray:
        """Each feature's variance within the clusters."""
        return (self.points - self.centers[self.members]).var(axis=0)

    @cached_property
    def squared_radius(self) -> float:
        """The usual squared distance of a point from its centre."""
        return float(np.median(np.square(self.points - self.centers[self.members]).sum(axis=1))) or 1.0

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the points."""
        return covariance(self.points)

    @cached_property
    def structure(self) -> np.ndarray:
        """The part of the covariance that lies between the clusters."""
        return covariance(self.centers[self.members])

    @cached_property
    def soft_means(self) -> list[np.ndarray]:
        """The clusters' means under each of `WIDTHS`."""
        near = closeness(self.points @ self.centers.T, self.centers)
        return [weighted_means(memberships(near, width * self.squared_radius), self.points)[0] for width in WIDTHS]


def closeness(products: np.ndarray, centers: np.ndarray) -> np.ndarray:
    """Turn the products of points and centres into negative squared distances, up to a constant for each point."""
    return 2 * products - np.square(centers).sum(axis=1)


def memberships(near: np.ndarray, width: float) -> np.ndarray:
    """Share each point among the clusters by a Gaussian kernel of its `closeness`."""
    shares = near - near.max(axis=1, keepdims=True)
    shares /= np.float32(width)
    np.exp(np.maximum(shares, -40, out=shares), out=shares)  # subnormal numbers would be slow
    shares /= shares.sum(axis=1, keepdims=True)
    return shares


def weighted_means(shares: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each cluster's mean and size."""
    sizes = shares.sum(axis=0)
    return shares.T @ points / np.maximum(sizes, TINY)[:, None], sizes


def covariance(points: np.ndarray) -> np.ndarray:
    """Return the covariance of the columns, as a matrix even if there is only one."""
    centered = points - points.mean(axis=0, dtype=np.float64)
    return centered.T @ centered / len(points)


def _spread_seeds(points: np.ndarray, n_seeds: int, rng: np.random.Generator) -> np.ndarray:
    """Draw seeds by k-means++, which gives distant populations a cluster of their own."""
    norms, chosen, gaps = np.square(points).sum(axis=1), [0], np.full(len(points), np.inf)
    for draw in rng.random(n_seeds - 1):
        gaps = np.clip(norms + norms[chosen[-1]] - 2 * (points @ points[chosen[-1]]), 0, gaps)
        running = np.cumsum(gaps)
        chosen.append(int(np.searchsorted(running, draw * running[-1])))
    return points[chosen]
