"""Parsing a table's columns, and sorting them into measurements and annotations."""

from __future__ import annotations

import csv
import re
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache, partial
from io import BytesIO
from itertools import compress
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from ..._assay import ID_NAME, detect, is_geometry, is_marker
from ..._select import MAX_PANEL_VARIABLES, quote_names, unique_names
from ..._utils import log
from .layout import MISSING, SEPARATOR, Row, Table, find_decimal, parse_number, resembles_number, sample_size

_ROW_NAME = re.compile(
    r"|#|unnamed:? ?\d+|\.\.\.\d+|level_0|index|idx|id|no\.?|nr\.?|rn|rows?|barcodes?|cell|event|obs_names"
    r"|(row|cell|event|object)[ ._]?(#|names?|number|num|no\.?|nr\.?|id|index|barcode)|(entrez)?[ ._]?gene[ ._]?id"
    r"|entrez([ ._]?id)?",
    re.IGNORECASE,
)
# What R and Excel call a first column that had no name. It may also hold measurements.
_DEFAULT_NAME = re.compile(r"X(\.?1)?|V1|Column ?1|[nN]")
_WHOLE = re.compile("0|-?[1-9][0-9]{0,17}")
# Fewer rows than these could count up, or merely rise, by chance.
_MIN_ROWS_CONSECUTIVE, _MIN_ROWS_RISING = 5, 20
_FIELDS_PER_BLOCK = 2**18
_MAX_COLUMNS_LISTED = 100
_ROWS_CHECKED = 2_000
_PERCENT_SIGN = re.compile(r"\s*%$")
_MAX_EXACT_FLOAT32 = 2**24

#: For each column of numbers that holds text too, the line of the first such field, and that field.
_Faults = dict[str, tuple[int, str]]


def to_anndata(table: Table, obs_columns: list[str], decimal: str | None, notes: list[str]) -> AnnData:
    """Parse a table, with its measurements in `X`, and with text, row names and `obs_columns` in `obs`."""
    if unknown := [name for name in obs_columns if name not in table.names]:
        raise ValueError(f"`obs_columns` names {quote_names(unknown)}, but its columns are {quote_names(table.names)}.")
    names, are_markers, lines = table.names, is_marker(table.names), [row.line for row in table.rows]
    for_obs = np.array([bool(_ROW_NAME.fullmatch(name) or ID_NAME.search(name)) for name in names])
    for_obs |= pd.Index(names).isin(obs_columns)
    for_obs[_percent_columns(table, for_obs)] = True
    faults: _Faults = {}
    decimal = decimal or _find_decimal(table, for_obs)
    genes = [i for i in table.numeric if i and are_markers[i] and not for_obs[i]]
    genes = genes if len(genes) >= MAX_PANEL_VARIABLES else []
    X, table = _split_off_sparse(table, genes, decimal, faults) if genes else (None, table)
    others = np.setdiff1d(np.arange(len(names)), genes)
    features, annotations = _sort_columns(table, are_markers[others], for_obs[others], decimal, notes, faults)
    if faults:
        raise ValueError(_describe_faults(faults, obs_columns, decimal))
    if not (features or genes):
        raise ValueError("it has no numeric column. If it is a table of cells by markers, pass `delimiter`.")

    positions = np.array([*others[list(features)], *genes], dtype=int)
    dense, rounded = np.empty((len(lines), len(features)), np.float32), []
    for column, (i, values) in zip(dense.T, features.items(), strict=True):
        with np.errstate(over="ignore"):
            column[:] = values
        is_large = np.isfinite(column) & (np.abs(column) >= _MAX_EXACT_FLOAT32)
        if (values[is_large] != column[is_large]).any() and not (values[np.isfinite(values)] % 1).any():
            rounded.append(table.names[i])  # such as dates or ids
    if rounded:
        notes.append(
            f"The whole numbers in {quote_names(rounded)} have too many digits for `X`, and were rounded. To keep them "
            f"exact, pass `obs_columns={[*obs_columns, *rounded]!r}`."
        )
    X = dense if X is None else _join_columns(dense, X, np.argsort(positions))
    positions.sort()
    names, flags = [names[i] for i in positions], are_markers[positions]
    _note_missing_values(X, names, lines, notes)
    if repeated := [name for name, n in Counter(names).items() if n > 1]:
        notes.append(f"Repeated column names were numbered: {quote_names(repeated)}.")
    if not genes and is_geometry(names).any():
        flags &= ~_are_codes(X, flags)
    var = pd.DataFrame({"is_marker": flags}, index=unique_names(names))
    return AnnData(X, obs=_make_obs(annotations, table, min([*annotations, *features], default=0)), var=var)


