"""What `tl.scml` and `tl.ingest` store in an AnnData, and reading it back. docs/stored-keys.md describes format 1.

Nothing stored refers to a row's position, so a reference may be subset or shuffled. Files that users have saved must
keep opening: raise `FORMAT` for any change that an older release would misread, and keep reading the older formats.
"""

from __future__ import annotations

from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core import is_metric, resolve_search
from .._core.mapping import Reference, feature_bounds, row_checksums
from .._core.runtime import Matrix, as_matrix, is_integer_value, warn
from .._select import (
    DEFAULT_GRAPH,
    MAX_PANEL_VARIABLES,
    GraphRecord,
    Source,
    basis_keys,
    check_not_overwriting,
    embedding_keys,
    find_source,
    input_options,
    is_graph_record,
    is_written_by,
    pca_key,
    quote_names,
)
from .blocks import Rows, check_shape
from .fidelity_format import remove_fidelity
from .fitting import Fit

TOOL = "scml_sc.tl.scml"
FORMAT = 1
INGEST_TOOL, _INGEST_SUFFIX = "scml_sc.tl.ingest", "_ingest"
# Well above float32's rounding, so that a change of dtype or of the order of summation is not a change of values.
_CHECKSUM_TOLERANCE = 1e-5
_CELLS_PER_CHECK = 2**14


def check_writable(adata: AnnData, key_added: str | None, *, sampled: bool) -> None:
    """Raise a `ValueError` if `write_embedding` would overwrite the user's own data."""
    obsm_key, key = embedding_keys(key_added)
    columns = [f"{key}_landmark", f"{key}_checksum"]
    if sampled:
        columns.append(f"{key}_sampled")
    # `anndata.concat` drops `uns` but keeps the flags and the coordinates. If both are there, they are ours.
    has_flags = columns[0] in adata.obs and pd.api.types.infer_dtype(adata.obs[columns[0]]) == "boolean"
    ours = has_flags and obsm_key in adata.obsm
    check_not_overwriting(adata, key, TOOL, columns=[] if ours else columns)
    if sampled and columns[-1] in adata.obs and is_written_by(adata, key, TOOL) and not _was_sampled(adata, key):
        raise ValueError(f"`adata.obs[{columns[-1]!r}]` would be overwritten. Pass another `key_added`.")


def write_embedding(
    adata: AnnData, key_added: str | None, fit: Fit, *, params: dict[str, Any], features: pd.Index | None
) -> None:
    """Store a run in place of any earlier one. `features` names the variables, if the input was `X` or a layer."""
    obsm_key, key = embedding_keys(key_added)
    adata.obsm[obsm_key] = fit.coordinates  # first: this turns a view into an AnnData of its own
    remove_fidelity(adata, obsm_key)
    if fit.sample is None and _was_sampled(adata, key):
        del adata.obs[f"{key}_sampled"]
    adata.obs[f"{key}_landmark"] = np.isin(np.arange(adata.n_obs), fit.landmarks)
    input_record: dict[str, Any] = {}
    if fit.reference is not None:
        adata.obs[f"{key}_checksum"] = fit.checksums
        input_record["n_features"] = fit.reference.matrix.shape[1]
        if features is not None:
            input_record["features"] = np.array(features.tolist(), dtype=object)
        if fit.reference.bounds is not None:
            input_record["bounds"] = fit.reference.bounds
        if fit.follows_corrected_graph:
            input_record["overruled"] = True
    elif f"{key}_checksum" in adata.obs:
        del adata.obs[f"{key}_checksum"]
    if fit.sample is not None:
        adata.obs[f"{key}_sampled"] = np.isin(np.arange(adata.n_obs), fit.sample)
        input_record["n_sampled"] = len(fit.sample)
    adata.uns[key] = {"tool": TOOL, "format": FORMAT, "params": params, "input": input_record}


def remove_record(adata: AnnData, key: str) -> None:
    """Delete what `tl.scml` stored about coordinates that are being replaced."""
    if is_written_by(adata, key, TOOL):
        if _was_sampled(adata, key):
            del adata.obs[f"{key}_sampled"]
        for suffix in ("landmark", "checksum"):
            if f"{key}_{suffix}" in adata.obs:
                del adata.obs[f"{key}_{suffix}"]
        del adata.uns[key]


def _was_sampled(adata: AnnData, key: str) -> bool:
    has_record = is_written_by(adata, key, TOOL) and "n_sampled" in adata.uns[key].get("input", {})
    return has_record and f"{key}_sampled" in adata.obs


