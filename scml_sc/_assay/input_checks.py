"""Warnings and errors about the matrix that is to be embedded: it is not prepared, or a better one is passed over."""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.linalg import norm
from scipy import sparse

from .. import _select
from .._core.runtime import Matrix, warn
from .._select import DEFAULT_GRAPH, GraphRecord, NewPCs, Source, quote_names
from .._utils import log
from .channels import is_marker
from .detection import MAX_TRANSFORMED, detect
from .transforms import applied_cofactors

_N_CELLS_SAMPLED = 2_000
_DOMINANT_VARIANCE_RATIO = 0.95
_MAX_PLOT_DIMENSIONS = 3
# By its values, an outdated correction cannot be told from a space such as scVI's, which needs no PCs.
_CORRECTED_PCS = re.compile("pca|harmony", re.IGNORECASE)
_MAX_MARKERS_CHECKED = 300
_MAX_RESIDUAL, _MIN_WEIGHT = 1e-2, 1e-6  # both are relative


def check_not_peaks(adata: AnnData) -> None:
    """Raise a `ValueError` if the variables are peaks, for which neither the recipe for genes nor its PCA is meant."""
    if not detect(adata).is_peaks:
        return
    cause = f"The variables are peaks, such as {adata.var_names[0]!r}, and need a reduced space such as LSI."
    if spaces := _representations(adata, adata.obsm):
        raise ValueError(f"{cause} `adata.obsm` holds {quote_names(spaces)}: pass `use_rep={spaces[0]!r}`, or another.")
    raise ValueError(f"{cause} Compute one, for example with muon or SnapATAC2, and name it with `use_rep`.")


def load_input(source: Source, n_jobs: int) -> tuple[Matrix, NewPCs | None]:
    """Call `load_with_pcs` for a function that will store new PCs, and warn of those and of unprepared values."""
    matrix, new_pcs = _select.load_with_pcs(source, n_jobs)
    warn_if_unprepared(source)
    if new_pcs:
        excluded = "".join(f"Features of the type {kind!r} were left out. " for kind in source.excluded_types)
        warn(
            f"Found no principal components, so {source.missing_pcs} were computed from {source.n_columns:,} variables "
            f"and stored in `adata.obsm['X_pca']`. {excluded}Later calls embed these too, unless given `use_rep='X'`."
        )
    return matrix, new_pcs


