"""What `tl.scml` stores in an AnnData, and reading it back as a reference. docs/stored-keys.md describes format 1.

Nothing stored refers to a row's position, so a reference may be subset or shuffled. Files that users have saved must
keep opening: raise `FORMAT` for any change that an older release would misread, and keep reading the older formats.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.mapping import Reference, feature_bounds, row_checksums
from .._core.runtime import Matrix, as_matrix, is_whole, warn
from .._select import Source, check_free, embedding_keys, input_options, listing, written_by
from .blocks import Rows, check_shape
from .checked import remove_checks
from .fitting import Fit

if TYPE_CHECKING:
    from anndata import AnnData


TOOL = "scml_sc.tl.scml"
FORMAT = 1
# Well above float32's rounding, so that a change of type or of the order of summation is not a change of values.
_CHECKSUM_TOLERANCE = 1e-5
_CELLS_PER_CHECK = 2**14


def check_writable(adata: AnnData, key_added: str | None, *, sampled: bool) -> None:
    """Refuse a run whose record would overwrite something of the user's."""
    obsm_key, key = embedding_keys(key_added)
    columns = [f"{key}_landmark", f"{key}_checksum", *[f"{key}_sampled"] * sampled]
    # `anndata.concat` drops `uns` but keeps the flags and the coordinates, which then vouch for each other.
    ours = columns[0] in adata.obs and adata.obs[columns[0]].dtype == bool and obsm_key in adata.obsm
    check_free(adata, key, TOOL, columns=[] if ours else columns)
    if sampled and columns[-1] in adata.obs and written_by(adata, key, TOOL) and not _was_sampled(adata, key):
        raise ValueError(f"`adata.obs[{columns[-1]!r}]` would be overwritten. Pass another `key_added`, or rename it.")


def write_embedding(
    adata: AnnData, key_added: str | None, fit: Fit, *, params: dict[str, Any], features: pd.Index | None
) -> None:
    """Store a run in place of any earlier one. `features` names the variables, if the input was `X` or a layer."""
    obsm_key, key = embedding_keys(key_added)
    adata.obsm[obsm_key] = fit.coordinates  # first: this turns a view into an AnnData of its own
    remove_checks(adata, obsm_key)
    if fit.sample is None and _was_sampled(adata, key):
        del adata.obs[f"{key}_sampled"]
    adata.obs[f"{key}_landmark"] = _mask(fit.landmarks, adata.n_obs)
    described: dict[str, Any] = {}
    if fit.reference is not None:
        adata.obs[f"{key}_checksum"] = fit.checksums
        described["n_features"] = fit.reference.matrix.shape[1]
        if features is not None:
            described["features"] = np.array(features.tolist(), dtype=object)
        if fit.reference.bounds is not None:
            described["bounds"] = fit.reference.bounds
        if fit.overruled:
            described["overruled"] = True
    elif f"{key}_checksum" in adata.obs:
        del adata.obs[f"{key}_checksum"]
    if fit.sample is not None:
        adata.obs[f"{key}_sampled"] = _mask(fit.sample, adata.n_obs)
        described["n_sampled"] = len(fit.sample)
    adata.uns[key] = {"tool": TOOL, "format": FORMAT, "params": params, "input": described}


def remove_record(adata: AnnData, key: str) -> None:
    """Drop what `tl.scml` said about coordinates that are being replaced."""
    if written_by(adata, key, TOOL):
        for suffix in ("landmark", "checksum", *["sampled"] * _was_sampled(adata, key)):
            if f"{key}_{suffix}" in adata.obs:
                del adata.obs[f"{key}_{suffix}"]
        del adata.uns[key]


def _was_sampled(adata: AnnData, key: str) -> bool:
    has_record = written_by(adata, key, TOOL) and "n_sampled" in adata.uns[key].get("input", {})
    return has_record and f"{key}_sampled" in adata.obs


def _mask(rows: np.ndarray, length: int) -> np.ndarray:
    mask = np.zeros(length, bool)
    mask[rows] = True
    return mask


class Role(NamedTuple):
    """How messages call an embedded AnnData: in words, and as the argument that it was passed for."""

    subject: str
    argument: str


