"""The option `density`: cells lie far apart in the picture where they do in the data.

Each cell has a slack, by which its edges are weakened, so that the push of the others wins it room. The slack starts at
a guess, and is corrected a few times by what the picture shows.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from ..runtime import Workers, kernel
from ..search import N_NEIGHBORS, Neighbors
from .crowding import MOST_DIMENSIONS, log_spacing
from .tuning import Tuning

_MOST_RATIO = 30  # to the median reach; a pile of nearly equal cells must not use up the contrast of all others
_TONING_STEPS = 20
_LEAST_REACH = 1e-4  # of the mean; a stored graph can list cells that are equal
_CELLS_SAMPLED = 4_096
_CELLS_PER_CHUNK = 16_384


class Spacing(NamedTuple):
    """The logarithm of the spacing that each cell should have in the picture, and how far to insist, from 0 to 1."""

    wanted: np.ndarray
    strength: float

    @classmethod
    def from_lists(cls, neighbors: Neighbors, strength: float, n_components: int, tuning: Tuning) -> Self:
        """Ask for the data's own density, or for a power of it if that has more contrast than a picture can show."""
        distances = neighbors.distances[:, 1:N_NEIGHBORS]
        least = _LEAST_REACH * distances[:, -1].mean(dtype=np.float64) or 1.0
        reaches = np.log(np.maximum(distances[:, -1], least), dtype=np.float32)
        some = slice(None, None, len(distances) // _CELLS_SAMPLED + 1)
        reaches -= np.quantile(reaches[some], 0.5, method="lower")
        dimension = _intrinsic_dimension(np.maximum(distances[some], least))
        power = _toned_down(max(dimension / min(n_components, MOST_DIMENSIONS), 1), reaches[some], tuning)
        wanted = np.clip(np.float32(power) * reaches, -tuning.spacing_limit, tuning.spacing_limit)
        return cls(wanted - wanted.mean(), strength)


def _toned_down(power: float, reaches: np.ndarray, tuning: Tuning) -> float:
    """Lower `power` until the logarithms `reaches`, times it and within their limits, keep to the contrast."""
    reaches = reaches[np.abs(reaches) < np.log(_MOST_RATIO)]
    limit, contrast = tuning.spacing_limit, tuning.most_contrast
    for _ in range(_TONING_STEPS):
        power *= contrast / max(float(np.clip(power * reaches, -limit, limit).std()), contrast)
    return power


def _intrinsic_dimension(distances: np.ndarray) -> float:
    """Return Levina and Bickel's estimate, pooled over rising lists of distances."""
    return (distances.shape[1] - 1) / (np.log(distances[:, -1:] / distances).sum(axis=1).mean(dtype=np.float64) or 1)


class Slack:
    """Rewrites the weights of `graph` in place, keeping them symmetric and their sum as it is."""

    def __init__(
        self, spacing: Spacing, graph: sparse.csr_array, n_epochs: int, tuning: Tuning, rng: np.random.Generator
    ) -> None:
        self._spacing, self._graph, self._tuning, self._rng = spacing, graph, tuning, rng
        self._correcting = {int(share * n_epochs) for share in tuning.corrections_at} - {0}
        self._correction = np.zeros_like(spacing.wanted)

    def update(self, layout: np.ndarray, epoch: int, workers: Workers) -> np.ndarray | None:
        """Return the cells' new degrees, if the weights changed. In most epochs they do not."""
        if epoch == 0:
            return self._slacken(self._tuning.first_slack * self._spacing.wanted, workers)
        if epoch not in self._correcting:
            return None
        shortfall = self._spacing.wanted - log_spacing(layout, self._rng, workers)
        shortfall -= shortfall.mean()
        before, most = self._correction, self._tuning.most_correction
        self._correction = np.clip(before + self._tuning.correction_gain * shortfall, -most, most)
        return self._slacken(self._correction - before, workers)

    def _slacken(self, slack: np.ndarray, workers: Workers) -> np.ndarray:
        graph, degrees = self._graph, np.empty_like(slack)
        factors = np.exp(slack * np.float32(-self._spacing.strength / 2))  # an edge takes half from each end
        reweigh = partial(_reweigh, graph.indptr, graph.indices, graph.data, factors, degrees)
        workers.map(reweigh, len(slack), _CELLS_PER_CHUNK)
        scale = np.float32(1 / degrees.mean(dtype=np.float64))
        graph.data *= scale
        return degrees * scale


@kernel
def _reweigh(
    indptr: np.ndarray,
    indices: np.ndarray,
    weights: np.ndarray,
    factors: np.ndarray,
    degrees: np.ndarray,
    start: int,
    stop: int,
) -> None:
    for cell in range(np.uint32(start), np.uint32(stop)):
        total = np.float32(0)
        for edge in range(np.uint32(indptr[cell]), np.uint32(indptr[cell + 1])):
            weights[edge] *= factors[cell] * factors[np.uint32(indices[edge])]
            total += weights[edge]
        degrees[cell] = total