@dataclass(frozen=True)
class StoredReference:
    """An embedded AnnData whose record has been checked. Its cells are not read until `load`."""

    adata: AnnData
    obsm_key: str
    key: str
    params: Mapping[str, Any]
    #: The record of the embedded matrix. "overruled" is set if the embedding follows a batch-corrected graph.
    input: Mapping[str, Any]
    #: The name of the argument that `adata` was passed as, for messages.
    argument: str
    #: The PCs in which neighbours are searched, if the embedded matrix is a batch correction of them.
    uncorrected: Rows | None = None
    #: Whether another tool drew the embedding, so that `params` and `input` are our own choice.
    is_foreign: bool = False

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
        adata, argument, params = self.adata, self.argument, input_options(self.params)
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
        check_shape(matrix, name)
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
        has_checksums = self.uncorrected is None and f"{self.key}_checksum" in self.adata.obs
        if has_checksums and (n_changed := sum(self.count_changed(matrix, cells))):
            warn(
                f"The reference's representation has changed since it was embedded, in {n_changed:,} of "
                f"{len(layout):,} cells, so new cells may be misplaced. Run `scml_sc.tl.scml` on it again."
            )
        bounds = np.asarray(self.input["bounds"]) if "bounds" in self.input else None
        if bounds is not None and self.uncorrected is not None:
            bounds = feature_bounds(matrix)
        metric, knn_method = str(self.params["metric"]), str(self.params["knn_method"])
        return Reference(matrix, layout, metric, knn_method, bounds, discounts_hubs=True)


def open_reference(
    adata: AnnData, basis: str, shared: Container[str] = (), use_rep: str | None = None
) -> StoredReference:
    """Check that `adata` holds an embedding that this release can map onto, and return its record.

    `shared` is the query's `obsm`, and `use_rep` the user's choice in it. They matter for another tool's embedding.
    """
    obsm_key, key = basis_keys(adata, basis)
    _check_format(adata, key, "adata_ref")
    if obsm_key not in adata.obsm or (key == "scml" and not is_written_by(adata, key, TOOL)):
        cause = f"The reference was not embedded under the key {basis!r}"
        if obsm_key in adata.obsm:
            cause += f": its {obsm_key!r} has no record in `uns`, as happens when samples are joined or mapped"
        others = [name for name in adata.uns if name != key and is_written_by(adata, name, TOOL)]
        drawn = (name for name, values in adata.obsm.items() if values.shape[1:] in [(2,), (3,)])
        others += [name.removeprefix("X_") for name in drawn if name not in (*others, "X_scml", "X_pca", "spatial")]
        if others:
            raise ValueError(
                f"{cause}. To map onto another embedding, set `basis` to one that it has: {quote_names(others)}."
            )
        raise ValueError(f"{cause}. Run `scml_sc.tl.scml` on it first.")
    if is_written_by(adata, key, TOOL):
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
    return stored


def _open_foreign(adata: AnnData, obsm_key: str, shared: Container[str], use_rep: str | None) -> StoredReference:
    """Make up a record for another tool's embedding, from the input of the default graph or else that of `tl.scml`.

    Any representation serves, since a new cell is placed among its nearest reference cells wherever those lie.
    """
    as_matrix(np.asarray(adata.obsm[obsm_key]), f"`adata_ref.obsm[{obsm_key!r}]`")
    graph, pca = GraphRecord(adata, DEFAULT_GRAPH), pca_key(adata)
    named = graph.input if is_graph_record(adata, DEFAULT_GRAPH) and graph.has_input else {}
    key = named.get("use_rep", "X")
    if pca and key != pca and key not in shared and (key != "X" or adata.n_vars > MAX_PANEL_VARIABLES):
        named = {}  # counts can be put into the PCs, but not into a model's space or onto all processed genes
    metric = graph.metric if named and graph.metric and is_metric(graph.metric) else "euclidean"
    if use_rep in adata.obsm and use_rep != named.get("use_rep"):
        named, metric = {"use_rep": use_rep}, "euclidean"
    source = find_source(adata, **named)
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
    written_key, key = embedding_keys(obsm_key)
    if written_key != obsm_key or not is_written_by(adata, key, TOOL):
        return None
    _check_format(adata, key, "adata")
    return _open_record(adata, obsm_key, key, "adata")


