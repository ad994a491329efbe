"""Exporting results as a table. The FCS writer uses the same columns, file names and checks."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.runtime import warn
from .._select import basis_key, coordinates, obs_column, quote_names, read_variables, unique_names
from .._utils import atomic_write, check_destination, check_not_source, public_function

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"[-+]?[0-9]+(\.[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs would start a cell there.
_INNER_FORMULA = re.compile(r"(?<=[;\t\r\n])(?=[ \"]*[-=+@])")
_MAX_SAMPLE_NAME = 100


@public_function
def write_table(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    basis: str = "scml",
    columns: str | Iterable[str] = (),
    per_sample: bool = False,
    overwrite: bool = False,
) -> None:
    """Write each cell's name and coordinates as a table, for a spreadsheet or for import into Loupe.

    Text that a spreadsheet would run as a formula gets an apostrophe in front, with a warning.

    Parameters
    ----------
    adata
        The cells, with an embedding in `obsm`.
    path
        The file to write, ending in ``.csv`` or ``.tsv``. It is written whole or not at all, and never over an input.
    basis
        The embedding to write. Default: "scml", which gives the columns ``Barcode``, ``scml1`` and ``scml2``.
    columns
        The columns of `obs`, genes or markers to add. Default: none, as Loupe expects.
    per_sample
        Whether to write a file for each value of ``obs["sample"]``, such as ``out_donor1.csv``. Cells get back the
        names that they had before :func:`scml_sc.io.read` joined the samples. Default: False.
    overwrite
        Whether to replace files that exist. Default: False.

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
    table, files = plan_export(adata, path, _DELIMITERS, basis, columns, per_sample=per_sample, overwrite=overwrite)
    changed = dict[str, None]()

    def escaped(value: object) -> str:
        if (safe := without_formulas(value)) != str(value):
            changed[str(value)] = None
        return safe

    names = list(adata.obs_names)
    if per_sample and all(map(str.endswith, names, endings := [f"_{name}" for name in adata.obs["sample"]])):
        names = list(map(str.removesuffix, names, endings))
    table.insert(0, "Barcode", names, allow_duplicates=True)
    texts = [place for place, dtype in enumerate(table.dtypes) if not pd.api.types.is_numeric_dtype(dtype)]
    for place in texts:
        table.isetitem(place, table.iloc[:, place].astype(object).map(escaped, na_action="ignore"))
    table.columns = pd.Index(map(escaped, table.columns))
    is_ascii = all("".join(each).isascii() for each in [table.columns, *(table.iloc[:, i].dropna() for i in texts)])
    encoding = "ascii" if is_ascii else "utf-8-sig"  # Excel needs the byte-order mark to detect UTF-8
    with atomic_write(list(files), overwrite=overwrite) as drafts:
        for draft, rows in zip(drafts, files.values(), strict=True):
            delimiter = _DELIMITERS[draft.suffix.lower()]
            table.iloc[rows].to_csv(draft, sep=delimiter, index=False, encoding=encoding, lineterminator="\r\n")
    if changed:
        warn(f"A spreadsheet would run {quote_names(changed, 5)} as formulas, so an apostrophe was added.")


def without_formulas(value: object) -> str:
    """Return a value as text, with an apostrophe before whatever a spreadsheet would run as a formula."""
    text = str(value)
    safe = _INNER_FORMULA.sub("'", text)
    return f"'{safe}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else safe


def plan_export(
    adata: AnnData,
    path: str | os.PathLike[str],
    suffixes: Iterable[str],
    basis: str,
    columns: str | Iterable[str],
    *,
    per_sample: bool,
    overwrite: bool,
) -> tuple[pd.DataFrame, dict[Path, np.ndarray]]:
    """Check the arguments, and return the table of coordinates and chosen columns, and the rows for each file."""
    path = Path(path).expanduser()
    check_suffix(path, suffixes)
    files = plan_files(adata, path, per_sample=per_sample, overwrite=overwrite)
    points, prefix = coordinates(adata, basis), basis_key(adata, basis).removeprefix("X_")
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    values = {name: adata.obs[name].array for name in names if name in adata.obs}
    if wanted := [name for name in names if name not in values]:
        remedy = f"`columns` also takes those of `obs`: {quote_names(adata.obs.columns)}."
        found = read_variables(adata, wanted, layer=None, use_raw=None, gene_symbols=None, remedy=remedy)
        for name, (_, double) in found.items():
            with np.errstate(over="ignore"):
                single = double.astype(np.float32)  # which is written without spurious digits
            values[name] = single if np.array_equal(single, double, equal_nan=True) else double
    headings = unique_names([*(f"{prefix}{axis + 1}" for axis in range(points.shape[1])), *map(str, names)])
    return pd.DataFrame(dict(zip(headings, [*points.T, *map(values.get, names)], strict=True))), files


def check_suffix(path: Path, suffixes: Iterable[str], kind: str = "file") -> None:
    """Raise unless the name of this `kind` of file has one of the suffixes."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"The {kind}'s name must end in {' or '.join(suffixes)}, unlike {path}.")


def plan_files(adata: AnnData, path: Path, *, per_sample: bool, overwrite: bool) -> dict[Path, np.ndarray]:
    """Return the rows for each file, or raise if any of the files may not be written."""
    if not adata.n_obs:
        raise ValueError("There are no cells to write.")
    files = _files_per_sample(adata, path) if per_sample else {path: np.arange(adata.n_obs)}
    check_not_source(adata, files)
    for each in files:
        check_destination(each, overwrite=overwrite)
    return files


def _files_per_sample(adata: AnnData, path: Path) -> dict[Path, np.ndarray]:
    if "sample" not in adata.obs or obs_column(adata, "sample").isna().any():
        raise ValueError("`per_sample=True` needs a sample for each cell in `obs['sample']`. Leave it out.")
    codes, samples = pd.factorize(adata.obs["sample"])
    # A sample's name may hold "../", or differ from another only in case, which Windows and macOS ignore.
    names = [re.sub(r"[^\w.+-]+", "_", str(sample))[:_MAX_SAMPLE_NAME] for sample in samples]
    folded = [name.casefold() for name in names]
    names = [name + unique[len(fold) :] for name, fold, unique in zip(names, folded, unique_names(folded), strict=True)]
    rows = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return {path.with_stem(f"{path.stem}_{name}"): each for name, each in zip(names, rows, strict=True)}
