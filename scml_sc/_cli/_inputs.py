"""Recognising the input and reading it."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import anndata
import h5py
import pandas as pd
import scanpy as sc

from .. import io
from .._annotated import FCS_SUFFIXES
from .._annotated.lookup import listing
from ._console import explain, say
from ._options import given, natural, refuse

Kind = Literal["h5ad", "zarr", "10x folder", "10x h5", "FCS", "table"]

_TABLE_NAME = re.compile(r"\.(csv|tsv|txt|tab)(\.(gz|bz2|xz))?$", re.IGNORECASE)
_MATRIX_NAME = re.compile(r"matrix\.mtx(\.gz)?$")
_CELL_RANGER_RESULTS = ("filtered_feature_bc_matrix.h5", "filtered_feature_bc_matrix")
_FCS_OPTIONS = ("compensate", "dataset", "join")
_TABLE_OPTIONS = ("obs_columns", "delimiter", "decimal", "encoding", "header_line")
FORMATS = ".h5ad, .zarr, a 10x folder or .h5, FCS files or a folder of them, or a .csv, .tsv or .txt table"


@dataclass(frozen=True)
class Input:
    """Files of a known kind, not yet opened."""

    kind: Kind
    paths: tuple[Path, ...]


def add_options(parser: argparse.ArgumentParser) -> None:
    """Add the readers' flags."""
    fcs = parser.add_argument_group("FCS files")
    fcs.add_argument("--compensate", action="store_true", default=None, help="apply each file's spillover matrix")
    fcs.add_argument("--dataset", type=natural, metavar="N", help="which data set of a file with several, from 0")
    fcs.add_argument("--join", choices=["exact", "inner"], help="inner keeps the channels that all files share")
    table = parser.add_argument_group("tables (one row per cell)")
    table.add_argument("--obs-columns", nargs="+", metavar="NAME", help="numeric columns that are labels")
    table.add_argument("--delimiter", metavar="CHAR", type=lambda text: text.replace(r"\t", "\t"))
    table.add_argument("--decimal", choices=[".", ","], metavar="CHAR")
    table.add_argument("--encoding", metavar="NAME")
    table.add_argument("--header-line", type=natural, metavar="N", help="counted from 1; 0 if there is no header")


def recognize(paths: Sequence[Path], args: argparse.Namespace) -> Input:
    """Tell the kind of input from names alone, and object to flags for another kind."""
    found = [_recognize_one(path.expanduser()) for path in paths]
    kind = found[0][0]
    if len(found) > 1 and any(each != "FCS" for each, _ in found):
        raise ValueError("Only FCS files can be given several at a time. Join other files first (`anndata.concat`).")
    if kind != "FCS":
        refuse(args, _FCS_OPTIONS, "the input is not FCS.")
    if kind != "table":
        refuse(args, _TABLE_OPTIONS, "the input is not a table.")
    return Input(kind, tuple(path for _, path in found))


def recognize_one(path: Path) -> Input:
    """Tell the kind of a file that no flags apply to."""
    kind, found = _recognize_one(path.expanduser())
    return Input(kind, (found,))


def _recognize_one(path: Path) -> tuple[Kind, Path]:
    if not path.exists():
        raise FileNotFoundError(f"No file or folder {path}.")
    suffix = path.suffix.lower()
    if path.is_dir():
        names = [entry.name for entry in path.iterdir()]
        if suffix == ".zarr" or {".zgroup", "zarr.json"} & set(names):
            return "zarr", path
        if any(map(_MATRIX_NAME.search, names)):
            return "10x folder", path
        if any(name.lower().endswith(FCS_SUFFIXES) for name in names):
            return "FCS", path
        for name in _CELL_RANGER_RESULTS:
            if name in names:
                return _recognize_one(path / name)
        raise ValueError(f"The folder {path} is no .zarr, and has neither a matrix.mtx nor FCS files directly in it.")
    if suffix in (".h5ad", ".h5"):
        return ("h5ad" if suffix == ".h5ad" else "10x h5"), path
    if suffix in FCS_SUFFIXES:
        return "FCS", path
    if _TABLE_NAME.search(path.name):
        return "table", path
    if _MATRIX_NAME.search(path.name):
        return "10x folder", path
    raise ValueError(f"Cannot tell the format of {path} from its name. The input must be {FORMATS}.")


