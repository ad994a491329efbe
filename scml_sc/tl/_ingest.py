"""Mapping new cells onto an embedded reference."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._annotated import check_not_backed, log, resolve_n_jobs
from .._annotated.embedding import Columns, Rows, StoredReference, open_reference, remove_record
from .._annotated.lookup import check_free, embedding_keys, is_lazy, listing, written_by
from .._core.mapping import Mapper
from .._core.runtime import Matrix, Workers, warn
from ._query import find_query

if TYPE_CHECKING:
    from anndata import AnnData
    from scipy import sparse


TOOL = "scml_sc.tl.ingest"
_SUSPECT_NOVELTY = 3  # well above the median of a blood cell type that a reference lacks


def ingest(
    adata: AnnData,
    adata_ref: AnnData,
    *,
    obs: str | Iterable[str] | None = None,
    basis: str = "scml",
    use_rep: str | None = None,
    layer: str | None = None,
    force: bool = False,
    n_jobs: int | None = -1,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Place new cells on a reference's embedding, and carry its labels over.

    A cell's results depend on the reference and on that cell alone. What is read from the query follows from what the
    reference was embedded from:

    - the PCs of :func:`scml_sc.pp.recipe_scrna`: raw counts, which go through the reference's recipe, with the genes
      matched by name;
    - `X` or a layer: the same variables, which get the cofactors of the reference's :func:`scml_sc.pp.arcsinh`;
    - any other entry of `obsm`: the entry with the same key, which must lie in the same space.

    A Dask array is mapped block by block, on the active `dask.distributed` client if there is one. No batch effect is
    corrected.

    A picture of a stored graph (`neighbors_key`) counts as embedded from the representation that the graph was built
    on; the graph itself is never read. So a graph's batch correction, such as BBKNN's, does not extend to a new batch,
    which a warning says. A picture that was drawn from a graph alone is refused.

    Parameters
    ----------
    adata
        The new cells.
    adata_ref
        Cells embedded by :func:`scml_sc.tl.scml`, perhaps saved, subset or shuffled since. It is not changed.
    obs
        Columns of ``adata_ref.obs`` with labels to carry over.
    basis
        The reference's embedding: the `key_added` that it was made with.
    use_rep
        ``"X"`` or a key of ``adata.obsm`` that is in the reference's space already, and is taken as it is.
    layer
        The layer of `adata` with the counts or intensities, if they are not in `X`.
    force
        Take the query's values for raw counts or intensities even if they look transformed.
    n_jobs
        Threads; -1 is all cores and `None` follows ``scanpy.settings.n_jobs``. The result does not depend on it.
    key_added
        Write ``obsm[key_added]``, ``obs[key_added + "_novelty"]`` and ``uns[key_added + "_ingest"]``, and so keep an
        embedding that `adata` has of its own. The default is `basis`. It also goes in front of a label's two columns
        if their names are taken.
    copy
        Return a copy instead of writing to `adata`.

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. It gains:

    ``obsm["X_scml"]``
        The float32 coordinates, in the reference's picture.
    ``obs["scml_novelty"]``
        The distance to the nearest reference cells, in units of their distance to their own neighbours. It is about 1
        for a cell like the reference's, and higher for one that is unlike any.
    ``obs[label + "_predicted"]``, ``obs[label + "_confidence"]``
        The label with the most weight among the 15 nearest reference cells, and its share of the weight. A cell of a
        type that the reference lacks can get a confident label too: look at its novelty.
    ``uns["scml_ingest"]``
        The options, and the names of these columns.

    Examples
    --------
    >>> import scanpy as sc
    >>> import scml_sc
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[:600].copy(), cells[600:].copy()
    >>> scml_sc.tl.scml(reference)
    >>> scml_sc.tl.ingest(query, reference, obs="bulk_labels")
    >>> query.obsm["X_scml"].shape
    (100, 2)
    >>> query.obs.columns[-3:].tolist()
    ['scml_novelty', 'bulk_labels_predicted', 'bulk_labels_confidence']
    """
    stored = open_reference(adata_ref, basis)
    obsm_key, key = embedding_keys(basis if key_added is None else key_added)
    if not adata.n_obs:
        raise ValueError("The query is empty: it has no cells to map. Check how it was subset or filtered.")
    check_not_backed(adata, copy=copy)
    n_jobs, labels = resolve_n_jobs(n_jobs), _find_labels(stored, obs)
    columns = _name_columns(adata, key, labels, may_prefix=key != "scml")
    rows = find_query(adata, stored, use_rep=use_rep, layer=layer, force=force)
    if obsm_key in (use_rep, stored.params.get("use_rep")):
        raise ValueError(f"The result would overwrite its own input, {obsm_key!r}. Pass another `key_added`.")

    began = log.info(f"mapping {adata.n_obs:,} cells onto the reference's {stored.obsm_key!r}")
    if not is_lazy(rows.matrix):  # any bad value is then found before the reference is indexed
        rows = Rows(rows.load(n_jobs), Columns("The query"))
    mapper = stored.load(n_jobs).mapper(n_jobs)
    ballots = [mapper.ballots(values.codes) for values in labels.values()]
    coordinates, novelty, *votes = rows.map(partial(_annotate, mapper, ballots), n_jobs)
    _warn_if_foreign(novelty)
    if stored.input.get("overruled"):
        warn(
            "The reference's picture follows a graph that corrects its representation, but new cells are placed by the "
            "uncorrected values. That suits cells from one of the reference's batches; a new batch may land wrongly."
        )
    for place, values in enumerate(labels.values()):
        votes[2 * place] = pd.Categorical.from_codes(votes[2 * place], dtype=values.dtype)

    adata = adata.copy() if copy else adata
    adata.obsm[obsm_key] = coordinates  # first: this turns a view into an AnnData of its own
    if adata is not adata_ref or key != stored.key:
        remove_record(adata, key)
    for name, column in zip(columns, [novelty, *votes], strict=True):
        adata.obs[name] = column
    for label, predicted in zip(labels, columns[1::2], strict=True):
        _copy_colors(adata_ref, label, adata, predicted)
    _write_record(adata, key, columns, {"basis": basis, "use_rep": use_rep, "layer": layer})
    log.finished(began, f"{obsm_key!r} (adata.obsm), {listing(columns)} (adata.obs)")
    return adata if copy else None


