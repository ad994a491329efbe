"""Telling from names alone what a file or folder holds."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from .._select import listing
from .._utils import FCS_SUFFIXES, log, store_kind
from ._matrix import MATRIX_SUFFIX, Triplet, find_triplets

Kind = Literal["h5ad", "zarr", "matrix", "10x h5", "FCS", "table"]

_TABLE_SUFFIX = re.compile(r"\.(csv|tsv|txt|tab)(\.(gz|bz2|xz))?$", re.IGNORECASE)
# Where counting pipelines keep their cells, the most wanted first.
_RESULTS = (
    r"(sample_)?filtered_(feature|gene)_bc_matri(x|ces)(_h5)?\.h5|cell_feature_matrix\.h5",
    r"(sample_)?filtered_(feature|gene)_bc_matri(x|ces)|cell_feature_matrix|filtered|counts_filtered|DGE_filtered",
    r"outs|count|per_sample_outs|Solo\.out|Gene|af_quant|alevin|all-(sample|well)",
    r"GeneFull.*",
    r"raw_(feature|gene)_bc_matri(x|ces)(_h5)?\.h5",
    r"raw_(feature|gene)_bc_matri(x|ces)|raw|counts_unfiltered|DGE_unfiltered",
)
_PIPELINES_ENDING = re.compile(
    r"[-_.]?((sample_)?(filtered|raw)_(feature|gene)_bc(_matri(x|ces))?(_h5)?|(?<=[-_.])filtered|Solo\.out)$"
)
_UNFILTERED = re.compile("(?<![a-z])(raw|unfiltered)(?![a-z])")
_DEEPEST = 5
_FORMATS = ".h5ad, .zarr, a 10x folder, .mtx or .h5, FCS files or a folder of them, or a .csv, .tsv or .txt table"


@dataclass(frozen=True)
class Input:
    """One sample of a known kind, not yet opened. For FCS, it may be a folder of them."""

    kind: Kind
    path: Path
    triplet: Triplet | None = None

    @property
    def sample(self) -> str:
        """The first name, going up from the file, that is not a pipeline's."""
        stem = self.triplet.sample if self.triplet else _TABLE_SUFFIX.sub(".table", self.path.name).rpartition(".")[0]
        for name in [stem, *(folder.name for folder in self.path.absolute().parents)]:
            name = _PIPELINES_ENDING.sub("", name)
            if name and not re.fullmatch("|".join([*_RESULTS, "cell_feature_matrix|hg19|GRCh38|mm10"]), name):
                return name.encode(errors="backslashreplace").decode()
        return "sample"


def recognize(path: Path) -> list[Input]:
    """Return the samples at a path."""
    if not path.exists():
        raise FileNotFoundError(f"No file or folder {path}.")
    if found := _in_folder(path, _DEEPEST) if path.is_dir() else _of_file(path):
        return _without_unfiltered(found, path)
    if path.is_dir():
        raise ValueError(
            f"The folder {path} is no .zarr, and has neither a matrix.mtx nor FCS files in it. Name the files to read."
        )
    remedy = " Convert it to .h5ad first." * (path.suffix.lower() in (".rds", ".h5seurat", ".loom", ".h5mu"))
    raise ValueError(f"Cannot tell the format of {path} from its name. The input must be {_FORMATS}.{remedy}")


def _without_unfiltered(found: list[Input], folder: Path) -> list[Input]:
    names = {str(each.path.relative_to(folder)): each for each in found}
    twins = [name for name in names if (other := _UNFILTERED.sub("filtered", name)) != name and other in names]
    if twins:
        log.say(f"Passing over {listing(twins)}, which also hold the empty droplets.")
    return [each for name, each in names.items() if name not in twins]


def _of_file(path: Path) -> list[Input]:
    if MATRIX_SUFFIX.search(path.name):
        return _matrices(path)
    if kind := store_kind(path):
        return [Input(kind, path)]
    if path.suffix.lower() == ".h5":
        return [Input("10x h5", path)]
    if _TABLE_SUFFIX.search(path.name):
        return [Input("table", path)]
    with path.open("rb") as file:  # old instruments number their files in the suffix
        return [Input("FCS", path)] * bool(
            path.suffix.lower() in FCS_SUFFIXES or re.match(rb"FCS\d\.\d ", file.read(7))
        )


def _matrices(path: Path) -> list[Input]:
    try:
        return [Input("matrix", each.matrix, each) for each in find_triplets(path)]
    except ValueError as error:
        raise ValueError(f"Cannot read {path}: {error}") from None


def _in_folder(folder: Path, depth: int) -> list[Input]:
    if store_kind(folder):
        return [Input("zarr", folder)]
    entries = sorted(each for each in folder.iterdir() if not each.name.startswith("."))
    if any(MATRIX_SUFFIX.search(each.name) for each in entries):
        return _matrices(folder)
    if any(each.suffix.lower() in FCS_SUFFIXES for each in entries):
        return [Input("FCS", folder)]
    for pattern in _RESULTS if depth else ():
        for entry in (each for each in entries if re.fullmatch(pattern, each.name)):
            if found := _in_folder(entry, depth - 1) if entry.is_dir() else _of_file(entry):
                return found
    files = [each for each in entries if each.is_file() and each.suffix.lower() in (".h5", ".h5ad")]
    below = [found for each in entries if depth and each.is_dir() for found in _in_folder(each, depth - 1)]
    return [found for each in files for found in _of_file(each)] + below
