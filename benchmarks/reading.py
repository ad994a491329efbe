"""Time and peak memory of `io.read` on simulated tables of a usual size and ten times that, beside pandas.

    python benchmarks/reading.py

Each run has a process of its own. The peak is resident memory above that of the imports. Linux only.
"""

from __future__ import annotations

import gzip
import multiprocessing
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scanpy as sc
from recipe_memory import resident_bytes

import scml_sc

READERS = {"io.read": scml_sc.io.read, "pandas": partial(pd.read_csv, index_col=0)}
#: The rows and columns of a usual table, and whether its cells are the rows.
TABLES = {
    "markers": (100_000, 40, True),
    "counts": (2_000, 20_000, True),
    "counts, genes in rows": (20_000, 2_000, False),
}
DISTINCT_ROWS = 200


def write_table(path: Path, n_rows: int, n_columns: int, *, are_counts: bool, cells_in_rows: bool) -> None:
    """Repeat some rows under new names, which is quicker to write and no quicker to read."""
    rng, shape = np.random.default_rng(0), (DISTINCT_ROWS, n_columns)
    values = rng.poisson(rng.lognormal(-3.5, 1.5, shape)) if are_counts else rng.lognormal(3, 2, shape).round(3)
    lines = [",".join(map(str, row)) for row in values.tolist()]
    row, column = ("cell", "gene") if cells_in_rows else ("gene", "cell")
    with path.open("w") as file:
        print(row, *(f"{column}{i}" for i in range(n_columns)), sep=",", file=file)
        file.writelines(f"{row}{i},{lines[i % DISTINCT_ROWS]}\n" for i in range(n_rows))


def measure(reader: str, path: Path) -> tuple[float, int]:
    """Return the seconds and the peak."""
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0
    baseline, start = resident_bytes("VmRSS"), time.perf_counter()
    READERS[reader](path)
    return time.perf_counter() - start, resident_bytes("VmHWM") - baseline


def report(name: str, path: Path) -> None:
    """Print a row, with both readers."""
    row = f"{name:<40}{path.stat().st_size / 1e6:>8.0f}"
    for reader in READERS:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            seconds, peak = pool.submit(measure, reader, path).result()
        row += f"{seconds:>10.1f}{peak / 1e9:>8.2f}"
    print(row, flush=True)


def time_refusals(path: Path) -> None:
    """Print how long it takes to refuse 3 GB that are packed into a few MB."""
    for name, piece in (("one line", b"1," * 2**19), ("many lines", (b"0," * (2**16 - 1) + b"0\n") * 8)):
        path.write_bytes(gzip.compress(piece) * 3000)
        start = time.perf_counter()
        try:
            scml_sc.io.read(path)
        except ValueError:
            print(f"3 GB in {name}: refused in {time.perf_counter() - start:.1f} s")


def main() -> None:
    """Print a row per table."""
    print(f"{'table':<40}{'MB':>8}", *(f"{f'{reader} s':>10}{'GB':>8}" for reader in READERS), sep="")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, (n_rows, n_columns, cells_in_rows) in TABLES.items():
            for times in (1, 10):
                shape = (n_rows * times, n_columns) if cells_in_rows else (n_rows, n_columns * times)
                write_table(path, *shape, are_counts=name != "markers", cells_in_rows=cells_in_rows)
                report(f"{name}, {shape[0]:,} x {shape[1]:,}", path)
        time_refusals(path)


if __name__ == "__main__":
    main()
