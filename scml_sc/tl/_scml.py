"""scML on an AnnData."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import scanpy as sc

from .._core import STARTS, Settings
from .._embedding import (
    Columns,
    Fit,
    Rows,
    check_options,
    check_shape,
    check_writable,
    choose_sample_size,
    fit_all,
    fit_sample,
    storable_params,
    with_option_text,
    write_embedding,
)
from .._select import (
    MOST_PANEL_VARIABLES,
    Source,
    coordinates,
    embedding_keys,
    find_graph,
    find_source,
    is_dask,
    is_lazy,
    listing,
    load_representation,
    warn_if_components_are_new,
    warn_if_passed_over,
    warn_if_unprepared,
)
from .._utils import check_not_backed, log, with_loaded_tables
from ._from_graph import find_features, fit_graph

if TYPE_CHECKING:
    from anndata import AnnData
    from numpy.typing import ArrayLike

_CELLS_INSPECTED = 2_000


@with_loaded_tables
@with_option_text
def scml(
    adata: AnnData,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    neighbors_key: str | None = None,
    n_components: int = 2,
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
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Embed cells with scML, in place of :func:`scanpy.tl.umap`. It needs no graph, but can draw one.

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
    neighbors_key
        Embed a stored graph, and search no cell's neighbours again: ``"neighbors"`` for that of
        :func:`scml_sc.pp.neighbors`, :func:`scanpy.pp.neighbors` or BBKNN, or the `key_added` that it was made with.
        The input, `metric` and `n_neighbors` then follow from its record.
    {options}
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
        The values really used, which replay the run unless `init_pos` was an array: that is recorded as ``"array"``.
    ``obs["scml_checksum"]`` and the rest of ``uns["scml"]``
        What :func:`scml_sc.tl.ingest` needs to use these cells as a reference.
    ``obs["scml_sampled"]``
        Whether a cell was in the sample, if one was drawn.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scml_sc.tl.scml(adata)
    >>> adata.obsm["X_scml"].shape
    (700, 2)
    """
    obsm_key, key = embedding_keys(key_added)
    named: dict[str, Any] = {"n_pcs": n_pcs, "use_rep": use_rep, "layer": layer}
    graph = None if neighbors_key is None else find_graph(adata, neighbors_key)
    source = find_source(adata, **named) if graph is None else find_features(adata, graph, named)
    if source is not None:
        _check_input(source, obsm_key)
    is_streamable = graph is None and source is not None and is_lazy(source.values)
    n_sampled = choose_sample_size(sample_size, adata.n_obs, lazy=is_streamable)
    check_not_backed(adata, copy=copy)
    check_writable(adata, key_added, sampled=n_sampled < adata.n_obs)
    options = {
        "n_components": n_components,
        "flavor": flavor,
        "compactness": compactness,
        "density": density,
        "n_neighbors": n_neighbors,
        "k1": k1,
        "k2": k2,
        "aggregation": aggregation,
        "n_epochs": n_epochs,
        "refine_epochs": refine_epochs,
        "init_pos": _find_start(adata, init_pos),
        "minmax": minmax,
        "metric": metric,
        "knn_method": knn_method,
        "random_state": random_state,
        "n_jobs": sc.settings.n_jobs if n_jobs is None else n_jobs,
    }
    if graph is not None:
        began = log.info(f"computing scML from the graph {neighbors_key!r}")
        fit = fit_graph(graph, source, options, sample_size)
        source, params = None if fit.reference is None else source, {"neighbors_key": neighbors_key}
    else:
        assert source is not None
        settings = check_options((adata.n_obs, source.missing_pcs or source.n_columns), n_sampled, options)
        if use_rep is None and layer is None:
            warn_if_passed_over(adata, source)
        began = log.info(f"computing scML from {source.slot}")
        matrix, inspected = _read(source, n_sampled, settings.n_jobs)
        warn_if_unprepared(inspected)
        warn_if_components_are_new(source)
        fit, params = _fit(source, matrix, settings, n_sampled), {}

    params |= storable_params(fit.settings, n_sampled if sample_size or fit.sample is not None else None)
    if isinstance(init_pos, str) and init_pos not in STARTS:
        params["init_pos"] = init_pos
    adata, features = adata.copy() if copy else adata, None
    if source is not None and source.missing_pcs:
        adata.obsm["X_pca"], params = matrix, source.params | params | {"use_rep": "X_pca"}
    elif source is not None:
        features, params = source.names, source.params | params
    write_embedding(adata, key_added, fit, params=params, features=features)
    log.finished(began, f"{obsm_key!r} (adata.obsm), '{key}_landmark' (adata.obs), {key!r} (adata.uns)")
    return adata if copy else None


def _check_input(source: Source, obsm_key: str) -> None:
    check_shape(source.values, source.slot)
    if obsm_key == source.params.get("use_rep", "X_pca" if source.missing_pcs else None):
        raise ValueError(f"The result would overwrite its own input, {obsm_key!r}. Pass another `key_added`.")


def _read(source: Source, n_sampled: int, n_jobs: int) -> tuple[Any, Source]:
    """Return the input in memory, or None if it is to be streamed, and a source whose values are cheap to inspect."""
    is_wide = source.names is not None and source.n_columns > MOST_PANEL_VARIABLES
    if is_lazy(source.values) and not is_wide and not source.missing_pcs:
        if n_sampled < source.values.shape[0]:
            return None, replace(source, values=source.values[:_CELLS_INSPECTED])
        if is_dask(source.values):  # by block, so that an error can name one
            source = replace(source, values=Rows.of(source).load(n_jobs), columns=slice(None))
    return load_representation(source, n_jobs).matrix, source


def _fit(source: Source, matrix: Any, settings: Settings, n_sampled: int) -> Fit:
    rows = Rows.of(source) if matrix is None else Rows(matrix, Columns(source.slot))
    if n_sampled < len(rows):
        return fit_sample(rows, settings, n_sampled, checksums=True)
    return fit_all(matrix, settings, checksums=True)


def _find_start(adata: AnnData, init_pos: Any) -> Any:
    if not isinstance(init_pos, str) or init_pos in STARTS:
        return init_pos
    if init_pos not in adata.obsm and f"X_{init_pos}" not in adata.obsm:
        raise ValueError(
            f"`init_pos` must be one of {listing(STARTS)}, an array, or a key of `adata.obsm` ({listing(adata.obsm)}), "
            f"not {init_pos!r}."
        )
    return coordinates(adata, init_pos)
