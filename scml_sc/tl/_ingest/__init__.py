"""Mapping new cells onto an embedded reference."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.mapping import CELLS_JUDGED, Alignment, Inflation, Mapper
from ..._core.runtime import Matrix, Workers, warn, worded
from ..._embedding import (
    Columns,
    Rows,
    StoredReference,
    keep_rows,
    name_mapped_columns,
    open_reference,
    remove_checks,
    remove_record,
    write_mapped_record,
)
from ..._select import embedding_keys, is_lazy, listing
from ..._utils import check_not_backed, log, resolve_n_jobs, with_loaded_tables
from ._batches import Batches, shuffled, warn_if_shifted
from ._pcs import Query
from ._query import find_query

if TYPE_CHECKING:
    from anndata import AnnData
    from scipy import sparse


@with_loaded_tables
def ingest(
    adata: AnnData,
    adata_ref: AnnData,
    *,
    obs: str | Iterable[str] | None = None,
    basis: str = "scml",
    use_rep: str | None = None,
    layer: str | None = None,
    force: bool = False,
    gene_symbols: str | None = None,
    correct_batch: bool | str = False,
    n_jobs: int | None = -1,
    key_added: str | None = None,
    copy: bool = False,
) -> AnnData | None:
    """Place new cells on a reference's embedding, and carry its labels over.

    By default, a cell's results depend on the reference and on that cell alone, and a warning says if the query looks
    shifted by a batch effect. What is read from the query follows from what the reference was embedded from:

    - the PCs of :func:`scml_sc.pp.recipe_scrna`: raw counts, which go through the reference's recipe, with the genes
      matched by id or name;
    - the PCs of :func:`scanpy.pp.pca`: counts, log-normalised or scaled genes, which get the reference's scaling and
      loadings;
    - Harmony's correction of either: the same, and cells are compared by the uncorrected PCs;
    - `X` or a layer: the same variables, which get the cofactors of the reference's :func:`scml_sc.pp.arcsinh`;
    - any other entry of `obsm`: the entry with the same key, which must lie in the same space.

    A Dask array is mapped block by block, on the active `dask.distributed` client if there is one.

    A picture of a stored graph (`neighbors_key`) counts as embedded from the representation that the graph was built
    on; the graph itself is never read. So a graph's batch correction, such as BBKNN's, does not extend to a new batch,
    which needs `correct_batch`. A picture that was drawn from a graph alone is refused.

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
        ``"X"`` or a key of ``adata.obsm`` that is in the reference's space already, and needs no preprocessing.
    layer
        The layer of `adata` with the counts or intensities, if they are not in `X`.
    force
        Take the query's values for raw counts or intensities even if they look transformed.
    gene_symbols
        The column of ``adata.var`` that holds the reference's names, if ids, symbols and antigens do not settle them.
    correct_batch
        Remove the query's shift against the reference before the search: `True` if the query is one batch, or the
        column of ``adata.obs`` that names its batches. The reference does not move. A cell's results then depend on
        the other cells of its batch, of which there must be at least 20. A batch that shows no shift is left as it is,
        and so, with a warning, is one of so few cell types that its shift cannot be told from its type.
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
    columns = name_mapped_columns(adata, key, labels)
    batches = Batches.find(adata, correct_batch)
    query = find_query(adata, stored, use_rep=use_rep, layer=layer, force=force, gene_symbols=gene_symbols)
    if obsm_key in (use_rep, stored.params.get("use_rep")):
        raise ValueError(f"The result would overwrite its own input, {obsm_key!r}. Pass another `key_added`.")

    began = log.info(f"mapping {adata.n_obs:,} cells onto the reference's {stored.obsm_key!r}")
    coordinates, novelty, *votes = _map(query, adata.obs_names, batches, labels.values(), n_jobs)
    if stored.input.get("overruled") and batches is None:
        warn(
            "The reference's picture follows a graph that corrects its representation, but new cells are placed by the "
            "uncorrected values. That suits cells from one of the reference's batches; for a new batch, pass "
            "`correct_batch=True`."
        )
    for place, values in enumerate(labels.values()):
        votes[2 * place] = pd.Categorical.from_codes(votes[2 * place], dtype=values.dtype)

    adata = adata.copy() if copy else adata
    adata.obsm[obsm_key] = coordinates  # first: this turns a view into an AnnData of its own
    remove_checks(adata, obsm_key)
    if adata is not adata_ref or key != stored.key:
        remove_record(adata, key)
    for name, column in zip(columns, [novelty, *votes], strict=True):
        adata.obs[name] = column
    for label, predicted in zip(labels, columns[1::2], strict=True):
        _copy_colors(adata_ref, label, adata, predicted)
    params = {"basis": basis, "use_rep": use_rep, "layer": layer, "correct_batch": correct_batch or None}
    write_mapped_record(adata, key, columns, params)
    log.finished(began, f"{obsm_key!r} (adata.obsm), {listing(columns)} (adata.obs)")
    return adata if copy else None


