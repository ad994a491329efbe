"""Reading an earlier embedding from a file, for ``--align-to``."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from anndata import AnnData

from .._utils import store_kind
from ._lazy import read_embeddings
from ._table import read_table


def read_coordinates(path: Path) -> AnnData | pd.DataFrame:
    """Return the embeddings of an .h5ad or .zarr, or a table's columns under the names of its cells."""
    path = path.expanduser()
    if not path.exists():
        raise FileNotFoundError(f"No file {path}. `align_to` takes an embedded .h5ad, or a table of coordinates.")
    if store_kind(path):
        return read_embeddings(path)
    table = read_table(path)
    columns = table.obs.columns.drop("sample", errors="ignore")
    if columns.empty:
        raise ValueError(f"{path} has no column with the cells' names. Put them into its first column.")
    # R and pandas may put row numbers in front of the names, so text is preferred.
    texts = [
        name for name in columns if table.obs[name].dtype.kind == "O" and 2 * table.obs[name].nunique() > len(table)
    ]
    names = table.obs[[*texts, *columns][0]].astype(str)
    return table.to_df().join(table.obs.filter(["sample"]).astype(str)).set_axis(names)
