"""Fuzz a parser with atheris: any input must give data or a ValueError.

python tests/fuzz_readers.py fcs|csv FOLDER -max_total_time=300

FOLDER keeps the inputs that reached new code, and any that failed.
"""

import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np
import scanpy as sc
from sample_files import SPILL_TEXT, fcs, flow_events

with atheris.instrument_imports(include=["scml_sc"], exclude=["scml_sc._core"]):
    from scml_sc import io

WIDE = "\n".join(
    ",".join([row, *(cell.format(i) for i in range(105))]) for row, cell in zip(" ab", ["G{}", "0", "{}"], strict=True)
)
SEEDS = {
    "fcs": [
        fcs(start=400),
        fcs(np.array([[1, 2, 3]], ">u2"), start=400, P2E="4,1", P3G=2, TIMESTEP=0.1, P3S="CD16/32", P1TYPE="Time"),
        fcs(flow_events(44)[0].astype("<f4"), ["FITC-A", "PE-A", "APC-A"], start=500, SPILLOVER=SPILL_TEXT),
        fcs(start=400, COMP="2,1,.1,.2,1", NEXTDATA=448) + fcs(start=400),
    ],
    "csv": [
        b'Time,CD3,gate\n1,0.5,"T, cell"\n2,NA,B\n',
        b"sep=;\ntitle\n;CD3;CD4\na;1.234,5;2\nb;3;4\n",
        "gene\tc1\tc2\r\nACTB\t1\t0\r\nCD4\t0\t2\r\n".encode("utf-16"),
        WIDE.encode(),
    ],
}


def main(kind, folder, *flags):
    def check(content):
        path.write_bytes(content)
        with suppress(ValueError):
            io.read(path)

    Path(folder).mkdir(exist_ok=True)
    for number, seed in enumerate(SEEDS[kind]):
        Path(folder, f"seed{number}").write_bytes(seed)
    warnings.simplefilter("ignore")
    sc.settings.verbosity = 0
    path = Path(tempfile.mkdtemp(), f"input.{kind}")
    atheris.Setup([sys.argv[0], folder, f"-artifact_prefix={folder}/", "-timeout=10", *flags], check)
    atheris.Fuzz()


if __name__ == "__main__":
    main(*sys.argv[1:])
