"""Reading a CSV or TSV file into an AnnData."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from anndata import AnnData

from ..._core.runtime import check_integer, warn
from ..._select import quote_names
from ..._utils import log, public_function, record_sources
from .._text import read_lines
from .columns import to_anndata, typed_column
from .layout import find_decimal, find_table, parse_number
from .orientation import may_have_genes_in_rows, orient


@public_function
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
        Further columns to put in `obs`, such as labels that are written as numbers. Default: none.
    delimiter
        The character between fields. Default: detected among tab, semicolon, comma, bar and space.
    decimal
        The decimal mark. Default: detected from the numbers.
    encoding
        The text encoding, such as ``"shift_jis"``. Default: detected among UTF-8, UTF-16, UTF-32 and Windows-1252.
    header_line
        The line with the column names, counted from 1, or 0 for none. Lines above it are skipped. Default: detected.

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
    return parse_table(path, obs_columns, delimiter, decimal, encoding, header_line, keep_orientation=True)


def parse_table(
    path: str | os.PathLike[str],
    obs_columns: str | Iterable[str] = (),
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    *,
    keep_orientation: bool = False,
    transpose: bool | None = None,
) -> AnnData:
    """Read a table. If its rows are genes, transpose it, or with `keep_orientation` only warn."""
    if delimiter is not None and not (isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'):
        raise ValueError(f"`delimiter` must be one character, such as ',' or '\\t', not {delimiter!r}.")
    if not isinstance(header_line, bool | None):  # False is no header, and True the first line
        check_integer("header_line", header_line, 0)
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"No file {path}. Pass the path of one CSV or TSV file.")
    started = log.info(f"reading {path}")
    for_obs = [obs_columns] if isinstance(obs_columns, str) else [str(name) for name in obs_columns]
    encoding_notes: list[str] = []
    try:
        lines = read_lines(path, encoding, encoding_notes)
        notes = list(encoding_notes)
        adata = to_anndata(find_table(lines, delimiter, header_line, notes), for_obs, decimal, notes)
        if not keep_orientation:
            adata = orient(adata, notes, transpose=transpose)
        elif may_have_genes_in_rows(adata):
            notes.append("Its rows may be genes. If so, use `scml_sc.io.read`, which transposes it.")
    except ValueError as error:
        raise ValueError(" ".join([f"Cannot read {path}: {error}", *encoding_notes])) from error
    record_sources(adata, [path])
    if notes:
        warn(f"{path}: {' '.join(notes)}")
    log.info(f"    {adata.n_obs} cells, {adata.n_vars} numeric columns; in `obs`: {quote_names(adata.obs.columns)}")
    log.finished(started)
    return adata