_REFERENCE, _OWN = Role("The reference", "adata_ref"), Role("This AnnData", "adata")


@dataclass(frozen=True)
class StoredReference:
    """An embedded AnnData whose record has been checked. Its cells are not read until `load`."""

    adata: AnnData
    obsm_key: str
    key: str
    params: Mapping[str, Any]
    #: What the record says about the embedded matrix.
    input: Mapping[str, Any]
    #: What is searched in place of the embedded matrix, if a query cannot be put into that.
    stand_in: Rows | None = None
    role: Role = _REFERENCE

    @property
    def n_features(self) -> int:
        """The width of the embedded matrix."""
        return int(self.input["n_features"])

    @property
    def features(self) -> list[str] | None:
        """The variables that were embedded, or None if an entry of `obsm` was."""
        return [str(name) for name in self.input["features"]] if "features" in self.input else None

    def cells(self) -> np.ndarray:
        """Flag the cells that new ones are placed from: the sample, if the others are still too many to load."""
        if self.adata.n_obs <= self.input.get("n_sampled", self.adata.n_obs):
            return np.ones(self.adata.n_obs, bool)
        column = f"{self.key}_sampled"
        if column not in self.adata.obs or not self.adata.obs[column].any():
            raise ValueError(
                f"The reference was embedded from a sample, but `obs[{column!r}]` no longer flags any of its cells. "
                "Use the reference as it was saved, or embed it again."
            )
        return self.adata.obs[column].to_numpy(dtype=bool)

    def rows(self) -> Rows:
        """Find the embedded matrix, to be read in blocks."""
        return Rows.of(self.source())

    def source(self) -> Source:
        """Find the embedded matrix."""
        subject, argument = self.role
        params = input_options(self.params)
        adata, layer, use_rep = self.adata, self.params.get("layer"), self.params.get("use_rep")
        if self.features is None:
            name, matrix = f"`{argument}.obsm[{use_rep!r}]`", adata.obsm.get(use_rep)
        elif layer is None:
            name, matrix = f"`{argument}.X`", adata.X
        else:
            name, matrix = f"`{argument}.layers[{layer!r}]`", adata.layers.get(layer)
        if matrix is None:
            raise ValueError(f"{subject} was embedded from {name}, which is gone. Put it back, or embed again.")
        matrix = matrix.to_numpy() if isinstance(matrix, pd.DataFrame) else matrix
        check_shape(matrix, name)
        if self.features is not None:
            return Source(name, params, matrix, named_columns(adata, self.features, subject), pd.Index(self.features))
        if matrix.shape[1] < self.n_features:
            raise ValueError(
                f"{subject} was embedded from {self.n_features} columns of {name}, which now has "
                f"{matrix.shape[1]}. Put the old values back, or embed again."
            )
        return Source(name, params, matrix, slice(self.n_features))

    def count_changed(self, matrix: Matrix, cells: np.ndarray | slice) -> tuple[int, int]:
        """Count the `cells` whose rows in `matrix` are not those that were embedded, and those without a checksum."""
        if (column := f"{self.key}_checksum") not in self.adata.obs:
            return 0, matrix.shape[0]
        stored = self.adata.obs[column].to_numpy(dtype=np.float64, na_value=np.nan)[cells]
        n_unknown = int(np.isnan(stored).sum())
        return _count_changed(matrix, stored) - n_unknown, n_unknown

    def load(self, n_jobs: int) -> Reference:
        """Read the flagged cells, and warn if they are not what was embedded."""
        cells = self.cells()
        rows = self.rows() if self.stand_in is None else self.stand_in
        matrix = rows.load(n_jobs, None if cells.all() else np.flatnonzero(cells))
        layout = as_matrix(self.adata.obsm[self.obsm_key], f"`adata_ref.obsm[{self.obsm_key!r}]`")[cells]
        has_checksums = self.stand_in is None and f"{self.key}_checksum" in self.adata.obs
        if has_checksums and (n_changed := sum(self.count_changed(matrix, cells))):
            warn(
                f"The reference's representation has changed since it was embedded, in {n_changed:,} of "
                f"{len(layout):,} cells, so new cells may land in the wrong places. Run `scml_sc.tl.scml` on the "
                "reference again, or put its old values back."
            )
        bounds = np.asarray(self.input["bounds"]) if "bounds" in self.input else None
        if bounds is not None and self.stand_in is not None:
            bounds = feature_bounds(matrix)
        metric, knn_method = str(self.params["metric"]), str(self.params["knn_method"])
        return Reference(matrix, layout, metric, knn_method, bounds, discounts_hubs=True)


