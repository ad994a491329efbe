"""What `tl.scml` does with `neighbors_key`."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

from .._core import is_metric
from .._core.runtime import warn
from .._core.search import LONGEST_LIST, Origin, StoredGraph
from .._embedding import Fit, check_options, fit_all
from .._select import MOST_PANEL_VARIABLES, GraphRecord, Source, find_source, is_lazy
from .._utils import log

if TYPE_CHECKING:
    from anndata import AnnData


def find_features(adata: AnnData, record: GraphRecord, named: dict[str, Any]) -> Source | None:
    """Return the representation that a graph was probably built on, if it is at hand. The user's word comes first."""
    given = {option: value for option, value in named.items() if value is not None}
    if matrix_names := given.keys() & {"use_rep", "layer"}:
        is_recorded = all(record.input.get(option) == given[option] for option in matrix_names)
        return find_source(adata, **(record.input if is_recorded and record.has_input else {}) | given)
    if not record.has_input:
        return None
    source = find_source(adata, **record.input | given)
    is_wide = source.names is not None and source.n_columns > MOST_PANEL_VARIABLES
    return None if is_wide and is_lazy(source.values) else source


def fit_graph(record: GraphRecord, source: Source | None, options: dict[str, Any], sample_size: Any) -> Fit:
    """Embed a stored graph. The result has a reference only if the graph turns out to be built on `source`."""
    _refuse_other_neighbors(record, options, sample_size)
    if record.metric is not None and is_metric(record.metric):
        options = options | {"metric": record.metric}
    shape = record.adata.n_obs, 1 if source is None else source.n_columns
    check_options(shape, shape[0], options)
    graph = StoredGraph.from_weights(record.weights(), record.n_neighbors)
    if options["n_neighbors"] not in (None, graph.n_neighbors, record.n_neighbors):
        raise ValueError(
            f"`n_neighbors={options['n_neighbors']}` contradicts the graph {record.key!r}, which has "
            f"{record.n_neighbors or graph.n_neighbors}. Drop it, or build the graph with it."
        )
    if graph.n_neighbors == LONGEST_LIST < (record.n_neighbors or 0):
        warn(
            f"The graph {record.key!r} has {record.n_neighbors} neighbours a cell, but at most {LONGEST_LIST} are used."
        )
    settings = check_options(shape, shape[0], options | {"n_neighbors": graph.n_neighbors})

    matrix = None if source is None else source.load()
    if matrix is not None:
        graph = graph.compared_with(matrix, settings.metric)
    if settings.density and graph.origin is not Origin.SEARCHED:
        raise ValueError(
            f"`density` shows the distances between neighbours, but the graph {record.key!r} does not list the nearest "
            "cells of a representation that is at hand: it was corrected, as by BBKNN, or its input is gone or has "
            "changed. Drop `density`, or embed a representation with `use_rep` and without `neighbors_key`."
        )
    if graph.origin is Origin.UNRELATED:
        _report_missing_features(record, source)
        matrix = None
    elif graph.origin is Origin.CORRECTED:
        log.info("    the graph overrules the representation that it was built on, and the picture follows the graph")
    return replace(fit_all(matrix, settings, checksums=True, graph=graph), overruled=graph.origin is Origin.CORRECTED)


def _refuse_other_neighbors(record: GraphRecord, options: dict[str, Any], sample_size: Any) -> None:
    conflicts = {
        "`flavor='paper'` defines its own neighbours": options["flavor"] == "paper",
        "`refine_epochs=0` leaves out the stage that draws the graph": options["refine_epochs"] == 0,
        "`minmax=True` would change the neighbours": options["minmax"] is True,
        "`sample_size` would leave most of the graph out": sample_size is not None,
        f"`metric={options['metric']!r}` is not the graph's, {record.metric!r}": (
            record.metric is not None and options["metric"] not in ("euclidean", record.metric)
        ),
    }
    for conflict, applies in conflicts.items():
        if applies:
            raise ValueError(f"`neighbors_key` embeds a stored graph, but {conflict}. Drop one of the two.")


def _report_missing_features(record: GraphRecord, source: Source | None) -> None:
    if source is None:
        cause = f"The representation that the graph {record.key!r} was built on is not at hand"
    else:
        cause = f"The graph {record.key!r} was not built on {source.slot}, or that has changed since"
    message = (
        f"{cause}, so the picture comes from the graph alone: the places of unconnected groups mean nothing, and "
        "`scml_sc.tl.ingest` cannot map onto it. If the right representation is stored, name it with `use_rep`."
    )
    if source is None and "use_rep" not in record.params:  # nothing that the user has is passed over
        log.info(f"    {message}")
    else:
        warn(message)
