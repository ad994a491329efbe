"""Choosing the preprocessing that the cells need, saying so, and running it."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
from anndata import AnnData

from .._assay import (
    INTENSITIES_LAYER,
    MASS_COFACTOR,
    RECIPE_KEY,
    Choice,
    choose_preprocessing,
    complete_cells,
    describe_dropped,
    describe_markers,
    has_raw_counts,
    has_recipe,
    holds_counts,
    inspect_values,
    is_flow,
    is_panel,
    marker_mask,
    named_markers,
    stored_input,
)
from .._select import computed, first_rows, flagged, get_matrix, is_dask, layer_names, listing, slot_name
from .._utils import given_options, log, with_loaded_tables
from ._arcsinh import arcsinh
from ._recipe import recipe_scrna

_METHODS = ("auto", "scrna", "arcsinh", "none")


@with_loaded_tables
def prepare(
    adata: AnnData,
    *,
    preprocess: Literal["auto", "scrna", "arcsinh", "none"] = "auto",
    use_rep: str | None = None,
    layer: str | None = None,
    force: bool = False,
    drop_missing: bool = False,
    markers: Iterable[str] | None = None,
    gene_symbols: str | None = None,
    cofactor: float | Mapping[str, float] | Literal["auto"] | None = None,
    n_pcs: int | None = None,
    n_top_genes: int | None = None,
    hvg_flavor: Literal["seurat", "seurat_v3", "vst"] | None = None,
    batch_key: str | None = None,
    qc: bool | None = None,
    min_genes: int | None = None,
    min_cells: int | None = None,
    max_pct_mito: float | None = None,
    n_jobs: int | None = -1,
    copy: bool = False,
) -> AnnData | None:
    """Preprocess the cells as they need for :func:`scml_sc.tl.scml`, and say what was chosen and why.

    Counts go through :func:`recipe_scrna`, wherever they are kept. Raw cytometry intensities go through
    :func:`arcsinh`. Values that are transformed already, and cells that have principal components, are left alone.
    An option that the chosen step would ignore is an error.

    Parameters
    ----------
    adata
        The cells. A lazy panel stays lazy; lazy counts are loaded.
    preprocess
        The step to run, if it is not to be chosen from the values.
    use_rep, layer
        What is to be embedded, as in :func:`scml_sc.tl.scml`. A layer is transformed in place if it holds intensities.
    force
        Transform the values even if they look transformed.
    drop_missing
        First drop the cells with NaN or infinity in what is to be embedded.
    markers
        The markers of a panel, by any of their names. By default, those that ``var["is_marker"]`` flags.
    gene_symbols
        The column of `var` in which `markers` are looked up first.
    cofactor
        By default ``"auto"`` for flow cytometry, and else 5.
    n_pcs, n_top_genes, hvg_flavor, batch_key, qc, min_genes, min_cells, max_pct_mito, n_jobs
        For counts, as in :func:`recipe_scrna`, whose defaults apply.
    copy
        Return a processed copy and leave `adata` as it is.

    Returns
    -------
    AnnData or None
        The copy, if one was asked for. The fields are those that the chosen step sets. A panel also gets
        ``var["is_marker"]``, and ``layers["intensities"]`` keeps what `X` held before the arcsinh.

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> adata = anndata.AnnData(np.random.default_rng(0).poisson(1.0, (300, 1000)))
    >>> scml_sc.pp.prepare(adata)
    >>> adata.obsm["X_pca"].shape
    (300, 50)
    """
    if preprocess not in _METHODS:
        raise ValueError(f"`preprocess` must be one of {listing(_METHODS)}, not {preprocess!r}.")
    of_counts = given_options(n_top_genes=n_top_genes, hvg_flavor=hvg_flavor, batch_key=batch_key, qc=qc)
    of_counts |= given_options(min_genes=min_genes, min_cells=min_cells, max_pct_mito=max_pct_mito)
    stored = stored_input(adata, use_rep=use_rep, layer=layer, n_pcs=n_pcs)
    work = _draft(adata, copy=copy)
    if markers is not None:
        work.var["is_marker"] = named_markers(work, markers, gene_symbols)
    flags = marker_mask(work) if is_panel(work) or markers is not None else None
    if drop_missing:
        work = complete_cells(work, stored if preprocess in ("auto", "none") else None, layer, flags)
    choice = Choice(preprocess, "as asked") if preprocess != "auto" else None
    choice = choice or choose_preprocessing(work, flags, stored=stored, layer=layer, force=force)
    _refuse_unused(choice, of_counts, cofactor=cofactor, markers=markers, force=force, stored=stored)
    hint = " Choose another with `preprocess`." * (preprocess == "auto")
    log.say(f"Preprocessing: {choice.method} ({choice.reason}).{hint}")

    if choice.method == "scrna":
        work = _run_recipe(work, layer, force=force, n_jobs=n_jobs, **of_counts, **given_options(n_pcs=n_pcs))
    elif choice.method == "arcsinh":
        _run_arcsinh(work, cofactor, layer, force=force)
    elif stored is None and (flags is not None or len(flagged(work, "is_marker")) < work.n_vars):
        work.var["is_marker"] = marker_mask(work)
        log.say(describe_markers(work, marker_mask(work)))
    if choice.method == "none" and flags is None and preprocess == "auto":
        _report_unused_counts(work)
    if copy:
        return work
    if adata.isbacked and choice.method == "none" and not drop_missing:
        adata.var = work.var
    else:
        adata._init_as_actual(work)
    return None


def _draft(adata: AnnData, *, copy: bool) -> AnnData:
    """Return an AnnData to work on, so that a failure leaves `adata` as it was. It shares the matrices if it may."""
    if adata.isbacked:
        return adata.to_memory(copy=True)
    if copy or adata.is_view:
        return adata.copy()
    slots = {slot: dict(getattr(adata, slot)) for slot in ("uns", "obsm", "varm", "obsp", "varp")}
    layers = {name: adata.layers[name] for name in layer_names(adata)}
    raw = adata.raw and {"X": adata.raw.X, "var": adata.raw.var, "varm": dict(adata.raw.varm)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")  # the user has been told
        return AnnData(adata.X, obs=adata.obs.copy(), var=adata.var.copy(), layers=layers, raw=raw, **slots)


def _refuse_unused(
    choice: Choice, of_counts: Mapping[str, Any], *, cofactor: object, markers: object, force: bool, stored: str | None
) -> None:
    unused = {
        "Pass `preprocess='scrna'`": [*of_counts] * (choice.method != "scrna"),
        "Pass `preprocess='arcsinh'`": [*given_options(cofactor=cofactor)] * (choice.method != "arcsinh")
        + [*given_options(markers=markers)] * (choice.method == "scrna"),
        "Pass `preprocess='scrna'` or `preprocess='arcsinh'`": ["force=True"] * (force and choice.method == "none"),
        "Add `use_rep='X'`": [*given_options(markers=markers)] * (choice.method == "none" and stored is not None),
    }
    for remedy, names in unused.items():
        if names:
            raise ValueError(
                f"{', '.join(f'`{name}`' for name in names)} would have no effect: the preprocessing is "
                f"{choice.method} ({choice.reason}). {remedy}."
            )


def _run_recipe(adata: AnnData, layer: str | None, **options: Any) -> AnnData:
    if layer is None and not options["force"] and has_raw_counts(adata):
        adata = _from_raw(adata)
    elif layer is None and "counts" in layer_names(adata) and not holds_counts(adata.X):
        layer, options["force"] = "counts", options["force"] or has_recipe(adata)
    if any(map(is_dask, [adata.X, *adata.layers.values()])):
        log.say("Loading the counts, since principal components are computed in memory.")
        adata = adata.to_memory()
    recipe_scrna(adata, layer=layer, **options)
    record = adata.uns[RECIPE_KEY]
    log.say(f"Quality control {describe_dropped(record['dropped'], record['params'])}.")
    log.say(f"{adata.var['highly_variable'].sum():,} highly variable genes, {record['params']['n_pcs']} PCs.")
    return adata


def _from_raw(adata: AnnData) -> AnnData:
    """Put the counts of `raw` in place of `X`. What belongs to the old genes is kept only if they are the same."""
    raw, uns = adata.raw, {key: value for key, value in adata.uns.items() if key != "log1p"}
    slots = {"obs": adata.obs, "obsm": dict(adata.obsm), "obsp": dict(adata.obsp), "uns": uns}
    if raw.var_names.equals(adata.var_names):
        var = adata.var.drop(columns=["mean", "std"], errors="ignore")
        var = var.assign(**{name: raw.var[name].array for name in raw.var if name not in adata.var})
        slots |= {"layers": {name: adata.layers[name] for name in layer_names(adata)}}
        slots |= {"varm": dict(adata.varm), "varp": dict(adata.varp)}
    else:
        var = raw.var.copy()
        lost = ["X", *(f"layers[{name!r}]" for name in layer_names(adata))]
        log.say(f"The {len(var):,} genes of `raw` replace the {adata.n_vars:,} of {', '.join(lost)}.")
    return AnnData(computed(raw.X), var=var, raw={"X": raw.X, "var": raw.var, "varm": dict(raw.varm)}, **slots)


def _run_arcsinh(adata: AnnData, cofactor: Any, layer: str | None, *, force: bool) -> None:
    matrix, flags = get_matrix(adata, layer), marker_mask(adata)
    if cofactor is None:
        lowest = inspect_values(first_rows(matrix)[:, np.flatnonzero(flags)], slot_name(layer)).lowest
        cofactor = "auto" if is_flow(adata, lowest) else MASS_COFACTOR
        if cofactor != "auto":
            log.say(f"Cofactor {cofactor:g}. Set another with `cofactor`.")
    keeps_input = layer in (None, "X") and INTENSITIES_LAYER not in layer_names(adata)
    arcsinh(adata, cofactor=cofactor, layer=layer, force=force)
    if keeps_input:
        adata.layers[INTENSITIES_LAYER] = matrix


def _report_unused_counts(adata: AnnData) -> None:
    if has_recipe(adata):
        return
    places = {
        f"the layer {name!r}": f", layer={name!r}" for name in layer_names(adata) if holds_counts(adata.layers[name])
    }
    places |= {"`raw`": ""} if has_raw_counts(adata) else {"`X`": ""} if holds_counts(adata.X) else {}
    for place, option in list(places.items())[:1]:
        log.say(
            f"The counts in {' and '.join(places)} are not used. To start from those in {place}, use "
            f"`scml_sc.pp.prepare(adata, preprocess='scrna'{option})`."
        )
