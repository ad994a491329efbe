"""Joining a sample sheet to the cells."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path, PureWindowsPath

import numpy as np
import pandas as pd
from anndata import AnnData

from .._core.runtime import warn
from .._select import quote_names
from .._utils import log
from ._formats import sample_name
from ._table import find_decimal, parse_number, typed_column
from ._text import read_sheet

_KEY_HEADINGS = (re.compile("file|path|folder", re.IGNORECASE), re.compile("sample", re.IGNORECASE))
_NO_VALUE = re.compile("#?N/A|#NV|#[A-Z/0]+[!?]|<NA>|NaN", re.IGNORECASE)  # but "None" may be a treatment
_SHEET_NAME = re.compile("sample|sheet|meta|design", re.IGNORECASE)
_SHEET_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xls")
_MAX_SHEET_BYTES, _MAX_FILES_TRIED = 2**20, 20


def load_sheet(samples: str | os.PathLike[str] | pd.DataFrame) -> pd.DataFrame:
    """Return the sheet with any row names as a column."""
    if isinstance(samples, pd.DataFrame):
        if not samples.columns.is_unique:
            raise ValueError("The sample sheet has a repeated heading. Give each column its own.")
        is_named = samples.index.name is not None or samples.index.dtype.kind == "O"
        name = samples.index.name if samples.index.name not in (None, *samples.columns) else ""
        return (samples.reset_index(names=name) if is_named else samples.reset_index(drop=True)).rename(columns=str)
    if not isinstance(samples, str | os.PathLike):
        raise TypeError(f"`samples` must be the path of a table or a DataFrame, not {type(samples).__name__}.")
    return read_sheet(Path(samples).expanduser())


def add_sheet(adata: AnnData, sheet: pd.DataFrame, only_sample: str) -> None:
    """Add the sheet's columns to `obs`. Without ``obs["sample"]``, all cells are of `only_sample`."""
    own, cells, key, matches = _match(adata, sheet, only_sample)
    names = list(map(str, cells.categories))
    if cells.isna().any():
        raise ValueError(f"Some cells have no value in `obs[{own!r}]`, so the sample sheet cannot be joined.")
    if missing := [name for name in names if name not in set(matches)]:
        others = sheet.loc[matches.isna(), key]
        raise ValueError(
            f"The sample sheet has no row for {quote_names(missing)}. Add one for each, below a line of headings."
            + (f" These names in its column {key!r} fit no sample: {quote_names(others)}." if len(others) else "")
        )
    if len(repeated := matches[matches.notna() & matches.duplicated()].unique()):
        raise ValueError(f"The sample sheet has several rows for {quote_names(repeated)}. Keep one for each.")
    if matches.isna().any():
        warn(f"These rows of the sample sheet have no sample: {quote_names(sheet.loc[matches.isna(), key])}.")

    sheet, rows, added = sheet[matches.notna()], pd.Index(matches.dropna()).get_indexer(names)[cells.codes], {}
    for name, column in sheet.items():
        if name in (key, "") or (name == own and list(column.astype(str)) == list(matches.dropna())):
            continue
        values = _as_obs_column(column, sheet.attrs.get("delimiter")).array[rows]
        if name == own:  # that column must keep naming the files, whose keywords are stored under it
            name = "sample_name"
        if name in adata.obs and not np.array_equal(adata.obs[name].astype(str), pd.Series(values).astype(str)):
            raise ValueError(f"The cells have a column {name!r} with other values already. Rename it in the sheet.")
        added[name] = values
    adata.obs = adata.obs.assign(**({} if own in adata.obs else {own: cells}), **added)
    log.notify(f"Matched the sample sheet by its column {key!r}, and added {quote_names(added)}.")


def _match(adata: AnnData, sheet: pd.DataFrame, only_sample: str) -> tuple[str, pd.Categorical, str, pd.Series]:
    """Return the cells' column of samples and its values, the sheet's column for it, and the sample of each row.

    If the sheet names no sample or file, a heading that it shares with the cells serves, such as "donor".
    """
    shared = sorted((name for name in sheet if name in adata.obs), key=lambda name: -sheet[name].nunique())
    samples = adata.obs.get("sample", np.full(adata.n_obs, only_sample))
    for own, values, table in [("sample", samples, sheet), *((n, adata.obs[n], sheet[[n]]) for n in shared)]:
        cells = pd.Categorical(values).remove_unused_categories()
        (key, matches), *equals = _best_columns(table, list(map(str, cells.categories)))
        if matches.isna().all():
            continue
        if rivals := [heading for heading, others in equals if not others.equals(matches)]:
            raise ValueError(
                f"The sample sheet's columns {quote_names([key, *rivals])} all fit the samples' names, but in "
                "different rows. Call the one that names the files 'file'."
            )
        return own, cells, key, matches
    raise ValueError(
        f"No column of the sample sheet names these samples or their files: {quote_names(pd.unique(samples))}. Add "
        f"one that does, or one that the cells have too. Its columns are {quote_names(sheet.columns)}, and start with "
        f"{quote_names(sheet.head(1).to_numpy().ravel())}."
    )