def _check_format(adata: AnnData, key: str, argument: str) -> None:
    record = adata.uns.get(key)
    version: Any = record.get("format") if isinstance(record, Mapping) else None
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


@dataclass(frozen=True)
class MappedQuery:
    """What `tl.ingest` recorded in a query."""

    obsm_key: str
    #: The key of the reference's embedding.
    basis: str
    #: For each column of predicted labels, the reference's column that it came from.
    labels: dict[str, str]


def open_mapped(adata: AnnData, key_added: str | None) -> MappedQuery:
    """Read the mapping under a key, or by default the only one. If `uns` is lost, the novelty column identifies it."""
    keys = [name.removesuffix(_INGEST_SUFFIX) for name in adata.uns if is_written_by(adata, name, INGEST_TOOL)]
    keys = [key for key in keys if not is_written_by(adata, key, TOOL)]  # `tl.scml` has overwritten those
    obsm_key = basis_keys(adata, key_added or (keys[0] if len(keys) == 1 else "scml"))[0]
    key = _mapping_key(adata, obsm_key)
    is_mapped = key in keys or f"{key}_novelty" in adata.obs
    if not is_mapped or obsm_key not in adata.obsm or is_written_by(adata, key, TOOL):
        others = [name for name in keys if name != key]
        raise ValueError(
            f"The query has no `obsm[{obsm_key!r}]` from `{INGEST_TOOL}`. "
            + (f"Pass one of its mappings as `basis`: {quote_names(others)}." if others else "Map it first.")
        )
    basis = (mapping_params(adata, obsm_key) or {}).get("basis", key)
    columns = [name for name in (_own_columns(adata, key) or adata.obs) if name in adata.obs]
    predicted = [name for name in columns if str(name).endswith("_predicted")]
    prefix = "" if key == "scml" else f"{key}_"
    labels = {name: name.removesuffix("_predicted").removeprefix(prefix) for name in predicted}
    return MappedQuery(obsm_key, basis, labels)


def mapping_params(adata: AnnData, obsm_key: str) -> Mapping[str, Any] | None:
    """Return the options with which `tl.ingest` computed ``obsm[obsm_key]``, or None if it did not."""
    key = _mapping_key(adata, obsm_key) + _INGEST_SUFFIX
    return adata.uns[key].get("params", {}) if is_written_by(adata, key, INGEST_TOOL) else None


def _mapping_key(adata: AnnData, obsm_key: str) -> str:
    """Return the prefix of a mapping's record and columns. For another tool's ``X_umap`` it is ``umap``."""
    key, bare = embedding_keys(obsm_key)[1], obsm_key.removeprefix("X_")
    is_bare = f"{bare}_novelty" in adata.obs and f"{key}_novelty" not in adata.obs and bare not in adata.obsm
    return bare if is_bare else key


def name_mapped_columns(adata: AnnData, key: str, labels: Mapping[str, Any]) -> list[str]:
    """Return the names of the novelty and of each label's columns, unless they would overwrite other data."""
    check_not_overwriting(adata, key + _INGEST_SUFFIX, INGEST_TOOL)
    taken = set(adata.obs.columns).difference(_own_columns(adata, key))
    columns = [f"{key}_novelty"]
    for label, values in labels.items():
        pair = [f"{label}_predicted", *([f"{label}_confidence"] if isinstance(values, pd.Categorical) else [])]
        columns += [f"{key}_{name}" for name in pair] if key != "scml" and taken.intersection(pair) else pair
    if clashes := [name for name in columns if name in taken]:
        raise ValueError(
            f"{quote_names(clashes)} in `adata.obs` would be overwritten, but did not come from `{INGEST_TOOL}` under "
            "this key. Pass another `key_added`."
        )
    return columns


def write_mapped_record(adata: AnnData, key: str, columns: list[str], params: dict[str, Any]) -> None:
    """Record the options that were set, and the columns that this and earlier calls of `tl.ingest` wrote."""
    earlier = [name for name in _own_columns(adata, key) if name in adata.obs and name not in columns]
    adata.uns[key + _INGEST_SUFFIX] = {
        "tool": INGEST_TOOL,
        "params": {name: value for name, value in params.items() if value is not None},
        "columns": np.array(earlier + columns, dtype=object),
    }


def _own_columns(adata: AnnData, key: str) -> list[str]:
    key += _INGEST_SUFFIX
    return list(adata.uns[key].get("columns", ())) if is_written_by(adata, key, INGEST_TOOL) else []
