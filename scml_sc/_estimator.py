"""`SCML`, the scikit-learn estimator."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._core.mapping import Reference
from ._core.runtime import as_matrix, resolve_jobs
from ._embedding import Columns, Rows, check_options, choose_sample_size, fit_all, fit_sample, map_rows, storable_params
from ._select import check_shape, is_dask
from ._utils import with_shared_docs

_PICKLE_FORMAT = 2


@with_shared_docs
class SCML(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Scalable manifold learning (scML) of the rows of a matrix.

    The method samples landmarks, lays them out and places the other rows around them. Each row is one cell. An option
    that is `None` takes the default of the chosen `flavor`. For an AnnData, use :func:`scml_sc.tl.scml`.
    It works in a scikit-learn pipeline. Once fitted, it keeps a copy of the rows that it embedded, and can be pickled.

    Parameters
    ----------
    {embedding_options}
    n_jobs
        The number of threads, where -1 means all cores and `None` means one. The result does not depend on it, except
        when pynndescent finds the neighbours. Default: -1.

    Attributes
    ----------
    embedding_ : numpy.ndarray
        The float32 coordinates of the fitted rows.
    landmarks_ : numpy.ndarray
        The indices of the rows that are landmarks.
    params_ : dict
        The parameter values that were actually used. Passing them to `SCML` repeats the run, unless `init_pos` was
        an array, which is recorded only as ``"array"``.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from scml_sc import SCML
    >>> digits = load_digits().data
    >>> model = SCML().fit(digits[:1500])
    >>> model.embedding_.shape, model.transform(digits[1500:]).shape
    ((1500, 2), (297, 2))
    """

    __module__ = "scml_sc"  # pickles store this name, so they still load if this file moves

    def __init__(
        self,
        n_components: int = 2,
        *,
        flavor: Literal["refined", "paper"] = "refined",
        compactness: float | None = None,
        density: float = 0.0,
        n_neighbors: int | None = None,
        k1: int | None = None,
        k2: int | None = None,
        aggregation: float = 1.2,
        n_epochs: int | None = None,
        refine_epochs: int | None = None,
        init_pos: str | ArrayLike | None = None,
        minmax: bool | None = None,
        metric: str = "euclidean",
        knn_method: Literal["auto", "exact", "approximate", "pynndescent"] = "auto",
        sample_size: int | None = None,
        random_state: int | np.random.Generator | np.random.RandomState | None = 0,
        n_jobs: int | None = -1,
    ) -> None:
        self.n_components = n_components
        self.flavor = flavor
        self.compactness = compactness
        self.density = density
        self.n_neighbors = n_neighbors
        self.k1 = k1
        self.k2 = k2
        self.aggregation = aggregation
        self.n_epochs = n_epochs
        self.refine_epochs = refine_epochs
        self.init_pos = init_pos
        self.minmax = minmax
        self.metric = metric
        self.knn_method = knn_method
        self.sample_size = sample_size
        self.random_state = random_state
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: object = None) -> Self:
        """Embed the rows of `X`, a dense, sparse or Dask matrix, and keep a copy for `transform`. `y` is ignored."""
        rows = self._validate(X, reset=True)
        n_sampled = choose_sample_size(self.sample_size, len(rows), lazy=is_dask(X))
        settings = check_options(rows.matrix.shape, n_sampled, self.get_params())
        if n_sampled < len(rows):
            fit = fit_sample(rows, settings, n_sampled)
        else:
            fit = fit_all(rows.load(settings.n_jobs) if is_dask(X) else rows.matrix, settings)
        assert fit.reference is not None
        matrix = fit.reference.matrix  # a sample is a copy already
        self._reference = replace(fit.reference, matrix=matrix.copy()) if fit.sample is None else fit.reference
        self.embedding_, self.landmarks_ = fit.coordinates, fit.landmarks
        self.params_ = storable_params(fit.settings, n_sampled if self.sample_size or fit.sample is not None else None)
        self._n_features_out = settings.n_components
        return self

    def fit_transform(self, X: Any, y: object = None) -> np.ndarray:
        """Embed the rows of `X` and return their coordinates. `y` is ignored."""
        return self.fit(X).embedding_.copy()

    def transform(self, X: Any) -> np.ndarray:
        """Place new rows on the embedding. Each position depends only on that row's nearest fitted rows.

        A fitted row gets its own position. A Dask array is mapped block by block, and the result is in memory.
        """
        check_is_fitted(self, "embedding_")
        rows, n_jobs = self._validate(X, reset=False), resolve_jobs(self.n_jobs)
        return map_rows(rows, self._reference, n_jobs)

    def _validate(self, X: Any, *, reset: bool) -> Rows:
        if not is_dask(X):
            X = as_matrix(validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False), "`X`")
            return Rows(X, Columns("`X`"))
        if not hasattr(X, "chunks"):
            raise TypeError("`X` is a Dask collection but not an array. Pass `X.to_dask_array(lengths=True)`.")
        check_shape(X, "`X`")
        if not X.shape[0]:
            raise ValueError("`X` is empty: it has no rows. Check how it was subset or filtered.")
        return Rows(validate_data(self, X, reset=reset, skip_check_array=True), Columns("`X`"))

    def __getstate__(self) -> dict[str, Any]:
        state = {**super().__getstate__(), "_format": _PICKLE_FORMAT}
        if "_reference" in state:
            state["_reference"] = self._reference.to_plain()
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"n_neighbors": None, "density": 0.0, **state}  # options that older pickles lack
        version = state.pop("_format", 1)  # format 1 has no such key, and holds the `Reference` object itself
        if version > _PICKLE_FORMAT:
            raise ValueError(
                f"This `SCML` was pickled in format {version}, which is newer than this version of scml_sc: it reads "
                f"up to format {_PICKLE_FORMAT}. Upgrade scml_sc to read it."
            )
        if version > 1 and "_reference" in state:
            state["_reference"] = Reference.from_plain(state["_reference"])
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float32"]
        return tags
