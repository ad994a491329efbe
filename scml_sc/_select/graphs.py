"""Neighbour graphs as scanpy stores them: a record in `uns` that names two matrices in `obsp`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from .._core.counts import as_csr
from .._core.runtime import Matrix, is_integer_value, warn
from .._core.search import OWN_METRICS, lengths_agree
from .._utils import log
from .keys import has_entries, nested_record, obs_column, quote_names
from .matrices import Source, compute_if_dask, is_lazy, layer_names
from .representation import PCA_KEYS

DEFAULT_GRAPH = "neighbors"
_MAX_VARIABLES_WITHOUT_PCA = 50  # scanpy's limit
_REMEDY = "Compute the graph again with `scml_sc.pp.neighbors`."
_METRIC_NAMES = {"angular": "cosine", "l2": "euclidean"}  # BBKNN's, and scikit-learn's


def graph_keys(key: str | None) -> dict[str, str]:
    """Return the names in `obsp` that go with a `key_added` of `sc.pp.neighbors`."""
    prefix = "" if key is None else f"{key}_"
    return {"connectivities_key": f"{prefix}connectivities", "distances_key": f"{prefix}distances"}


def is_graph_record(adata: AnnData, key: str) -> bool:
    """Return True if `uns[key]` describes a graph. Under the default key, old files do not name its matrices."""
    record = adata.uns.get(key)
    return isinstance(record, Mapping) and (key == DEFAULT_GRAPH or any(name in record for name in graph_keys(key)))


def implied_input(adata: AnnData) -> str:
    """Return the `use_rep` that scanpy assumes for a graph whose record has none."""
    key = _implied_pcs(adata)
    return key if adata.n_vars > _MAX_VARIABLES_WITHOUT_PCA and key in adata.obsm else "X"


def _implied_pcs(adata: AnnData) -> str:
    return next((key for key in PCA_KEYS if key in adata.obsm), "X_pca")


@dataclass(frozen=True)
class GraphRecord:
    """A stored graph and its parameters. If another tool wrote it, any of them may be missing."""

    adata: AnnData
    key: str

    @property
    def _record(self) -> Mapping[str, Any]:
        """`uns[key]`, or, if the key is that of a matrix in `obsp`, the entry of `uns` that names this matrix."""
        if is_graph_record(self.adata, self.key):
            return self.adata.uns[self.key]
        for graph in stored_graphs(self.adata):
            if self.key in (graph._obsp_key("connectivities"), graph._obsp_key("distances")):
                return self.adata.uns[graph.key]
        return {}

    @property
    def params(self) -> Mapping[str, Any]:
        return nested_record(self._record, "params")

    def _param(self, name: str) -> Any:
        value = self.params.get(name)
        return value.item() if isinstance(value, np.ndarray) and value.size == 1 else value  # old files store arrays

    @property
    def n_neighbors(self) -> int | None:
        """The recorded number of neighbours, which includes the cell itself, or None."""
        value = self._param("n_neighbors")
        return int(value) if is_integer_value(value) and value > 1 else None

    @property
    def metric(self) -> str | None:
        value = self._param("metric")
        return _METRIC_NAMES.get(value, str(value)) if isinstance(value, str) else None

    @property
    def input(self) -> dict[str, Any]:
        """The `use_rep` or `layer` that the graph was built on, and `n_pcs` if that was set."""
        use_rep, layer, n_pcs = map(self._param, ("use_rep", "layer", "n_pcs"))
        if isinstance(layer, str):
            return {"layer": layer}
        if not is_integer_value(n_pcs):
            return {"use_rep": use_rep if isinstance(use_rep, str) else implied_input(self.adata)}
        if not isinstance(use_rep, str):
            use_rep = _implied_pcs(self.adata) if n_pcs else "X"
        return {"use_rep": use_rep, "n_pcs": int(n_pcs)} if n_pcs and use_rep != "X" else {"use_rep": use_rep}

    @property
    def has_input(self) -> bool:
        """True if the AnnData still has the representation that the graph was built on."""
        adata, named = self.adata, self.input
        if "layer" in named:
            return named["layer"] in layer_names(adata)
        if named["use_rep"] == "X":
            return adata.X is not None and adata.n_vars > 0
        return named["use_rep"] in adata.obsm and adata.obsm[named["use_rep"]].shape[-1] >= named.get("n_pcs", 1)

    @property
    def is_batch_balanced(self) -> bool:
        """True if BBKNN built the graph. It takes neighbours from every batch, so they are not the nearest ones."""
        return bool({"bbknn", "neighbors_within_batch"} & self.params.keys()) and self.has_matrix

    def was_built_on(self, matrix: Matrix) -> bool | None:
        """Return True if the stored distances are those between the rows of `matrix`, or None if that is unknown."""
        key, metric = self._obsp_key("distances"), self.metric or "euclidean"
        if key is None or metric not in OWN_METRICS:
            return None
        return lengths_agree(as_csr(compute_if_dask(self.adata.obsp[key])), matrix, metric)

    def whole_panel(self) -> Source | None:
        """Return all of `X` if the graph was built on it. With few variables, scanpy uses `X` despite `n_pcs`."""
        adata, is_named = self.adata, bool(self.params.keys() & {"use_rep", "layer"})
        if is_named or adata.X is None or is_lazy(adata.X) or not 0 < adata.n_vars <= _MAX_VARIABLES_WITHOUT_PCA:
            return None
        if not self.was_built_on(as_csr(adata.X) if sparse.issparse(adata.X) else np.asarray(adata.X)):
            return None
        return Source("`adata.X`", {"use_rep": "X"}, adata.X, slice(None), adata.var_names)

    def _obsp_key(self, kind: str) -> str | None:
        """Return the key of the ``"connectivities"`` or ``"distances"``, or None if that matrix is missing."""
        defaults = graph_keys(None if self.key == DEFAULT_GRAPH else self.key)
        name = str(self._record.get(f"{kind}_key", defaults[f"{kind}_key"]))
        if not is_graph_record(self.adata, self.key) and self.key in self.adata.obsp:  # the key names a matrix
            name = self.key if self.key.endswith("distances") == (kind == "distances") else ""
        return name if name in self.adata.obsp else None

    @property
    def has_matrix(self) -> bool:
        """True if the connectivities or the distances are in `obsp`."""
        return bool(self._obsp_key("connectivities") or self._obsp_key("distances"))

    def weights(self, *, allow_isolated: bool = False) -> sparse.csr_array:
        """Return the connectivities. Empty rows, such as those that BBKNN trimmed, are filled from the distances."""
        weights = self._matrix("connectivities")
        degrees = _degrees(weights)
        if not self._obsp_key("connectivities"):
            log.notify(f"The graph {self.key!r} has only distances, so shorter edges are given larger weights.")
        if not degrees.all():
            similarities = self._matrix("distances").copy()
            similarities.data = 1 / (1 + similarities.data / (similarities.data.max(initial=0) or 1))
            weights = weights + similarities.multiply((degrees == 0)[:, None]).tocsr()
            degrees = _degrees(weights)
        # Our own function would lose the batch correction of a graph that another tool built.
        advice = "This happens when cells are subset. Build it again, with `scml_sc.pp.neighbors` or the original tool."
        if n_isolated := int((degrees == 0).sum()):
            message = f"The graph {self.key!r} gives {n_isolated:,} of {len(degrees):,} cells no neighbour"
            if not allow_isolated or not degrees.any():
                raise ValueError(f"{message}. {advice}")
            warn(f"{message}, so each is a cluster of its own. {advice}")
        elif self.n_neighbors and (median := np.median(degrees)) < 0.75 * (min(self.n_neighbors, len(degrees)) - 1):
            warn(
                f"The graph {self.key!r} was built with {self.n_neighbors - 1} neighbours a cell, but the median is "
                f"now {median:g}. {advice}"
            )
        return weights

    def _matrix(self, kind: str) -> sparse.csr_array:
        shape, key = (self.adata.n_obs,) * 2, self._obsp_key(kind)
        if key is None:
            return sparse.csr_array(shape, dtype=np.float32)
        matrix = as_csr(compute_if_dask(self.adata.obsp[key])).astype(np.float32, copy=False)
        if not 0 <= matrix.data.min(initial=0) <= matrix.data.max(initial=0) < np.inf:
            raise ValueError(f"`adata.obsp[{key!r}]` has negative, NaN or infinite values. {_REMEDY}")
        return matrix


def _degrees(weights: sparse.csr_array) -> np.ndarray:
    """Return each cell's number of edges, without any edge to itself."""
    lengths = np.diff(weights.indptr if weights.data.all() else (weights > 0).indptr)
    return lengths - (weights.diagonal() > 0)


