"""Finding where an embedding misrepresents the data, and finding the data that it was made from."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from .. import _embedding, _select
from .._assay import warn_if_input_ignored, warn_if_unprepared
from .._core import is_metric, resolve_search
from .._core.fidelity import STAGES, Data, Finding, check_fidelity
from .._core.runtime import Matrix, Seed, Workers, resolve_seed, warn
from .._core.search import Origin, StoredGraph
from .._embedding import FidelityResult, StoredReference
from .._select import DEFAULT_GRAPH, GraphRecord, Source
from .._utils import ProgressBar, copy_in_memory, given_options, log, public_tool, resolve_n_jobs
from ..metrics._structure import check_spread

_USE_REP_REMEDY = "pass `use_rep` to name a matrix"


@public_tool()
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
    """Find where an embedding misrepresents the data: misplaced cells, false gaps and false contacts.

    Any embedding, such as a UMAP, is compared with each cell's 15 nearest neighbours in a representation of the data.
    By default, that is the one that the embedding was made from, which must not have changed since. If it is not
    recorded, it is the one that :func:`scml_sc.tl.scml` would choose. :func:`scml_sc.pl.fidelity` plots the result,
    and :doc:`/reading-the-picture` explains it.

    Parameters
    ----------
    adata
        Annotated data matrix.
    basis
        Embedding in `obsm` whose first two dimensions are checked, with or without the prefix ``X_``.
        Default: ``"scml"``.
    groupby
        Column of `obs`, such as cell types, by which findings are named. It does not affect them. Default: None.
    {representation}
    metric
        Distance metric in the representation. Default: None, for the recorded one, or else ``"euclidean"``.
    random_state
        Seed for the neighbour search. Default: 0.
    {n_jobs}
    {copy}

    Returns
    -------
    A copy of `adata` if `copy` is set, else `None`. With ``key = basis + "_fidelity"``, it writes:

    ``obs[key]``
        Each cell's score, from 0 (misplaced) to 1. Plots mark a cell below 0.5 as doubtful.
    ``uns[key]["false_gaps"]``
        Groups that are separate islands in the embedding, but connected in the data.
    ``uns[key]["false_contacts"]``
        Groups that touch or overlap in the embedding, but are apart in the data.

    Both are DataFrames with one row per finding, strongest first. ``group_1`` and ``group_2`` are the most frequent
    value of `groupby` on each side, or without it the islands' numbers. ``strength`` is the evidence, as a multiple of
    the threshold for reporting. ``x_1``, ``y_1``, ``x_2`` and ``y_2`` are the coordinates of the two sides.

    Notes
    -----
    Scanpy does not record which graph a UMAP drew, so it is compared with the input of the graph ``"neighbors"``. Nor
    does it record the `n_pcs` of a t-SNE, so pass that again. Changes to the input of other tools' embeddings are not
    always noticed. Of over a million cells that are not in memory, 250,000 are checked. The chance holes in a very thin
    line of many cells may be reported as false contacts, and a small population may be named after its neighbour.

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
        raise TypeError(f"`basis` must name one embedding, but is {basis!r}. Call `tl.fidelity` once for each.")
    obsm_key, points = _select.basis_key(adata, basis), _select.coordinates(adata, basis)
    check_spread(points[:, :2], f"the embedding {obsm_key!r}")
    _embedding.check_storable(adata, basis)
    groups = None if groupby is None else _select.obs_categories(adata, groupby)
    seed, n_jobs = resolve_seed(random_state), resolve_n_jobs(n_jobs)
    truth = _find_ground_truth(adata, obsm_key, given_options(use_rep=use_rep, layer=layer, n_pcs=n_pcs))
    if metric is not None:
        if truth.follows_graph:
            raise ValueError(f"{obsm_key!r} is compared with {truth.name}, so `metric` does not apply. Leave it out.")
        truth = replace(truth, metric=resolve_search((0, 0), metric, "auto")[0])

    start = log.info(f"checking {obsm_key!r} against {truth.name}")
    data, cells = truth.load(obsm_key, seed, n_jobs)
    if points.shape[1] > 2:
        log.notify(f"{obsm_key!r} has {points.shape[1]} dimensions. Only the first two are checked.")
    with ProgressBar("Fidelity", STAGES) as progress:
        result = check_fidelity(points[cells], data, progress, seed=seed, n_jobs=n_jobs)
    scores = np.full(adata.n_obs, np.nan, np.float32)
    scores[cells] = result.scores
    points, groups = points[cells], None if groups is None else groups[cells]
    gaps, contacts = (_findings_table(findings, points, groups) for findings in (result.gaps, result.contacts))
    found = FidelityResult(scores, {"gap": gaps, "contact": contacts}, groupby)

    adata = copy_in_memory(adata) if copy else adata
    _embedding.write_fidelity(adata, basis, found, truth.params | {"random_state": seed})
    log.finished(start, f"{_embedding.fidelity_key(basis)!r} (adata.obs and adata.uns)")
    return adata if copy else None