def _are_codes(X: np.ndarray, are_markers: np.ndarray) -> np.ndarray:
    """Flag columns of a few whole numbers among intensities, such as 0/1 marker calls or a tissue core's number."""
    rows = np.nan_to_num(X[:: len(X) // _ROWS_CHECKED + 1])
    are_whole = (rows == np.rint(rows)).all(axis=0)
    are_few = np.array([10 * len(np.unique(column)) <= len(rows) for column in rows.T], dtype=bool)
    has_intensities = 4 * np.sum(are_markers & ~are_whole) > are_markers.sum()  # and not counts of genes
    return are_whole & are_few & has_intensities


def _percent_columns(table: Table, skipped: np.ndarray) -> list[int]:
    """Return the columns whose numbers all have a percent sign. Beside other numbers, these are no intensities."""
    rows = _sample_rows(table)
    if not any("%" in row.text for row in rows):
        return []
    columns = [set(fields) - MISSING for fields in zip(*(row.fields() for row in rows), strict=True)]
    numeric = [i for i in table.numeric if not skipped[i]]
    found = [i for i in numeric if columns[i] and all(map(_PERCENT_SIGN.search, columns[i]))]
    if not 0 < len(found) < len(numeric):
        return []
    log.notify(f"These columns hold percentages, and were put in `obs`: {quote_names(table.names[i] for i in found)}.")
    return found


def _sample_rows(table: Table) -> list[Row]:
    return table.rows[:: max(1, len(table.rows) // sample_size(len(table.rows[0].text)))]


def _join_columns(dense: np.ndarray, genes: sparse.csr_matrix, order: np.ndarray) -> np.ndarray | sparse.csr_matrix:
    X = sparse.hstack([sparse.csr_matrix(dense), genes], format="csr") if dense.shape[1] else genes
    if (np.diff(order) < 0).any():
        X = X[:, order].sorted_indices()
    is_sparse = X.shape[1] > MAX_PANEL_VARIABLES and (2 * X.nnz < np.prod(X.shape) or is_count_matrix(X))
    return X if is_sparse else X.toarray()


def is_count_matrix(X: Any) -> bool:
    """Return True if a matrix holds counts, with none missing."""
    found = detect(X)
    return found.has_counts and found.values.finite


def _sort_columns(
    table: Table, are_markers: np.ndarray, for_obs: np.ndarray, decimal: str, notes: list[str], faults: _Faults
) -> tuple[dict[int, np.ndarray], dict[int, pd.Series]]:
    """Return the measurements and the annotations, by their column."""
    named_for_obs = set(np.flatnonzero(for_obs).tolist())
    numbers, texts = _parse_columns(table, decimal, named_for_obs)

    features: dict[int, np.ndarray] = {}
    annotations: dict[int, pd.Series] = {}
    for i, name in enumerate(table.names):
        values = numbers.get(i)
        if values is None and i not in named_for_obs:
            values = _text_to_numbers(texts[i], table, i, decimal, notes, faults, is_marker=are_markers[i])
        if values is not None and not np.isnan(values).all():
            if are_markers[i] and _is_row_number(values, name, table.names, is_first=not features and not annotations):
                annotations[i] = pd.Series(values.astype(np.int64))
                if np.ptp(values) >= len(values) and not _DEFAULT_NAME.fullmatch(name):
                    notes.append(
                        f"Column {name!r} holds rising whole numbers, so it was taken for row numbers and put in "
                        "`obs`. If it is a marker, put another column first."
                    )
            else:
                features[i] = values
        elif values is None and (name or texts[i].ne("").any()):
            annotations[i] = typed_column(texts[i], decimal)
            if not name and (features or len(annotations) > 1):
                notes.append(f"Column {i + 1} has no name and was put in `obs`. Name it if it is a marker.")
        elif name:
            annotations[i] = pd.Series(values)
            notes.append(f"Column {name!r} holds no values and was put in `obs`.")
    return features, annotations


def _find_decimal(table: Table, skipped: np.ndarray) -> str:
    # A rare "1,234" must be seen too, wherever it stands.
    rows, is_read = _sample_rows(table) + [row for row in table.rows if "," in row.text][:10], (~skipped).tolist()
    fields = ((row.line, field) for row in rows for field in dict.fromkeys(compress(row.fields(), is_read)))
    return find_decimal(fields, table.delimiter)


def _parse_columns(table: Table, decimal: str, as_text: set[int]) -> tuple[dict[int, np.ndarray], dict[int, pd.Series]]:
    """Return the columns that pandas can parse as numbers, and the other columns as text."""
    buffer = BytesIO()
    buffer.writelines(f"{row.text}\n".encode() for row in table.rows)

    def parse(**options: Any) -> pd.DataFrame:
        buffer.seek(0)
        options |= {"quoting": csv.QUOTE_NONE, "skip_blank_lines": False, "keep_default_na": False}
        return pd.read_csv(buffer, sep=SEPARATOR, names=range(len(table.names)), **options)

    missing = {i: list(MISSING) for i in range(len(table.names)) if i not in as_text}
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):  # mixed columns are read again
        frame = parse(decimal=decimal, na_values=missing, dtype=dict.fromkeys(as_text, str), skipinitialspace=True)
    numbers = {i: column.to_numpy() for i, column in frame.items() if column.dtype.kind in "fiu"}
    texts = {i: frame[i] for i in as_text}
    if others := [i for i in missing if i not in numbers]:
        texts |= dict(parse(usecols=others, dtype=str).items())
    return numbers, {i: column.str.strip() for i, column in texts.items()}


def _text_to_numbers(
    text: pd.Series, table: Table, column: int, decimal: str, notes: list[str], faults: _Faults, *, is_marker: bool
) -> np.ndarray | None:
    """Return the numbers of a column that pandas took for text, or `None` if it is text."""
    codes, distinct = pd.factorize(text)
    values = [parse_number(field, decimal) for field in distinct]
    if None not in values:
        return np.array(values, dtype=float)[codes]
    if is_marker and (n_numeric := np.array([resembles_number(field) for field in distinct])[codes].sum()):
        bad = values.index(None)
        name, fault = table.names[column], (table.rows[int(np.argmax(codes == bad))].line, distinct[bad])
        if 2 * n_numeric >= (~text.isin(MISSING)).sum():
            faults.setdefault(name, fault)
        else:
            notes.append(f"Column {name!r} holds some numbers but was put in `obs`: {_no_number(*fault, decimal)}")
    return None


def _no_number(line: int, field: str, decimal: str) -> str:
    return f"{field[:100]!r} on line {line} is not a number with the decimal mark {decimal!r}."


def _describe_faults(faults: _Faults, obs_columns: list[str], decimal: str) -> str:
    name = min(faults, key=lambda name: faults[name][0])
    cause = f"column {name!r} holds numbers, but {_no_number(*faults[name], decimal)}"
    if others := [each for each in faults if each != name]:
        cause += f" Other columns have such fields too: {quote_names(others, _MAX_COLUMNS_LISTED)}."
    as_text = f", or keep their columns as text with `obs_columns={[*obs_columns, *faults]!r}`"
    return f"{cause} Correct those fields{as_text if len(faults) <= _MAX_COLUMNS_LISTED else ''}."


def _is_row_number(values: np.ndarray, name: str, names: list[str], *, is_first: bool) -> bool:
    """Return True if a numeric column holds row numbers, whatever its name."""
    n = len(values)
    # Row numbers that went through a matrix or an FCS file are written as "1.0".
    if values.dtype.kind == "f" and (n < _MIN_ROWS_RISING or not np.isfinite(values).all() or (values % 1).any()):
        return False
    steps = np.diff(values)
    has_default_name = _DEFAULT_NAME.fullmatch(name) and not {"Y", "X2", "V2", "Column2", "Column 2"} & set(names)
    if is_first and (
        (has_default_name and len(np.unique(values)) == n)
        or (n >= _MIN_ROWS_CONSECUTIVE and values[0] in (0, 1) and (steps == 1).all())
        or (n >= _MIN_ROWS_RISING and (steps > 0).all())
    ):
        return True
    return n >= _MIN_ROWS_RISING and np.ptp(values) == n - 1 and len(np.unique(values)) == n


def typed_column(text: pd.Series, decimal: str) -> pd.Series:
    """Give a column of `obs` its type. Codes such as "007" and long identifiers stay text."""
    if all(map(_WHOLE.fullmatch, text)):
        return text.astype(np.int64)
    if all(field.lower() in ("true", "false") for field in text):
        return text.str.lower() == "true"
    present = text.mask(text.isin(["", "NA"]))
    numbers = present
    if text.str.endswith("%").any():
        numbers = present.mask(present.isin(MISSING)).str.replace(_PERCENT_SIGN, "", regex=True)
    fraction = re.compile(f"-?(?:0|[1-9][0-9]{{0,14}})(?:[{decimal}][0-9]+)?")
    if numbers.notna().any() and all(map(fraction.fullmatch, numbers.dropna())):
        return numbers.str.replace(",", ".").astype(float)
    return present.astype("category")


def _make_obs(annotations: dict[int, pd.Series], table: Table, first: int) -> pd.DataFrame:
    # .h5ad cannot store a column with "/" in its name, and reserves "_index".
    names = [
        re.sub(r"[/\\]|^_(?=index$)", "-", table.names[i]) or ("row_name" if i == first else f"column_{i + 1}")
        for i in annotations
    ]
    obs = pd.DataFrame(dict(zip(unique_names(names), annotations.values(), strict=True)), index=range(len(table.rows)))
    row_names = annotations.get(first)
    if row_names is not None and row_names.is_unique and row_names.notna().all() and row_names.dtype.kind not in "bf":
        return obs.set_axis([str(name) for name in row_names])
    return obs.set_axis(obs.index.astype(str))


def _note_missing_values(X: Any, names: list[str], lines: list[int], notes: list[str]) -> None:
    if not np.isfinite(X.data if sparse.issparse(X) else X).all():
        stored = sparse.coo_matrix(X if sparse.issparse(X) else np.where(np.isfinite(X), 0, X))
        rows, columns = (each[~np.isfinite(stored.data)] for each in (stored.row, stored.col))
        notes.append(
            f"{len(rows)} value(s) are missing or infinite, the first on line {lines[rows.min()]}, in "
            f"{quote_names(names[i] for i in np.unique(columns))}. Cells that lack a marker cannot be embedded: "
            "`scml_sc.pp.prepare(adata, drop_missing=True)` drops them."
        )


def _split_off_sparse(table: Table, genes: list[int], decimal: str, faults: _Faults) -> tuple[sparse.csr_matrix, Table]:
    """Parse the columns `genes` in blocks of rows, and return a table of the others. Column 0 must not be a gene."""
    step = max(1, _FIELDS_PER_BLOCK // len(table.names))
    is_gene = np.isin(np.arange(len(table.names)), genes)
    starts = range(0, len(table.rows), step)
    blocks = [_parse_block(table, table.rows[start : start + step], is_gene, decimal, faults) for start in starts]
    others = np.flatnonzero(~is_gene).tolist()
    pick = itemgetter(*others, 0)  # the extra item makes it return a tuple even for one column
    rows = [Row(row.line, SEPARATOR.join(pick(row.text.split(SEPARATOR, others[-1] + 1))[:-1])) for row in table.rows]
    table.rows.clear()  # the text is larger than the matrix
    return sparse.vstack(blocks, format="csr"), Table([table.names[i] for i in others], rows, table.delimiter, [])


def _parse_block(
    table: Table, rows: list[Row], is_gene: np.ndarray, decimal: str, faults: _Faults
) -> sparse.csr_matrix:
    positions, text = _nonzero_fields(rows, is_gene)
    in_row, in_column = np.divmod(positions, len(is_gene))
    values: Any = None
    if decimal == "." and text.strip():
        with suppress(ValueError):  # missing values, or number formats that NumPy does not know
            values = np.loadtxt([text], np.float32, None, SEPARATOR, ndmin=1)
    if values is None:
        fields = [field.strip() for field in text.split(SEPARATOR)[: len(positions)]]
        values = list(map(cache(partial(parse_number, decimal=decimal)), fields))
        for bad in (position for position, value in enumerate(values) if value is None):
            faults.setdefault(table.names[in_column[bad]], (rows[in_row[bad]].line, fields[bad]))
    columns, pointers = np.cumsum(is_gene)[in_column] - 1, np.searchsorted(in_row, np.arange(len(rows) + 1))
    with np.errstate(over="ignore"):
        block = sparse.csr_matrix((np.array(values, np.float32), columns, pointers), (len(rows), is_gene.sum()))
    block.eliminate_zeros()
    return block


def _nonzero_fields(rows: list[Row], is_gene: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the positions and the text of the genes' fields that are not "0". Most counts are, and need no parsing."""
    text = np.frombuffer("".join(row.text + SEPARATOR for row in rows).encode(), np.uint8)
    ends = np.flatnonzero(text == ord(SEPARATOR))
    lengths = np.diff(ends, prepend=-1)
    is_kept = ((lengths != 2) | (text[ends - 1] != ord("0"))) & np.tile(is_gene, len(rows))
    return np.flatnonzero(is_kept), text[np.repeat(is_kept, lengths)][:-1].tobytes().decode()