def stored_graphs(adata: AnnData) -> list[GraphRecord]:
    """Return every graph that has a record in `uns`."""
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
            f"Clear the matrices with `adata.obsp = {{}}`. {_REMEDY}"
        )
    graph = GraphRecord(adata, key)
    if isinstance(key, str) and graph.has_matrix:
        return graph
    problem = "does not exist"
    if isinstance(key, str) and is_graph_record(adata, key):
        problem = "is recorded in `adata.uns`, but its matrices are not in `adata.obsp`"
    if others := [other.key for other in stored_graphs(adata) if other.has_matrix]:
        raise ValueError(f"The graph {key!r} {problem}. Set `neighbors_key` to one of: {quote_names(others)}.")
    raise ValueError(f"The graph {key!r} {problem}. Run `scml_sc.pp.neighbors`, and pass `neighbors_key='neighbors'`.")


def paga_positions(adata: AnnData, n_components: int) -> np.ndarray:
    """Return the position of each cell's group in the layout of PAGA's graph."""
    record: Any = adata.uns.get("paga")
    if not has_entries(record, "groups", "pos"):
        raise ValueError("`init_pos='paga'` needs PAGA's layout. Run `sc.tl.paga`, and then `sc.pl.paga`.")
    groups, positions = pd.Categorical(obs_column(adata, record["groups"])), np.asarray(record["pos"])
    if len(groups.categories) != len(positions) or groups.isna().any():
        raise ValueError(
            f"PAGA's layout has {len(positions)} groups, which are not those that `adata.obs[{record['groups']!r}]` "
            "gives each cell now. Run `sc.tl.paga` and `sc.pl.paga` again."
        )
    if n_components != positions.shape[1]:
        raise ValueError("PAGA's layout has 2 dimensions, so `init_pos='paga'` needs `n_components=2`.")
    return positions[groups.codes]
