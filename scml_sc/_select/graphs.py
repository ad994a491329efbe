"""Neighbour graphs as scanpy stores them: a record in `uns` that names two matrices in `obsp`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from .._core.runtime import Matrix, is_whole, warn, worded
from .._core.search import OWN_METRICS, lengths_agree
from .matrices import computed, is_lazy, layer_names
from .names import listing
from .representation import Source

if TYPE_CHECKING:
    from anndata import AnnData

DEFAULT_GRAPH = "neighbors"
_MOST_VARIABLES_WITHOUT_PCA = 50  # scanpy's limit
_REMEDY = "Compute the graph again with `scml_sc.pp.neighbors`, or leave out `neighbors_key`."
_METRIC_NAMES = {"angular": "cosine", "l2": "euclidean"}  # BBKNN's, and scikit-learn's


def graph_keys(key: str | None) -> dict[str, str]:
    """Return the names in `obsp` that go with a `key_added` of `sc.pp.neighbors`."""
    prefix = "" if key is None else f"{key}_"
    return {"connectivities_key": f"{prefix}connectivities", "distances_key": f"{prefix}distances"}


def is_graph_record(adata: AnnData, key: str) -> bool:
    """Whether `uns[key]` describes a graph. Old records under the default key do not name their matrices."""
    record = adata.uns.get(key)
    return isinstance(record, Mapping) and (key == DEFAULT_GRAPH or any(name in record for name in graph_keys(key)))


def implied_input(adata: AnnData) -> str:
    """Return the `use_rep` that scanpy assumes where a record names none."""
    return "X_pca" if adata.n_vars > _MOST_VARIABLES_WITHOUT_PCA and "X_pca" in adata.obsm else "X"


@dataclass(frozen=True)
class GraphRecord:
    """What an AnnData says about one of its graphs. Other tools leave out any part of it."""

    adata: AnnData
    key: str

    @property
    def _record(self) -> Mapping[str, Any]:
        """The entry of `uns` under the key; or, if that is a matrix's, the one that names the matrix."""
        adata, key = self.adata, self.key
        if is_graph_record(adata, key):
            return adata.uns[key]
        owners = (other for other in _records(adata) if key in (other.slot("connectivities"), other.slot("distances")))
        return next((adata.uns[owner.key] for owner in owners), {})

    @property
    def params(self) -> Mapping[str, Any]:
        """The options that it was built with."""
        params = self._record.get("params")
        return params if isinstance(params, Mapping) else {}

    def _param(self, name: str) -> Any:
        value = self.params.get(name)
        return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value  # as old files hold it

    @property
    def n_neighbors(self) -> int | None:
        """The length of a cell's list, if it is recorded."""
        value = self._param("n_neighbors")
        return int(value) if is_whole(value) and value > 1 else None

    @property
    def metric(self) -> str | None:
        """The distance, if it is recorded by name."""
        value = self._param("metric")
        return _METRIC_NAMES.get(value, str(value)) if isinstance(value, str) else None

    @property
    def input(self) -> dict[str, Any]:
        """The `use_rep` or `layer` that it was built on, and `n_pcs` if that was set."""
        use_rep, layer, n_pcs = map(self._param, ("use_rep", "layer", "n_pcs"))
        if isinstance(layer, str):
            return {"layer": layer}
        if not isinstance(use_rep, str):
            use_rep = implied_input(self.adata) if not is_whole(n_pcs) else "X_pca" if n_pcs else "X"
        return {"use_rep": use_rep} | ({"n_pcs": int(n_pcs)} if is_whole(n_pcs) and n_pcs and use_rep != "X" else {})

    @property
    def has_input(self) -> bool:
        """Whether that representation is still there."""
        adata, named = self.adata, self.input
        if "layer" in named:
            return named["layer"] in layer_names(adata)
        if named["use_rep"] == "X":
            return adata.X is not None and adata.n_vars > 0
        return named["use_rep"] in adata.obsm and adata.obsm[named["use_rep"]].shape[-1] >= named.get("n_pcs", 1)

    @property
    def is_batch_balanced(self) -> bool:
        """Whether BBKNN built it, so that its neighbours are not the nearest in its input."""
        return "bbknn" in self.params and self.has_matrix

    def was_built_on(self, matrix: Matrix) -> bool | None:
        """Whether its stored distances are those of these values, or None if that cannot be told."""
        key, metric = self.slot("distances"), self.metric or "euclidean"
        if key is None or metric not in OWN_METRICS:
            return None
        return lengths_agree(sparse.csr_array(computed(self.adata.obsp[key])), matrix, metric)

    def whole_panel(self) -> Source | None:
        """Return all of `X` if that is its input, as scanpy takes few variables whatever `n_pcs` or a flag says."""
        adata, is_named = self.adata, bool(self.params.keys() & {"use_rep", "layer"})
        if is_named or adata.X is None or is_lazy(adata.X) or not 0 < adata.n_vars <= _MOST_VARIABLES_WITHOUT_PCA:
            return None
        source = Source("`adata.X`", {"use_rep": "X"}, adata.X, slice(None), adata.var_names)
        return (
            source if self.was_built_on(adata.X.tocsr() if sparse.issparse(adata.X) else np.asarray(adata.X)) else None
        )

    def slot(self, kind: str) -> str | None:
        """Return the key of its ``"connectivities"`` or ``"distances"``, if that matrix is there."""
        usual = graph_keys(None if self.key == DEFAULT_GRAPH else self.key)
        name = str(self._record.get(f"{kind}_key", usual[f"{kind}_key"]))
        if not is_graph_record(self.adata, self.key) and self.key in self.adata.obsp:  # the name of a matrix
            name = self.key if self.key.endswith("distances") == (kind == "distances") else ""
        return name if name in self.adata.obsp else None

    @property
    def has_matrix(self) -> bool:
        """Whether there is anything to embed."""
        return bool(self.slot("connectivities") or self.slot("distances"))

    def weights(self) -> sparse.csr_array:
        """Return the connectivities. Distances stand in where there are none, such as in rows that BBKNN trimmed."""
        weights = self._matrix("connectivities")
        lengths = _row_lengths(weights)
        if not lengths.all():
            nearness = self._matrix("distances").copy()
            nearness.data = 1 / (1 + nearness.data / (nearness.data.max(initial=0) or 1))
            weights = weights + nearness.multiply((lengths == 0)[:, None]).tocsr()
            lengths = _row_lengths(weights)
        ours = worded("`scml_sc.pp.neighbors` or ", "")
        again = f"Compute it again for these cells, with {ours}the tool that made {self.key!r}"
        if n_alone := int((lengths == 0).sum()):
            raise ValueError(
                f"The graph {self.key!r} gives {n_alone:,} of {len(lengths):,} cells no neighbour, as happens when "
                f"cells are subset after it was built. {again}, or leave out `neighbors_key`."
            )
        if self.n_neighbors and (usual := np.median(lengths)) < 0.75 * (min(self.n_neighbors, len(lengths)) - 1):
            warn(
                f"The graph {self.key!r} was built with {self.n_neighbors - 1} neighbours a cell, but the usual cell "
                f"now has {usual:g}, as happens when cells are subset. {again}."
            )
        return weights

    def _matrix(self, kind: str) -> sparse.csr_array:
        shape, key = (self.adata.n_obs,) * 2, self.slot(kind)
        if key is None:
            return sparse.csr_array(shape, dtype=np.float32)
        matrix = sparse.csr_array(computed(self.adata.obsp[key]), dtype=np.float32)
        if not (np.isfinite(matrix.data) & (matrix.data >= 0)).all():
            raise ValueError(f"`adata.obsp[{key!r}]` has negative, NaN or infinite values. {_REMEDY}")
        return matrix


