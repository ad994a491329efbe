"""`read`, which takes any of the formats in `_formats.py`, and the reader of an earlier embedding."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._assay import only_genes
from .._select import quote_names, unique_names
from .._utils import given_options, log, public_function, record_sources, store_kind
from ._formats import FCS, find_inputs
from ._join import join_samples
from ._lazy import make_storable, read_embeddings
from ._samples import add_sheet, load_sheet, mention_unused_sheet
from ._table import read_table


@public_function
def read(
    path_or_paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    join: Literal["exact", "inner"] | None = None,
    samples: str | os.PathLike[str] | pd.DataFrame | None = None,
    compensate: bool | Literal["auto"] | str | os.PathLike[str] | pd.DataFrame | None = None,
    dataset: int | None = None,
    check_markers: bool | None = None,
    transpose: bool | None = None,
    obs_columns: str | Iterable[str] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
) -> AnnData:
    r"""Read one or several samples in any supported format. :func:`scml_sc.pp.prepare` is the next step.

    Parameters
    ----------
    path_or_paths
        An .h5ad or .zarr; a count matrix (.h5 or .mtx), or a counting pipeline's folder; an FCS file; a CSV or TSV
        table; a folder of samples; or a list of those. FCS files can be joined only with each other.
    join
        ``"exact"`` needs the same variables in every sample, and ``"inner"`` keeps the shared ones. Default: "exact".
    samples
        A sample sheet, as a CSV or TSV file or a DataFrame, with a row for each sample. One column names the samples or
        their files, and the others are added to `obs`. One that is called "sample" becomes ``"sample_name"``. Cells
        that are merged already can also be matched by a column that they have too, such as "donor". Default: none.
    compensate
        Whether to compensate FCS files with their own matrix, or a spillover matrix for all of them, as in
        :func:`read_fcs`. Default: ``"auto"``, for the files that need it.
    dataset, check_markers
        These apply to FCS files, and have the meaning and the defaults of :func:`read_fcs`.
    transpose
        Whether a table's columns are the cells. Default: decided from the names, with an error if they leave a doubt.
    obs_columns, delimiter, decimal, encoding, header_line
        These apply to tables, and have the meaning and the defaults of :func:`read_table`.

    Returns
    -------
    Cells by variables. With several samples, ``obs["sample"]`` holds each cell's sample, and `obs_names` are unique.
    The antibodies and other features of a count matrix are in `obsm`, as in ``obsm["antibody_capture"]``.

    Examples
    --------
    >>> import pathlib, tempfile, scml_sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     paths = [pathlib.Path(folder, name) for name in ("day1.csv", "day2.csv")]
    ...     _ = [path.write_text("cell,CD3,CD4\na,1.5,20\nb,61,0.5\n") for path in paths]
    ...     adata = scml_sc.io.read(paths)
    >>> adata.obs_names.tolist()
    ['a_day1', 'b_day1', 'a_day2', 'b_day2']
    """
    entries = [path_or_paths] if isinstance(path_or_paths, str | os.PathLike) else path_or_paths
    paths = [Path(entry).expanduser() for entry in entries]
    sheet = None if samples is None else load_sheet(samples)
    inputs = [found for path in paths for found in find_inputs(path)]
    if not inputs:
        raise ValueError("The list of inputs is empty. Pass at least one file or folder.")
    if repeated := [path for path, n in Counter(each.path.resolve() for each in inputs).items() if n > 1]:
        raise ValueError(f"These files were given more than once: {quote_names(repeated)}. List each of them once.")
    formats = list(dict.fromkeys(each.format.name for each in inputs))
    if FCS.name not in formats and isinstance(compensate, os.PathLike | pd.DataFrame):
        raise ValueError(f"A spillover matrix would have no effect on this input ({', '.join(formats)}).")
    if FCS.name not in formats and np.isscalar(compensate) and not compensate:
        compensate = None  # it may be turned off for any format
    obs_columns = obs_columns if obs_columns is None or isinstance(obs_columns, str) else list(obs_columns)
    options = given_options(compensate=compensate, dataset=dataset, check_markers=check_markers, transpose=transpose)
    options |= given_options(obs_columns=obs_columns, delimiter=delimiter, decimal=decimal)
    options |= given_options(encoding=encoding, header_line=header_line)
    if unused := [f"`{name}`" for name in options if not any(name in each.format.options for each in inputs)]:
        raise ValueError(f"{', '.join(unused)} would have no effect on this input ({', '.join(formats)}).")

    if formats == [FCS.name]:  # read together, since their channels and spillover matrices are compared
        adata = FCS.read([each.path for each in inputs], join=join or "exact", **{"compensate": "auto"} | options)
    elif FCS.name in formats:
        raise ValueError(f"FCS files can be joined only with each other, but the inputs are: {quote_names(formats)}.")
    else:
        parts = [each.read(options) for each in inputs]
        for part in parts:
            make_storable(part)  # it may restore the gene names, by which the samples are matched
        names = unique_names([each.sample for each in inputs], [each.path.absolute().parent.name for each in inputs])
        if set(formats) <= {"matrix", "10x h5"}:  # before the join, since samples may differ in their antibodies
            notices: list[str] = []
            with log.redirect_notices(notices.append):
                parts = [part if (genes := only_genes(part)) is None else genes for part in parts]
            for notice in dict.fromkeys(notices):  # once for all samples
                log.notify(notice)
        adata = parts[0] if len(parts) == 1 else join_samples(parts, names, join or "exact")
    if not adata.n_obs:
        raise ValueError(f"{inputs[0].path} holds no cells.")
    source = inputs[0].path if len(inputs) == 1 else quote_names(each.sample for each in inputs)
    log.notify(f"Read {adata.n_obs:,} cells and {adata.n_vars:,} variables from {source} ({', '.join(formats)}).")
    if sheet is not None:
        add_sheet(adata, sheet, inputs[0].sample)
        record_sources(adata, [Path(samples).expanduser()] if isinstance(samples, str | os.PathLike) else [])
    elif (len(inputs) > 1 or paths[0].is_dir()) and "sample" in adata.obs and adata.obs["sample"].nunique() > 1:
        folders = [path if path.is_dir() else path.parent for path in paths] + [each.parent for each in paths[1:2]]
        mention_unused_sheet(folders, (each.path for each in inputs), list(map(str, adata.obs["sample"].unique())))
    make_storable(adata)
    return adata


def read_coordinates(path: Path) -> AnnData | pd.DataFrame:
    """Return the embeddings of an .h5ad or .zarr, or a table's columns under the names of its cells."""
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
    obs = table.obs
    columns = obs.columns.drop("sample", errors="ignore") if obs.shape[1] > 1 else obs.columns
    if columns.empty:
        raise ValueError(f"{path} has no column with the cells' names. Put them into its first column.")
    # R and pandas may put row numbers in front of the names, so text is preferred.
    texts = [name for name in columns if obs[name].dtype.kind == "O" and 2 * obs[name].nunique() > len(obs)]
    names = obs[[*texts, *columns][0]].astype(str)
    return table.to_df().join(obs.drop(columns=names.name).filter(["sample"]).astype(str)).set_axis(names)
