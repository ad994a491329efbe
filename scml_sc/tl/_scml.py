"""scML on an AnnData, from a representation or from a stored neighbour graph."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from .. import _assay, _embedding, _select
from .._core import STARTS, Settings, is_metric
from .._core.runtime import Workers, warn
from .._core.search import MAX_STORED_NEIGHBORS, Origin, StoredGraph
from .._embedding import Columns, Fit, Rows
from .._select import GraphRecord, NewPCs, Source, quote_names
from .._utils import copy_in_memory, given_options, log, public_tool, resolve_n_jobs

#: The parameters that go to the engine as they are.
_OPTIONS = {field.name for field in fields(Settings)} - {"init_pos", "n_jobs", "align_to"}
_CELLS_INSPECTED = 2_000
_MAX_USUAL_MOVEMENT = 0.35
#: For each option of `sc.tl.umap` that scML lacks, what takes its place.
_UMAP_OPTIONS = {
    "min_dist": "`compactness`, from 0 to 1: a higher value is like a lower `min_dist`",
    **dict.fromkeys(["spread", "a", "b", "gamma", "negative_sample_rate"], "`compactness`, from 0 to 1 (tight)"),
    "maxiter": "`refine_epochs`, which is 100 by default",
    "rng": "`random_state`",
    **dict.fromkeys(["alpha", "method"], "nothing, since scML has no such choice"),
}


@public_tool(_UMAP_OPTIONS)
def scml(
    adata: AnnData,
    n_pcs: int | None = None,
    *,
    use_rep: str | None = None,
    layer: str | None = None,
    neighbors_key: str | None = None,
    align_to: str | AnnData | pd.DataFrame | None = None,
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
    """Embed cells with scML, in place of :func:`scanpy.tl.umap`. It needs no neighbour graph, but can embed one.

    By default the input is ``obsm["X_pca"]`` or ``obsm["pca"]``. Without those it is `X`, if that has at most 100
    variables, as a cytometry panel does. Otherwise PCA is run first, with a warning. If ``var["is_marker"]`` exists,
    only the variables that it flags are read from `X` or a layer. An option that is `None` takes the flavor's value.

    Parameters
    ----------
    adata
        The annotated matrix of cells by variables.
    {embedded_input}
    neighbors_key
        Embed a stored graph: ``"neighbors"`` for that of :func:`scml_sc.pp.neighbors`, :func:`scanpy.pp.neighbors` or
        BBKNN, or the `key_added` that it was made with. The input, `metric` and `n_neighbors` are then read from its
        record. Default: `None`, which searches the neighbours anew.
    align_to
        An earlier embedding, by any tool, whose arrangement and units are kept. Its cells stay about where they were,
        new cells join their kind, and a new population gets an island. It is a key of `obsm`, in which a new cell has a
        row of NaN; an AnnData, whose `key_added`, ``X_scml`` or else ``X_umap`` is used; or a DataFrame of
        coordinates. The last two are matched by the cells' names. Default: `None`, which arranges the cells anew.
    {embedding_options}
    {n_jobs}
    key_added
        Write ``obsm[key_added]``, ``obs[key_added + "_landmark"]`` and ``uns[key_added]``. Default: the keys below.
    {copy}

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. It gains:

    ``obsm["X_scml"]``
        The float32 coordinates.
    ``obs["scml_landmark"]``
        Whether a cell is a landmark.
    ``uns["scml"]["params"]``
        The options as they were used. They reproduce the run, unless `init_pos` was an array or `align_to` no key.
        Those are recorded as ``"array"``.
    ``obs["scml_checksum"]`` and the rest of ``uns["scml"]``
        What :func:`scml_sc.tl.ingest` needs to use these cells as a reference.
    ``obs["scml_sampled"]``
        Whether a cell was in the sample, if one was drawn.

    Notes
    -----
    For `align_to`, at least 20 cells must match, and 5% of the smaller set. With only a few dozen, a lineage can break.
    FCS events are matched only through an AnnData that was read from files of the same names. Of a stored graph, at
    most 200 neighbours of each cell are used. A sample depends on the order of the rows, but not on chunks or workers.
    It is safe to fork after a call, unless pynndescent was used.

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scml_sc.tl.scml(adata)
    >>> adata.obsm["X_scml"].shape
    (700, 2)
    """
    options = {name: value for name, value in dict(locals()).items() if name in _OPTIONS}

    # Choose the input.
    named = given_options(n_pcs=n_pcs, use_rep=use_rep, layer=layer)
    record = None if neighbors_key is None else _select.find_graph(adata, neighbors_key)
    source = _select.find_source(adata, **named) if record is None else _find_graph_input(record, named)

    # Check the input, the keys to write and the options, before any work.
    obsm_key, key = _select.embedding_keys(key_added)
    if source is not None and obsm_key == source.params.get("use_rep", "X_pca" if source.missing_pcs else None):
        raise ValueError(f"The result would overwrite its own input, {obsm_key!r}. Pass another `key_added`.")
    may_sample = record is None and source is not None and _select.is_lazy(source.values)
    n_sampled = _embedding.choose_sample_size(sample_size, adata.n_obs, lazy=may_sample)
    _embedding.check_writable(adata, key_added, sampled=n_sampled < adata.n_obs)
    options |= {"init_pos": _find_init_pos(adata, init_pos, n_components), "n_jobs": resolve_n_jobs(n_jobs)}
    if record is not None:
        settings, graph = _check_graph(record, source, options, sample_size)
        _assay.warn_if_graph_uncorrected(record)
    else:
        assert source is not None
        settings = _embedding.check_options((adata.n_obs, source.missing_pcs or source.n_columns), n_sampled, options)
        if use_rep is None and layer is None:
            _assay.warn_if_input_ignored(adata, source)
            _assay.warn_if_graph_differs(adata, source, settings.metric)
    if source is not None:
        _assay.warn_if_outdated(adata, source)
    if align_to is not None:
        _check_can_align(settings, init_pos)
        earlier, may_be_subset = _select.find_earlier(adata, align_to, settings.n_components, obsm_key)
        settings = replace(settings, align_to=earlier)

    # Compute.
    if record is not None:
        began = log.info(f"computing scML from the graph {neighbors_key!r}")
        fit, new_pcs = _fit_graph(graph, record, source, settings), None
    else:
        assert source is not None
        began = log.info(f"computing scML from {source.slot}")
        fit, new_pcs = _fit_representation(source, settings, n_sampled)
    if align_to is not None:
        _report_movement(fit.coordinates, earlier, may_be_subset=may_be_subset)

    # Write.
    adata = copy_in_memory(adata) if copy else adata
    params, features = {}, None
    if source is not None and fit.reference is not None:
        params, features = dict(source.params), source.names
    if new_pcs is not None:
        new_pcs.store(adata)
        params["use_rep"], features = "X_pca", None
    if record is not None:
        params["neighbors_key"] = neighbors_key
    params |= _embedding.storable_params(fit.settings, n_sampled if sample_size or fit.sample is not None else None)
    if isinstance(init_pos, str) and init_pos not in STARTS:
        params["init_pos"] = init_pos
    if align_to is not None:
        params["align_to"] = align_to if isinstance(align_to, str) else "array"
    _embedding.write_embedding(adata, key_added, fit, params=params, features=features)
    log.finished(began, f"{obsm_key!r} (adata.obsm), '{key}_landmark' (adata.obs), {key!r} (adata.uns)")
    return adata if copy else None


def _find_graph_input(record: GraphRecord, given: dict[str, Any]) -> Source | None:
    """Return the representation that the user named, or else the graph's own if it is stored and can be loaded."""
    if matrix_options := given.keys() & {"use_rep", "layer"}:
        is_recorded = record.has_input and all(record.input.get(option) == given[option] for option in matrix_options)
        return _select.find_source(record.adata, **(record.input | given if is_recorded else given))
    if not record.has_input:
        return None
    source = _select.find_source(record.adata, **record.input | given)
    return source if _embedding.is_streamable(source) or not _select.is_lazy(source.values) else None


