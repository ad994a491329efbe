"""Choosing the preprocessing that the cells need, saying so, and running it."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _assay
from .._assay import INTENSITIES_LAYER, RECIPE_KEY, Choice
from .._select import compute_if_dask, flagged_positions, get_matrix, is_dask, layer_names
from .._utils import given_options, log, public_function
from ._arcsinh import MASS_COFACTOR, arcsinh
from ._filters import describe_dropped
from ._recipe import recipe_scrna


@public_function
def prepare(
    adata: AnnData,
    *,
    preprocess: Literal["auto", "scrna", "arcsinh", "none"] = "auto",
    use_rep: str | None = None,
    layer: str | None = None,
    force: bool = False,
    drop_missing: bool = False,
    markers: Iterable[str] | Iterable[bool] | None = None,
    type_markers: Iterable[str] | Iterable[bool] | None = None,
    gene_symbols: str | None = None,
    cofactor: float | Mapping[str, float] | Literal["auto"] | None = None,
    n_pcs: int | None = None,
    n_top_genes: int | None = None,
    hvg_flavor: Literal["seurat", "seurat_v3", "vst"] | None = None,
    batch_key: str | None = None,
    targeted: bool | None = None,
    qc: bool | None = None,
    min_genes: int | None = None,
    min_cells: int | None = None,
    max_pct_mito: float | None = None,
    n_jobs: int | None = -1,
    copy: bool = False,
) -> AnnData | None:
    """Preprocess the cells for :func:`scml_sc.tl.scml`, and print which method was chosen and why.

    Counts go through :func:`recipe_scrna`, wherever they are kept. Raw cytometry intensities go through
    :func:`arcsinh`. Values that are transformed already, and cells that have principal components, are left alone.
    An option that the chosen step would ignore is an error.

    Parameters
    ----------
    adata
        The cells. A lazy marker panel stays lazy, and lazy counts, `obs`, `var` and `uns` are loaded.
    preprocess
        The method: ``"scrna"``, ``"arcsinh"`` or ``"none"``. Default: ``"auto"``, which chooses from the data.
    use_rep, layer
        The representation or layer that will be embedded, as in :func:`scml_sc.tl.scml`. A layer of intensities is
        transformed in place. Default: the stored principal components, and otherwise `X`.
    force
        Whether to transform the values even if they look transformed already. Default: False.
    drop_missing
        Whether to first drop the cells with NaN or infinity in the values that will be embedded. Default: False.
    markers
        The markers of a panel, by any of their names. Default: those flagged in ``var["is_marker"]``.
    type_markers
        The markers to embed, usually those that define cell types. The other `markers` are transformed too, so that
        they can be plotted. ``var["marker_class"]`` then says "type", "state" or "none". Default: all are embedded.
    gene_symbols
        The column of `var` in which `markers` are looked up first. Default: the `var_names` and the usual columns.
    cofactor
        The cofactor, as in :func:`arcsinh`. Default: ``"auto"`` for flow cytometry, and otherwise 5.
    n_pcs, n_top_genes, hvg_flavor, batch_key, targeted, qc, min_genes, min_cells, max_pct_mito, n_jobs
        These options are passed to :func:`recipe_scrna`, and have its defaults.
    {copy}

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
    count_options = given_options(n_top_genes=n_top_genes, hvg_flavor=hvg_flavor, batch_key=batch_key, qc=qc)
    count_options |= given_options(min_genes=min_genes, min_cells=min_cells, max_pct_mito=max_pct_mito)
    count_options |= given_options(targeted=targeted)
    named: dict[str, Any] = {"use_rep": use_rep, "layer": layer, "n_pcs": n_pcs}
    stored = _assay.stored_input(adata, **named)
    work = _working_copy(adata, copy=copy)
    if markers is not None:
        markers = work.var["is_marker"] = _assay.named_markers(work, markers, gene_symbols)
    if type_markers is not None:
        type_markers = _assay.named_markers(work, type_markers, gene_symbols, "type_markers")
        if not type_markers.any():
            raise ValueError("`type_markers` is empty. Name the markers to embed.")
        markers = work.var["is_marker"] = type_markers | (_assay.antibody_mask(work) if markers is None else markers)
    is_panel = markers is not None or _assay.detect(work, layer).is_panel
    if drop_missing:
        key = stored if preprocess in ("auto", "none") else None
        work = _assay.complete_cells(work, key, layer, _assay.marker_mask(work) if is_panel else None)
    choice = _assay.choose_preprocessing(
        work, preprocess=preprocess, markers=markers, force=force, targeted=targeted, **named
    )
    chosen = None if markers is None else "markers" if type_markers is None else "type_markers"
    _refuse_unused(choice, count_options, cofactor=cofactor, markers=chosen, force=force, in_obsm=stored is not None)
    if choice.method == "none" and preprocess == "auto" and stored is None:
        _assay.detect(work, layer, assay="markers" if is_panel else "genes").check_finite()
    hint = " Choose another with `preprocess`." if preprocess == "auto" else ""
    log.notify(f"Preprocessing: {choice.method} ({choice.reason}).{hint}")

    if choice.method == "scrna":
        work = _run_recipe(work, layer, force=force, n_jobs=n_jobs, **count_options, **given_options(n_pcs=n_pcs))
    elif choice.method == "arcsinh":
        _run_arcsinh(work, cofactor, layer, force=force)
    elif stored is None and (is_panel or len(flagged_positions(work, "is_marker")) < work.n_vars):
        work.var["is_marker"] = _assay.marker_mask(work)
        log.notify(_assay.describe_markers(work, _assay.marker_mask(work)))
    if type_markers is not None:
        classes = np.select([type_markers, _assay.marker_mask(work)], ["type", "state"], "none")
        work.var["marker_class"], work.var["is_marker"] = pd.Categorical(classes), type_markers
        log.notify(f"Only the {np.sum(type_markers)} type markers are embedded.")
    if choice.method == "none" and preprocess == "auto" and not is_panel:
        _report_unused_counts(work)
    if copy:
        return work
    if adata.isbacked and choice.method == "none" and not drop_missing:
        adata.var = work.var
    else:
        AnnData.__init__(adata, work)
    return None


