"""What `tl.fidelity` compares a picture with: whatever it was made from, as far as that is recorded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core import is_metric, resolve_search
from .._core.fidelity import Data
from .._core.runtime import Matrix, warn
from .._core.search import Origin, StoredGraph
from .._embedding import Rows, check_shape, choose_sample_size, mapping_params, open_own_embedding
from .._select import (
    DEFAULT_GRAPH,
    MOST_PANEL_VARIABLES,
    GraphRecord,
    Source,
    embedding_keys,
    find_source,
    input_options,
    is_graph_record,
    is_lazy,
    load_representation,
    warn_if_passed_over,
    warn_if_unprepared,
    with_recorded,
)
from .._utils import log
from ..metrics._distances import check_spread

if TYPE_CHECKING:
    from anndata import AnnData

    from .._embedding import StoredReference

_NAME_IT = "name a matrix with `use_rep`"


@dataclass(frozen=True)
class GroundTruth:
    """Where the cells' true neighbours come from. Nothing is read until `load`."""

    #: None for a graph without features.
    source: Source | None
    metric: str = "euclidean"
    minmax: bool = False
    #: The records by which a change in the matrix shows.
    embedding: StoredReference | None = None
    graph: GraphRecord | None = None
    #: Whether the neighbours are the graph's, which corrects the matrix or has none.
    follows_graph: bool = False
    #: What to tell the user, if this is a guess.
    reason: str | None = None

    @property
    def name(self) -> str:
        """How messages call it."""
        if self.source is None or self.follows_graph:
            assert self.graph is not None
            return f"the graph {self.graph.key!r}"
        if self.source.missing_pcs:
            return f"{self.source.missing_pcs} principal components of {self.source.slot}"
        return f"the first {self.source.n_columns} columns of " * ("n_pcs" in self.source.params) + self.source.slot

    @property
    def params(self) -> dict[str, Any]:
        """What the record says about it."""
        if self.source is None or self.follows_graph:
            assert self.graph is not None
            return {"neighbors_key": self.graph.key}
        return self.source.params | {"metric": self.metric, "minmax": self.minmax}

    def load(self, picture: str, seed: int, n_jobs: int) -> tuple[Data, np.ndarray | slice]:
        """Return the data, and the cells that they cover: a sample, where too many lie in a file."""
        matrix, cells = (None, slice(None)) if self.source is None else self._read(self.source, seed, n_jobs)
        if matrix is not None:
            self._refuse_if_changed(picture, matrix, cells)
            check_spread(matrix, self.name)
        metric, knn_method = resolve_search((0, 0) if matrix is None else matrix.shape, self.metric, "auto")
        if self.reason:
            log.say(f"Comparing {picture!r} with {self.name}, {self.reason}")
        graph = self._edges(picture, matrix) if self.follows_graph else None
        return Data(matrix, metric, knn_method, self.minmax, graph), cells

    def _read(self, source: Source, seed: int, n_jobs: int) -> tuple[Matrix, np.ndarray | slice]:
        check_shape(source.values, source.slot)
        is_wide = source.names is not None and source.n_columns > MOST_PANEL_VARIABLES
        n_cells, cells = source.values.shape[0], None
        if is_lazy(source.values) and not is_wide:
            if (n_sampled := choose_sample_size(None, n_cells, lazy=not self.follows_graph)) < n_cells:
                cells = np.sort(np.random.default_rng(seed).choice(n_cells, n_sampled, replace=False))
                warn(
                    f"{source.slot} is not in memory, so a sample of {n_sampled:,} of its {n_cells:,} cells is "
                    "checked, and the others get no score. Load it to check them all."
                )
            values = Rows.of(source).load(n_jobs, cells)
            source = replace(source, values=values, columns=slice(None))
        matrix = load_representation(source, n_jobs).matrix
        if self.embedding is None:
            warn_if_unprepared(source)
        return matrix, slice(None) if cells is None else cells

    def _refuse_if_changed(self, picture: str, matrix: Matrix, cells: np.ndarray | slice) -> None:
        assert self.source is not None
        as_it_is = " and ".join(f"`{option}={value!r}`" for option, value in self.source.params.items())
        remedy = f"Put the old values back, or embed again, or pass {as_it_is} to compare with the values as they are."
        n_changed, n_unknown = (0, 0) if self.embedding is None else self.embedding.count_changed(matrix, cells)
        if n_changed:
            raise ValueError(
                f"{self.source.slot} has changed since {picture!r} was made from it, in {n_changed:,} of "
                f"{matrix.shape[0]:,} cells. {remedy}"
            )
        if n_unknown:
            warn(
                f"{n_unknown:,} of {matrix.shape[0]:,} cells have no checksum in `adata.obs`, so it is taken on trust "
                f"that {self.source.slot} still holds the values that {picture!r} was made from."
            )
        graph = self.graph if self.embedding is None and isinstance(cells, slice) else None
        if graph is not None and graph.was_built_on(matrix) is False:
            raise ValueError(
                f"{self.source.slot} has changed since the graph {graph.key!r} was built on it, and {picture!r} "
                f"was made from that graph. {remedy}"
            )

    def _edges(self, picture: str, matrix: Matrix | None) -> StoredGraph:
        assert self.graph is not None
        try:
            graph = StoredGraph.from_weights(self.graph.weights(), self.graph.n_neighbors)
        except ValueError as error:
            raise ValueError(
                f"{picture!r} follows the graph {self.graph.key!r}, which is gone, damaged, or no longer covers every "
                f"cell, as happens when cells are subset. Build it again, or {_NAME_IT}."
            ) from error
        if matrix is None:
            return graph
        if self.embedding is not None and graph.compared_with(matrix, self.metric).origin is not Origin.CORRECTED:
            raise ValueError(
                f"The graph {self.graph.key!r} has been replaced since {picture!r} was drawn from it. Build it again "
                f"as it was, or embed again, or {_NAME_IT}."
            )
        return replace(graph, origin=Origin.CORRECTED)


