"""The options of a run, with the defaults of each flavor, their checks and the limits on cost; and its result."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .runtime import as_matrix, check_choice, check_integer, check_real, resolve_jobs, resolve_seed, use_pynndescent
from .search import MAX_BRUTE_FORCE_POINTS, MAX_TREE_FEATURES, N_NEIGHBORS, OWN_METRICS

STARTS = ("spectral", "pca", "mds")
KNN_METHODS = ("auto", "exact", "approximate", "pynndescent")
FLAVORS: dict[str, dict[str, Any]] = {
    "refined": {"k1": 15, "k2": 12, "n_epochs": 60, "refine_epochs": 100, "init_pos": "mds", "minmax": False},
    "paper": {"k1": 20, "n_epochs": 50, "refine_epochs": 0, "init_pos": "spectral", "minmax": True},
}
_REFINEMENT_DEFAULTS = {"compactness": 0.5, "density": 0.0, "n_neighbors": N_NEIGHBORS}

# Each limit is where a run would need many gigabytes, or much more than ten minutes on two cores.
_MAX_COMPONENTS = 200
_MAX_VALUES = 500_000_000
_MAX_EPOCHS = 100_000
_MAX_NEIGHBORS = 1_000
_MAX_GRAPH_ENTRIES = 1_000_000_000
_MAX_K1_ENTRIES = 5_000_000_000
_MAX_LANDMARK_EDGES = 200_000_000
_MAX_SCALE_PAIRS = 20_000_000_000
_MAX_EXACT_LANDMARKS = 250_000
_MAX_EXACT_OPERATIONS = 10**14
_LANDMARK_FACTOR = 5  # on single-cell data, n_landmarks ≈ 5 n / (k1 + 1)


@dataclass(frozen=True)
class Settings:
    """Checked options, with the flavor's defaults filled in. `SCML` documents them."""

    n_components: int
    flavor: str
    compactness: float | None
    density: float
    #: None if the refinement stage is skipped.
    n_neighbors: int | None
    k1: int
    k2: int | None
    aggregation: float
    n_epochs: int
    refine_epochs: int
    init_pos: str | np.ndarray
    minmax: bool
    metric: str
    knn_method: str
    random_state: int
    n_jobs: int
    #: The coordinates of an earlier embedding, with a row of NaN for each new cell.
    align_to: np.ndarray | None = None


@dataclass(frozen=True)
class Embedding:
    """The result of a run."""

    coordinates: np.ndarray
    #: The input rows that are landmarks, in ascending order.
    landmarks: np.ndarray
    #: The settings that were used, which reproduce the run.
    settings: Settings


def resolve_settings(shape: tuple[int, ...], **options: Any) -> Settings:
    """Check the options for an input of this shape, before any work."""
    flavor = check_choice("flavor", options["flavor"], FLAVORS)
    options |= {name: value for name, value in FLAVORS[flavor].items() if options[name] is None}
    n_components = check_integer("n_components", options["n_components"], 1, _MAX_COMPONENTS)
    refine_epochs = check_integer("refine_epochs", options["refine_epochs"], 0, _MAX_EPOCHS)
    density = check_real("density", options["density"], 0, 1)
    options["density"] = density or None  # the default of 0 needs no refinement stage
    for name, default in _REFINEMENT_DEFAULTS.items():
        if options[name] is None:
            options[name] = default
        elif not refine_epochs:
            raise ValueError(
                f"`{name}` acts on the last stage, the refinement, which `flavor='paper'` and `refine_epochs=0` skip. "
                f"Leave out `{name}`."
            )
    if not isinstance(options["minmax"], bool | np.bool_):
        raise ValueError(f"`minmax` must be True, False or None, not {options['minmax']!r}.")
    settings = Settings(
        n_components=n_components,
        flavor=flavor,
        compactness=check_real("compactness", options["compactness"], 0, 1) if refine_epochs else None,
        density=density,
        n_neighbors=resolve_n_neighbors(options["n_neighbors"], shape[0]) if refine_epochs else None,
        k1=check_integer("k1", options["k1"], 0),
        k2=None if options["k2"] is None else check_integer("k2", options["k2"], 2),
        aggregation=check_real("aggregation", options["aggregation"], 0, 100),
        n_epochs=check_integer("n_epochs", options["n_epochs"], 0, _MAX_EPOCHS),
        refine_epochs=refine_epochs,
        init_pos=_init_pos(options["init_pos"], (shape[0], n_components)),
        minmax=bool(options["minmax"]),
        metric=_metric(options["metric"]),
        knn_method=_knn_method(options["knn_method"], options["metric"], flavor, shape[0]),
        random_state=resolve_seed(options["random_state"]),
        n_jobs=resolve_jobs(options["n_jobs"]),
    )
    if shape[0] < 2:
        raise ValueError(f"Embedding needs at least 2 cells, but the input has {shape[0]} sample(s).")
    _check_cost(settings, *shape)
    return settings


