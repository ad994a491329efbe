"""What a table and an FCS file of results share: their columns, their files, and the checks of both."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._select import basis_key, coordinates, listing, obs_column, read_variables, unique_names
from .._utils import check_destination, check_not_source

if TYPE_CHECKING:
    from anndata import AnnData

_LONGEST_SAMPLE_NAME = 100


@dataclass(frozen=True)
class Export:
    """The coordinates and the chosen columns, and the rows that go into each file."""

    table: pd.DataFrame
    files: dict[Path, np.ndarray]


def plan_export(
    adata: AnnData,
    path: str | os.PathLike[str],
    suffixes: tuple[str, ...],
    basis: str,
    columns: str | Iterable[str],
    *,
    per_sample: bool,
    overwrite: bool,
) -> Export:
    """Check everything, and write nothing."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The file's name must end in {' or '.join(suffixes)}, unlike {path}.")
    files = plan_files(adata, path, per_sample=per_sample, overwrite=overwrite)
    points, prefix = coordinates(adata, basis), basis_key(adata, basis).removeprefix("X_")
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    variables = {}
    if wanted := [name for name in names if name not in adata.obs]:
        remedy = f"`columns` also takes those of `obs`: {listing(adata.obs.columns)}."
        variables = read_variables(adata, wanted, layer=None, use_raw=None, gene_symbols=None, remedy=remedy)
    values = [*points.T, *(variables[n][1].astype(np.float32) if n in variables else adata.obs[n].array for n in names)]
    headings = unique_names([*(f"{prefix}{axis + 1}" for axis in range(points.shape[1])), *map(str, names)])
    return Export(pd.DataFrame(dict(zip(headings, values, strict=True))), files)


def plan_files(adata: AnnData, path: Path, *, per_sample: bool, overwrite: bool) -> dict[Path, np.ndarray]:
    """Return the rows for each file, once it is clear that all may be written."""
    if not adata.n_obs:
        raise ValueError("There are no cells to write.")
    files = _by_sample(adata, path) if per_sample else {path: np.arange(adata.n_obs)}
    check_not_source(adata, files)
    for each in files:
        check_destination(each, overwrite=overwrite)
    return files


def _by_sample(adata: AnnData, path: Path) -> dict[Path, np.ndarray]:
    if "sample" not in adata.obs or obs_column(adata, "sample").isna().any():
        raise ValueError("`per_sample=True` needs a sample for each cell in `obs['sample']`. Leave it out.")
    codes, samples = pd.factorize(adata.obs["sample"])
    # A sample's name is the user's text, and must neither leave the folder nor meet another on Windows or macOS.
    names = [re.sub(r"[^\w.+-]+", "_", str(sample))[:_LONGEST_SAMPLE_NAME] for sample in samples]
    folded = [name.casefold() for name in names]
    names = [name + unique[len(fold) :] for name, fold, unique in zip(names, folded, unique_names(folded), strict=True)]
    return {path.with_stem(f"{path.stem}_{name}"): np.flatnonzero(codes == code) for code, name in enumerate(names)}