def _findings_table(findings: list[Finding], points: np.ndarray, groups: pd.Categorical | None) -> pd.DataFrame:
    names: dict[str, Any] = {}
    ends: dict[str, Any] = {}
    for number in (1, 2):
        sides = [finding.sides[number - 1] for finding in findings]
        islands = np.array([side.island for side in sides], np.int64)
        positions = np.zeros((len(sides), 2))
        positions[:, : points.shape[1]] = points[[side.anchor for side in sides], :2]
        names[f"group_{number}"] = islands if groups is None else _most_frequent(groups, [side.cells for side in sides])
        ends |= {f"x_{number}": positions[:, 0], f"y_{number}": positions[:, 1]}
    return pd.DataFrame(names | {"strength": np.array([finding.strength for finding in findings])} | ends)


def _most_frequent(groups: pd.Categorical, sides: list[np.ndarray]) -> pd.Categorical:
    """Return the most frequent label in each set of cells. It is missing only if none of the cells has a label."""
    labelled = (codes[codes >= 0] for codes in map(groups.codes.take, sides))
    codes = np.array([np.bincount(codes).argmax() if len(codes) else -1 for codes in labelled], int)
    is_storable = groups.categories.inferred_type in ("string", "integer", "floating", "boolean")  # not intervals
    categories = groups.categories if is_storable else pd.Index([*map(str, groups.categories)])
    return pd.Categorical.from_codes(codes, categories)


@dataclass(frozen=True)
class _GroundTruth:
    """The matrix or graph that gives the cells' true neighbours. Nothing is read until `load`."""

    source: Source | None  # None for a graph whose input is not available
    metric: str = "euclidean"
    minmax: bool = False
    embedding: StoredReference | None = None  # this and `graph` tell whether the matrix has changed
    graph: GraphRecord | None = None
    follows_graph: bool = False  # the neighbours are the graph's, because it is batch-corrected or has no input
    reason: str | None = None  # tells the user why this was chosen, if it is a guess

    @property
    def params(self) -> dict[str, Any]:
        """The parameters to store in `uns`."""
        if self.source is None or self.follows_graph:
            assert self.graph is not None
            return {"neighbors_key": self.graph.key}
        return self.source.params | {"metric": self.metric, "minmax": self.minmax}

    @property
    def name(self) -> str:
        if self.source is None or self.follows_graph:
            return f"the graph {self.params['neighbors_key']!r}"
        if self.source.missing_pcs:
            return f"{self.source.missing_pcs} principal components of {self.source.slot}"
        if "n_pcs" in self.source.params:
            return f"the first {self.source.n_columns} columns of {self.source.slot}"
        return self.source.slot

    def load(self, obsm_key: str, seed: int, n_jobs: int) -> tuple[Data, np.ndarray | slice]:
        """Return the data and the cells that they cover, which are a sample if a matrix on disk is too large."""
        matrix, cells = (None, slice(None)) if self.source is None else self._read(self.source, seed, n_jobs)
        if matrix is not None:
            self._check_unchanged(obsm_key, matrix, cells)
            check_spread(matrix, self.name)
        metric, knn_method = resolve_search((0, 0) if matrix is None else matrix.shape, self.metric, "auto")
        if self.reason:
            log.notify(f"Comparing {obsm_key!r} with {self.name}, {self.reason}")
        graph = self._load_graph(obsm_key, matrix, n_jobs) if self.follows_graph else None
        return Data(matrix, metric, knn_method, self.minmax, graph), cells

    def _read(self, source: Source, seed: int, n_jobs: int) -> tuple[Matrix, np.ndarray | slice]:
        n_cells, cells = source.values.shape[0], None
        is_lazy = _embedding.is_streamable(source) and not self.follows_graph
        n_sampled = _embedding.choose_sample_size(None, n_cells, lazy=is_lazy)
        if n_sampled < n_cells:
            cells = np.sort(np.random.default_rng(seed).choice(n_cells, n_sampled, replace=False))
            warn(
                f"{source.slot} is not in memory, so a sample of {n_sampled:,} of its {n_cells:,} cells is "
                "checked, and the others get no score. Load it to check them all."
            )
        source = _embedding.load_source(source, n_jobs, cells)
        matrix = _select.load_representation(source, n_jobs)
        if self.embedding is None:
            warn_if_unprepared(source)
        return matrix, slice(None) if cells is None else cells

    def _check_unchanged(self, obsm_key: str, matrix: Matrix, cells: np.ndarray | slice) -> None:
        assert self.source is not None
        options = " and ".join(f"`{option}={value!r}`" for option, value in self.source.params.items())
        remedy = f"To compare with the current values, pass {options}."
        n_changed, n_unknown = (0, 0) if self.embedding is None else self.embedding.count_changed(matrix, cells)
        if n_changed:
            raise ValueError(
                f"{self.source.slot} has changed since {obsm_key!r} was made from it, in {n_changed:,} of "
                f"{matrix.shape[0]:,} cells. {remedy}"
            )
        if n_unknown:
            warn(
                f"{n_unknown:,} of {matrix.shape[0]:,} cells have no checksum in `adata.obs`, so it cannot be verified "
                f"that {self.source.slot} still holds the values that {obsm_key!r} was made from."
            )
        graph = self.graph if self.embedding is None and isinstance(cells, slice) else None
        if graph is not None and graph.was_built_on(matrix) is False:
            raise ValueError(
                f"{self.source.slot} has changed since the graph {graph.key!r} was built on it, and {obsm_key!r} "
                f"was made from that graph. {remedy}"
            )

    def _load_graph(self, obsm_key: str, matrix: Matrix | None, n_jobs: int) -> StoredGraph:
        assert self.graph is not None
        try:
            with Workers(n_jobs) as workers:
                graph = StoredGraph.from_weights(self.graph.weights(), self.graph.n_neighbors, workers)
        except ValueError as error:
            raise ValueError(
                f"{obsm_key!r} was made from the graph {self.graph.key!r}, which is missing, damaged or incomplete, as "
                f"happens when cells are subset. To go on, {_USE_REP_REMEDY}."
            ) from error
        if matrix is None:
            return graph
        if self.embedding is not None and graph.compared_with(matrix, self.metric).origin is not Origin.CORRECTED:
            raise ValueError(
                f"The graph {self.graph.key!r} has been replaced since {obsm_key!r} was made from it. "
                f"To go on, {_USE_REP_REMEDY}."
            )
        return replace(graph, origin=Origin.CORRECTED)


