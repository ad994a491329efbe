"""The scML paper's data sets, what stands in for those that cannot be had, and the published figures."""

from __future__ import annotations

import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from cells import Cells

#: Where Debian's package dataset-fashion-mnist puts its files.
DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
_IMAGE_HEADER, _LABEL_HEADER = 16, 8  # bytes


@dataclass(frozen=True)
class PaperSet:
    """A set, and how the paper embedded it."""

    title: str
    #: Within the data folder.
    file: str
    k1: int
    #: scML's knnACC, svmACC and clusACC in Supplementary Table 3. Empty if these are not the paper's data.
    published: tuple[float, ...] = ()
    #: Whether Fig. 3 shows it.
    drawn: bool = False


SETS = {
    "wine": PaperSet("Wine", "uci/wine.csv", 20, (0.9323, 0.9323, 0.9270)),
    "dermatology": PaperSet("Dermatology", "uci/dermat.csv", 20, (0.9067, 0.9104, 0.8101)),
    "breast": PaperSet("Breast-Cancer", "uci/breast.csv", 20, (0.9570, 0.9570, 0.9590)),
    "mfeat": PaperSet("Mfeat", "images/mfeat.csv.gz", 20, (0.9527, 0.9487, 0.9450)),
    "rice": PaperSet("Rice", "uci/rice.csv", 20, (0.9135, 0.9062, 0.9071)),
    "spambase": PaperSet("Spambase", "uci/spambase.csv", 20, (0.8270, 0.8101, 0.8085)),
    "drybean": PaperSet("Dry-Bean", "uci/drybean.csv", 20, (0.8899, 0.8941, 0.8867)),
    "shuttle": PaperSet("Shuttle", "uci/shuttle.csv", 20, (0.9860, 0.9783, 0.4146), drawn=True),
    "mnist": PaperSet("MNIST", "images/mnist_70k.npz", 50, (0.9290, 0.9252, 0.8564), drawn=True),
    "fashion": PaperSet("Fashion-MNIST", "images/fashion-mnist", 50, (0.7476, 0.7049, 0.6076), drawn=True),
    "cifar": PaperSet("CIFAR-10 stand-in", "images/cifar10_test_resnet18.npz", 50, drawn=True),
    "agnews": PaperSet("AG News stand-in", "images/agnews_test_minilm100.npz", 50, drawn=True),
}


def load(name: str, folder: Path) -> Cells:
    """Read one of `SETS`, unscaled."""
    about = SETS[name]
    path = folder / about.file
    if name == "fashion":
        return Cells(about.title, *_read_fashion(path if path.exists() else DEBIAN_FASHION))
    return Cells(about.title, *(_read_arrays(path) if path.suffix == ".npz" else read_table(path)))


def min_max_scaled(data: Cells) -> Cells:
    """Scale each feature to the range from 0 to 1, as the paper does for scML."""
    matrix = data.matrix - data.matrix.min(axis=0)
    spans = matrix.max(axis=0)
    matrix /= np.where(spans > 0, spans, 1)
    return data._replace(matrix=matrix)


def read_table(path: Path) -> tuple[np.ndarray, pd.Categorical]:
    """Read numbers without a header, of which the last column is the label."""
    table = np.loadtxt(path, delimiter="," if ".csv" in path.suffixes else None, encoding="utf-8-sig")
    return table[:, :-1], pd.Categorical(table[:, -1])


def _read_arrays(path: Path) -> tuple[np.ndarray, pd.Categorical]:
    with np.load(path) as arrays:
        matrix = arrays["X"] * arrays.get("scale", np.float32(1)) + arrays.get("offset", np.float32(0))
        return matrix.astype(np.float32, copy=False), pd.Categorical(arrays["y"])


def _read_fashion(folder: Path) -> tuple[np.ndarray, pd.Categorical]:
    def read(kind: str, header: int) -> np.ndarray:
        files = (folder / f"{part}-{kind}-ubyte.gz" for part in ("train", "t10k"))
        return np.concatenate([np.frombuffer(gzip.decompress(f.read_bytes()), np.uint8, offset=header) for f in files])

    labels = read("labels-idx1", _LABEL_HEADER)
    return read("images-idx3", _IMAGE_HEADER).reshape(len(labels), -1).astype(np.float32), pd.Categorical(labels)