def resolve_search(shape: tuple[int, ...], metric: Any, knn_method: Any) -> tuple[str, str]:
    """Check `metric` and `knn_method` for a neighbour search without an embedding."""
    metric = _metric(metric)
    knn_method = _knn_method(knn_method, metric, "refined", shape[0])
    _check_search_cost(knn_method, *shape)
    return metric, knn_method


def is_metric(name: str) -> bool:
    """Return True if the neighbour search supports the metric of this name."""
    return name in OWN_METRICS or name in _pynndescent_metrics()


def resolve_n_neighbors(value: Any, n_cells: int) -> int:
    """Check `n_neighbors`, and cap it at the number of cells."""
    n_neighbors = min(check_integer("n_neighbors", value, 2, _MAX_NEIGHBORS), n_cells)
    _check_limit("cells times `n_neighbors`", n_cells * n_neighbors, _MAX_GRAPH_ENTRIES, "Lower `n_neighbors`.")
    return n_neighbors


def _init_pos(value: Any, shape: tuple[int, int]) -> str | np.ndarray:
    if isinstance(value, str) or np.ndim(value) == 0:
        return check_choice("init_pos", value, STARTS)
    start = as_matrix(np.asarray(value), "`init_pos`")
    if start.shape != shape:
        raise ValueError(f"`init_pos` must be cells by `n_components`, which is {shape}, but it is {start.shape}.")
    return start


def _metric(value: Any) -> str:
    if isinstance(value, str) and value in OWN_METRICS:
        return str(value)
    return check_choice("metric", value, _pynndescent_metrics())


def _pynndescent_metrics() -> list[str]:
    with use_pynndescent() as pynndescent:
        named_distances = pynndescent.distances.named_distances
    # These need extra arguments, such as a covariance matrix, which we have no option for.
    needs_arguments = {"seuclidean", "standardised_euclidean", "wminkowski", "weighted_minkowski", "mahalanobis"}
    needs_arguments |= {"kantorovich", "wasserstein", "sinkhorn"}
    return sorted(name for name in named_distances if name not in needs_arguments and not name.startswith("bit_"))


def _knn_method(value: Any, metric: str, flavor: str, n_cells: int) -> str:
    method = check_choice("knn_method", value, KNN_METHODS)
    if metric not in OWN_METRICS:
        if method in ("exact", "approximate"):
            raise ValueError(
                f"`knn_method={method!r}` supports only 'euclidean' and 'cosine', not `metric={metric!r}`. "
                "Pass `knn_method='auto'`."
            )
        return "pynndescent"
    if method == "auto":
        return "exact" if flavor == "paper" or n_cells <= MAX_BRUTE_FORCE_POINTS else "approximate"
    return method


def _check_cost(settings: Settings, n_cells: int, n_features: int) -> None:
    k1 = min(settings.k1, n_cells - 1)
    n_landmarks = min(n_cells, _LANDMARK_FACTOR * n_cells // (k1 + 1) + 1)
    k2 = min(settings.k2 or 0, n_landmarks)
    _check_limit("cells times `n_components`", n_cells * settings.n_components, _MAX_VALUES, "Lower `n_components`.")
    _check_limit("cells times `k1`", n_cells * k1, _MAX_K1_ENTRIES, f"Lower `k1` to {_MAX_K1_ENTRIES // n_cells:,}.")
    _check_limit("the expected landmarks times `k2`", n_landmarks * k2, _MAX_LANDMARK_EDGES, "Lower `k2`.")
    if settings.flavor == "paper":
        remedy = "`flavor='paper'` compares all pairs of landmarks, so use `flavor='refined'`."
        _check_limit("the expected number of landmarks", n_landmarks, _MAX_EXACT_LANDMARKS, remedy)
        _check_limit("the expected landmarks times `k2` squared", n_landmarks * k2**2, _MAX_SCALE_PAIRS, "Lower `k2`.")
        n_features = min(n_features, 100)  # this flavor searches in principal components
    _check_search_cost(settings.knn_method, n_cells, n_features)


def _check_search_cost(knn_method: str, n_cells: int, n_features: int) -> None:
    if knn_method == "exact" and n_features > MAX_TREE_FEATURES:
        what = "the cost of an exact search, cells squared times features,"
        _check_limit(what, n_cells**2 * n_features, _MAX_EXACT_OPERATIONS, "Pass `knn_method='approximate'`.")


def _check_limit(what: str, cost: int, limit: int, remedy: str) -> None:
    if cost > limit:
        raise ValueError(f"The request is too large: {what} is {cost:,}, and the limit is {limit:,}. {remedy}")
