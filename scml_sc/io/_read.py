"""One way in for every kind of file."""

from __future__ import annotations

import os
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import anndata
import h5py
import scanpy as sc
from anndata import AnnData

from .._assay import genes_alone
from .._select import listing, unique_names
from .._utils import explaining_failure, given_options, log, note_sources
from ._fcs import read_files
from ._join import join_samples
from ._matrix import read_triplet
from ._recognize import Input, recognize
from ._storable import make_storable
from ._table import read_oriented


def read(
    path_or_paths: str | os.PathLike[str] | Iterable[str | os.PathLike[str]],
    *,
    join: Literal["exact", "inner"] | None = None,
    compensate: bool | None = None,
    dataset: int | None = None,
    check_markers: bool | None = None,
    transpose: bool | None = None,
    obs_columns: str | Iterable[str] | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
) -> AnnData:
    r"""Read any input of the command, and join several samples. :func:`scml_sc.pp.prepare` is the next step.

    Parameters
    ----------
    path_or_paths
        An .h5ad or .zarr; a count matrix (.h5 or .mtx), or a counting pipeline's folder; an FCS file; a CSV or TSV
        table; a folder of samples; or a list of those. FCS files can be joined only with each other.
    join
        ``"exact"``, the default, needs the same variables in every sample. ``"inner"`` keeps those that all have.
    compensate
        Whether to undo the spillover of FCS files. By default, each file's matrix is applied unless its events are
        compensated already.
    dataset, check_markers
        For FCS files, as in :func:`read_fcs`.
    transpose
        Whether a table's columns are the cells. By default the names decide, or the reading stops.
    obs_columns, delimiter, decimal, encoding, header_line
        For tables, as in :func:`read_table`.

    Returns
    -------
    Cells by variables. Of several samples, ``obs["sample"]`` names each cell's, and the cells' names are unique. The
    antibodies and other features of a count matrix are in `obsm`, as in ``obsm["antibody_capture"]``.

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
    inputs = _find_inputs(path_or_paths)
    kinds = dict.fromkeys(each.kind for each in inputs)
    of_fcs = given_options(compensate=compensate, dataset=dataset, check_markers=check_markers)
    of_tables = given_options(
        transpose=transpose,
        obs_columns=obs_columns if obs_columns is None or isinstance(obs_columns, str) else list(obs_columns),
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
    )
    # Nothing would be compensated anyway, so a script may pass `compensate=False` for any input.
    _refuse(
        {} if "FCS" in kinds else given_options(**of_fcs | {"compensate": compensate or None}), "the input is not FCS"
    )
    _refuse({} if "table" in kinds else of_tables, "the input is not a table")
    if join not in (None, "exact", "inner"):
        raise ValueError(f"`join` must be 'exact' or 'inner', not {join!r}.")
    if "FCS" in kinds and len(kinds) > 1:
        raise ValueError(f"FCS files can be joined only with each other, but the inputs are: {listing(kinds)}.")

    if "FCS" in kinds:
        adata = read_files([each.path for each in inputs], **given_options(compensate="auto", join=join) | of_fcs)
    else:
        parts = [_read_one(each, of_tables) for each in inputs]
        samples = unique_names([each.sample for each in inputs], [each.path.absolute().parent.name for each in inputs])
        adata = parts[0] if len(parts) == 1 else join_samples(parts, samples, join or "exact")
        if kinds.keys() <= {"matrix", "10x h5"} and (genes := genes_alone(adata)) is not None:
            adata = genes
    if not adata.n_obs:
        raise ValueError(f"{inputs[0].path} holds no cells.")
    make_storable(adata)
    source = inputs[0].path if len(inputs) == 1 else listing(each.sample for each in inputs)
    log.say(f"Read {adata.n_obs:,} cells and {adata.n_vars:,} variables from {source} ({', '.join(kinds)}).")
    return adata


def _refuse(options: Mapping[str, Any], reason: str) -> None:
    if options:
        raise ValueError(f"{', '.join(f'`{name}`' for name in options)} would have no effect: {reason}.")


def _find_inputs(source: str | os.PathLike[str] | Iterable[str | os.PathLike[str]]) -> list[Input]:
    entries = [source] if isinstance(source, str | os.PathLike) else source
    inputs = [found for entry in entries for found in recognize(Path(entry).expanduser())]
    if not inputs:
        raise ValueError("The list of inputs is empty. Pass at least one file or folder.")
    if repeated := [path for path, n in Counter(each.path.resolve() for each in inputs).items() if n > 1]:
        raise ValueError(f"These files were given more than once: {listing(repeated)}. List each of them once.")
    return inputs


def _read_one(source: Input, table_options: dict[str, Any]) -> AnnData:
    if source.kind == "table":
        return read_oriented(source.path, **table_options)
    with explaining_failure(source.path, source.kind):
        if source.triplet is not None:
            adata = read_triplet(source.triplet)
            note_sources(adata, [source.triplet.cells, source.triplet.genes])
        else:
            adata = _read_zarr(source.path) if source.kind == "zarr" else _read_hdf5(source.path)
    make_storable(adata)  # before the names of its genes are matched
    return adata


def _read_zarr(path: Path) -> AnnData:
    if not any((path / name).exists() for name in (".zgroup", "zarr.json")):
        raise ValueError("it has no .zgroup or zarr.json, so it is not a Zarr store.")
    return anndata.read_zarr(path)


def _read_hdf5(path: Path) -> AnnData:
    with h5py.File(path, "r") as file:
        is_anndata = "obs" in file and "var" in file
    if is_anndata or path.suffix.lower() == ".h5ad":
        return anndata.read_h5ad(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")  # they will be
        adata = getattr(sc, "io", sc).read_10x_h5(path, gex_only=False)  # scanpy 1.13 moved it
    adata.var_names_make_unique()
    return adata