def _find_init_pos(adata: AnnData, init_pos: Any, n_components: int) -> Any:
    if not isinstance(init_pos, str) or init_pos in STARTS:
        return init_pos
    if init_pos in adata.obsm or f"X_{init_pos}" in adata.obsm:
        return _select.coordinates(adata, init_pos)
    if init_pos == "paga":
        return _select.paga_positions(adata, n_components)
    raise ValueError(
        f"`init_pos` must be one of {quote_names([*STARTS, 'paga'])}, an array, or a key of `adata.obsm` "
        f"({quote_names(adata.obsm)}), not {init_pos!r}."
    )


def _check_can_align(settings: Settings, init_pos: Any) -> None:
    if not settings.refine_epochs:
        raise ValueError(
            "`align_to` acts on the last stage, the refinement, which `flavor='paper'` and `refine_epochs=0` skip. "
            "Use the default flavor."
        )
    if settings.flavor == "paper" or init_pos is not None:
        other = "`flavor='paper'`" if init_pos is None else "`init_pos`"
        raise ValueError(f"`align_to` and {other} both decide the arrangement. Drop one of the two.")


def _report_movement(coordinates: np.ndarray, earlier: np.ndarray, *, may_be_subset: bool) -> None:
    is_old = ~np.isnan(earlier[:, 0])
    moved = np.sqrt(np.square(coordinates[is_old] - earlier[is_old]).mean() / earlier[is_old].var(axis=0).mean())
    message = f"The matched cells moved by {moved:.2f} of the earlier embedding's radius (root mean square)."
    if moved > _MAX_USUAL_MOVEMENT and not may_be_subset:  # a subset is meant to unfold
        warn(f"{message} They may be too few, have other neighbours now, or in part share only their names.")
    else:
        log.notify(message)


