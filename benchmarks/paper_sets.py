"""The scML paper's data sets, what stands in for those that cannot be had, and the published figures."""

from __future__ import annotations

import argparse
import gzip
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from cells import Cells, simulate

#: Where Debian's package dataset-fashion-mnist puts its files.
DEBIAN_FASHION = Path("/usr/share/datasets/fashion-mnist")
_YAHOO_FEATURES, _YAHOO_CLASSES = 100, 10
_IMAGE_HEADER, _LABEL_HEADER = 16, 8  # bytes


@dataclass(frozen=True)
class PaperSet:
    """A set, and how the paper embedded it."""

    title: str
    #: Within the data folder.
    file: str
    k1: int
    #: scML's knnACC, svmACC, clusACC and seconds in Supplementary Table 3. None if these are not the paper's data.
    published: tuple[float, float, float, float] | None = None
    #: Whether Fig. 3 shows it.
    drawn: bool = False

    @property
    def simulated(self) -> bool:
        """Whether the rows are drawn at random."""
        return not self.file


SETS = {
    "wine": PaperSet("Wine", "uci/wine.csv", 20, (0.9323, 0.9323, 0.9270, 0.02)),
    "dermatology": PaperSet("Dermatology", "uci/dermat.csv", 20, (0.9067, 0.9104, 0.8101, 0.03)),
    "breast": PaperSet("Breast-Cancer", "uci/breast.csv", 20, (0.9570, 0.9570, 0.9590, 0.07)),
    "mfeat": PaperSet("Mfeat", "images/mfeat.csv.gz", 20, (0.9527, 0.9487, 0.9450, 0.62)),
    "rice": PaperSet("Rice", "uci/rice.csv", 20, (0.9135, 0.9062, 0.9071, 0.26)),
    "spambase": PaperSet("Spambase", "uci/spambase.csv", 20, (0.8270, 0.8101, 0.8085, 1.35)),
    "drybean": PaperSet("Dry-Bean", "uci/drybean.csv", 20, (0.8899, 0.8941, 0.8867, 5.87)),
    "shuttle": PaperSet("Shuttle", "uci/shuttle.csv", 20, (0.9860, 0.9783, 0.4146, 2.67), drawn=True),
    "mnist": PaperSet("MNIST", "images/mnist_70k.npz", 50, (0.9290, 0.9252, 0.8564, 89.20), drawn=True),
    "fashion": PaperSet("Fashion-MNIST", "images/fashion-mnist", 50, (0.7476, 0.7049, 0.6076, 96.63), drawn=True),
    "cifar": PaperSet("CIFAR-10 stand-in", "images/cifar10_test_resnet18.npz", 50, drawn=True),
    "agnews": PaperSet("AG News stand-in", "images/agnews_test_minilm100.npz", 50, drawn=True),
}


def add_folder_argument(parser: argparse.ArgumentParser) -> None:
    """Ask for the folder that holds the sets."""
    parser.add_argument("folder", type=Path, help="the data folder; docs/paper.md lists its files")


def describe(name: str) -> PaperSet:
    """Look up a name in `SETS`, or ``simulated:N`` for N rows of Yahoo's width."""
    kind, _, count = name.partition(":")
    if kind == "simulated" and count.isdigit() and int(count) >= 1_000:
        return PaperSet(f"Simulated, {int(count):,} rows", "", int(count) // 1_000)  # k1 as in Fig. 4f
    if name not in SETS:
        raise SystemExit(f"Unknown set {name!r}. There are {', '.join(SETS)}, and simulated:N for N of 1000 or more.")
    return SETS[name]


def load(name: str, folder: Path) -> Cells:
    """Read or simulate a set, unscaled. Raises `FileNotFoundError` if it is not there."""
    about = describe(name)
    if about.simulated:
        return Cells(about.title, *simulate(int(name.partition(":")[2]), _YAHOO_CLASSES, _YAHOO_FEATURES))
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
