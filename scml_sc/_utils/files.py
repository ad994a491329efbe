"""Recognising AnnData files, reporting read errors, and writing files atomically without overwriting an input."""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Literal

import numpy as np
from anndata import AnnData

FCS_SUFFIXES = (".fcs", ".lmd")
SOURCES_KEY = "scml_sources"


def store_kind(path: Path) -> Literal["h5ad", "zarr"] | None:
    """Return the format of a stored AnnData, judged by file names alone, or None for any other path."""
    suffix = path.suffix.lower()
    if not path.is_dir():
        return "h5ad" if suffix == ".h5ad" else None
    return "zarr" if suffix == ".zarr" or any((path / name).exists() for name in (".zgroup", "zarr.json")) else None


@contextmanager
def explain_read_errors(path: Path, kind: str) -> Iterator[None]:
    """Turn any error of a library's reader into a ValueError that names the file and its format, `kind`."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # a damaged file can make these libraries raise anything
        cause = str(error) if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: {error}"
        raise ValueError(f"Cannot read {path} as {kind}: {cause}") from error


def record_sources(adata: AnnData, paths: Iterable[Path], earlier: Iterable[AnnData] = ()) -> None:
    """Record in `uns` which files `adata` was read from. Paths are hashed, as they may name a person or project."""
    known = {digest for each in (adata, *earlier) for digest in each.uns.get(SOURCES_KEY, ())}
    if digests := known | set(map(_digest, paths)):
        adata.uns[SOURCES_KEY] = np.array(sorted(digests), dtype=object)


def check_not_source(adata: AnnData, paths: Iterable[Path]) -> None:
    """Raise if one of `paths` is a file that `adata` was read from."""
    for path in paths:
        if path.exists() and _digest(path) in set(adata.uns.get(SOURCES_KEY, ())):
            raise FileExistsError(f"{path} is one of the files that these cells were read from. Name another file.")


def _digest(path: Path) -> str:
    return hashlib.sha256(os.fsencode(str(path.resolve()).casefold())).hexdigest()[:16]


def check_destination(path: Path, *, overwrite: bool) -> None:
    """Raise if `path` is a folder, lies in a missing folder, or exists and may not be overwritten."""
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file.")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass `overwrite=True` to replace it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist. Create it first.")


@contextmanager
def temporary_paths(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Check each destination, and yield a temporary path for it, in a hidden folder beside it or its link's target."""
    with ExitStack() as stack:
        temporaries = []
        for path in paths:
            check_destination(path, overwrite=overwrite)
            try:
                temporary = stack.enter_context(temporary_path(path.resolve(), ".scml-sc-"))
            except OSError as error:
                raise OSError(f"Cannot write {path}: {error.strerror}. Name a file in another folder.") from error
            temporaries.append(temporary.with_name(path.name))  # the suffix decides the format
        yield temporaries


@contextmanager
def atomic_write(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Yield temporary paths to write to, and rename them to `paths` only once all of them are complete."""
    with temporary_paths(paths, overwrite=overwrite) as temporaries:
        yield temporaries
        for path, temporary in zip(paths, temporaries, strict=True):
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            check_destination(path, overwrite=overwrite)  # another process may have created it meanwhile
        for path, temporary in zip(paths, temporaries, strict=True):
            temporary.replace(path.resolve())


@contextmanager
def temporary_path(path: Path, prefix: str) -> Iterator[Path]:
    """Yield a temporary path for `path`, in a new folder beside it that is removed on exit.

    The folder is an ordinary one, so the file gets the permissions of any new file there. `tempfile` makes its folders
    with mode 0o700, which on Windows shuts out other users, also from a file that is later moved out.
    """
    folder = path.parent / f"{prefix}{secrets.token_hex(6)}"
    folder.mkdir()
    try:
        yield folder / path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)
