"""Mapping new cells onto an embedded reference. `_convert` tells the kinds of reference apart."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from ... import _embedding
from ..._core.runtime import warn
from ..._embedding import StoredReference
from ..._select import PCA_KEYS, embedding_keys, pca_key, quote_names, sample_rows
from ..._utils import copy_in_memory, log, public_tool, resolve_n_jobs
from .mapping import Batches, Label, map_query
from .onto_markers import convert_to_markers
from .onto_recipe_pcs import RecipePCs
from .onto_scanpy_pcs import ScanpyPCs
from .pca import PCASpace, is_correction_of, is_from_own_pca, pca_record, sample_pcs, use_stored
from .space import ConvertedQuery, Query, unconverted_rows

_MAX_NUMBERED_LABELS = 50


@public_tool({"embedding_method": "`basis`, such as `basis='umap'`", "inplace": "`copy`"})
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
    """Place new cells on a reference's embedding, and transfer its labels to them.

    By default, a cell's results depend only on the reference and on that cell, and a warning says if the query looks
    shifted by a batch effect. What is read from the query depends on what the reference was embedded from:

    - the PCs of :func:`scml_sc.pp.recipe_scrna`: raw counts, which go through the reference's recipe, with the genes
      matched by id or name;
    - the PCs of :func:`scanpy.pp.pca`: counts, log-normalised or scaled genes, which get the reference's scaling and
      loadings;
    - `X` or a layer: the same variables, which get the cofactors of the reference's :func:`scml_sc.pp.arcsinh`;
    - :func:`scml_sc.pp.integrate` of any of those, or Harmony's PCs: the same, and neighbours are searched in the
      uncorrected values;
    - any other entry of `obsm`: the entry with the same key, which must lie in the same space.

    A Dask array is mapped block by block, on the active `dask.distributed` client if there is one.

    An embedding of a stored graph (`neighbors_key`) counts as embedded from the representation that the graph was built
    on; the graph itself is never read. So a graph's batch correction, such as BBKNN's, does not extend to a new batch,
    which needs `correct_batch`. An embedding of a graph without a representation is refused.

    Parameters
    ----------
    adata
        The new cells, which are called the query.
    adata_ref
        Embedded cells, perhaps saved, subset or shuffled since. It is not changed.
    obs
        The column or columns of ``adata_ref.obs`` to transfer: labels, or fractions such as pseudotime. Default: none.
    basis
        The reference's embedding, by the `key_added` that it was made with. Another tool's serves too, as with
        ``"umap"``: it counts as embedded from the input of the reference's graph, or else from its PCs or markers.
        Default: ``"scml"``.
    use_rep
        ``"X"`` or a key of ``adata.obsm`` that is in the reference's space already, and needs no preprocessing.
        Default: chosen as described above.
    layer
        The layer of `adata` that holds the counts or intensities. Default: `X`, or the layer that was embedded.
    force
        Whether to treat the query's values as raw even if they look transformed. Default: `False`.
    gene_symbols
        The column of ``adata.var`` that holds the reference's names. Default: match by ids, symbols and antigens.
    correct_batch
        Remove the query's shift against the reference before the search: `True` if the query is one batch, or the
        column of ``adata.obs`` that names its batches. The reference does not move. A cell's results then depend on
        the other cells of its batch, of which there must be at least 20. A batch that shows no shift is left as it is.
        So is, with a warning, one with too few cell types to tell a shift from another type. Default: `False`.
    {n_jobs}
    key_added
        Write ``obsm[key_added]``, ``obs[key_added + "_novelty"]`` and ``uns[key_added + "_ingest"]``, and so keep the
        query's own embedding. It also prefixes a label's two columns if their names are taken. Default: `basis`.
    {copy}

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. It gains:

    ``obsm["X_scml"]``
        The float32 coordinates, in the reference's embedding. With ``basis="umap"``, read ``umap`` for ``scml`` here.
    ``obs["scml_novelty"]``
        The distance to the nearest reference cells, in units of their distance to their own neighbours. It is about 1
        for a cell like the reference's, and higher for one that is unlike any.
    ``obs[label + "_predicted"]``, ``obs[label + "_confidence"]``
        The label with the most weight among the 15 nearest reference cells, and its share of the weight. A cell of a
        type that the reference lacks can get a confident label too: look at its novelty. A column of fractions gets
        only the first, which is their weighted mean.
    ``uns["scml_ingest"]``
        The options, and the names of these columns.

    Notes
    -----
    Genes that the query lacks count as having the reference's mean, so do not subset it to its own variable genes.
    A streamed reference is represented by its sample, labels included.

    The warning about a batch effect misses a shifted minority of the query, and can be a false alarm for a reference of
    under a few hundred cells or a query of one rare type. Novelty can stay high throughout a corrected batch.

    Examples
    --------
    >>> import scanpy as sc, scml_sc
    >>> cells = sc.datasets.pbmc68k_reduced()
    >>> reference, query = cells[:600].copy(), cells[600:].copy()
    >>> scml_sc.tl.scml(reference)
    >>> scml_sc.tl.ingest(query, reference, obs="bulk_labels")
    >>> query.obsm["X_scml"].shape
    (100, 2)
    >>> query.obs.columns[-3:].tolist()
    ['scml_novelty', 'bulk_labels_predicted', 'bulk_labels_confidence']
    """
    stored = _embedding.open_reference(adata_ref, basis, adata.obsm, use_rep)
    obsm_key, key = (stored.obsm_key, stored.key) if key_added is None else embedding_keys(key_added)
    if not adata.n_obs:
        raise ValueError("The query is empty: it has no cells to map. Check how it was subset or filtered.")
    n_jobs, labels = resolve_n_jobs(n_jobs), {} if obs is None else _find_labels(stored, obs)
    columns = _embedding.name_mapped_columns(adata, key, labels)
    batches = Batches.find(adata, correct_batch)
    if use_rep is not None and layer is not None:
        raise ValueError("`use_rep` and `layer` both name the query's values. Pass only one of them.")
    if obsm_key in (use_rep, stored.params.get("use_rep")):
        raise ValueError(f"The result would overwrite its own input, {obsm_key!r}. Pass another `key_added`.")
    if stored.is_foreign:
        log.notify(
            f"The reference's {stored.obsm_key!r} has no record of how it was embedded, so neighbours are searched in "
            f"{stored.source().slot}, by the {stored.params['metric']} distance."
        )
    query = _convert(Query(adata, layer, force, gene_symbols), stored, use_rep)

    began = log.info(f"mapping {adata.n_obs:,} cells onto the reference's {stored.obsm_key!r}")
    coordinates, *results = map_query(query, adata.obs_names, batches, labels.values(), n_jobs)
    if stored.input.get("overruled") and batches is None:
        warn(
            "The reference's embedding follows a batch-corrected graph, but new cells are placed by the uncorrected "
            "values. That suits cells from one of its batches; for a new batch, pass `correct_batch=True`."
        )
    predicted = dict(zip([name for name in columns if name.endswith("_predicted")], labels, strict=True))

    adata = copy_in_memory(adata) if copy else adata
    adata.obsm[obsm_key] = coordinates  # first: this turns a view into an AnnData of its own
    _embedding.remove_fidelity(adata, obsm_key)
    if adata is not adata_ref or key != stored.key:
        _embedding.remove_record(adata, key)
    for name, column in zip(columns, results, strict=True):
        if name in predicted and isinstance(values := labels[predicted[name]], pd.Categorical):
            adata.obs[name] = pd.Categorical.from_codes(column, dtype=values.dtype)
            _copy_colors(adata_ref, predicted[name], adata, name)
        else:
            adata.obs[name] = column
    params = {"basis": basis, "use_rep": use_rep, "layer": layer, "correct_batch": correct_batch or None}
    _embedding.write_mapped_record(adata, key, columns, params)
    log.finished(began, f"{obsm_key!r} (adata.obsm), {quote_names(columns)} (adata.obs)")
    return adata if copy else None


def _convert(query: Query, reference: StoredReference, use_rep: str | None) -> ConvertedQuery:
    """Bring the query into the reference's space, unless `use_rep` names values that are in it already."""
    if use_rep is not None:
        return use_stored(query, use_rep, reference, reference.use_rep)
    if reference.features is not None:
        return convert_to_markers(query, reference)
    if space := _find_pca_space(reference):
        return space.convert(query)
    # Only the user's own model, such as scVI, can put cells into any other space.
    key, pca = reference.use_rep, pca_key(query.adata)
    if key not in query.adata.obsm:
        problem = "the query has no such entry"
    elif query.layer is not None:
        problem = "`layer` cannot replace that"
    elif pca and not pca_key(reference.adata) and is_from_own_pca(query.adata, key, reference.adata, pca):
        problem = "the query's comes from a PCA of its own"
    else:
        return ConvertedQuery(unconverted_rows(query, reference, key), reference)
    raise ValueError(
        f"The reference was embedded from `obsm[{key!r}]`, and {problem}. Genes can be mapped only onto PCs, or "
        "onto a batch correction of PCs that the reference still has or can recompute. Put the query into the "
        "same space, with the model that made the reference's, and name it with `use_rep`."
        + (" Or give the reference PCs, with `sc.pp.pca`." if reference.is_foreign else "")
    )


