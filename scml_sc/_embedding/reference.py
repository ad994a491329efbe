"""Reading a stored embedding back, to check it or to map new cells onto it."""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _select
from .._core import is_metric, resolve_search
from .._core.mapping import Reference, feature_bounds, row_checksums
from .._core.runtime import Matrix, as_matrix, is_integer_value, warn
from .._select import DEFAULT_GRAPH, MAX_PANEL_VARIABLES, GraphRecord, Source, quote_names
from .blocks import Rows
from .format import FORMAT, TOOL

# Well above float32's rounding, so that a change of dtype or of the order of summation is not a change of values.
_CHECKSUM_TOLERANCE = 1e-5
_CELLS_PER_CHECK = 2**14


@dataclass(frozen=True)
class StoredReference:
    """An embedded AnnData whose record has been checked. Its cells are not read until `load`."""

    adata: AnnData
    obsm_key: str
    key: str
    params: Mapping[str, Any]
    input: Mapping[str, Any]  # about the embedded matrix; "overruled" says that a batch-corrected graph was followed
    argument: str  # the name of the argument that `adata` was passed as, for messages
    uncorrected: Rows | None = None  # the PCs to search in, if the embedded matrix is a batch correction of them
    is_foreign: bool = False  # whether another tool drew the embedding, so that `params` and `input` are our own choice
    is_integrated: bool = False  # whether `params` and `input` describe the values before `pp.integrate`

    @property
    def n_features(self) -> int:
        """The number of columns of the embedded matrix."""
        return int(self.input["n_features"])

    @property
    def use_rep(self) -> str:
        """The key of the embedded entry of `obsm`, or ``"X"`` if variables were embedded."""
        return str(self.params.get("use_rep", "X"))

    @property
    def features(self) -> list[str] | None:
        """The variables that were embedded, or None if an entry of `obsm` was."""
        return [str(name) for name in self.input["features"]] if "features" in self.input else None

    def cells(self) -> np.ndarray:
        """Return a mask of the cells that new ones are placed from: all, or the sample if they outnumber it."""
        if self.adata.n_obs <= self.input.get("n_sampled", self.adata.n_obs):
            return np.ones(self.adata.n_obs, bool)
        column = f"{self.key}_sampled"
        if column not in self.adata.obs or not self.adata.obs[column].any():
            raise ValueError(
                f"The reference was embedded from a sample, but `obs[{column!r}]` no longer flags any of its cells. "
                "Run `scml_sc.tl.scml` on it again."
            )
        return self.adata.obs[column].to_numpy(dtype=bool)

    def rows(self) -> Rows:
        """Return the embedded matrix, to be read in blocks."""
        return Rows.of(self.source())

    def source(self) -> Source:
        """Return where the embedded matrix is."""
        adata, argument, params = self.adata, self.argument, _select.input_options(self.params)
        layer, use_rep = params.get("layer"), params.get("use_rep")
        if self.features is None:
            name, matrix = f"`{argument}.obsm[{use_rep!r}]`", adata.obsm.get(use_rep)
        elif layer is None:
            name, matrix = f"`{argument}.X`", adata.X
        else:
            name, matrix = f"`{argument}.layers[{layer!r}]`", adata.layers.get(layer)
        if matrix is None:
            raise ValueError(f"The cells were embedded from {name}, which is gone. Put it back.")
        matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
        _select.check_shape(matrix, name)
        if self.features is not None:
            return Source(name, params, matrix, self._columns(self.features, name), pd.Index(self.features))
        if matrix.shape[1] < self.n_features:
            raise ValueError(
                f"The cells were embedded from {self.n_features} columns of {name}, which now has "
                f"{matrix.shape[1]}. Run `scml_sc.tl.scml` again."
            )
        return Source(name, params, matrix, slice(self.n_features))

    def _columns(self, features: list[str], matrix_name: str) -> np.ndarray:
        """Return the columns of the embedded variables. Variables that share a name are matched in their order."""
        have, wanted = (pd.Series(list(names), dtype=object) for names in (self.adata.var_names, features))
        have, wanted = (pd.MultiIndex.from_arrays([names, names.groupby(names).cumcount()]) for names in (have, wanted))
        columns = have.get_indexer(wanted)
        if missing := [name for name, column in zip(features, columns, strict=True) if column < 0]:
            raise ValueError(
                f"{matrix_name} lacks {len(missing):,} of the {len(features):,} variables that were embedded: "
                f"{quote_names(missing)}. Use the data as they were before their variables were subset."
            )
        return columns

    def count_changed(self, matrix: Matrix, cells: np.ndarray | slice) -> tuple[int, int]:
        """Count the `cells` whose rows in `matrix` are not those that were embedded, and those without a checksum."""
        if (column := f"{self.key}_checksum") not in self.adata.obs:
            return 0, matrix.shape[0]
        stored = self.adata.obs[column].to_numpy(dtype=np.float64, na_value=np.nan)[cells]
        n_changed = 0
        for start in range(0, len(stored), _CELLS_PER_CHECK):
            rows = slice(start, start + _CELLS_PER_CHECK)
            block = matrix[rows].astype(np.float64)
            errors = np.abs(row_checksums(block) - stored[rows])
            n_changed += int((errors > _CHECKSUM_TOLERANCE * row_checksums(abs(block))).sum())
        return n_changed, int(np.isnan(stored).sum())

    def load(self, n_jobs: int) -> Reference:
        """Read the cells that new ones are placed from, and warn if their values have changed since the embedding."""
        cells = self.cells()
        rows = self.rows() if self.uncorrected is None else self.uncorrected
        matrix = rows.load(n_jobs, None if cells.all() else np.flatnonzero(cells))
        layout = as_matrix(self.adata.obsm[self.obsm_key], f"`adata_ref.obsm[{self.obsm_key!r}]`")[cells]
        is_as_embedded = self.uncorrected is None and not self.is_integrated
        has_checksums = is_as_embedded and f"{self.key}_checksum" in self.adata.obs
        if has_checksums and (n_changed := sum(self.count_changed(matrix, cells))):
            warn(
                f"The reference's representation has changed since it was embedded, in {n_changed:,} of "
                f"{len(layout):,} cells, so new cells may be misplaced. Run `scml_sc.tl.scml` on it again."
            )
        bounds = np.asarray(self.input["bounds"]) if "bounds" in self.input else None
        if bounds is not None and not is_as_embedded:
            bounds = feature_bounds(matrix)
        metric, knn_method = str(self.params["metric"]), str(self.params["knn_method"])
        return Reference(matrix, layout, metric, knn_method, bounds, discounts_hubs=True)


