"""Reading an earlier embedding from a file, for ``--align-to``."""

from __future__ import annotations

import warnings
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
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*drop_missing")  # here a missing value marks a new cell
            table = read_table(path)
    except ValueError as error:  # the flags that it may name apply only to the input
        raise ValueError(
            f"{str(error).split('. ')[0]}. For `align_to`, save a table with one line of headings, the cells' names in "
            "its first column, and then the coordinates."
        ) from error
    columns = table.obs.columns.drop("sample", errors="ignore") if table.obs.shape[1] > 1 else table.obs.columns
    if columns.empty:
        raise ValueError(f"{path} has no column with the cells' names. Put them into its first column.")
    # R and pandas may put row numbers in front of the names, so text is preferred.
    texts = [
        name for name in columns if table.obs[name].dtype.kind == "O" and 2 * table.obs[name].nunique() > len(table)
    ]
    names = table.obs[[*texts, *columns][0]].astype(str)
    return table.to_df().join(table.obs.drop(columns=names.name).filter(["sample"]).astype(str)).set_axis(names)
