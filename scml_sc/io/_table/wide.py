"""The many plain columns of a table of genes, parsed a few rows at a time into a sparse matrix."""

from __future__ import annotations

from contextlib import suppress
from functools import cache, partial
from operator import itemgetter
from typing import Any

import numpy as np
from scipy import sparse

from .layout import SEPARATOR, Row, Table
from .numbers import describe_text_among_numbers, parse_number

_FIELDS_PER_BLOCK = 2**18


def split_off(table: Table, plain: list[int], decimal: str) -> tuple[sparse.csr_matrix, Table]:
    """Return the values of the `plain` columns, and a table of the others, of which the first column must be one."""
    step = max(1, _FIELDS_PER_BLOCK // len(table.names))
    is_plain = np.isin(np.arange(len(table.names)), plain)
    starts = range(0, len(table.rows), step)
    blocks = [_parse(table, table.rows[start : start + step], is_plain, decimal) for start in starts]
    others = np.flatnonzero(~is_plain).tolist()
    pick = itemgetter(*others, 0)  # with one item alone it would return no tuple
    rows = [Row(row.line, SEPARATOR.join(pick(row.text.split(SEPARATOR, others[-1] + 1))[:-1])) for row in table.rows]
    table.rows.clear()  # the text is larger than the matrix
    return sparse.vstack(blocks, format="csr"), Table([table.names[i] for i in others], rows, table.delimiter, [])


def _parse(table: Table, rows: list[Row], is_plain: np.ndarray, decimal: str) -> sparse.csr_matrix:
    places, text = _without_zeros(rows, is_plain)
    in_row, in_column = np.divmod(places, len(is_plain))
    values: Any = None
    if decimal == "." and text.strip():
        with suppress(ValueError):  # missing values, or spellings that NumPy does not know
            values = np.loadtxt([text], np.float32, None, SEPARATOR, ndmin=1)
    if values is None:
        fields = [field.strip() for field in text.split(SEPARATOR)[: len(places)]]
        values = list(map(cache(partial(parse_number, decimal=decimal)), fields))
        if None in values:
            bad = values.index(None)
            name, line = table.names[in_column[bad]], rows[in_row[bad]].line
            raise ValueError(describe_text_among_numbers(name, fields[bad], line, decimal))
    columns, pointers = np.cumsum(is_plain)[in_column] - 1, np.searchsorted(in_row, np.arange(len(rows) + 1))
    with np.errstate(over="ignore"):
        block = sparse.csr_matrix((np.array(values, np.float32), columns, pointers), (len(rows), is_plain.sum()))
    block.eliminate_zeros()
    return block


def _without_zeros(rows: list[Row], is_plain: np.ndarray) -> tuple[np.ndarray, str]:
    """Return the places and the text of the plain fields that are not "0", which most fields of counts are."""
    text = np.frombuffer("".join(row.text + SEPARATOR for row in rows).encode(), np.uint8)
    ends = np.flatnonzero(text == ord(SEPARATOR))
    lengths = np.diff(ends, prepend=-1)
    is_kept = ((lengths != 2) | (text[ends - 1] != ord("0"))) & np.tile(is_plain, len(rows))
    return np.flatnonzero(is_kept), text[np.repeat(is_kept, lengths)][:-1].tobytes().decode()
