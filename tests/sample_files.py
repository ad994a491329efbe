"""Files as instruments and pipelines write them, made without the package."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import scipy.io
from scipy import sparse

VALUES = np.array([[0, 1.5, -20], [1, 300, 4], [2, 7, 1e6], [3, 0, 8]], "<f4")
START = 1000


def fcs(values=VALUES, names=("Time", "FL1", "FL2"), *, header=None, data=None, start=START, **keywords):
    """Write a data set by hand. A keyword given as None is left out."""
    data = values.tobytes() if data is None else data
    text = {"BEGINDATA": start, "ENDDATA": start + len(data) - 1, "MODE": "L", "NEXTDATA": 0, "TOT": len(values)}
    text |= {"BYTEORD": "4,3,2,1" if values.dtype.byteorder == ">" else "1,2,3,4", "PAR": len(names)}
    text["DATATYPE"] = {"f4": "F", "f8": "D"}.get(values.dtype.str[1:], "I")
    for i, name in enumerate(names, 1):
        text |= {f"P{i}N": name, f"P{i}B": 8 * values.itemsize, f"P{i}E": "0,0", f"P{i}R": 1024}
    text |= keywords
    pairs = [
        f"{'$' * key.isupper()}{key.replace('/', '//')}/{str(value).replace('/', '//')}/"
        for key, value in text.items()
        if value is not None
    ]
    body = ("/" + "".join(pairs)).encode()
    offsets = (58, 57 + len(body), *(header or (text["BEGINDATA"], text["ENDDATA"])), 0, 0)
    return (("FCS3.1    " + "".join(f"{at:8}" for at in offsets)).encode() + body).ljust(start) + data


DYES = ["FITC-A", "PE-A", "APC-A"]
SPILL = np.array([[1, 0.25, 0], [0.05, 1, 0.1], [0, 0.02, 1]])
SPILL_TEXT = ",".join(["3", *DYES, *map(str, SPILL.ravel())])


def flow_events(n_events=600, *, noise=40, seed=0):
    """Return true signals, of cells that each carry one dye or none, and the cells' kinds."""
    rng = np.random.default_rng(seed)
    kinds = np.arange(n_events) % 4
    bright = (kinds[:, None] == np.arange(3)) * rng.lognormal(np.log(200 * np.asarray(noise)), 0.3, (n_events, 3))
    return bright + rng.normal(0, noise, (n_events, 3)), kinds


def flow_file(path, signals, **keywords):
    """Write three dyes behind time and scatter."""
    values = np.c_[np.arange(len(signals)), np.linspace(5e4, 9e4, len(signals)), signals].astype("<f4")
    keywords = {"P3S": "CD3", "P4S": "CD19", "P5S": "CD14"} | keywords
    Path(path).write_bytes(fcs(values, ["Time", "FSC-A", *DYES], start=3000, **keywords))
    return values


def files():
    return {str(path): path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def write_10x_folder(adata, folder="in", *, prefix="", genes="features", ending=".gz"):
    Path(folder).mkdir(parents=True, exist_ok=True)
    opener = gzip.open if ending else open
    matrix, rows = adata.X.T, [f"ID{name}\t{name}" for name in adata.var_names]
    if genes == "features":
        matrix = sparse.vstack([matrix, np.full((1, adata.n_obs), 500)])
        rows = [f"{row}\tGene Expression" for row in rows] + ["CD3\tCD3\tAntibody Capture"]
    with opener(f"{folder}/{prefix}matrix.mtx{ending}", "wb") as file:
        scipy.io.mmwrite(file, matrix.astype(int))
    for name, lines in ((genes, rows), ("barcodes", adata.obs_names)):
        with opener(f"{folder}/{prefix}{name}.tsv{ending}", "wt") as file:
            file.write("\n".join(lines) + "\n")


def write_10x_h5(adata, path="in.h5"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    names = np.array(list(adata.var_names), "S")
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(adata.X, name).astype(np.int32)
        file["matrix/shape"], file["matrix/barcodes"] = adata.shape[::-1], np.array(list(adata.obs_names), "S")
        file["matrix/features/name"] = file["matrix/features/id"] = names
        file["matrix/features/feature_type"] = np.full(len(names), b"Gene Expression")
        file["matrix/features/genome"] = np.full(len(names), b"GRCh38")
