"""CSV and TSV exports as an AnnData."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from ..._core.runtime import warn, whole_number
from ..._select import listing
from ..._utils import log, note_sources
from .columns import to_anndata
from .layout import find_table
from .orientation import note_orientation, orient
from .text import read_lines

if TYPE_CHECKING:
    from anndata import AnnData


def read_table(
    path: str | os.PathLike[str],
    *,
    obs_columns: str | Iterable[str] = (),
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
) -> AnnData:
    r"""Read a table of cells by markers, as FlowJo, Cytobank, R, pandas or Excel save it.

    The delimiter, decimal mark, encoding and header are found from the file. Where it could be read in two ways,
    a warning or an error names the line and the option that decides it.

    Parameters
    ----------
    path
        A text file with one row for each cell, plain or compressed with gzip, bzip2 or xz.
    obs_columns
        Further columns for `obs`, such as labels that are written as numbers.
    delimiter
        The character between fields. By default a tab, semicolon, comma, bar or space.
    decimal
        The decimal mark.
    encoding
        The text encoding, such as ``"cp1252"``.
    header_line
        The line with the column names, counted from 1, or 0 if there is none. Lines above it are skipped.

    Returns
    -------
    The numeric columns as float32 in `X`, with NaN for missing values. `X` is sparse if it has over 100 columns, and
    holds counts or mostly zeros.

    ``obs``
        Text columns, row names and row numbers. An unnamed first column is called ``"row_name"``.
        Row names that are unique also become `obs_names`.
    ``var["is_marker"]``
        False for time, scatter, DNA, bead, viability and similar columns, which are then not embedded.

    Examples
    --------
    >>> import pathlib, tempfile, scml_sc
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "cells.csv")
    ...     _ = path.write_text(";Time;CD3;gate\na;1;0,5;B\nb;2;61,25;T\n")
    ...     adata = scml_sc.io.read_table(path)
    >>> adata.to_df()
       Time    CD3
    a   1.0   0.50
    b   2.0  61.25
    >>> adata.var["is_marker"].tolist(), adata.obs["gate"].tolist()
    ([False, True], ['B', 'T'])
    """
    options: dict[str, Any] = {"decimal": decimal, "encoding": encoding, "header_line": header_line}
    return _read(path, note_orientation, obs_columns=obs_columns, delimiter=delimiter, **options)


def read_oriented(path: Path, *, transpose: bool | None = None, **options: Any) -> AnnData:
    """Do as `read_table` does, but turn a table whose columns are the cells."""
    return _read(path, partial(orient, transpose=transpose), **options)


def _read(
    path: str | os.PathLike[str],
    finish: Callable[[AnnData, list[str]], AnnData],
    *,
    obs_columns: str | Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
) -> AnnData:
    _check_options(delimiter, decimal, header_line)
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"No file {path}. Pass the path of one CSV or TSV file.")
    started = log.info(f"reading {path}")
    wanted = [obs_columns] if isinstance(obs_columns, str) else [str(name) for name in obs_columns]
    notes: list[str] = []
    try:
        table = find_table(read_lines(path, encoding, notes), delimiter, header_line, notes)
        adata = finish(to_anndata(table, wanted, decimal, notes), notes)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
    note_sources(adata, [path])
    if notes:
        warn(f"{path}: {' '.join(notes)}")
    log.info(f"    {adata.n_obs} cells, {adata.n_vars} numeric columns; in `obs`: {listing(adata.obs.columns)}")
    log.finished(started)
    return adata


def _check_options(delimiter: object, decimal: object, header_line: object) -> None:
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'):
        raise ValueError(f"`delimiter` must be one character, such as ',' or '\\t', not {delimiter!r}.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if not isinstance(header_line, bool | None):  # False is no header, and True the first line
        whole_number("header_line", header_line, 0)
