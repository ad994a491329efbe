"""The file formats that `read` knows, and the search for samples in a folder. A new format is a row of `FORMATS`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import h5py
from anndata import AnnData

from .._select import quote_names
from .._utils import explain_read_errors, log, store_kind
from ._fcs import fcs_files_in, is_fcs, read_fcs
from ._matrix import MATRIX_SUFFIX, MatrixFiles, find_matrices, read_matrix, sample_words
from ._table import parse_table


class Format(NamedTuple):
    """A file format: how it is recognised, which function reads it, and which options of `read` that takes."""

    name: str
    suffixes: str  # for messages
    matches: Callable[[Path], object]
    read: Callable[..., AnnData]
    options: tuple[str, ...] = ()


def _read_hdf5(path: Path) -> AnnData:
    with h5py.File(path, "r") as file:
        is_anndata = "obs" in file and "var" in file
    if is_anndata or store_kind(path):
        return anndata.read_h5ad(path)
    import scanpy as sc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")  # they are made unique below
        adata = getattr(sc, "io", sc).read_10x_h5(path, gex_only=False)  # scanpy 1.13 moved it
    adata.var_names_make_unique()
    return adata


def _read_zarr(path: Path) -> AnnData:
    if not any((path / name).exists() for name in (".zgroup", "zarr.json")):
        raise ValueError("it has no .zgroup or zarr.json, so it is not a Zarr store.")
    return anndata.read_zarr(path)


_TABLE_SUFFIX = re.compile(r"\.(csv|tsv|txt|tab)(\.(gz|bz2|xz))?$", re.IGNORECASE)
_TABLE_OPTIONS = ("transpose", "obs_columns", "delimiter", "decimal", "encoding", "header_line")
#: The first format that matches a file reads it.
FORMATS = (
    Format("h5ad", ".h5ad", lambda path: store_kind(path) == "h5ad", _read_hdf5),
    Format("zarr", ".zarr", lambda path: store_kind(path) == "zarr", _read_zarr),
    Format("10x h5", ".h5", lambda path: path.suffix.lower() == ".h5", _read_hdf5),
    MATRIX := Format("matrix", ".mtx", lambda path: MATRIX_SUFFIX.search(path.name), read_matrix),
    TABLE := Format("table", ".csv, .tsv, .txt", lambda p: _TABLE_SUFFIX.search(p.name), parse_table, _TABLE_OPTIONS),
    FCS := Format("FCS", ".fcs", is_fcs, read_fcs, ("compensate", "dataset", "check_markers")),
)

# The files and folders in which counting pipelines keep their results, in order of preference.
_PIPELINE_OUTPUTS = (
    r"per_sample_outs",  # beside it, `cellranger multi` may have one matrix of all samples, which does not name them
    r"(sample_filtered|sample|filtered)_(feature|gene|peak)_bc_matri(x|ces)(_h5)?\.h5|cell_feature_matrix\.h5",
    r"(sample_filtered|sample|filtered)_(feature|gene|peak)_bc_matri(x|ces)|cell_feature_matrix",
    r"filtered|counts_filtered|DGE_filtered",
    r"outs|count|Solo\.out|Gene|af_quant|alevin|all-(sample|well)",
    r"GeneFull.*",
    r"raw_(feature|gene|peak)_bc_matri(x|ces)(_h5)?\.h5",
    r"raw_(feature|gene|peak)_bc_matri(x|ces)|raw|counts_unfiltered|DGE_unfiltered",
)
_PIPELINE_ENDING = re.compile(
    r"[-_.]?((sample_)?(filtered|raw)_(feature|gene|peak)_bc(_matri(x|ces))?(_h5)?|(?<=[-_.])filtered|Solo\.out)$"
)
_UNFILTERED = re.compile("(?<![a-z])(raw|unfiltered)(?![a-z])")
_MAX_DEPTH = 5


class Input(NamedTuple):
    """One sample that has not been read yet. For FCS, it may be a folder of samples."""

    format: Format
    path: Path
    matrix_files: MatrixFiles | None = None

    @property
    def sample(self) -> str:
        """The name of the file or, if a pipeline chose that, of the nearest folder that the user named."""
        stem = _TABLE_SUFFIX.sub(".table", self.path.name).rpartition(".")[0]
        stem = "_".join(sample_words(self.path.name)) if self.format is MATRIX else stem
        return sample_name([stem, *(folder.name for folder in self.path.absolute().parents)], "sample")

    def read(self, options: dict[str, Any]) -> AnnData:
        """Read the sample, with those of the options that its format takes."""
        own = {name: value for name, value in options.items() if name in self.format.options}
        with nullcontext() if self.format is TABLE else explain_read_errors(self.path, self.format.name):
            return self.format.read(self.matrix_files or self.path, **own)


def sample_name(names: list[str], default: str) -> str:
    """Return the first of the names of a file and its folders that no pipeline has chosen."""
    for name in names:
        name = _PIPELINE_ENDING.sub("", name).removesuffix("sample_feature_bc")
        if name and not re.fullmatch("|".join([*_PIPELINE_OUTPUTS, "hg19|GRCh38|mm10"]), name):
            return name.encode(errors="backslashreplace").decode()
    return default


def find_inputs(path: Path) -> list[Input]:
    """Return the samples in a file or folder. Of a sample's raw and filtered matrix, only the filtered one is kept."""
    if not path.exists():
        raise FileNotFoundError(f"No file or folder {path}.")
    found = {str(each.path.relative_to(path)): each for each in _search(path, _MAX_DEPTH)}
    if not found and path.is_dir():
        raise ValueError(f"The folder {path} has neither a matrix.mtx nor FCS files in it. Name the files to read.")
    if not found:
        known = ", ".join(each.suffixes for each in FORMATS)
        raise ValueError(f"Cannot tell the format of {path} from its name. Convert it to one of {known}.")
    raw = [name for name in found if (filtered := _UNFILTERED.sub("filtered", name)) != name and filtered in found]
    if raw:
        log.notify(f"Ignoring {quote_names(raw)}, which also hold the empty droplets.")
    return [each for name, each in found.items() if name not in raw]


def _search(path: Path, depth: int) -> list[Input]:
    is_file = not path.is_dir() or store_kind(path)
    entries = [path] if is_file else sorted(each for each in path.iterdir() if not each.name.startswith("."))
    if not store_kind(path) and any(map(MATRIX.matches, entries)):
        return [Input(MATRIX, files.matrix, files) for files in find_matrices(path)]
    if is_file:
        return next(([Input(each, path)] for each in FORMATS if each.matches(path)), [])
    if fcs_files_in(path):
        return [Input(FCS, path)]
    for pattern in _PIPELINE_OUTPUTS if depth else ():
        for entry in entries:
            if re.fullmatch(pattern, entry.name) and (inputs := _search(entry, depth - 1)):
                return inputs
    files = [each for each in entries if each.is_file() and each.suffix.lower() in (".h5", ".h5ad")]
    folders = [each for each in entries if depth and each.is_dir()]
    return [each for entry in files + folders for each in _search(entry, depth - 1)]