def open_reference(
    adata: AnnData, basis: str, shared: Container[str] = (), use_rep: str | None = None
) -> StoredReference:
    """Check that `adata` holds an embedding that this release can map onto, and return its record.

    `shared` is the query's `obsm`, and `use_rep` the user's choice in it. They matter for another tool's embedding.
    """
    obsm_key, key = _select.basis_keys(adata, basis)
    _check_format(adata, key, "adata_ref")
    if obsm_key not in adata.obsm or (key == "scml" and not _select.is_written_by(adata, key, TOOL)):
        cause = f"The reference was not embedded under the key {basis!r}"
        if obsm_key in adata.obsm:
            cause += f": its {obsm_key!r} has no record in `uns`, as happens when samples are joined or mapped"
        others = [name for name in adata.uns if name != key and _select.is_written_by(adata, name, TOOL)]
        drawn = (name for name, values in adata.obsm.items() if values.shape[1:] in [(2,), (3,)])
        others += [name.removeprefix("X_") for name in drawn if name not in (*others, "X_scml", "X_pca", "spatial")]
        remedy = f"To map onto another embedding, set `basis` to one that it has: {quote_names(others)}."
        raise ValueError(f"{cause}. {remedy if others else 'Run `scml_sc.tl.scml` on it first.'}")
    if _select.is_written_by(adata, key, TOOL):
        stored = _open_record(adata, obsm_key, key, "adata_ref")
    else:
        stored = _open_foreign(adata, obsm_key, shared, use_rep)
    if "n_features" not in stored.input:
        raise ValueError(
            f"The reference was embedded from the graph {stored.params['neighbors_key']!r} alone, and new cells cannot "
            "be added to a graph. Embed the reference from a representation, with `use_rep`."
        )
    if not adata.n_obs:
        raise ValueError("The reference has no cells. Check how it was subset.")
    return stored if use_rep == stored.use_rep else _before_integration(stored)