def _annotate(
    mapper: Mapper, ballots: Sequence[sparse.csr_array], block: Matrix, start: int, workers: Workers
) -> list[Any]:
    return mapper.annotate(block, ballots, workers)


def _warn_if_foreign(novelty: np.ndarray) -> None:
    if (median := np.median(novelty)) > _SUSPECT_NOVELTY:
        warn(
            f"The query's median novelty is {median:.3g}, where cells like the reference's have about 1, so its places "
            "and labels mean little. Check that both were preprocessed alike; if they were, the query has a strong "
            "batch effect or cell types that the reference lacks."
        )


def _find_labels(stored: StoredReference, obs: str | Iterable[str] | None) -> dict[str, pd.Categorical]:
    """Return each label of the cells that new ones are placed from."""
    table, labels = stored.adata.obs, {}
    for name in [] if obs is None else [obs] if isinstance(obs, str) or not np.iterable(obs) else obs:
        if name not in table:
            raise KeyError(f"No column {name!r} in `adata_ref.obs`, which holds: {listing(table.columns)}.")
        column = table[name]
        if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
            raise ValueError(
                f"`adata_ref.obs[{name!r}]` holds measurements, and only labels can be carried over. "
                "Bin it first, for example with `pandas.cut`."
            )
        labels[name] = pd.Categorical(column)[stored.cells()]
        if labels[name].isna().all():
            raise ValueError(f"No reference cell has a label in `adata_ref.obs[{name!r}]`. Name another column.")
    return labels


def _own_columns(adata: AnnData, key: str) -> list[str]:
    record_key = f"{key}_ingest"
    return list(adata.uns[record_key]["columns"]) if written_by(adata, record_key, TOOL) else []


def _name_columns(adata: AnnData, key: str, labels: Iterable[str], *, may_prefix: bool) -> list[str]:
    """Name the novelty and then each label's two columns, and refuse to overwrite any that are not this key's."""
    check_free(adata, f"{key}_ingest", TOOL)
    taken = set(adata.obs.columns).difference(_own_columns(adata, key))
    columns = [f"{key}_novelty"]
    for label in labels:
        pair = [f"{label}_predicted", f"{label}_confidence"]
        columns += [f"{key}_{name}" for name in pair] if may_prefix and taken.intersection(pair) else pair
    if clashes := [name for name in columns if name in taken]:
        raise ValueError(
            f"{listing(clashes)} in `adata.obs` would be overwritten, but did not come from `{TOOL}` under this key. "
            "Pass another `key_added`, or delete or rename what is there."
        )
    return columns


def _copy_colors(reference: AnnData, label: str, adata: AnnData, column: str) -> None:
    """Let a label have the same colour in the plots of both."""
    colors = reference.uns.get(f"{label}_colors", ())
    if len(colors) == len(adata.obs[column].cat.categories):
        adata.uns[f"{column}_colors"] = np.array(colors)


def _write_record(adata: AnnData, key: str, columns: list[str], params: dict[str, str | None]) -> None:
    earlier = [name for name in _own_columns(adata, key) if name in adata.obs and name not in columns]
    adata.uns[f"{key}_ingest"] = {
        "tool": TOOL,
        "params": {name: value for name, value in params.items() if value is not None},
        "columns": np.array(earlier + columns, dtype=object),
    }
