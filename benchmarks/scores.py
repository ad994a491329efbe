"""The package's scores of a picture, a measure of false gaps, and Markdown tables of them."""

from __future__ import annotations

import warnings

import anndata
import numpy as np
import pandas as pd
from cells import Cells
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree
from sklearn.neighbors import NearestNeighbors

from scml_sc import metrics

COLUMNS = {
    "neighbor_recall": "recall",
    "rank_correlation": "rank",
    "knn_accuracy": "kNN",
    "kmeans_accuracy": "K-means",
    "cdc_ari": "CDC",
}
_SQUARES_ACROSS = 64
_CELLS_SAMPLED = 3_000


def torn_share(x: np.ndarray, picture: np.ndarray) -> float:
    """Return the share of cells' 15 nearest neighbours that the picture puts across a visible gap.

    The picture is cut into squares, 64 across its middle 98%; occupied squares that touch form an island.
    """
    side = np.ptp(np.percentile(picture[:, :2], [1, 99], axis=0), axis=0).max() / _SQUARES_ACROSS
    corners = np.floor(picture[:, :2] / side).astype(np.float64)
    squares, square_of = np.unique(corners[:, 0] + 1j * corners[:, 1], return_inverse=True)
    touching = cKDTree(np.column_stack([squares.real, squares.imag])).query_pairs(1.5, output_type="ndarray")
    links = sparse.coo_array((np.ones(len(touching)), touching.T), shape=(len(squares),) * 2)
    islands = connected_components(links, directed=False)[1][square_of]
    rows = np.random.default_rng(0).permutation(len(x))[:_CELLS_SAMPLED]
    lists = NearestNeighbors(n_neighbors=min(16, len(x)), algorithm="brute").fit(x).kneighbors(x[rows])[1]
    return float(np.mean(islands[lists[:, 1:]] != islands[rows, None]))


def score(cells: Cells, pictures: list[np.ndarray]) -> dict[str, float]:
    """Return the mean scores of some pictures of the same cells."""
    bases = {f"picture{number}": picture for number, picture in enumerate(pictures)}
    adata = anndata.AnnData(shape=(len(cells.matrix), 0), obsm={"input": cells.matrix, **bases})
    adata.obs["label"] = cells.labels
    with warnings.catch_warnings(action="ignore"):
        labels = "label" if len(cells.labels.categories) > 1 else None
        table = metrics.compare(adata, list(bases), labels=labels, use_rep="input")
    scores = table.reindex(columns=list(COLUMNS)).mean().rename(COLUMNS).to_dict()
    return scores | {"torn": np.mean([torn_share(cells.matrix, picture) for picture in pictures])}


def markdown(table: pd.DataFrame, digits: dict[str, int] | None = None, default_digits: int = 3) -> str:
    """Format a table; a missing value is left blank."""

    def text(column: str, value: object) -> str:
        if not isinstance(value, float):
            return str(value).replace("|", "\\|")
        return "" if np.isnan(value) else f"{value:,.{(digits or {}).get(column, default_digits)}f}"

    rows = [list(table.columns), ["---"] * table.shape[1]]
    rows += [[text(column, value) for column, value in row.items()] for row in table.to_dict("records")]
    return "\n".join("| " + " | ".join(row) + " |" for row in rows) + "\n"