def open_reference(adata: AnnData, basis: str) -> StoredReference:
    """Check that `adata` holds an embedding that this release can map onto."""
    obsm_key, key = embedding_keys(basis)
    _refuse_newer_format(adata.uns.get(key), _REFERENCE)
    if not written_by(adata, key, TOOL) or obsm_key not in adata.obsm:
        others = [name for name in adata.uns if name != key and written_by(adata, name, TOOL)]
        hint = f", or set `basis` to one that it has: {listing(others)}" if others else ""
        if obsm_key in adata.obsm:
            hint += f". Its {obsm_key!r} has no record in `uns`, as after joining samples or mapping them"
        raise ValueError(
            f"The reference was not embedded under the key {basis!r}. Run `scml_sc.tl.scml` on it first{hint}."
        )
    stored = _open_record(adata, obsm_key, key, _REFERENCE)
    if "n_features" not in stored.input:
        raise ValueError(
            f"The reference was embedded from the graph {stored.params['neighbors_key']!r} alone, and new cells have "
            "no place in a graph. Embed the reference from a representation that the query can be put into as well."
        )
    if not adata.n_obs:
        raise ValueError("The reference has no cells. Check how it was subset.")
    return stored


def open_own_embedding(adata: AnnData, obsm_key: str) -> StoredReference | None:
    """Return the record of some coordinates, if `tl.scml` made them."""
    named, key = embedding_keys(obsm_key)
    if named != obsm_key or not written_by(adata, key, TOOL):
        return None
    _refuse_newer_format(adata.uns[key], _OWN)
    return _open_record(adata, obsm_key, key, _OWN)


def _refuse_newer_format(record: Any, role: Role) -> None:
    version: Any = record.get("format") if isinstance(record, Mapping) else None
    if is_whole(version) and version > FORMAT:
        raise ValueError(
            f"{role.subject} is stored in format {version}, which is newer than this version of scml_sc: it reads up "
            f"to format {FORMAT}. Upgrade scml_sc to read it."
        )


def _open_record(adata: AnnData, obsm_key: str, key: str, role: Role) -> StoredReference:
    record = adata.uns[key]
    params, described = record.get("params", {}), record.get("input", {})
    has_input = "n_features" in described or "neighbors_key" in params
    if record.get("format") != FORMAT or not has_input or not {"metric", "knn_method"} <= set(params):
        raise ValueError(f"{role.subject}'s `uns[{key!r}]` is incomplete. Run `scml_sc.tl.scml` on it again.")
    return StoredReference(adata, obsm_key, key, params, described, role=role)


def named_columns(adata: AnnData, names: list[str], subject: str = _REFERENCE.subject) -> np.ndarray:
    """Find a reference's own variables. Those that share a name are matched in their order."""
    have, wanted = (pd.Series(list(labels), dtype=object) for labels in (adata.var_names, names))
    have, wanted = (pd.MultiIndex.from_arrays([s, s.groupby(s).cumcount()]) for s in (have, wanted))
    columns = have.get_indexer(wanted)
    if (columns < 0).any():
        missing = [name for name, column in zip(names, columns, strict=True) if column < 0]
        raise ValueError(
            f"{subject} lacks {len(missing):,} of the {len(names):,} variables that were embedded: "
            f"{listing(missing)}. Use it as it was saved, or embed it again."
        )
    return columns


def _count_changed(matrix: Matrix, stored: np.ndarray) -> int:
    n_changed = 0
    for start in range(0, len(stored), _CELLS_PER_CHECK):
        block, sums = matrix[start : start + _CELLS_PER_CHECK].astype(np.float64), stored[start:][:_CELLS_PER_CHECK]
        n_changed += int(
            (~(np.abs(row_checksums(block) - sums) <= _CHECKSUM_TOLERANCE * row_checksums(abs(block)))).sum()
        )
    return n_changed
