"""Results as a table."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import pandas as pd

from ..._core.runtime import warn
from ..._select import listing
from ..._utils import with_loaded_tables, writing_whole
from .._export import plan_export

if TYPE_CHECKING:
    from anndata import AnnData

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs would start a cell there.
_FORMULA_WITHIN = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[-=+@])")


@with_loaded_tables
def write_table(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    basis: str = "scml",
    columns: str | Iterable[str] = (),
    per_sample: bool = False,
    overwrite: bool = False,
) -> None:
    """Write each cell's name and coordinates, as a spreadsheet or Loupe's import of projections takes them.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, with a warning.

    Parameters
    ----------
    adata
        Embedded cells.
    path
        A name that ends in ``.csv`` or ``.tsv``. The file is written whole or not at all, and never over an input.
    basis
        The embedding. The first columns are ``Barcode``, ``scml1`` and ``scml2``.
    columns
        Columns of `obs`, genes or markers to add. Loupe asks for none.
    per_sample
        Write a file for each value of ``obs["sample"]``, which is put behind the name: ``out_donor1.csv``. Cells get
        back the names that they had before :func:`scml_sc.io.read` joined the samples.
    overwrite
        Replace files that exist.

    Examples
    --------
    >>> import pathlib, tempfile, scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> scml_sc.tl.scml(adata)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     scml_sc.io.write_table(adata, pathlib.Path(folder, "out.csv"), columns="bulk_labels")
    ...     pathlib.Path(folder, "out.csv").read_text().splitlines()[0]
    'Barcode,scml1,scml2,bulk_labels'
    """
    export = plan_export(adata, path, tuple(_DELIMITERS), basis, columns, per_sample=per_sample, overwrite=overwrite)
    table, changed = export.table, dict[str, None]()

    def as_text(value: object) -> str:
        text = safe = str(value)
        if not _NUMBER.fullmatch(text):
            safe = "'" * bool(_FORMULA.match(text)) + _FORMULA_WITHIN.sub("'", text)
        changed.update({text: None} if safe != text else {})
        return safe

    names = list(adata.obs_names)
    if per_sample and all(map(str.endswith, names, endings := [f"_{name}" for name in adata.obs["sample"]])):
        names = list(map(str.removesuffix, names, endings))
    table.insert(0, "Barcode", names, allow_duplicates=True)
    texts = [place for place, dtype in enumerate(table.dtypes) if not pd.api.types.is_numeric_dtype(dtype)]
    for place in texts:
        table.isetitem(place, table.iloc[:, place].astype(object).map(as_text, na_action="ignore"))
    table.columns = pd.Index(map(as_text, table.columns))
    is_ascii = all("".join(each).isascii() for each in [table.columns, *(table.iloc[:, i].dropna() for i in texts)])
    with writing_whole(list(export.files), overwrite=overwrite) as drafts:
        for draft, rows in zip(drafts, export.files.values(), strict=True):
            table.iloc[rows].to_csv(
                draft,
                sep=_DELIMITERS[draft.suffix.lower()],
                index=False,
                encoding="ascii" if is_ascii else "utf-8-sig",  # Excel needs the mark to see UTF-8
                lineterminator="\r\n",
                quoting=csv.QUOTE_MINIMAL,
            )
    if changed:
        warn(f"A spreadsheet would run {listing(changed, 5)} as formulas, so an apostrophe was put in.")
