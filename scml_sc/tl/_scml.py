"""scML on an AnnData."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scanpy as sc

from .. import _log
from .._core.settings import STARTS, resolve_settings
from .._estimator import storable_params
from .._progress import ProgressBar
from .._representation import Source, find_source, load_representation, warn_if_unprepared
from .._slots import check_free, coordinates, embedding_keys, listing

if TYPE_CHECKING:
    from anndata import AnnData
    from numpy.typing import ArrayLike

TOOL = "scml_sc.tl.scml"


def scml(
    adata: AnnData,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    n_components: int = 2,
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
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Embed cells with scML, in place of :func:`scanpy.pp.neighbors` and :func:`scanpy.tl.umap`.

    The input is ``obsm["X_pca"]`` or ``obsm["pca"]``; failing those, `X` if it has at most 100 variables, as a
    cytometry panel does; else PCA is run first, with a warning. Of `X` or a layer only the variables with
    ``var["is_marker"]`` count, if that column exists. An option that is `None` takes the flavor's value.

    Parameters
    ----------
    adata
        Cells by variables.
    n_pcs
        Use only this many leading columns of the representation. As in scanpy, 0 means `X`.
    use_rep
        ``"X"`` or a key of `obsm` to embed.
    layer
        A layer to embed instead.
    n_components
        Dimensions of the embedding.
    flavor
        ``"refined"`` adds a global map and a last stage over all cells to the published method, ``"paper"``.
    compactness
        From 0, for the finest local detail, to 1, for the tightest clusters. The default is 0.5.
    k1
        Neighbours that a landmark covers: 15, or 20 for the paper. A larger value gives fewer landmarks, and 0 makes
        every cell one. It is lowered if it would leave too few.
    k2
        Neighbours among landmarks. By default it grows with their number, from 9 to about 35.
    aggregation
        How strongly shared neighbours shorten the distances between landmarks (the paper's gamma); 0 is not at all.
    n_epochs
        Epochs of the landmarks' layout: 50.
    refine_epochs
        Epochs of the last stage: 100, or 0 for the paper, which leaves it out.
    init_pos
        ``"mds"`` (the default), ``"spectral"`` (the paper's), ``"pca"``, a key of `obsm`, or an array of cells by
        `n_components`.
    minmax
        Whether to scale each feature to the range from 0 to 1 first, as the paper does.
    metric
        ``"euclidean"``, ``"cosine"``, or the name of another of pynndescent's metrics.
    knn_method
        ``"exact"``, ``"approximate"`` or ``"pynndescent"``. ``"auto"`` is exact for the paper and for up to 4,000
        cells, else approximate, and pynndescent for other metrics than the first two.
    random_state
        A seed or NumPy generator, or `None` for a fresh seed.
    n_jobs
        Threads; -1 is all cores and `None` follows ``scanpy.settings.n_jobs``. The result does not depend on it,
        except with pynndescent.
    key_added
        Write ``obsm[key_added]``, ``obs[key_added + "_landmark"]`` and ``uns[key_added]`` instead of the keys below.
    copy
        Return a copy instead of writing to `adata`.

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. It gains:

    ``obsm["X_scml"]``
        The float32 coordinates.
    ``obs["scml_landmark"]``
        Whether a cell is a landmark.
    ``uns["scml"]["params"]``
        The values really used, which replay the run.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scml_sc.tl.scml(adata)
    >>> adata.obsm["X_scml"].shape
    (700, 2)
    """
    from .._core.pipeline import embed

    obsm_key, key = embedding_keys(key_added)
    source = find_source(adata, n_pcs=n_pcs, use_rep=use_rep, layer=layer)
    _check_outputs(adata, source, obsm_key, key, copy=copy)
    settings = resolve_settings(
        (adata.n_obs, source.missing_pcs or source.n_columns),
        n_components=n_components,
        flavor=flavor,
        compactness=compactness,
        k1=k1,
        k2=k2,
        aggregation=aggregation,
        n_epochs=n_epochs,
        refine_epochs=refine_epochs,
        init_pos=_find_start(adata, init_pos),
        minmax=minmax,
        metric=metric,
        knn_method=knn_method,
        random_state=random_state,
        n_jobs=sc.settings.n_jobs if n_jobs is None else n_jobs,
    )
    began = _log.info(f"computing scML from {source.slot}")
    representation = load_representation(source)
    warn_if_unprepared(source)
    if source.missing_pcs:
        message = (
            f"Found no principal components, so {source.missing_pcs} were computed from {source.n_columns:,} variables "
            "and stored in `adata.obsm['X_pca']`. To choose how, run `scml_sc.pp.recipe_scrna` or `sc.pp.pca` first."
        )
        warnings.warn(message, UserWarning, stacklevel=2)
    with ProgressBar() as progress:
        result = embed(representation.matrix, settings, progress)

    params = source.params | storable_params(result.settings)
    if isinstance(init_pos, str) and init_pos not in STARTS:
        params["init_pos"] = init_pos
    is_landmark = np.zeros(adata.n_obs, bool)
    is_landmark[result.landmarks] = True
    adata = adata.copy() if copy else adata
    adata.obsm[obsm_key] = result.coordinates  # first: this turns a view into an AnnData of its own
    if source.missing_pcs:
        adata.obsm["X_pca"], params["use_rep"] = representation.matrix, "X_pca"
    adata.obs[f"{key}_landmark"] = is_landmark
    adata.uns[key] = {"tool": TOOL, "params": params}
    _log.finished(began, f"{obsm_key!r} (adata.obsm), '{key}_landmark' (adata.obs), {key!r} (adata.uns)")
    return adata if copy else None


def _check_outputs(adata: AnnData, source: Source, obsm_key: str, key: str, *, copy: bool) -> None:
    if obsm_key == source.params.get("use_rep", "X_pca" if source.missing_pcs else None):
        raise ValueError(f"The result would overwrite its own input, {obsm_key!r}. Pass another `key_added`.")
    if adata.isbacked and (copy or adata.is_view):
        raise ValueError(
            "A backed AnnData can be neither copied nor changed through a view. Embed it whole and in place, "
            "or load it first with `adata = adata.to_memory()`."
        )
    column = f"{key}_landmark"
    # `anndata.concat` drops `uns` but keeps the flags and the coordinates, which then vouch for each other.
    ours = column in adata.obs and adata.obs[column].dtype == bool and obsm_key in adata.obsm
    check_free(adata, key, TOOL, columns=[] if ours else [column])


def _find_start(adata: AnnData, init_pos: Any) -> Any:
    if not isinstance(init_pos, str) or init_pos in STARTS:
        return init_pos
    if init_pos not in adata.obsm and f"X_{init_pos}" not in adata.obsm:
        raise ValueError(
            f"`init_pos` must be one of {listing(STARTS)}, an array, or a key of `adata.obsm` ({listing(adata.obsm)}), "
            f"not {init_pos!r}."
        )
    return coordinates(adata, init_pos)
