"""Step 6: the initial layout of the landmarks."""

from __future__ import annotations

import inspect
import warnings

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, lobpcg

from ..pca import fit_projection
from ..runtime import Context, Workers, warn
from ..search import Space

#: Up to this many points, a dense eigensolver is quicker than Lanczos iteration.
MAX_POINTS_DENSE = 400
_LANCZOS_RESTARTS = 150
_LANCZOS_TOLERANCE = 1e-7
# If the second eigenvalue is below this fraction of the largest, the graph is numerically disconnected.
_NEGLIGIBLE_EIGENVALUE = 1e-7
_MAX_MDS_POINTS = 1_000
_JITTER = 1e-4
# ARPACK draws random numbers even when given `v0`. Before scipy 1.17 they cannot be seeded, so LOBPCG is used.
_CAN_SEED_ARPACK = "rng" in inspect.signature(eigsh).parameters
_LOBPCG_STEPS_PER_RESTART, _LOBPCG_EXTRA_VECTORS = 15, 2
_NOT_CONVERGED = "the eigensolver did not converge on the landmark graph"


class SpectralError(Exception):
    """The graph has no usable eigenvectors. The message says why."""


def start_layout(
    space: Space,
    affinities: sparse.csr_array,
    init_pos: str | np.ndarray,
    context: Context,
    *,
    n_components: int,
    input_rows: np.ndarray,
) -> tuple[np.ndarray, str | np.ndarray]:
    """Return the initial layout, whose columns have about unit length, and the `init_pos` that was actually used.

    If `init_pos` is an array, the landmarks are its rows `input_rows`.
    """
    rng = context.rng("starting layout")
    if isinstance(init_pos, np.ndarray):
        return scale_to_radius(init_pos[input_rows], np.sqrt(n_components / len(space)), rng), init_pos
    if init_pos == "spectral":
        try:
            return spectral_start(affinities, n_components, rng), init_pos
        except SpectralError as reason:
            warn(f"Starting from PCA, because {reason}. Pass `init_pos='pca'` to do so without this warning.")
            init_pos = "pca"
    if init_pos == "pca":
        return pca_start(space, n_components, context.workers), init_pos
    return mds_start(space, n_components, rng, context.workers), init_pos


def spectral_start(affinities: sparse.csr_array, n_components: int, rng: np.random.Generator) -> np.ndarray:
    """Return eigenvectors 2 to d + 1 of ``D^½ (D - P) D^½``."""
    n_points = affinities.shape[0]
    n_parts = connected_components(affinities > 0, directed=False, return_labels=False)
    if n_parts > 1:
        raise SpectralError(f"the landmark graph falls into {n_parts} parts that no edge connects")
    affinities = affinities.astype(np.float64)
    degrees = affinities.sum(axis=1)
    roots = sparse.diags_array(np.sqrt(degrees))
    laplacian = (roots @ (sparse.diags_array(degrees) - affinities) @ roots).tocsr()
    bound = float(abs(laplacian).sum(axis=1).max())
    n_vectors = min(n_components, n_points - 1)
    if n_points <= max(MAX_POINTS_DENSE, 4 * n_vectors):
        values, vectors = linalg.eigh(laplacian.toarray(), subset_by_index=(1, n_vectors))
    else:
        solve = _lanczos if _CAN_SEED_ARPACK else _lobpcg
        values, vectors = solve(laplacian, 1 / np.sqrt(degrees), bound, n_vectors, rng)
    if values[0] < _NEGLIGIBLE_EIGENVALUE * bound:
        raise SpectralError("the landmark graph is almost disconnected")
    return _unit_columns(vectors, n_components)


