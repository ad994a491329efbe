"""Recognising AnnData files, reporting read errors, and writing files atomically without overwriting an input."""

from __future__ import annotations

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal, Self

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
    sources = set(adata.uns.get(SOURCES_KEY, ()))
    for path in paths:
        if path.exists() and _digest(path) in sources:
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
            with _naming_file(path):
                temporary = stack.enter_context(temporary_path(path.resolve(), ".scml-sc-"))
            temporaries.append(temporary.with_name(path.name))  # the suffix decides the format
        yield temporaries


@contextmanager
def atomic_write(paths: Sequence[Path], *, overwrite: bool) -> Iterator[list[Path]]:
    """Yield temporary paths to write in order, and rename them to `paths` only once all of them are complete."""
    with temporary_paths(paths, overwrite=overwrite) as temporaries:
        try:
            yield temporaries
        except (OSError, RuntimeError) as error:  # h5py reports a full disk as either
            begun = [path for path, temporary in zip(paths, temporaries, strict=True) if temporary.exists()]
            if not begun or isinstance(error, WriteError | FileExistsError):
                raise
            raise WriteError.of(begun[-1], error) from error
        for path, temporary in zip(paths, temporaries, strict=True):
            check_destination(path, overwrite=overwrite)  # another process may have created it meanwhile
            with _naming_file(path), temporary.open("rb+") as file:
                os.fsync(file.fileno())
        for path, temporary in zip(paths, temporaries, strict=True):
            with _naming_file(path):
                if path.exists():
                    _copy_permissions(path, temporary)
                temporary.replace(path.resolve())


class WriteError(OSError):
    """A failure to write, which names the user's file and not a temporary one."""

    @classmethod
    def of(cls, path: Path, cause: Exception) -> Self:
        number = getattr(cause, "errno", None)
        reason = os.strerror(number) if number else str(cause)
        error = cls(f"Cannot write {path}: {reason}. Check that its folder is writable and has room.")
        error.errno = number
        return error


@contextmanager
def _naming_file(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise WriteError.of(path, error) from error


def _copy_permissions(old: Path, new: Path) -> None:
    """Give a file the group, mode and access list of the one that it replaces."""
    if hasattr(os, "chown"):
        with suppress(OSError):  # only a member of a group may give it a file
            os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):  # a file system without permissions
        shutil.copystat(old, new)
    os.utime(new)  # `copystat` copies the times too


@contextmanager
def temporary_path(path: Path, prefix: str) -> Iterator[Path]:
    """Yield a temporary path for `path`, in a new folder beside it that is removed on exit.

    The folder is an ordinary one, so the file gets the permissions of any new file there. `tempfile` makes its folders
    with mode 0o700, which on Windows shuts out other users, also from a file that is later moved out.
    """
    folder = path.parent / f"{prefix}{secrets.token_hex(6)}"
    folder.mkdir(0o700 if os.name == "posix" and path.exists() else 0o777)  # what is replaced may be private
    try:
        yield folder / path.name
    finally:
        shutil.rmtree(folder, ignore_errors=True)