def _row_lengths(weights: sparse.csr_array) -> np.ndarray:
    """Count each cell's edges to others."""
    lengths = np.diff(weights.indptr if weights.data.all() else (weights > 0).indptr)
    return lengths - (weights.diagonal() > 0)


def _records(adata: AnnData) -> list[GraphRecord]:
    return [GraphRecord(adata, key) for key in adata.uns if is_graph_record(adata, key)]


def find_graph(adata: AnnData, key: Any) -> GraphRecord:
    """Return the graph that `neighbors_key` names."""
    try:
        shapes = {matrix.shape[:2] for matrix in adata.obsp.values()}
    except ValueError:  # anndata checks them too, on each access
        shapes = {()}
    if shapes - {(adata.n_obs, adata.n_obs)}:
        raise ValueError(
            f"A matrix in `adata.obsp` does not have a row and a column for each of the {adata.n_obs:,} cells. "
            f"{worded('Clear them with `adata.obsp = {}`. ', '')}{_REMEDY}"
        )
    graph = GraphRecord(adata, key)
    if isinstance(key, str) and graph.has_matrix:
        return graph
    lost = "is recorded in `adata.uns`, but its matrices are not in `adata.obsp`"
    others = [other.key for other in _records(adata) if other.has_matrix]
    added = "" if key == DEFAULT_GRAPH else f", key_added={key!r}"
    raise ValueError(
        f"The graph {key!r} {lost if isinstance(key, str) and is_graph_record(adata, key) else 'does not exist'}. "
        + worded(f"Run `scml_sc.pp.neighbors(adata{added})` first, or ", "To go on, ")
        + (f"set `neighbors_key` to one of: {listing(others)}." if others else "leave out `neighbors_key`.")
    )


def describe_other_graph(adata: AnnData, source: Source, *, takes_graph: bool) -> str | None:
    """Say so if a stored graph shows that the user's analysis runs on something else than `source`."""
    for graph in _records(adata):
        option, name = next(iter(graph.input.items()))
        if graph.is_batch_balanced:
            fact, remedies = "is corrected for batches by BBKNN", []
        elif source.params.get(option, "X_pca" if source.missing_pcs else None) != name and option in graph.params:
            fact, remedies = f"was built on {name!r}", [f"`{option}={name!r}` to use that"] * graph.has_input
        else:
            continue
        remedies += [f"`neighbors_key={graph.key!r}` to embed that graph"] * (takes_graph and graph.has_matrix)
        remedies += [f"`use_rep={source.params.get('use_rep', 'X_pca')!r}` to confirm this choice"]
        return (
            f"The graph in `adata.uns[{graph.key!r}]` {fact}, but {source.slot} is about to be used, so any "
            f"correction is lost. Pass {', or '.join(remedies)}."
        )
    return None
