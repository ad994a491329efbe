"""Whatever is written is read back, and whatever is damaged gives data or a ValueError."""

import gzip
import string
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from sample_files import SPILL_TEXT, fcs, flow_events, flow_file

from scml_sc.io import read, read_fcs, read_table, write_fcs

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("ignore::UserWarning")]
seeded = pytest.mark.parametrize("rng", [np.random.default_rng(seed) for seed in range(4)], ids=range(4))


def word(rng, others):
    inner = rng.choice([*string.ascii_letters[:6], *others], rng.integers(6))
    return "".join(["q", *inner, "z"])


def damaged(rng, content):
    content = bytearray(content)
    if rng.random() < 0.25:
        return content[: rng.integers(len(content))]
    for at in rng.integers(len(content), size=rng.integers(1, 6)):
        content[at : at + rng.integers(3)] = bytes(
            rng.choice(list(b'0199,;/"\n\t$-. eE\0\xff'), rng.integers(4)).tolist()
        )
    return content


@seeded
def test_tables_are_read_back(rng):
    for _ in range(15):
        n_rows, n_columns = rng.integers(2, 30), rng.choice([2, 5, 130])
        values = (rng.normal(0, 10.0 ** rng.integers(-3, 7), (n_rows, n_columns))).astype(np.float32)
        values[rng.random(values.shape) < rng.choice([0, 0.7])] = 0
        frame = pd.DataFrame(values, columns=[f"{word(rng, ',;µ/')}{i}" for i in range(n_columns)])
        labels = [word(rng, ',;" é\t') for _ in range(n_rows)]
        delimiter, decimal = [(",", "."), ("\t", "."), (";", ","), ("\t", ",")][rng.integers(4)]
        text = frame.assign(gate=labels).to_csv(
            sep=delimiter, decimal=decimal, index=False, lineterminator=rng.choice(["\n", "\r\n"]), float_format="%.9e"
        )
        content = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        Path("in.csv").write_bytes(gzip.compress(content) if rng.random() < 0.3 else content)
        adata = read_table("in.csv")
        assert (list(adata.var_names), list(adata.obs["gate"])) == (list(frame), labels)
        assert_equal(adata.X, values)


@seeded
def test_fcs_files_are_read_back_and_written_back(rng):
    for _ in range(15):
        kind = rng.choice(list("<>")) + rng.choice(["f4", "f8", "u2", "u4"])
        values = (rng.random((rng.integers(1, 20), rng.integers(1, 6))) * 1000).astype(kind)
        names = [f"{word(rng, '/|$ µ')}{i}" for i in range(values.shape[1])]
        notes = {f"{word(rng, '/ ').lower()}{i}": word(rng, "/|\\,* é") + "/" * rng.integers(3) for i in range(4)}
        Path("in.fcs").write_bytes(fcs(values, names, **notes))
        adata = read_fcs("in.fcs")
        adata.obsm["X_scml"] = np.zeros((adata.n_obs, 2))
        write_fcs(adata, "out.fcs", overwrite=True)
        for each in (adata, read_fcs("out.fcs")[:, :-2]):
            keywords = each.uns["fcs"]["keywords"]
            assert notes.items() <= dict(zip(keywords["names"], keywords["values"][:, 0], strict=True)).items()
            assert list(each.var_names) == names
            np.testing.assert_array_equal(each.X, values)


@seeded
@pytest.mark.parametrize("name", ["narrow.csv", "wide.csv", "packed.csv.gz", "a.fcs"])
def test_damage_gives_data_or_a_value_error(rng, name):
    if name.endswith("fcs"):
        flow_file(name, flow_events(4)[0], SPILLOVER=SPILL_TEXT)
    else:
        pd.DataFrame(rng.poisson(3, (4, 110 if "wide" in name else 3))).add_prefix("CD").assign(gate="T").to_csv(name)
    whole, n_read = Path(name).read_bytes(), 0
    for content in [whole, *(damaged(rng, whole) for _ in range(40))]:
        Path(name).write_bytes(content)
        with suppress(ValueError):
            assert read(name).X.dtype.kind == "f"
            n_read += 1
    assert 0 < n_read < 41


@pytest.mark.parametrize("delimiter", ["/", "|", "\f", "*", "\\", "^", "]", "!"])
def test_any_delimiter_and_values_that_hold_it(delimiter):
    content = fcs(P2S="CD16/32", P3S="$5//x", COM="/home//x").replace(b"/", delimiter.encode())
    Path("in.fcs").write_bytes(content)
    adata = read_fcs("in.fcs")
    assert list(adata.var_names[1:]) == [f"CD16{delimiter}32", f"$5{2 * delimiter}x"]
    keywords = adata.uns["fcs"]["keywords"]
    assert keywords["values"][list(keywords["names"]).index("com"), 0] == "/home//x".replace("/", delimiter)
