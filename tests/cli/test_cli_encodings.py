import io
import os
import sys
from pathlib import Path

import anndata
import flowio
import numpy as np
import pandas as pd
import pytest
import scanpy as sc

from scml_sc._cli import main
from scml_sc.datasets import __main__ as downloader

GAMMA = "\N{GREEK SMALL LETTER GAMMA}"


@pytest.fixture
def redirect(tmp_path, monkeypatch):
    """Return a function that replaces standard output, standard error and scanpy's log, and one that reads them."""
    monkeypatch.chdir(tmp_path)
    streams, before = [], sc.settings.logfile

    def start(encoding, errors="strict"):
        streams.extend(io.TextIOWrapper(io.BytesIO(), encoding, errors, write_through=True) for _ in range(3))
        monkeypatch.setattr(sys, "stdout", streams[0])
        monkeypatch.setattr(sys, "stderr", streams[1])
        sc.settings.logfile = streams[2]

        def read():
            assert [(stream.encoding, stream.errors) for stream in streams] == [(encoding, errors)] * 3
            return [stream.buffer.getvalue().decode(encoding) for stream in streams]

        return read

    yield start
    sc.settings.logfile = before


@pytest.mark.parametrize(
    ("encoding", "errors", "shown"),
    [("cp1252", "strict", r"\u03b3"), ("ascii", "surrogateescape", r"\u03b3"), ("utf-8", "strict", GAMMA)],
)
def test_paths_markers_and_keys_outside_the_encoding(redirect, encoding, errors, shown):
    values = np.random.default_rng(0).normal(size=(60, 4)).astype(np.float32)
    names = pd.DataFrame(index=["CD3", "CD4", "CD8", f"TCR{GAMMA}"])
    anndata.AnnData(values, var=names).write_h5ad(f"{GAMMA}.h5ad")
    read = redirect(encoding, errors)
    assert main(f"embed {GAMMA}.h5ad -o o{GAMMA}.h5ad -vv --markers CD3 CD4 CD8 --key-added k{GAMMA}".split()) == 0
    assert main(f"embed no{GAMMA}.h5ad -o out.h5ad".split()) == 1
    said, complaints, logged = read()
    assert f"TCR{shown}" in said
    assert f"Wrote o{shown}.h5ad" in said
    assert f"k{shown}" in logged
    assert f"no{shown}.h5ad" in complaints
    assert complaints.count("\n") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs a file system that takes any bytes")
def test_a_file_name_that_is_no_text(redirect):
    name = os.fsdecode(b"caf\xe9")
    with Path(f"{name}.fcs").open("wb") as file:
        flowio.create_fcs(file, np.random.default_rng(0).lognormal(3, 1, 180).tolist(), ["CD3", "CD4", "CD8"])
    read = redirect("utf-8")
    assert main(["embed", f"{name}.fcs", "-o", f"{name}.h5ad"]) == 0
    said, complaints, _ = read()
    assert r"Wrote caf\udce9.h5ad" in said
    assert not complaints
    assert set(anndata.read_h5ad(f"{name}.h5ad").obs["sample"]) == {r"caf\udce9"}


@pytest.mark.parametrize(("arguments", "status"), [("embed --help", 0), ("ingest --help", 0), (GAMMA, 2)])
def test_help_and_usage(redirect, arguments, status):
    read = redirect("ascii", "backslashreplace" if status else "strict")  # Python's stderr is never strict
    with pytest.raises(SystemExit) as stop:
        main(arguments.split())
    assert stop.value.code == status
    assert "usage:" in "".join(read())


def test_the_downloader_prints_any_folder(redirect, monkeypatch):
    monkeypatch.setattr(downloader, "fetch", lambda name, folder: folder / name)
    monkeypatch.setattr(sys, "argv", ["datasets", GAMMA])
    read = redirect("cp1252")
    assert downloader.main() == 0
    assert read()[0].startswith(r"\u03b3")


@pytest.mark.parametrize("stream", [None, io.StringIO()])
def test_streams_that_are_no_files(redirect, monkeypatch, stream):
    monkeypatch.setattr(sys, "stdout", stream)
    assert main(["embed", "absent.h5ad", "-o", "out.h5ad"]) == 1
