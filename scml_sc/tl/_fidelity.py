"""Where a picture misleads."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core import resolve_search
from .._core.fidelity import STAGES, Finding, check_picture
from .._core.runtime import Seed, resolve_seed
from .._embedding import CheckedPicture, check_key_of, check_storable, write_check
from .._select import basis_key, coordinates, obs_categories
from .._utils import (
    ProgressBar,
    check_not_backed_view,
    copy_in_memory,
    given_options,
    log,
    resolve_n_jobs,
    with_loaded_tables,
)
from ..metrics._distances import check_spread
from ._ground_truth import find_ground_truth

if TYPE_CHECKING:
    from anndata import AnnData


@with_loaded_tables
def fidelity(
    adata: AnnData,
    *,
    basis: str = "scml",
    groupby: str | None = None,
    use_rep: str | None = None,
    layer: str | None = None,
    n_pcs: int | None = None,
    metric: str | None = None,
    random_state: Seed = 0,
    n_jobs: int | None = -1,
    copy: bool = False,
) -> AnnData | None:
    """Find where a picture misleads: misplaced cells, false gaps and false contacts.

    It serves any embedding, such as UMAP's, and compares it with each cell's 15 nearest neighbours in the data.
    :func:`scml_sc.pl.fidelity` draws the result, and :doc:`/reading-the-picture` explains it.

    Parameters
    ----------
    adata
        Annotated data matrix.
    basis
        An embedding in `obsm`, with or without ``X_`` in front. Its first two dimensions count, as in a plot.
    groupby
        Column of `obs`, such as cell types or clusters, by which findings are named. It does not affect what is found.
    use_rep, layer, n_pcs
        The matrix to compare with, as in :func:`scml_sc.tl.scml`. By default it is the one that the picture was made
        from, which must not have changed since. Where that is not recorded, it is chosen as that function does.
    metric
        The distance in that matrix. By default it is the recorded one, or else ``"euclidean"``.
    random_state
        Seed of the neighbour search.
    n_jobs
        Number of threads; -1 is all cores, and None follows ``scanpy.settings.n_jobs``.
    copy
        Return a copy instead of writing to `adata`.

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. With ``key = basis + "_fidelity"``, it gains:

    ``obs[key]``
        From 0, for a misplaced cell, to 1. Below 0.5 a cell is drawn as doubtful.
    ``uns[key]["false_gaps"]``
        Islands that the data join.
    ``uns[key]["false_contacts"]``
        Groups that touch or overlap in the picture, and are apart in the data.

    Both are DataFrames with a row per finding, strongest first. ``group_1`` and ``group_2`` are the commonest value of
    `groupby` on each side, or without it the islands' numbers. ``strength`` is the evidence, as a multiple of the least
    that is reported. ``x_1``, ``y_1``, ``x_2`` and ``y_2`` are the sides' places.

    Examples
    --------
    >>> import anndata, numpy as np, scml_sc
    >>> strip = np.random.default_rng(0).uniform(size=(3000, 2)) * [2, 1]
    >>> adata = anndata.AnnData(strip, obs={"half": np.where(strip[:, 0] > 1, "right", "left")})
    >>> adata.obsm["X_torn"] = strip + (strip[:, :1] > 1) * [0.5, 0]
    >>> scml_sc.tl.fidelity(adata, basis="torn", groupby="half", use_rep="X")
    >>> sorted(adata.uns["torn_fidelity"]["false_gaps"].loc[0, ["group_1", "group_2"]])
    ['left', 'right']
    """
    if not isinstance(basis, str):
        raise TypeError(f"`basis` must name one embedding, not be {basis!r}. Check each with a call of its own.")
    obsm_key, picture = basis_key(adata, basis), coordinates(adata, basis)
    check_spread(picture[:, :2], f"the picture {obsm_key!r}")
    check_storable(adata, basis)
    check_not_backed_view(adata, copy=copy)
    groups = None if groupby is None else obs_categories(adata, groupby)
    seed, n_jobs = resolve_seed(random_state), resolve_n_jobs(n_jobs)
    truth = find_ground_truth(adata, obsm_key, given_options(use_rep=use_rep, layer=layer, n_pcs=n_pcs))
    if metric is not None:
        if truth.follows_graph:
            raise ValueError(f"{obsm_key!r} is compared with {truth.name}. Drop `metric`, or pass `use_rep` too.")
        truth = replace(truth, metric=resolve_search((0, 0), metric, "auto")[0])

    began = log.info(f"checking {obsm_key!r} against {truth.name}")
    data, cells = truth.load(obsm_key, seed, n_jobs)
    if picture.shape[1] > 2:
        log.say(f"{obsm_key!r} has {picture.shape[1]} dimensions. The first two are checked, as a plot shows them.")
    with ProgressBar("Fidelity", STAGES) as progress:
        verdict = check_picture(picture[cells], data, progress, seed=seed, n_jobs=n_jobs)
    scores = np.full(adata.n_obs, np.nan, np.float32)
    scores[cells] = verdict.scores
    tables = {
        kind: _table(findings, picture[cells], None if groups is None else groups[cells])
        for kind, findings in (("gap", verdict.gaps), ("contact", verdict.contacts))
    }

    adata = copy_in_memory(adata) if copy else adata
    write_check(adata, basis, CheckedPicture(scores, tables, groupby), truth.params | {"random_state": seed})
    log.finished(began, f"{check_key_of(basis)!r} (adata.obs and adata.uns)")
    return adata if copy else None


def _table(findings: list[Finding], picture: np.ndarray, groups: pd.Categorical | None) -> pd.DataFrame:
    names: dict[str, Any] = {}
    details: dict[str, Any] = {}
    for number in (1, 2):
        sides = [finding.sides[number - 1] for finding in findings]
        islands = np.array([side.island for side in sides], np.int64)
        places = np.zeros((len(sides), 2))
        places[:, : picture.shape[1]] = picture[[side.anchor for side in sides], :2]
        names[f"group_{number}"] = islands if groups is None else _commonest(groups, [side.cells for side in sides])
        details |= {f"x_{number}": places[:, 0], f"y_{number}": places[:, 1]}
    return pd.DataFrame(names | {"strength": np.array([finding.strength for finding in findings])} | details)


def _commonest(groups: pd.Categorical, sides: list[np.ndarray]) -> pd.Categorical:
    """Return the commonest label among each set of cells, which is missing only if all of theirs are."""
    labelled = (codes[codes >= 0] for codes in map(groups.codes.take, sides))
    codes = np.array([np.bincount(codes).argmax() if len(codes) else -1 for codes in labelled], int)
    is_storable = groups.categories.inferred_type in ("string", "integer", "floating", "boolean")  # unlike intervals
    return pd.Categorical.from_codes(
        codes, groups.categories if is_storable else pd.Index([*map(str, groups.categories)])
    )