def _check_graph(
    record: GraphRecord, source: Source | None, options: dict[str, Any], sample_size: Any
) -> tuple[Settings, StoredGraph]:
    """Check that the options agree with a stored graph. Return the settings, and the graph as neighbour lists."""
    metric, recorded = options["metric"], record.metric
    conflicts = {
        "`flavor='paper'` defines its own neighbours": options["flavor"] == "paper",
        "`refine_epochs=0` skips the stage that uses the graph": options["refine_epochs"] == 0,
        "`minmax=True` would change the neighbours": options["minmax"] is True,
        "`sample_size` would leave most of the graph out": sample_size is not None,
        f"`metric={metric!r}` is not the graph's, {recorded!r}": recorded and metric not in ("euclidean", recorded),
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise ValueError(f"`neighbors_key` embeds a stored graph, but {conflict}. Drop one of the two.")
    if recorded and is_metric(recorded):
        options = options | {"metric": recorded}
    shape = record.adata.n_obs, 1 if source is None else source.n_columns
    n_jobs = _embedding.check_options(shape, shape[0], options).n_jobs  # checked before the graph is read
    with Workers(n_jobs) as workers:
        graph = StoredGraph.from_weights(record.weights(), record.n_neighbors, workers)
    if options["n_neighbors"] not in (None, graph.n_neighbors, record.n_neighbors):
        raise ValueError(
            f"`n_neighbors={options['n_neighbors']}` contradicts the graph {record.key!r}, which has "
            f"{record.n_neighbors or graph.n_neighbors}. Drop `n_neighbors`."
        )
    if graph.n_neighbors == MAX_STORED_NEIGHBORS < (record.n_neighbors or 0):
        warn(f"The graph {record.key!r} has {record.n_neighbors} neighbours, but at most {graph.n_neighbors} are used.")
    return _embedding.check_options(shape, shape[0], options | {"n_neighbors": graph.n_neighbors}), graph


def _fit_representation(source: Source, settings: Settings, n_sampled: int) -> tuple[Fit, NewPCs | None]:
    """Embed all cells or a sample. Also return the principal components, if they had to be computed."""
    is_sampled = n_sampled < source.values.shape[0]
    if is_sampled and _embedding.is_streamable(source) and not source.missing_pcs:
        _assay.warn_if_unprepared(replace(source, values=source.values[:_CELLS_INSPECTED]))
        return _embedding.fit_sample(Rows.of(source), settings, n_sampled, checksums=True), None
    matrix, new_pcs = _assay.load_input(_embedding.load_source(source, settings.n_jobs), settings.n_jobs)
    if is_sampled:
        return _embedding.fit_sample(Rows(matrix, Columns(source.slot)), settings, n_sampled, checksums=True), new_pcs
    return _embedding.fit_all(matrix, settings, checksums=True), new_pcs


def _fit_graph(graph: StoredGraph, record: GraphRecord, source: Source | None, settings: Settings) -> Fit:
    """Embed a stored graph. The result has a reference only if the graph turns out to be built on `source`."""
    matrix = None if source is None else source.load()
    if matrix is not None:
        graph = graph.compared_with(matrix, settings.metric)
    if settings.density and graph.origin is not Origin.SEARCHED:
        raise ValueError(
            f"`density` needs the distances between neighbours, but the graph {record.key!r} is batch-corrected, as by "
            "BBKNN, or the representation that it was built on is gone or has changed. Drop `density`."
        )
    is_corrected = graph.origin is Origin.CORRECTED
    if source is not None and is_corrected and not record.is_batch_balanced and record.was_built_on(matrix) is False:
        warn(
            f"The graph {record.key!r} has other distances than {source.slot}, which seems to have been computed again "
            "since. The embedding follows the graph. To follow the new values, build the graph again."
        )
    elif is_corrected:
        log.info("    the graph corrects the representation that it was built on, and the embedding follows the graph")
    if graph.origin is Origin.UNRELATED:
        _report_missing_input(record, source)
        matrix = None
    fit = _embedding.fit_all(matrix, settings, checksums=True, graph=graph)
    return replace(fit, follows_corrected_graph=is_corrected)


def _report_missing_input(record: GraphRecord, source: Source | None) -> None:
    if source is None:
        cause = f"The representation that the graph {record.key!r} was built on is not available"
    else:
        cause = f"The graph {record.key!r} was not built on {source.slot}, or that has changed since"
    message = (
        f"{cause}, so the embedding comes from the graph alone: the positions of unconnected groups mean nothing, and "
        "`scml_sc.tl.ingest` cannot map onto it. If the right representation is stored, name it with `use_rep`."
    )
    if source is None and "use_rep" not in record.params:  # the graph never named one, so nothing has been lost
        log.info(f"    {message}")
    else:
        warn(message)