def _lanczos(
    laplacian: sparse.csr_array, first: np.ndarray, bound: float, n_vectors: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Find the smallest eigenpairs after the known `first`, as the largest of ``bound * I - laplacian``."""
    first = first / np.linalg.norm(first)

    def shifted(vector: np.ndarray) -> np.ndarray:
        return bound * (vector - first * (first @ vector)) - laplacian @ vector

    try:
        values, vectors = eigsh(
            LinearOperator(laplacian.shape, matvec=shifted, dtype=np.float64),
            n_vectors,
            which="LA",
            v0=rng.standard_normal(len(first)),
            ncv=2 * n_vectors + 36,
            maxiter=_LANCZOS_RESTARTS,
            tol=_LANCZOS_TOLERANCE,
            rng=0,
        )
    except ArpackError:
        raise SpectralError(_NOT_CONVERGED) from None
    order = np.argsort(-values)
    return bound - values[order], vectors[:, order]


def _lobpcg(
    laplacian: sparse.csr_array, first: np.ndarray, bound: float, n_vectors: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Find the same eigenpairs as `_lanczos`."""
    guess, scaled = rng.standard_normal((len(first), n_vectors + _LOBPCG_EXTRA_VECTORS)), laplacian / bound
    if len(first) <= 5 * guess.shape[1] + 1:  # too few points for the method
        return linalg.eigh(laplacian.toarray(), subset_by_index=(1, n_vectors))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the extra vectors need not converge
        values, vectors = lobpcg(
            scaled,
            guess,
            Y=first[:, None],
            largest=False,
            tol=_LANCZOS_TOLERANCE,
            maxiter=_LOBPCG_STEPS_PER_RESTART * _LANCZOS_RESTARTS,
        )
    order = np.argsort(values)[:n_vectors]
    values, vectors = values[order], vectors[:, order]
    if not np.linalg.norm(scaled @ vectors - vectors * values, axis=0).max() < 10 * _LANCZOS_TOLERANCE:
        raise SpectralError(_NOT_CONVERGED)
    return values * bound, vectors


def pca_start(space: Space, n_components: int, workers: Workers) -> np.ndarray:
    """Return the leading principal components."""
    scores = fit_projection(space.points, n_components, workers).apply(space.points, workers)
    return _unit_columns(scores, n_components)


def mds_start(space: Space, n_components: int, rng: np.random.Generator, workers: Workers) -> np.ndarray:
    """Return classical multidimensional scaling (MDS) of a sample of the points, with the others triangulated."""
    anchors = np.sort(rng.choice(len(space), min(len(space), _MAX_MDS_POINTS), replace=False))
    between = space.distances(anchors[:, None], anchors, workers).astype(np.float64)
    coordinates = np.ascontiguousarray(classical_scaling(between, n_components), np.float32)
    inverse, mean_squares = np.linalg.pinv(coordinates, rcond=1e-3).T, np.square(between).mean(axis=0)

    def triangulate(start: int, stop: int) -> np.ndarray:
        distances = space.distances(np.arange(start, stop)[:, None], anchors).astype(np.float64)
        return (mean_squares - np.square(distances)) @ inverse / 2

    return _unit_columns(np.concatenate(workers.map(triangulate, len(space), 64)), n_components)


def classical_scaling(distances: np.ndarray, n_components: int, weights: np.ndarray | None = None) -> np.ndarray:
    """Return the coordinates whose inner products best fit a matrix of distances; surplus dimensions are zero."""
    products = -np.square(distances, dtype=np.float64) / 2
    products -= np.average(products, axis=0, weights=weights)
    products -= np.average(products, axis=1, weights=weights, keepdims=True)
    roots = np.sqrt(np.ones(len(products)) if weights is None else weights)[:, None]
    leading = max(len(products) - n_components, 0), len(products) - 1
    values, vectors = linalg.eigh(roots * products * roots.T, subset_by_index=leading)
    return np.pad((vectors / roots * np.sqrt(values.clip(0)))[:, ::-1], ((0, 0), (0, n_components - len(values))))


def scale_to_radius(layout: np.ndarray, radius: float, rng: np.random.Generator) -> np.ndarray:
    """Centre a layout and scale it to a root-mean-square radius. A little noise separates points that coincide."""
    layout = layout - np.array([column.mean(dtype=np.float64) for column in layout.T])  # `axis=0` is far slower
    layout /= np.abs(layout).max() or 1
    layout /= np.sqrt(np.square(layout).sum() / len(layout)) or 1
    return np.ascontiguousarray(radius * (layout + _JITTER * rng.standard_normal(layout.shape)), np.float32)


def _unit_columns(layout: np.ndarray, n_components: int) -> np.ndarray:
    """Give every column unit length and a fixed sign. Missing columns, and those of mere rounding error, become 0."""
    lengths = np.linalg.norm(layout.astype(np.float64), axis=0)
    signs = np.sign(layout[np.abs(layout).argmax(axis=0), np.arange(layout.shape[1])])
    factors = np.divide(signs, lengths, out=np.zeros_like(lengths), where=lengths > 1e-6 * lengths.max())
    return np.ascontiguousarray(np.pad(layout * factors, ((0, 0), (0, n_components - layout.shape[1]))), np.float32)