def find_ground_truth(adata: AnnData, obsm_key: str, named: dict[str, Any]) -> GroundTruth:
    """Follow the user's `named` input, or else the picture's record, or else choose as `tl.scml` does."""
    record = adata.uns.get(embedding_keys(obsm_key)[1], adata.uns.get(obsm_key.removeprefix("X_")))
    params = record.get("params") if isinstance(record, Mapping) else None
    params = params if isinstance(params, Mapping) else {}
    is_umap = {"a", "b"} <= params.keys() and is_graph_record(adata, DEFAULT_GRAPH)  # scanpy does not say which graph
    graph = GraphRecord(adata, DEFAULT_GRAPH) if is_umap else None
    recorded = input_options(params) if graph is None else graph.input
    metric = str((params.get("metric") if graph is None else graph.metric) or "euclidean")
    scaling: dict[str, Any] = {
        "metric": metric if is_metric(metric) else "euclidean",
        "minmax": bool(params.get("minmax")),
    }

    if named:
        source = find_source(adata, **with_recorded(named, recorded))
        is_same = all(source.params.get(option) == recorded.get(option) for option in ("use_rep", "layer"))
        return GroundTruth(source, **scaling if is_same or not recorded else {})
    if (embedding := open_own_embedding(adata, obsm_key)) is not None:
        return _of_scml(embedding, scaling)
    if graph is not None and (truth := _of_umap(graph, scaling)) is not None:
        return truth
    if graph is None and recorded:
        return GroundTruth(find_source(adata, **recorded), **scaling, reason="which its record in `uns` names.")
    if (mapped := mapping_params(adata, obsm_key)) is not None:
        truth = GroundTruth(find_source(adata, use_rep=mapped.get("use_rep"), layer=mapped.get("layer")))
        warn(
            f"{obsm_key!r} was mapped onto a reference, whose features and metric are not stored here, so it is "
            f"compared with {truth.name}. Whatever the reference could not see will count as a fault. To avoid that, "
            "keep only the reference's variables, and pass its `metric` and a `use_rep`."
        )
        return truth
    source = find_source(adata)
    if source.params.get("use_rep") != obsm_key:
        warn_if_passed_over(adata, source, takes_graph=False)
    reason = f"as `scml_sc.tl.scml` would choose. If it was made from something else, {_NAME_IT}."
    return GroundTruth(source, **scaling, reason=reason)


def _of_scml(embedding: StoredReference, scaling: dict[str, Any]) -> GroundTruth:
    key = embedding.params.get("neighbors_key")
    graph = None if key is None else GraphRecord(embedding.adata, str(key))
    if "n_features" not in embedding.input:
        return GroundTruth(
            None, graph=graph, follows_graph=True, reason="which must be the one that it was drawn from."
        )
    overruled = bool(embedding.input.get("overruled"))
    return GroundTruth(embedding.source(), **scaling, embedding=embedding, graph=graph, follows_graph=overruled)


def _of_umap(graph: GraphRecord, scaling: dict[str, Any]) -> GroundTruth | None:
    source = graph.whole_panel() or (find_source(graph.adata, **graph.input) if graph.has_input else None)
    if source is None and not graph.has_matrix:
        return None
    follows_graph = source is None or graph.is_batch_balanced
    link = "which is" if follows_graph else f"whose graph {graph.key!r} is"
    reason = f"{link} the one that scanpy's UMAP draws by default. If it drew another, {_NAME_IT}."
    return GroundTruth(source, **scaling, graph=graph, follows_graph=follows_graph, reason=reason)