def _map(
    query: Query, cells: pd.Index, batches: Batches | None, labels: Iterable[pd.Categorical], n_jobs: int
) -> list[Any]:
    """Return the coordinates, the novelty, and the codes and confidence of each label."""
    rows = query.rows
    if not is_lazy(rows.matrix):  # any bad value is then found before the reference is indexed
        rows = Rows(rows.load(n_jobs), Columns("The query"))
    reference = query.reference.load(n_jobs)
    mapper = reference.mapper(n_jobs)
    factors = query.shrinkage() if query.shrinkage else None
    inflation = None if factors is None else Inflation(reference.matrix, factors)
    alignment, ballots = Alignment(mapper.known, inflation), [mapper.ballots(values.codes) for values in labels]
    if batches is None:
        judged = np.sort(shuffled(cells)[:CELLS_JUDGED])
        sample, *results = rows.map(_Annotation(mapper, alignment, ballots, None, judged), n_jobs)
        warn_if_shifted(alignment, sample, results[1], n_jobs)
        return results
    if not alignment.can_shift:
        raise ValueError(
            "`correct_batch` needs a reference whose cells can be moved: dense features under a metric such as "
            "'euclidean' or 'cosine'. Embed the reference from principal components, or leave the option out."
        )
    samples = batches.sample(rows, cells, n_jobs)
    with Workers(n_jobs) as workers:
        alignment = alignment.corrected_for(samples, workers)
    _, *results = rows.map(_Annotation(mapper, alignment, ballots, batches.codes, np.empty(0, int)), n_jobs)
    batches.report(alignment, samples, results[1])
    return results


@dataclass(frozen=True)
class _Annotation:
    """The job for a block of the query. It first returns the block's share of the rows that are `kept`."""

    mapper: Mapper
    alignment: Alignment
    ballots: Sequence[sparse.csr_array]
    batches: np.ndarray | None
    kept: np.ndarray

    def __call__(self, block: Matrix, start: int, workers: Workers) -> list[Any]:
        batches = None if self.batches is None else self.batches[start : start + block.shape[0]]
        results = self.mapper.annotate(block, batches, self.alignment, self.ballots, workers)
        return [*keep_rows(self.kept, block, start, workers), *results]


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
                + worded("Bin it first, for example with `pandas.cut`.", "Name another column.")
            )
        labels[name] = pd.Categorical(column)[stored.cells()]
        if labels[name].isna().all():
            raise ValueError(f"No reference cell has a label in `adata_ref.obs[{name!r}]`. Name another column.")
    return labels


def _copy_colors(reference: AnnData, label: str, adata: AnnData, column: str) -> None:
    """Let a label have the same colour in the plots of both."""
    colors = reference.uns.get(f"{label}_colors", ())
    if len(colors) == len(adata.obs[column].cat.categories):
        adata.uns[f"{column}_colors"] = np.array(colors)
