"""The report's paragraph of methods, from the records that the steps have left in an AnnData."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from importlib.metadata import version
from platform import python_version
from typing import Any

import numpy as np
from anndata import AnnData

from ... import __version__
from ..._assay import DROPPED_KEY, RECIPE_KEY, applied_cofactors, has_recipe
from ..._embedding import mapping_params, open_own_embedding
from ..._select import DEFAULT_GRAPH, GraphRecord, has_entries, integration_record

_LIBRARIES = ("anndata", "scanpy", "numpy", "scipy", "numba")


def describe_methods(adata: AnnData, obsm_key: str, groupby: str | None) -> str:
    """Return a sentence for each recorded step, and the versions."""
    versions = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    closing = f"This report was made with scml_sc {__version__}, on Python {python_version()} with {versions}."
    return " ".join([*_preprocessing(adata), *_embedding(adata, obsm_key), *_clustering(adata, groupby), closing])


def clusters_miss_correction(adata: AnnData, obsm_key: str, groupby: str) -> bool:
    """Return True if the embedding is of corrected values, and these Leiden clusters are not."""
    stored, graph = open_own_embedding(adata, obsm_key), _graph_of_clusters(adata, groupby)
    if stored is None or not graph or integration_record(adata, stored.use_rep) is None:
        return False
    return graph.get("use_rep") != stored.use_rep


def _graph_of_clusters(adata: AnnData, groupby: str) -> Mapping[str, Any]:
    """Return the settings of the graph behind Leiden clusters. scanpy records none, so the default graph stands in."""
    record = adata.uns.get(groupby, {})
    if not has_entries(record, "params/resolution"):
        return {}
    return record.get("graph", GraphRecord(adata, DEFAULT_GRAPH).params)


def _preprocessing(adata: AnnData) -> Iterator[str]:
    if has_entries(fcs := adata.uns.get("fcs"), "spillover") and "applied" in list(fcs["spillover"]):
        matrix = "a given spillover matrix" if "own_matrix" in fcs else "the spillover matrices of their files"
        yield f"Events were compensated with {matrix}."
    if DROPPED_KEY in adata.uns and len(steps := adata.uns[DROPPED_KEY].query("dropped > 0")["step"].unique()):
        yield f"Cells were dropped by these steps: {'; '.join(steps)}."
    cofactors = applied_cofactors(adata, None)
    if (done := ~np.isnan(cofactors)).any():
        each = ", ".join(map("{} {:g}".format, adata.var_names[done], cofactors[done]))
        used = f"s {each}" if np.ptp(cofactors[done]) else f" {cofactors[done][0]:g}"
        yield f"{done.sum()} markers were transformed by arcsinh, with the cofactor{used}."
    if has_recipe(adata) and has_entries(adata.uns[RECIPE_KEY], "params"):
        yield (
            "Counts were filtered, normalised to a common total and log-transformed, and the principal components of "
            f"the variable genes were computed ({_settings(adata.uns[RECIPE_KEY]['params'])})."
        )


def _embedding(adata: AnnData, obsm_key: str) -> Iterator[str]:
    stored = open_own_embedding(adata, obsm_key)
    if stored is None:
        is_mapped = mapping_params(adata, obsm_key) is not None
        yield "The cells were mapped onto a reference with scml_sc." if is_mapped else f"{obsm_key!r} was given."
        return
    features = stored.features
    if (integration := integration_record(adata, stored.use_rep)) is not None:
        features = integration.get("features")
        yield f"Batch effects were removed by matching soft clusters ({_settings(integration['params'])})."
    source = "" if features is None else f" from {', '.join(features)}"
    yield f"Cells were embedded{source} with scML (Peng et al., arXiv 2401.01100; {_settings(stored.params)})."


def _clustering(adata: AnnData, groupby: str | None) -> Iterator[str]:
    record = adata.uns.get(groupby)
    if has_entries(record, "params/resolution", "params/n_iterations"):
        graph = _graph_of_clusters(adata, str(groupby))
        about = f" Their neighbour graph had {_settings(graph)}." if graph else ""
        yield f"Clusters were found with Leiden (Traag et al. 2019; {_settings(record['params'])}).{about}"
    elif has_entries(record, "tool", "params"):
        yield f"Clusters were found with {record['tool']} ({_settings(record['params'])})."
    elif groupby is not None:
        yield f"The groups are those of the column {groupby!r}."


def _settings(params: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in params.items())
