"""The scikit-learn face of scML."""

from __future__ import annotations

from dataclasses import fields
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import validate_data

from ._core.settings import Settings, resolve_settings
from ._core.validation import as_matrix
from ._progress import ProgressBar

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from sklearn.utils import Tags


class SCML(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Scalable manifold learning (scML) of the rows of a matrix.

    Samples landmarks, lays them out and places the other rows around them. For AnnData, use :func:`scml_sc.tl.scml`.
    An option that is `None` takes the flavor's value.

    Parameters
    ----------
    n_components
        Dimensions of the embedding.
    flavor
        ``"refined"`` adds a global map and a last stage over all rows to the published method, ``"paper"``.
    compactness
        From 0, for the finest local detail, to 1, for the tightest clusters. The default is 0.5.
    k1
        Neighbours that a landmark covers: 15, or 20 for the paper. A larger value gives fewer landmarks, and 0 makes
        every row one. It is lowered if it would leave too few.
    k2
        Neighbours among landmarks. By default it grows with their number, from 9 to about 35.
    aggregation
        How strongly shared neighbours shorten the distances between landmarks (the paper's gamma); 0 is not at all.
    n_epochs
        Epochs of the landmarks' layout: 50.
    refine_epochs
        Epochs of the last stage: 100, or 0 for the paper, which leaves it out.
    init_pos
        ``"mds"`` (the default), ``"spectral"`` (the paper's), ``"pca"``, or an array of rows by `n_components`.
    minmax
        Whether to scale each feature to the range from 0 to 1 first, as the paper does.
    metric
        ``"euclidean"``, ``"cosine"``, or the name of another of pynndescent's metrics.
    knn_method
        ``"exact"``, ``"approximate"`` or ``"pynndescent"``. ``"auto"`` is exact for the paper and for up to 4,000
        rows, else approximate, and pynndescent for other metrics than the first two.
    random_state
        A seed or NumPy generator, or `None` for a fresh seed.
    n_jobs
        Threads; -1 is all cores and `None` is one. The result does not depend on it, except with pynndescent.

    Attributes
    ----------
    embedding_ : numpy.ndarray
        The float32 coordinates of the fitted rows.
    landmarks_ : numpy.ndarray
        The indices of the rows that are landmarks.
    params_ : dict
        The values really used, which replay the run. A start that was an array is recorded as ``"array"``.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from scml_sc import SCML
    >>> SCML().fit_transform(load_digits().data).shape
    (1797, 2)
    """

    def __init__(
        self,
        n_components: int = 2,
        *,
        flavor: Literal["refined", "paper"] = "refined",
        compactness: float | None = None,
        k1: int | None = None,
        k2: int | None = None,
        aggregation: float = 1.2,
        n_epochs: int | None = None,
        refine_epochs: int | None = None,
        init_pos: str | ArrayLike | None = None,
        minmax: bool | None = None,
        metric: str = "euclidean",
        knn_method: Literal["auto", "exact", "approximate", "pynndescent"] = "auto",
        random_state: int | np.random.Generator | np.random.RandomState | None = 0,
        n_jobs: int | None = -1,
    ) -> None:
        self.n_components = n_components
        self.flavor = flavor
        self.compactness = compactness
        self.k1 = k1
        self.k2 = k2
        self.aggregation = aggregation
        self.n_epochs = n_epochs
        self.refine_epochs = refine_epochs
        self.init_pos = init_pos
        self.minmax = minmax
        self.metric = metric
        self.knn_method = knn_method
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: object = None) -> Self:
        """Embed the rows of `X`, a dense or sparse matrix. `y` is ignored."""
        from ._core.pipeline import embed

        matrix = self._validate(X, reset=True)
        settings = resolve_settings(matrix.shape, **self.get_params())
        with ProgressBar() as progress:
            result = embed(matrix, settings, progress)
        self.embedding_, self.landmarks_ = result.coordinates, result.landmarks
        self.params_ = storable_params(result.settings)
        self._n_features_out = settings.n_components
        return self

    def fit_transform(self, X: Any, y: object = None) -> np.ndarray:
        """Embed the rows of `X` and return their coordinates. `y` is ignored."""
        return self.fit(X).embedding_.copy()

    def _validate(self, X: Any, *, reset: bool) -> Any:
        return as_matrix(validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False), "`X`")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags


def storable_params(settings: Settings) -> dict[str, Any]:
    """Return the settings that decide the result, as strings and numbers."""
    params = {field.name: getattr(settings, field.name) for field in fields(settings) if field.name != "n_jobs"}
    if not isinstance(settings.init_pos, str):
        params["init_pos"] = "array"
    return {name: value for name, value in params.items() if value is not None}