def _working_copy(adata: AnnData, *, copy: bool) -> AnnData:
    """Return an AnnData to work on, so that a failure leaves `adata` as it was. In place, it shares the matrices."""
    if adata.isbacked:
        return adata.to_memory(copy=True)
    if copy or adata.is_view:
        return adata.copy()
    slots = {slot: dict(getattr(adata, slot)) for slot in ("uns", "obsm", "varm", "obsp", "varp")}
    layers = {name: adata.layers[name] for name in layer_names(adata)}
    raw = adata.raw and {"X": adata.raw.X, "var": adata.raw.var, "varm": dict(adata.raw.varm)}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")  # anndata has warned already
        return AnnData(adata.X, obs=adata.obs.copy(), var=adata.var.copy(), layers=layers, raw=raw, **slots)


def _refuse_unused(
    choice: Choice, count_options: dict[str, Any], *, cofactor: Any, markers: str | None, force: bool, in_obsm: bool
) -> None:
    """Raise an error for an option that the chosen method would ignore."""
    step = f"the preprocessing is {choice.method} ({choice.reason})"
    if "batch_key" in count_options and choice.method != "scrna":
        raise ValueError(
            f"`batch_key` would have no effect: it chooses genes, and {step}. To remove a batch effect, use "
            f"`scml_sc.pp.integrate(adata, batch_key={count_options['batch_key']!r})`."
        )
    if count_options and choice.method != "scrna":
        names, remedy = list(count_options), "Pass `preprocess='scrna'`"
    elif cofactor is not None and choice.method != "arcsinh":
        names, remedy = ["cofactor"], "Pass `preprocess='arcsinh'`"
    elif markers is not None and choice.method == "scrna":
        names, remedy = [markers], "Leave it out for genes. If these are antibodies, pass `preprocess='arcsinh'`"
    elif force and choice.method == "none":
        names, remedy = ["force=True"], "Pass `preprocess='scrna'` or `preprocess='arcsinh'`"
    elif markers is not None and choice.method == "none" and in_obsm:
        names, remedy = [markers], "Add `use_rep='X'`"
    else:
        return
    raise ValueError(f"{', '.join(f'`{name}`' for name in names)} would have no effect: {step}. {remedy}.")


def _run_recipe(adata: AnnData, layer: str | None, **options: Any) -> AnnData:
    if layer is None and not options["force"] and _assay.has_raw_counts(adata):
        adata = _from_raw(adata)
    elif layer is None and _assay.has_layer_counts(adata):
        layer, options["force"] = "counts", options["force"] or _assay.has_recipe(adata)
    if any(map(is_dask, [adata.X, *adata.layers.values()])):
        log.notify("Loading the counts, since principal components are computed in memory.")
        adata = adata.to_memory()
    recipe_scrna(adata, layer=layer, **options)
    record = adata.uns[RECIPE_KEY]
    log.notify(f"Quality control {describe_dropped(record['dropped'], record['params'])}.")
    log.notify(f"{adata.var['highly_variable'].sum():,} highly variable genes, {record['params']['n_pcs']} PCs.")
    return adata


def _from_raw(adata: AnnData) -> AnnData:
    """Replace `X` by the counts in `raw`. Layers and gene annotations are kept only if `raw` has the same genes."""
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
        log.notify(f"The {len(var):,} genes of `raw` replace the {adata.n_vars:,} of {', '.join(lost)}.")
    return AnnData(compute_if_dask(raw.X), var=var, raw={"X": raw.X, "var": raw.var, "varm": dict(raw.varm)}, **slots)


def _run_arcsinh(adata: AnnData, cofactor: Any, layer: str | None, *, force: bool) -> None:
    matrix = get_matrix(adata, layer)
    if cofactor is None and _assay.detect(adata, layer, assay="markers").assay == "flow cytometry":
        cofactor = "auto"
    elif cofactor is None:
        cofactor = MASS_COFACTOR
        log.notify(f"Cofactor {cofactor:g}. Set another with `cofactor`.")
    keeps_input = layer in (None, "X") and INTENSITIES_LAYER not in layer_names(adata)
    arcsinh(adata, cofactor=cofactor, layer=layer, force=force)
    if keeps_input:
        adata.layers[INTENSITIES_LAYER] = matrix


def _report_unused_counts(adata: AnnData) -> None:
    if _assay.has_recipe(adata) or _assay.detect(adata).is_peaks:
        return
    layers = [name for name in layer_names(adata) if _assay.detect(adata, name).has_counts]
    slots = [f"the layer {name!r}" for name in layers]
    if _assay.has_raw_counts(adata):
        slots.append("`raw`")
    elif _assay.detect(adata).has_counts:
        slots.append("`X`")
    if slots:
        option = f", layer={layers[0]!r}" if layers else ""
        log.notify(
            f"The counts in {' and '.join(slots)} are not used. To start from those in {slots[0]}, use "
            f"`scml_sc.pp.prepare(adata, preprocess='scrna'{option})`."
        )