def _find_pca_space(reference: StoredReference) -> PCASpace | None:
    """Return the PCs that the reference was embedded from, or that its embedded values resemble."""
    adata, key, stored = reference.adata, reference.use_rep, pca_key(reference.adata)

    def space_of(pca: str) -> PCASpace:
        return space if (space := RecipePCs(reference, pca)).computed_the_pca() else ScanpyPCs(reference, pca)

    if key in (*PCA_KEYS, stored) or (pca_record(adata, key) and key in adata.varm):
        return space_of(key)
    if stored:
        return space_of(stored) if is_correction_of(reference, sample_rows(adata.obsm[stored])) else None
    try:
        genes = (space := space_of("X_pca")).recompute()
        return space if genes is not None and is_correction_of(reference, sample_pcs(genes)) else None
    except ValueError:  # the reference has no PCA, or too little is left of it
        return None


def _find_labels(stored: StoredReference, obs: str | Iterable[str]) -> dict[str, Label]:
    """Return each column in `obs`, for the reference cells that new ones are placed from."""
    table, labels = stored.adata.obs, dict[str, Label]()
    for name in [obs] if isinstance(obs, str) or not np.iterable(obs) else obs:
        if name not in table:
            raise KeyError(f"No column {name!r} in `adata_ref.obs`, which holds: {quote_names(table.columns)}.")
        column = table[name]
        if column.dtype.kind == "f" and (column.dropna() % 1 != 0).any():
            values = column.to_numpy(np.float64, na_value=np.nan)[stored.cells()]
            labels[name] = np.where(np.isfinite(values), values, np.nan)  # scanpy's pseudotime may be infinite
        else:
            labels[name] = pd.Categorical(column)[stored.cells()]
            if column.dtype.kind in "iuf" and column.nunique() > _MAX_NUMBERED_LABELS:
                log.notify(f"{name!r} holds whole numbers, which are taken for labels. Only fractions are averaged.")
        if pd.isna(labels[name]).all():
            raise ValueError(f"No reference cell has a label in `adata_ref.obs[{name!r}]`. Name another column.")
    return labels


def _copy_colors(reference: AnnData, label: str, adata: AnnData, column: str) -> None:
    """Give the predicted labels the colours that they have in the reference's plots."""
    colors = reference.uns.get(f"{label}_colors", ())
    if len(colors) == len(adata.obs[column].cat.categories):
        adata.uns[f"{column}_colors"] = np.array(colors)
