"""The many plain columns of a table of genes, parsed a few rows at a time into a sparse matrix."""

from __future__ import annotations

from functools import lru_cache, partial
from operator import itemgetter

import numpy as np
from scipy import sparse

from .layout import SEPARATOR, Row, Table
from .numbers import describe_text_among_numbers, parse_number

_FIELDS_PER_BLOCK = 2**20


def split_off(table: Table, plain: list[int], decimal: str) -> tuple[sparse.csr_matrix, Table]:
    """Return the values of the `plain` columns, and a table of the others, of which the first column must be one."""
    step = max(1, _FIELDS_PER_BLOCK // len(table.names))
    blocks = [
        sparse.csr_matrix(_parse(table, table.rows[start : start + step], plain, decimal))
        for start in range(0, len(table.rows), step)
    ]
    others = sorted(set(range(len(table.names))).difference(plain))
    pick = itemgetter(*others, 0)  # with one item alone it would return no tuple
    rows = [Row(row.line, SEPARATOR.join(pick(row.text.split(SEPARATOR, others[-1] + 1))[:-1])) for row in table.rows]
    table.rows.clear()  # the text is larger than the matrix
    return sparse.vstack(blocks, format="csr"), Table([table.names[i] for i in others], rows, table.delimiter, [])


def _parse(table: Table, rows: list[Row], plain: list[int], decimal: str) -> np.ndarray:
    if decimal == ".":
        try:
            return np.loadtxt([row.text for row in rows], np.float32, None, SEPARATOR, usecols=plain, ndmin=2)
        except ValueError:
            pass  # missing values, or spellings that NumPy does not know
    parse = lru_cache(maxsize=None)(partial(parse_number, decimal=decimal))
    block = np.empty((len(rows), len(plain)), np.float32)
    for place, row in enumerate(rows):
        fields = row.fields()
        values = [parse(fields[column]) for column in plain]
        if None in values:
            column = plain[values.index(None)]
            raise ValueError(describe_text_among_numbers(table.names[column], fields[column], row.line, decimal))
        block[place] = values
    return block
