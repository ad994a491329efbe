import gzip
import sys
import tracemalloc

import numpy as np
import pandas as pd
import processes
import pytest
from equality import assert_equal
from scipy import sparse

from scml_sc.io import read_table

pytestmark = pytest.mark.slow

MB = 2**20


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_tables_beyond_the_limits_are_refused_under_a_cap_on_memory(tmp_path):
    # Gzip members can be repeated, so gigabytes are packed at once.
    for name, piece, times in [
        ("line", b"1," * (MB // 2), 3000),
        ("columns", b"1," * (MB // 2), 4),
        ("rows", b"1,2\n" * (MB // 4), 3000),
        ("empty_rows", b"\n" * MB, 3000),
        ("long_rows", (b"0," * (MB // 16 - 1) + b"0\n") * 8, 3000),
    ]:
        (tmp_path / f"{name}.csv.gz").write_bytes(gzip.compress(b"a,b\n") + gzip.compress(piece) * times)
    script = """
        import pathlib, resource, scml_sc
        used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 700 * 2**20,) * 2)
        for path in sorted(pathlib.Path().iterdir()):
            try:
                scml_sc.io.read(path)
            except ValueError as error:
                print(path.name, str(error).partition("beyond the limit ")[2].partition(".")[0])
    """
    assert processes.run(script, cwd=tmp_path).splitlines() == [
        "columns.csv.gz of 1,000,000 columns",
        "empty_rows.csv.gz on expansion",
        "line.csv.gz on expansion",
        "long_rows.csv.gz on expansion",
        "rows.csv.gz on expansion",
    ]


def test_a_wide_table_of_counts_is_never_dense(tmp_path):
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(0.03, (2500, 4000)))
    frame = pd.DataFrame(counts.toarray()).add_prefix("gene").rename(index="cell{}".format)
    frame.to_csv(tmp_path / "in.csv")
    tracemalloc.start()
    adata = read_table(tmp_path / "in.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert adata.X.format == "csr"
    assert_equal(adata.X, counts)
    assert peak < 4 * frame.size
