"""Fetching published files into scanpy's data set folder."""

from __future__ import annotations

import hashlib
import json
import os
from contextlib import ExitStack
from pathlib import Path

import scanpy as sc

from .._core.runtime import warn
from .._utils import log, temporary_path

_GITHUB = "https://raw.githubusercontent.com"
_RETINA_FOLDERS = [
    f"{_GITHUB}/ZPGuiGroupWhu/scml/65bd0a0c6c99afe5af87c5c1409e604c8754a72e/scRNA-seq",
    f"{_GITHUB}/ZPGuiGroupWhu/sude/18c45e139c9cb4a7bdc394e74470f1e10b8f139a/scRNA-seq",
]
_LEVINE_FOLDER = f"{_GITHUB}/lmweber/benchmark-data-Levine-32-dim/c6737786dcff3a50145993efed451a2af55e0a00/data"
LEVINE_FILE, KANG_FILE = "Levine_32dim_notransform.fcs", "kang_tutorial.h5ad"
_KANG_URLS = [
    *(f"{_GITHUB}/altyn-bulmers/pyroma/{version}/pyroma/datasets/{KANG_FILE}" for version in ("0.2.3", "main")),
    "https://drive.google.com/uc?export=download&id=1t3oMuUfueUz_caLm5jmaEYjBxVNSsfxG",
]
#: For each file, the addresses where it is published, and its git blob id.
SOURCES = {
    "WT.zip": ([f"{folder}/WT.zip" for folder in _RETINA_FOLDERS], "0bcec1fbfd219d96852d6cea29d8e9316eaa11ed"),
    "NdpKO.zip": ([f"{folder}/NdpKO.zip" for folder in _RETINA_FOLDERS], "4d91d9bd652e052c695830fab95287ed16956dc0"),
    LEVINE_FILE: ([f"{_LEVINE_FOLDER}/{LEVINE_FILE}"], "13064813387c7c045fce9fac2d039f803df4519d"),
    KANG_FILE: (_KANG_URLS, "ea35246972317bb3de18daf2d9e8146c7d685766"),
}
# For tests: JSON that replaces all of SOURCES, as {file name: {"urls": [...], "blob_id": ...}}.
_OVERRIDE = "_SCML_SC_SOURCES"
_TIMEOUT_SECONDS = 30
_CHUNK_BYTES = 2**16


def fetch(name: str, datasetdir: Path | None = None) -> Path:
    """Return the path of a published file whose checksum is right, downloading it if there is none."""
    urls, blob_id = json.loads(os.environ[_OVERRIDE])[name].values() if os.environ.get(_OVERRIDE) else SOURCES[name]
    # A folder of our own, so that replacing a damaged "WT.zip" cannot hit a file of the user's.
    path = Path(datasetdir or sc.settings.datasetdir).expanduser().absolute() / "scml_sc" / name
    is_present = path.is_file()
    if is_present and _blob_id(path) == blob_id:
        return path

    cleanup = ExitStack()
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = cleanup.enter_context(temporary_path(path, ".download-"))
    except OSError as error:
        remedy = "Set `scanpy.settings.datasetdir` to a writable folder."
        raise OSError(f"Cannot write to {path.parent} ({error.strerror}). {remedy}") from error
    failures = []
    with cleanup:
        for url in urls:
            if failure := _download(url, partial, blob_id):
                failures.append(f"  {url}: {failure}")
                continue
            partial.replace(path)
            if is_present:
                warn(f"{path} had the wrong checksum and was downloaded again.")
            return path
    damaged = f"{path} has the wrong checksum, so it is damaged or another file. " if is_present else ""
    raise OSError(
        f"{damaged}Could not download {name}:\n" + "\n".join(failures) + "\n"
        f"Try again, or download it on another computer and save it, unchanged, as {path}"
    )


def _download(url: str, target: Path, blob_id: str) -> str | None:
    """Download a file. Return the cause if that fails, and None if it succeeds."""
    import pooch

    log.info(f"downloading {url}")
    downloader = pooch.HTTPDownloader(progressbar=not log.is_quiet(), chunk_size=_CHUNK_BYTES, timeout=_TIMEOUT_SECONDS)
    try:
        downloader(url, str(target), None)
    except OSError as error:  # also the base of the errors of `requests`
        if (response := getattr(error, "response", None)) is not None:
            return f"the server answered {response.status_code} {response.reason}"
        if isinstance(error.errno, int):  # a full disk, for example
            return error.strerror
        return f"no connection, or it broke off ({type(error).__name__})"
    found = _blob_id(target)
    return None if found == blob_id else f"wrong checksum (git blob id {found}, expected {blob_id})"


def _blob_id(path: Path) -> str:
    """Compute what ``git hash-object`` prints: the SHA-1 of a size header and the content."""
    header = b"blob %d\0" % path.stat().st_size
    with path.open("rb") as file:
        return hashlib.file_digest(file, lambda: hashlib.sha1(header, usedforsecurity=False)).hexdigest()