def warn_if_unprepared(source: Source) -> None:
    """Warn if the variables to embed look untransformed, or if one of them has nearly all of the variance."""
    if source.names is None or not source.values.shape[0]:
        return
    sample = source.values[:: max(source.values.shape[0] // _N_CELLS_SAMPLED, 1)][:, source.columns]
    sample = _select.compute_if_dask(sample).astype(np.float64)
    squares = sample.power(2) if sparse.issparse(sample) else np.square(sample)
    variances = np.asarray(squares.mean(axis=0)).ravel() - np.asarray(sample.mean(axis=0)).ravel() ** 2
    found, top, problems = detect(sample), int(variances.argmax()), []
    # Small raw intensities do no harm, and a single large column gets the second message.
    is_large = found.is_raw and found.values.highest > MAX_TRANSFORMED and np.sum(variances > MAX_TRANSFORMED) > 1
    is_large = is_large and (source.is_fcs or found.is_skewed or not found.may_be_channel_values)
    if is_large or (found.has_counts and found.assay in ("genes", "gene panel")):
        problems.append(
            f"{source.slot} reaches {found.values.highest:,.0f} and looks untransformed. Run "
            "`scml_sc.pp.prepare(adata, preprocess='arcsinh')` on cytometry values, or "
            "`scml_sc.pp.prepare(adata, preprocess='scrna')` on counts."
        )
    if len(variances) > 2 and variances[top] > _DOMINANT_VARIANCE_RATIO * variances.sum() > 0:
        problems.append(
            f"{source.names[top]!r} holds {variances[top] / variances.sum():.0%} of the variance of {source.slot} and "
            "will dominate the embedding. If it is not a marker, give `scml_sc.pp.prepare` the `markers` without it."
        )
    if problems:
        warn(" ".join(problems))


def warn_if_untransformed(adata: AnnData, names: Iterable[str], layer: str | None) -> None:
    """Say so if variables are to be plotted that `pp.arcsinh` has passed over."""
    is_linear = np.isnan(applied_cofactors(adata, layer))
    if is_linear.all() or not (is_shown := is_linear & adata.var_names.isin(list(names))).any():
        return
    message = f"{quote_names(adata.var_names[is_shown])} was left untransformed, and is drawn on a linear scale."
    if is_marker(adata.var_names, adata.var.get("channel"))[is_shown].any():
        warn(f"{message} It may look negative. To transform markers that are not embedded, use `type_markers`.")
    else:
        log.notify(message)


def warn_if_input_ignored(adata: AnnData, source: Source, *, takes_graph: bool = True) -> None:
    """Warn if the default input ignores a batch correction or the chosen markers. Raise if it is peaks.

    Call this only if the user named no input. `takes_graph` says whether the caller has a `neighbors_key` to suggest.
    """
    if source.missing_pcs:
        check_not_peaks(adata)
    about_graph = _ignored_graph(adata, source, takes_graph=takes_graph)
    if message := " ".join(filter(None, [about_graph, _ignored_representations(adata, source, about_graph or "")])):
        warn(message)
    if source.names is None and not _pcs_match_markers(adata, source):
        warn(
            f"Using {source.slot}, but these are not the principal components of the variables that `var['is_marker']` "
            f"flags. Pass `use_rep='X'` to use those, or `use_rep={source.params['use_rep']!r}` to confirm this choice."
        )


def warn_if_graph_differs(adata: AnnData, source: Source, metric: str) -> None:
    """Warn if the default graph was built on the same matrix, but on fewer of its columns or with another metric."""
    graph = GraphRecord(adata, DEFAULT_GRAPH)
    if not graph.has_matrix or graph.is_batch_balanced:
        return
    if any(graph.input.get(option) != source.params.get(option) for option in ("use_rep", "layer")):
        return
    differences = [] if graph.metric in (None, metric) else [f"`metric={graph.metric!r}`"]
    if graph.input.get("n_pcs", np.inf) < source.n_columns:
        differences.insert(0, f"`n_pcs={graph.input['n_pcs']}`")
    can_check = bool(differences) and source.names is None and isinstance(source.values, np.ndarray)
    if can_check and graph.was_built_on(source.values[:, : graph.input.get("n_pcs")]) is False:
        warn(f"The graph {graph.key!r} is from earlier values of {source.slot}. Build it again before you cluster.")
    elif differences:
        warn(
            f"The graph in `adata.uns[{graph.key!r}]` was built with {' and '.join(differences)}, so its clusters come "
            f"from other neighbours than this embedding. Pass `neighbors_key={graph.key!r}` to embed that graph, or "
            f"`use_rep={source.params.get('use_rep')!r}` to confirm this choice."
        )


def _is_outdated(adata: AnnData, key: str) -> bool:
    """Return True if an entry is named as a correction of the PCs, which have since been computed again."""
    pca, values = _select.pca_key(adata), adata.obsm.get(key)
    corrected = _select.nested_record(_select.integration_record(adata, key), "params").get("use_rep")
    if pca in (None, key) or not (_CORRECTED_PCS.search(key) or corrected == pca) or not isinstance(values, np.ndarray):
        return False
    pcs = adata.obsm[pca]
    return _select.is_centred(pcs) and not (_select.is_centred(values) or _select.follows_pcs(values, pcs))


def warn_if_outdated(adata: AnnData, source: Source) -> None:
    """Warn if the input seems to be a correction of earlier PCs, or of other markers."""
    features = (_select.integration_record(adata, source.params.get("use_rep", "X")) or {}).get("features")
    if features is not None and set(features) != set(adata.var_names[_select.flagged_positions(adata, "is_marker")]):
        warn(f"{source.slot} is a correction of other markers than are chosen now. Run `scml_sc.pp.integrate` again.")
    if _is_outdated(adata, source.params.get("use_rep", "X")):
        pca = _select.pca_key(adata)
        warn(
            f"{source.slot} does not follow `adata.obsm[{pca!r}]`, so it and any graph on it seem to be left from "
            "before the PCs were computed again, as for a subset. Correct the new PCs, and build the graph again."
        )


def warn_if_graph_uncorrected(graph: GraphRecord) -> None:
    """Warn if the default graph was built from the default input, and `pp.integrate` has corrected that."""
    keys = [key for key in graph.adata.obsm if _select.integration_record(graph.adata, key)]
    is_deliberate = graph.key != DEFAULT_GRAPH or graph.is_batch_balanced or graph.params.keys() & {"use_rep", "layer"}
    if keys and not is_deliberate:
        warn(
            f"The graph {graph.key!r} was not built on {keys[0]!r}, so it has the batch effects. Build it with "
            f"`scml_sc.pp.neighbors(adata, use_rep={keys[0]!r})`, or name its input there to confirm this choice."
        )


def warn_if_left_behind(adata: AnnData) -> None:
    """Warn of the representations and graphs that stay as they are when the stored PCs are replaced."""
    if _select.pca_key(adata):
        spaces = _representations(adata, (key for key in adata.obsm if key != "X_pca"))
        names = [f"`adata.obsm[{key!r}]`" for key in spaces]
        names += [f"the graph {graph.key!r}" for graph in _select.stored_graphs(adata) if graph.has_matrix]
        if listed := ", ".join(names):
            warn(f"The new PCs are `adata.obsm['X_pca']`. Delete or redo what is from the earlier ones: {listed}.")


def _ignored_graph(adata: AnnData, source: Source, *, takes_graph: bool) -> str | None:
    """Return a warning if a stored graph was corrected for batches, or was built on another input than `source`."""
    for graph in _select.stored_graphs(adata):
        option, name = next(iter(graph.input.items()))
        if _is_outdated(adata, name):
            continue
        remedies = []
        if graph.is_batch_balanced:
            fact = "is corrected for batches by BBKNN"
        elif source.params.get(option, "X_pca" if source.missing_pcs else None) != name and option in graph.params:
            fact = f"was built on {name!r}"
            if graph.has_input:
                remedies.append(f"`{option}={name!r}` to use that")
        else:
            continue
        if takes_graph and graph.has_matrix:
            remedies.append(f"`neighbors_key={graph.key!r}` to embed that graph")
        remedies.append(f"`use_rep={source.params.get('use_rep', 'X_pca')!r}` to confirm this choice")
        return (
            f"The graph in `adata.uns[{graph.key!r}]` {fact}, but {source.slot} is used instead, so any "
            f"correction is lost. Pass {', or '.join(remedies)}."
        )
    return None


def _ignored_representations(adata: AnnData, source: Source, said: str) -> str | None:
    """Return a warning if `obsm` has other representations, such as Harmony's or scVI's, than were `said` already."""
    used = source.params.get("use_rep", "X_pca")
    others = _representations(adata, (key for key in adata.obsm if key != used and repr(key) not in said))
    if outdated := [key for key in others if _is_outdated(adata, key)]:
        return (
            f"Using {source.slot}. {quote_names(outdated)} in `adata.obsm` may be corrected for batches, but does not "
            f"follow these PCs. If they are new, correct them again; otherwise pass `use_rep={outdated[0]!r}`."
        )
    if not others:
        return None
    confirm = "" if source.missing_pcs else f", or `use_rep={used!r}` to confirm this choice"
    if ours := [key for key in others if _select.integration_record(adata, key)]:
        return f"Using {source.slot}, which is not corrected for batches. Pass `use_rep={ours[0]!r}` for that{confirm}."
    return (
        f"Using {source.slot}, although `adata.obsm` also holds {quote_names(others)}, which may be corrected for "
        f"batches or suit the data better. Pass `use_rep={others[0]!r}` to use that{confirm}."
    )


def _representations(adata: AnnData, candidates: Iterable[str]) -> list[str]:
    """Return those keys of `obsm` that could be embedded: dense, in more dimensions than a plot has, and no counts."""
    keys = []
    for key in candidates:
        values = adata.obsm[key]
        shape: tuple[int, ...] = getattr(values, "shape", ())
        is_ours = _select.is_written_by(adata, "scml" if key == "X_scml" else key, "scml_sc.tl.scml")
        if _select.integration_record(adata, key):
            keys.append(key)
        elif len(shape) == 2 and shape[1] > _MAX_PLOT_DIMENSIONS and not (is_ours or sparse.issparse(values)):
            matrix = values.head(_N_CELLS_SAMPLED).to_numpy() if isinstance(values, pd.DataFrame) else values
            if matrix.dtype.kind in "fi" and not detect(matrix).has_counts:
                keys.append(key)
    return keys


def _pcs_match_markers(adata: AnnData, source: Source) -> bool:
    """Return True if PCs = markers @ weights, with a weight for every flagged marker, or if that cannot be checked."""
    layer = _select.nested_record(adata.uns, "pca", "params").get("layer")
    matrix = adata.layers[layer] if layer in _select.layer_names(adata) else adata.X
    if "is_marker" not in adata.var or "highly_variable" in adata.var or matrix is None:
        return True
    markers = _select.flagged_positions(adata, "is_marker")
    if len(markers) > _MAX_MARKERS_CHECKED:
        return True
    values = _select.first_rows(matrix)
    rows = slice(0, values.shape[0], -(-values.shape[0] // _N_CELLS_SAMPLED))
    values, pcs = (_select.to_dense(each, np.float64) for each in (values[rows][:, markers], source.values[rows]))
    if len(values) <= len(markers) + 1 or not (np.isfinite(values).all() and np.isfinite(pcs).all()):
        return True
    values, pcs = values[:, np.ptp(values, axis=0) > 0], pcs - pcs.mean(axis=0)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    weights = np.linalg.lstsq(values, pcs, rcond=None)[0]
    is_explained = norm(values @ weights - pcs) <= _MAX_RESIDUAL * norm(pcs)
    return bool(is_explained and (norm(weights, axis=1) > _MIN_WEIGHT * norm(weights)).all())
