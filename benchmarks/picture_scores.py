"""Scores of a picture alone: how it uses its frame, and how far it is from another. The tests use them too."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree


def _squares(picture: np.ndarray, across: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the squares that hold cells, and how many. The frame, without the farthest cells, has across² of them."""
    corners = np.percentile(picture[:, :2], [0.2, 99.8], axis=0)
    side = np.sqrt(np.ptp(corners, axis=0).prod()) / across
    return np.unique(np.floor((picture[:, :2] - corners[0]) / side), axis=0, return_counts=True)


def fill(picture: np.ndarray) -> float:
    """Return the share of the frame that the cells would cover if they lay evenly, at the same entropy."""
    shares = _squares(picture, 32)[1] / len(picture)
    return float(np.prod(shares**-shares) / 32**2)


def threads(picture: np.ndarray) -> float:
    """Return the share of the occupied squares that lie on a thin line, which a reader takes for a trajectory."""
    squares = _squares(picture, 64)[0]

    def is_line(around: list[int]) -> bool:
        if len(around) < 5:
            return False
        width, length = np.linalg.eigvalsh(np.cov(squares[around].T, bias=True)).clip(0) ** 0.5
        return bool(length > max(1.8, 6**0.5 * width))

    return float(np.mean([is_line(around) for around in KDTree(squares).query_ball_point(squares, 5)]))


def moved(first: np.ndarray, second: np.ndarray) -> float:
    """Return how far the same cells lie apart in two pictures, in radii. Rotation and mirroring are not forgiven."""
    centered = [picture - picture.mean(axis=0) for picture in (first, second)]
    return float(np.linalg.norm(np.subtract(*(picture / np.linalg.norm(picture) for picture in centered))))
