"""CSV and TSV exports as an AnnData."""

from __future__ import annotations

import csv
import os
import re
import warnings
from collections.abc import Iterable
from io import BytesIO
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from .._annotated import log
from .._annotated.assays import is_marker
from .._annotated.lookup import listing, unique_names
from .._core.runtime import warn, whole_number
from ._table_layout import SEPARATOR, Table, find_table, sample_size
from ._table_numbers import MISSING, find_decimal, parse_number, resembles_number
from ._table_text import read_lines

_ROW_NAME = re.compile(
    r"|#|unnamed:? ?\d+|\.\.\.\d+|level_0|index|idx|id|no\.?|nr\.?|rn|rows?|barcodes?|cell|event|obs_names"
    r"|(row|cell|event|object)[ ._]?(#|names?|number|num|no\.?|nr\.?|id|index|barcode)",
    re.IGNORECASE,
)
# What R and Excel call a first column that had no name. It may also hold measurements.
_FILLER_NAME = re.compile(r"X(\.?1)?|V1|Column ?1|[nN]")
_CELL_BARCODE = re.compile("[ACGT]{12}")
# Fewer rows than these could count up, or merely rise, by chance.
_FEWEST_COUNTED, _FEWEST_RISING = 5, 20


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
    The numeric columns as float32 in `X`, with NaN for missing values.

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
    _check_options(delimiter, decimal, header_line)
    path = Path(path).expanduser()
    if not path.is_file():
        raise FileNotFoundError(f"No file {path}. Pass the path of one CSV or TSV file.")
    started = log.info(f"reading {path}")
    wanted = [obs_columns] if isinstance(obs_columns, str) else [str(name) for name in obs_columns]
    notes: list[str] = []
    try:
        table = find_table(read_lines(path, encoding, notes), delimiter, header_line, notes)
        adata = _to_anndata(table, wanted, decimal, notes)
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from error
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


def _to_anndata(table: Table, wanted: list[str], decimal: str | None, notes: list[str]) -> AnnData:
    if unknown := [name for name in wanted if name not in table.names]:
        raise ValueError(f"`obs_columns` names {listing(unknown)}, but its columns are: {listing(table.names)}.")
    flags = is_marker(table.names)
    named_for_obs = {i for i, name in enumerate(table.names) if name in wanted or _ROW_NAME.fullmatch(name)}
    decimal = decimal or _find_decimal(table, named_for_obs)
    numbers, texts = _parse_columns(table, decimal, named_for_obs)

    features: dict[int, np.ndarray] = {}
    annotations: dict[int, pd.Series] = {}
    for i, name in enumerate(table.names):
        values = numbers.get(i)
        if values is None and i not in named_for_obs:
            values = _convert(texts[i], table, i, decimal=decimal, is_marker=flags[i], notes=notes)
        if values is not None and not np.isnan(values).all():
            if flags[i] and _counts_rows(values, name, table.names, is_first=not features and not annotations):
                annotations[i] = pd.Series(values.astype(np.int64))
                if np.ptp(values) >= len(values) and not _FILLER_NAME.fullmatch(name):
                    notes.append(
                        f"Column {name!r} holds rising whole numbers, so it was taken for row numbers and put in "
                        "`obs`. If it is a marker, put another column first."
                    )
            else:
                features[i] = values
        elif values is None and (name or texts[i].ne("").any()):
            annotations[i] = _annotation(texts[i], decimal)
            if not name and (features or len(annotations) > 1):
                notes.append(f"Column {i + 1} has no name and was put in `obs`. Name it if it is a marker.")
        elif name:
            annotations[i] = pd.Series(values)
            notes.append(f"Column {name!r} holds no values and was put in `obs`.")
    if not features:
        raise ValueError("it has no numeric column. Check that it holds cells by markers, or pass `delimiter`.")

    X = np.empty((len(table.rows), len(features)), np.float32)
    with np.errstate(over="ignore"):
        for column, values in enumerate(features.values()):
            X[:, column] = values
    names = [table.names[i] for i in features]
    notes += _feature_notes(X, names, table)
    var = pd.DataFrame({"is_marker": flags[list(features)]}, index=unique_names(names))
    return AnnData(X, obs=_make_obs(annotations, table, features), var=var)


