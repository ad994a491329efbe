"""Step 7 as published: gradient descent on the divergence between the affinities and the logarithmic kernel."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..runtime import Context, Workers, chunked, kernel
from .affinities import without_diagonal
from .repulsion import PairRepulsion, Strength

_WARM_EPOCHS = 10
_FIRST_RATE, _LAST_RATE = 2.5, 2.0  # per landmark
_POINTS_PER_CHUNK = 1_024


def divergence_gradient(layout: np.ndarray, affinities: sparse.csr_array, workers: Workers) -> np.ndarray:
    """Return the gradient (eq. 8) for float32 affinities that sum to 1 and have no diagonal."""
    gradient = np.zeros_like(layout)
    repulsion = PairRepulsion(layout.shape, Strength())

    def attract(start: int, stop: int) -> None:
        _attract(layout, affinities.indptr, affinities.indices, affinities.data, start, stop, gradient)

    workers.run(repulsion.prepare(layout) + chunked(attract, len(layout), _POINTS_PER_CHUNK))
    repulsion.add(layout, 0, len(layout), -1 / repulsion.kernel_total, gradient)
    return 4 * gradient


def minimize_divergence(
    layout: np.ndarray, affinities: sparse.csr_array, n_epochs: int, context: Context
) -> np.ndarray:
    """Follow eqs. 9 and 19. The momentum term holds the previous gradient, not the previous step."""
    affinities = without_diagonal(affinities)
    affinities = (affinities / affinities.sum()).astype(np.float32)
    layout, previous = layout.copy(), np.zeros_like(layout)
    for done in context.observer.epochs(n_epochs):
        epoch = done + 1
        annealed = max(epoch - _WARM_EPOCHS, 0) / max(n_epochs - _WARM_EPOCHS, 1)
        rate = len(layout) * (_LAST_RATE + (_FIRST_RATE - _LAST_RATE) * (1 + np.cos(np.pi * annealed)) / 2)
        gradient = divergence_gradient(layout, affinities, context.workers)
        layout -= rate * (gradient + (epoch - 1) / (epoch + 2) * previous)
        previous = gradient
    return layout


@kernel
def _attract(
    layout: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    affinities: np.ndarray,
    start: int,
    stop: int,
    gradient: np.ndarray,
) -> None:
    for i in range(start, stop):
        for edge in range(indptr[i], indptr[i + 1]):
            j, spread = indices[edge], 1.0
            for dim in range(layout.shape[1]):
                spread += (layout[i, dim] - layout[j, dim]) ** 2
            weight = affinities[edge] / (spread * (1 + np.log(spread)))
            for dim in range(layout.shape[1]):
                gradient[i, dim] += weight * (layout[i, dim] - layout[j, dim])