def read(source: Input, args: argparse.Namespace) -> anndata.AnnData:
    """Load the input into memory."""
    path = source.paths[0]
    if source.kind == "FCS":
        adata = io.read_fcs(source.paths, **given(args, _FCS_OPTIONS))
    elif source.kind == "table":
        adata = io.read_table(path, **given(args, _TABLE_OPTIONS))
    else:
        readers = {"h5ad": anndata.read_h5ad, "zarr": _read_zarr, "10x folder": _read_10x_mtx, "10x h5": _read_10x_h5}
        with explaining_failure(source):
            adata = readers[source.kind](path)
    if adata.n_obs == 0:
        raise ValueError(f"{path} holds no cells.")
    name = path if len(source.paths) == 1 else f"{len(source.paths)} inputs"
    say(f"Read {adata.n_obs:,} cells and {adata.n_vars:,} variables from {name} ({source.kind}).")
    return adata


@contextmanager
def explaining_failure(source: Input) -> Iterator[None]:
    """Turn whatever a reader raises into an error that names the file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can make these libraries raise anything
        raise ValueError(f"Cannot read {source.paths[0]} as {source.kind}: {explain(error)}") from error


def _read_zarr(path: Path) -> anndata.AnnData:
    if not any((path / name).exists() for name in (".zgroup", "zarr.json")):
        raise ValueError("it has no .zgroup or zarr.json, so it is not a Zarr store.")
    return anndata.read_zarr(path)


def _read_10x_h5(path: Path) -> anndata.AnnData:
    with h5py.File(path, "r") as file:
        is_anndata = "obs" in file and "var" in file
    if is_anndata:
        return anndata.read_h5ad(path)
    adata = getattr(sc, "io", sc).read_10x_h5(path)  # scanpy 1.13 moved it
    adata.var_names_make_unique()
    return adata


def _read_10x_mtx(path: Path) -> anndata.AnnData:
    """Read a 10x triplet in either layout, gzipped or not. Scanpy's reader refuses GEO's and STARsolo's mixtures."""
    matrices = [path] if path.is_file() else sorted(each for each in path.iterdir() if _MATRIX_NAME.search(each.name))
    prefixes = {_MATRIX_NAME.sub("", each.name) for each in matrices}
    if len(prefixes) > 1:
        raise ValueError(f"it holds several samples. Name one of {listing(each.name for each in matrices)}.")
    (prefix,) = prefixes

    def table(*stems: str) -> pd.DataFrame:
        for name in (f"{prefix}{stem}.tsv{ending}" for stem in stems for ending in (".gz", "")):
            if (file := matrices[0].with_name(name)).exists():
                return pd.read_csv(file, sep="\t", header=None, dtype=str, keep_default_na=False)
        raise ValueError(f"there is no {' or '.join(f'{prefix}{stem}.tsv' for stem in stems)} beside the matrix.")

    features, barcodes = table("features", "genes"), table("barcodes")
    counts = anndata.io.read_mtx(matrices[0]).X
    if counts.shape != (len(features), len(barcodes)):
        raise ValueError(
            f"the matrix is {counts.shape[0]:,} by {counts.shape[1]:,}, "
            f"but {len(features):,} genes and {len(barcodes):,} barcodes are listed."
        )
    symbols = pd.Index(features.get(1, features[0]).tolist())
    var = pd.DataFrame({"gene_ids": features[0].tolist()}, index=anndata.utils.make_index_unique(symbols))
    if 2 in features and not (is_gene := (features[2] == "Gene Expression").to_numpy()).all():
        say(f"Leaving out {(~is_gene).sum():,} features that are not genes: {listing(features[2][~is_gene].unique())}.")
        counts, var = counts[is_gene], var[is_gene].copy()
    return anndata.AnnData(counts.T.tocsr(), obs=pd.DataFrame(index=barcodes[0].tolist()), var=var)