def _find_decimal(table: Table, skipped: set[int]) -> str:
    rows = table.rows[:: max(1, len(table.rows) // sample_size(len(table.rows[0].text)))]
    # A rare "1,234" must be seen too, wherever it stands.
    rows = rows + [row for row in table.rows if "," in row.text][:10]
    fields = ((row.line, field) for row in rows for i, field in enumerate(row.fields()) if i not in skipped)
    return find_decimal(fields, table.delimiter)


def _parse_columns(table: Table, decimal: str, as_text: set[int]) -> tuple[dict[int, np.ndarray], dict[int, pd.Series]]:
    """Have pandas parse the plainly numeric columns, and return the others as they were written."""
    buffer = BytesIO()
    buffer.writelines(f"{row.text}\n".encode() for row in table.rows)

    def parse(**options: Any) -> pd.DataFrame:
        buffer.seek(0)
        layout = {"sep": SEPARATOR, "header": None, "quoting": csv.QUOTE_NONE, "skip_blank_lines": False}
        return pd.read_csv(buffer, **layout, keep_default_na=False, **options)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # mixed columns are read again below
        frame = parse(decimal=decimal, na_values=list(MISSING), skipinitialspace=True)
    numbers = {i: column.to_numpy() for i, column in frame.items() if column.dtype.kind in "fiu" and i not in as_text}
    others = [i for i in frame if i not in numbers]
    texts = {i: column.str.strip() for i, column in parse(usecols=others, dtype=str).items()} if others else {}
    return numbers, texts


def _convert(
    text: pd.Series, table: Table, column: int, *, decimal: str, is_marker: bool, notes: list[str]
) -> np.ndarray | None:
    """Return the numbers of a column that pandas took for text, or `None` if it is text."""
    codes, spellings = pd.factorize(text)
    values = [parse_number(spelling, decimal) for spelling in spellings]
    if None not in values:
        return np.array(values, dtype=float)[codes]
    n_numeric = np.array([resembles_number(spelling) for spelling in spellings])[codes].sum()
    if not is_marker or not n_numeric:
        return None
    bad = values.index(None)
    name, line = table.names[column], table.rows[int(np.argmax(codes == bad))].line
    problem = f"{spellings[bad]!r} on line {line} is not a number with the decimal mark {decimal!r}"
    if 2 * n_numeric >= (~text.isin(MISSING)).sum():
        raise ValueError(
            f"column {name!r} holds numbers, but {problem}. Correct or empty that field, pass `decimal`, "
            f"or keep the column as text with `obs_columns=[{name!r}]`."
        )
    notes.append(f"Column {name!r} holds some numbers but was put in `obs`, because {problem}.")
    return None


def _counts_rows(values: np.ndarray, name: str, names: list[str], *, is_first: bool) -> bool:
    """Whether a numeric column is a row number, whatever it is called."""
    n = len(values)
    # Row numbers that went through a matrix or an FCS file are written as "1.0".
    if values.dtype.kind == "f" and not (n >= _FEWEST_RISING and np.isfinite(values).all() and not (values % 1).any()):
        return False
    steps = np.diff(values)
    is_filler = _FILLER_NAME.fullmatch(name) and not {"Y", "X2", "V2", "Column2", "Column 2"}.intersection(names)
    if is_first and (
        (is_filler and len(np.unique(values)) == n)
        or (n >= _FEWEST_COUNTED and values[0] in (0, 1) and (steps == 1).all())
        or (n >= _FEWEST_RISING and (steps > 0).all())
    ):
        return True
    return n >= _FEWEST_RISING and np.ptp(values) == n - 1 and len(np.unique(values)) == n


def _annotation(text: pd.Series, decimal: str) -> pd.Series:
    """Give a column of `obs` its type. Codes such as "007" and long identifiers stay text."""
    if text.str.fullmatch("0|-?[1-9][0-9]{0,17}").all():
        return text.astype(np.int64)
    if text.str.lower().isin(["true", "false"]).all():
        return text.str.lower() == "true"
    present = text.mask(text.isin(["", "NA"]))
    if (
        present.notna().any()
        and present.dropna().str.fullmatch(f"-?(?:0|[1-9][0-9]{{0,14}})(?:[{decimal}][0-9]+)?").all()
    ):
        return present.str.replace(",", ".").astype(float)
    return present.astype("category")


def _make_obs(annotations: dict[int, pd.Series], table: Table, features: Iterable[int]) -> pd.DataFrame:
    first = min([*annotations, *features])
    # .h5ad cannot store a column with "/" in its name, and keeps "_index" for itself.
    names = [
        re.sub(r"[/\\]|^_(?=index$)", "-", table.names[i]) or ("row_name" if i == first else f"column_{i + 1}")
        for i in annotations
    ]
    obs = pd.DataFrame(dict(zip(unique_names(names), annotations.values(), strict=True)), index=range(len(table.rows)))
    row_names = annotations.get(first)
    if row_names is not None and row_names.is_unique and row_names.notna().all() and row_names.dtype.kind not in "bf":
        obs.index = pd.Index([str(name) for name in row_names])
    else:
        obs.index = obs.index.astype(str)
    return obs


def _feature_notes(X: np.ndarray, names: list[str], table: Table) -> list[str]:
    notes = []
    if (gaps := ~np.isfinite(X)).any():
        line = table.rows[gaps.any(axis=1).argmax()].line
        notes.append(
            f"{gaps.sum()} value(s) are missing or infinite, the first on line {line}, "
            f"in {listing(np.array(names)[gaps.any(axis=0)])}. Drop or fill them before embedding."
        )
    if repeated := list(pd.Index(names)[pd.Index(names).duplicated()].unique()):
        notes.append(f"Repeated column names were numbered: {listing(repeated)}.")
    if all(map(_CELL_BARCODE.search, names)):
        notes.append("Its columns look like cell barcodes. If the rows are genes, transpose the result with `.T`.")
    return notes