def _before_integration(stored: StoredReference) -> StoredReference:
    """Treat an embedding of what `pp.integrate` wrote as one of its input, which new cells can be converted to."""
    if (record := _select.integration_record(stored.adata, stored.use_rep)) is not None:
        params = {name: value for name, value in stored.params.items() if name not in ("use_rep", "n_pcs")}
        params |= _select.input_options(record["params"]) | _select.input_options({"n_pcs": stored.params.get("n_pcs")})
        features = {"features": record["features"][: stored.n_features]} if "features" in record else {}
        stored = replace(stored, params=params, input={**stored.input, **features}, is_integrated=True)
    return stored


def _open_foreign(adata: AnnData, obsm_key: str, shared: Container[str], use_rep: str | None) -> StoredReference:
    """Make up a record for another tool's embedding, from the input of the default graph or else that of `tl.scml`.

    Any representation serves, since a new cell is placed among its nearest reference cells wherever those lie.
    """
    as_matrix(np.asarray(adata.obsm[obsm_key]), f"`adata_ref.obsm[{obsm_key!r}]`")
    graph, pca = GraphRecord(adata, DEFAULT_GRAPH), _select.pca_key(adata)
    named = graph.input if _select.is_graph_record(adata, DEFAULT_GRAPH) and graph.has_input else {}
    key = named.get("use_rep", "X")
    if pca and key != pca and key not in shared and (key != "X" or adata.n_vars > MAX_PANEL_VARIABLES):
        named = {}  # counts can be put into the PCs, but not into a model's space or onto all processed genes
    metric = graph.metric if named and graph.metric and is_metric(graph.metric) else "euclidean"
    if use_rep in adata.obsm and use_rep != named.get("use_rep"):
        named, metric = {"use_rep": use_rep}, "euclidean"
    source = _select.find_source(adata, **named)
    if source.missing_pcs:
        raise ValueError(
            "The reference has no principal components in which to find the neighbours of new cells. Compute them "
            f"with `sc.pp.pca` or `scml_sc.pp.prepare`, which leave its {obsm_key!r} as it is."
        )
    metric, knn_method = resolve_search((adata.n_obs, source.n_columns), metric, "auto")
    record: dict[str, Any] = {"n_features": source.n_columns, "overruled": graph.is_batch_balanced}
    if source.names is not None:
        record["features"] = source.names
    params = source.params | {"metric": metric, "knn_method": knn_method}
    return StoredReference(adata, obsm_key, obsm_key.removeprefix("X_"), params, record, "adata_ref", is_foreign=True)


def open_own_embedding(adata: AnnData, obsm_key: str) -> StoredReference | None:
    """Return the record of ``obsm[obsm_key]``, or None if `tl.scml` did not compute it."""
    written_key, key = _select.embedding_keys(obsm_key)
    if written_key != obsm_key or not _select.is_written_by(adata, key, TOOL):
        return None
    _check_format(adata, key, "adata")
    return _open_record(adata, obsm_key, key, "adata")


def _check_format(adata: AnnData, key: str, argument: str) -> None:
    version: Any = _select.nested_record(adata.uns, key).get("format")
    if is_integer_value(version) and version > FORMAT:
        raise ValueError(
            f"`{argument}.uns[{key!r}]` is stored in format {version}, which is newer than this version of scml_sc: "
            f"it reads up to format {FORMAT}. Upgrade scml_sc."
        )


def _open_record(adata: AnnData, obsm_key: str, key: str, argument: str) -> StoredReference:
    record = adata.uns[key]
    params, input_record = record.get("params", {}), record.get("input", {})
    has_input = "n_features" in input_record or "neighbors_key" in params
    if record.get("format") != FORMAT or not has_input or not {"metric", "knn_method"} <= set(params):
        raise ValueError(f"`{argument}.uns[{key!r}]` is incomplete. Run `scml_sc.tl.scml` again.")
    return StoredReference(adata, obsm_key, key, params, input_record, argument)
