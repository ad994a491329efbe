"""Saying so if an AnnData holds something that the default choice of input does not follow."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from numpy.linalg import norm
from scipy import sparse

from .._core.runtime import warn, worded
from .graphs import describe_other_graph
from .matrices import computed, first_rows, layer_names
from .names import listing
from .representation import Source, flagged

if TYPE_CHECKING:
    from anndata import AnnData

_REPRESENTATION = re.compile(
    r"pca|harmony|scan?vi(?!a)|scvi|totalvi|scanorama|mnn|cca|integrat|latent|correct|lsi|liger|nmf|scpoli|scgpt|emb",
    re.IGNORECASE,
)
_MOST_PICTURE_AXES = 3
_MOST_MARKERS_CHECKED = 300
_CELLS_CHECKED = 2_000
_UNEXPLAINED, _UNUSED = 1e-2, 1e-6


def warn_if_passed_over(adata: AnnData, source: Source, *, takes_graph: bool = True) -> None:
    """Check an input that the user did not name. `takes_graph` is whether the caller has a `neighbors_key`."""
    if message := describe_other_graph(adata, source, takes_graph=takes_graph) or _describe_others(adata, source):
        warn(message)
    if source.names is None and not _follows_markers(adata, source):
        warn(
            f"{source.slot} is about to be used, but these are not the principal components of the variables that "
            "`var['is_marker']` flags. Pass `use_rep='X'` to use those variables, or "
            f"`use_rep={source.params['use_rep']!r}` to confirm this choice."
            + worded(" Or compute the components again.", "")
        )


def _describe_others(adata: AnnData, source: Source) -> str | None:
    used = source.params.get("use_rep", "X_pca")
    others = [
        key
        for key, values in adata.obsm.items()
        if key != used and _REPRESENTATION.search(key) and values.shape[-1] > _MOST_PICTURE_AXES
    ]
    if not others:
        return None
    confirm = "" if source.missing_pcs else f", or `use_rep={used!r}` to confirm this choice"
    return (
        f"{source.slot} is about to be used, and not {listing(others)} in `adata.obsm`, which may be corrected for "
        f"batches. Pass `use_rep={others[0]!r}` to use that{confirm}."
    )


def _follows_markers(adata: AnnData, source: Source) -> bool:
    """Whether the components are a linear function of the flagged markers in which each plays a part."""
    record = adata.uns.get("pca")
    layer = record.get("params", {}).get("layer") if isinstance(record, Mapping) else None
    matrix = adata.layers[layer] if layer in layer_names(adata) else adata.X
    if "is_marker" not in adata.var or "highly_variable" in adata.var or matrix is None:
        return True
    markers = flagged(adata, "is_marker")
    if len(markers) > _MOST_MARKERS_CHECKED:
        return True
    values = first_rows(matrix)
    rows = slice(0, values.shape[0], -(-values.shape[0] // _CELLS_CHECKED))
    values = values[rows][:, markers]
    values = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)
    scores = computed(source.values[rows])
    scores = np.asarray(scores.toarray() if sparse.issparse(scores) else scores, dtype=np.float64)
    if len(values) <= len(markers) + 1 or not (np.isfinite(values).all() and np.isfinite(scores).all()):
        return True
    values, scores = values[:, np.ptp(values, axis=0) > 0], scores - scores.mean(axis=0)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    weights = np.linalg.lstsq(values, scores, rcond=None)[0]
    is_explained = norm(values @ weights - scores) <= _UNEXPLAINED * norm(scores)
    return bool(is_explained and (norm(weights, axis=1) > _UNUSED * norm(weights)).all())