def _as_obs_column(column: pd.Series, delimiter: str | None) -> pd.Series:
    """Make text categorical, in the sheet's order. With the `delimiter` of its file, first look for numbers in it."""
    if delimiter is not None:
        column = _typed(column.mask(column.str.fullmatch(_NO_VALUE), ""), delimiter)
    if column.dtype.kind != "O" or (delimiter is None and isinstance(column.dtype, pd.CategoricalDtype)):
        return column
    labels = column.astype(object).map(str, na_action="ignore")
    names = pd.Series(labels.dropna().unique(), dtype=object)
    if len(alike := names[names.map(str.casefold).duplicated(keep=False)]):
        warn(f"In the sample sheet's column {column.name!r}, {quote_names(alike)} count as different values.")
    return labels.astype(pd.CategoricalDtype(names))


def _typed(column: pd.Series, delimiter: str) -> pd.Series:
    try:
        decimal = find_decimal(enumerate(column), delimiter)
    except ValueError:
        warn(f"The sample sheet's column {column.name!r} stays text, since its marks may be decimal or for thousands.")
        return column.mask(column == "")
    typed, numbers = typed_column(column, decimal), [parse_number(field, decimal) for field in column]
    is_code = column.str.fullmatch(r"0[0-9]+|[0-9]{16,}").any()
    are_numbers = None not in numbers and not is_code and pd.notna(numbers).any()
    return pd.Series(numbers, column.index) if are_numbers and typed.dtype.kind == "O" else typed


def _best_columns(sheet: pd.DataFrame, samples: Sequence[str]) -> list[tuple[str, pd.Series]]:
    """Return the headings of the columns that fit the samples best, each with the sample of every row, or NaN."""
    known: dict[str, str] = {}
    # A spreadsheet turns 001 into 1.
    for form in (lambda name: re.sub(r"^0+(?=[0-9]+$)", "", name), str.casefold, str):
        forms = pd.Series(samples, list(map(form, samples)), dtype=object)
        known |= forms[~forms.index.duplicated(keep=False)].to_dict()

    def sample_of(field: object) -> str | None:
        forms = (form for name in _possible_samples(str(field).strip()) for form in (name, name.casefold()))
        return next((known[form] for form in forms if form in known), None)

    def fit(heading: str, matches: pd.Series) -> tuple[int, ...]:
        has_files = any(PureWindowsPath(str(field)).suffix[1:2].isalpha() for field in sheet[heading][matches.notna()])
        return matches.nunique(), has_files, *(bool(words.search(heading)) for words in _KEY_HEADINGS)

    found = [(heading, column.astype(object).map(sample_of)) for heading, column in sheet.items()]
    fits = [fit(*each) for each in found]
    best = max(fits)
    return [each for each, own in zip(found, fits, strict=True) if own == best]


def _possible_samples(text: str) -> list[str]:
    """Return the names that `read` could give to a file or folder, whose path may be from another computer."""
    path = PureWindowsPath(text)
    folders = [folder.name for folder in path.parents]
    stems = [path.name, path.stem, PureWindowsPath(path.stem).stem if path.suffix in (".gz", ".bz2", ".xz") else ""]
    names = [sample_name([stem.removesuffix("matrix").rstrip("_-."), *folders], "") for stem in stems if stem]
    return [text, *(f"{name} ({other})" for name in names for other in (path.parent.name, path.suffix[1:])), *names]


def mention_unused_sheet(folders: Iterable[Path], inputs: Iterable[Path], samples: Sequence[str]) -> None:
    """Say so if a table in one of the folders names most of the samples, or a workbook is named like a sheet."""
    read = {path.resolve() for path in inputs}
    with suppress(OSError), warnings.catch_warnings(action="ignore"):
        files = [path for folder in dict.fromkeys(folders) for path in sorted(folder.iterdir())]
        files = [path for path in files if path.suffix.lower() in _SHEET_SUFFIXES and path.resolve() not in read]
        for path in sorted(files, key=lambda path: not _SHEET_NAME.search(path.name))[:_MAX_FILES_TRIED]:
            is_workbook = path.suffix.lower().startswith(".xls")
            if _SHEET_NAME.search(path.name) if is_workbook else _names_samples(path, samples):
                remedy = "save it as CSV and pass that as `samples`" if is_workbook else f"pass `samples={str(path)!r}`"
                log.notify(f"{path.name} looks like a sample sheet, and was not used. To add its columns, {remedy}.")
                return


def _names_samples(path: Path, samples: Sequence[str]) -> bool:
    with suppress(OSError, ValueError):
        if path.stat().st_size <= _MAX_SHEET_BYTES and len(sheet := read_sheet(path)) <= 10 * len(samples):
            return 2 * _best_columns(sheet, samples)[0][1].nunique() >= len(samples)
    return False