def _find_ground_truth(adata: AnnData, obsm_key: str, given: dict[str, Any]) -> _GroundTruth:
    """Use the representation that the user has `given`, else the recorded one, else the choice of `tl.scml`."""
    key = _select.embedding_keys(obsm_key)[1]
    params = _select.nested_record(adata.uns, key if key in adata.uns else obsm_key.removeprefix("X_"), "params")
    is_umap = {"a", "b"} <= params.keys() and _select.is_graph_record(adata, DEFAULT_GRAPH)
    graph = GraphRecord(adata, DEFAULT_GRAPH) if is_umap else None  # scanpy stores no graph key
    recorded = _select.input_options(params) if graph is None else graph.input
    metric = str((params.get("metric") if graph is None else graph.metric) or "euclidean")
    metric = metric if is_metric(metric) else "euclidean"
    as_recorded = partial(_GroundTruth, metric=metric, minmax=bool(params.get("minmax")))

    if given:
        source = _select.find_source(adata, **_select.with_recorded(given, recorded))
        is_same = all(source.params.get(option) == recorded.get(option) for option in ("use_rep", "layer"))
        return as_recorded(source) if is_same or not recorded else _GroundTruth(source)
    if (embedding := _embedding.open_own_embedding(adata, obsm_key)) is not None:
        graph = GraphRecord(adata, str(params["neighbors_key"])) if "neighbors_key" in params else None
        if "n_features" not in embedding.input:
            return _GroundTruth(None, graph=graph, follows_graph=True, reason="which it is assumed to be made from.")
        is_corrected = bool(embedding.input.get("overruled"))  # the stored name for a graph that corrects its input
        return as_recorded(embedding.source(), embedding=embedding, graph=graph, follows_graph=is_corrected)
    if graph is not None:
        built_on = graph.whole_panel() or (_select.find_source(adata, **graph.input) if graph.has_input else None)
        if built_on is not None or graph.has_matrix:
            follows_graph = built_on is None or graph.is_batch_balanced
            subject = "which is" if follows_graph else f"whose graph {graph.key!r} is"
            reason = f"{subject} the one that scanpy's UMAP uses by default. If it used another, {_USE_REP_REMEDY}."
            return as_recorded(built_on, graph=graph, follows_graph=follows_graph, reason=reason)
    elif recorded:
        return as_recorded(_select.find_source(adata, **recorded), reason="which its record in `uns` names.")
    if (mapped := _embedding.mapping_params(adata, obsm_key)) is not None:
        truth = _GroundTruth(_select.find_source(adata, use_rep=mapped.get("use_rep"), layer=mapped.get("layer")))
        warn(
            f"{obsm_key!r} was mapped onto a reference, whose features and metric are not stored here, so it is "
            f"compared with {truth.name}. Differences in other features will count as errors. Pass a `use_rep` that "
            "holds only the reference's features, together with its `metric`."
        )
        return truth
    source = _select.find_source(adata)
    if source.params.get("use_rep") != obsm_key:
        warn_if_input_ignored(adata, source, takes_graph=False)
    reason = f"as `scml_sc.tl.scml` would choose. If it was made from something else, {_USE_REP_REMEDY}."
    return as_recorded(source, reason=reason)
