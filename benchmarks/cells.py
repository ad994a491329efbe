"""The cells that the benchmarks embed."""

from __future__ import annotations

from pathlib import Path
from typing import NamedTuple

import anndata
import numpy as np
import pandas as pd
from sklearn.mixture import GaussianMixture

from scml_sc._select import find_source, load_representation, to_dense

HELP = "FILE.h5ad, FILE.h5ad:N for N cells simulated from a mixture fitted to it, or simulated:N"
#: Files in the data folder, with their authors' labels in `obs["label"]`.
REAL_SETS = {
    "pbmc3k": "rna/pbmc3k.h5ad",
    "paul15": "rna/paul15.h5ad",
    "kang": "rna/kang_pbmc_12k.h5ad",
    "retina": "rna/retina_sceiad_10k_latent.h5ad",
    "samusik": "cytof/samusik01_10k.h5ad",
    "levine": "cytof/levine32_H2_gated.h5ad",
    "melanoma": "rna/melanoma.h5ad",
    "worm": "rna/worm_neurons.h5ad",
}
MULTICENTER, SYNOVIUM = "cytof/multicenter_930k.h5ad", "rna/synovium_donors.h5ad"
_RAW_CYTOMETRY = 100  # no arcsinh value is this large
_CELLS_PER_COMPONENT = 500


class Cells(NamedTuple):
    """A named matrix with its labels, which may be missing."""

    name: str
    matrix: np.ndarray
    labels: pd.Categorical


def load(spec: str, label_column: str = "label") -> Cells:
    """Read or simulate what `HELP` describes."""
    path, _, count = spec.rpartition(":") if spec.rpartition(":")[2].isdigit() else (spec, "", "")
    if path == "simulated":
        return Cells(spec, *simulate(int(count or 30_000)))
    adata = anndata.read_h5ad(path)
    latent = next(iter(adata.obsm)) if not adata.n_vars else None
    source = find_source(adata, use_rep=latent)
    matrix = to_dense(load_representation(source, -1))
    if source.params.get("use_rep") == "X" and matrix.max() > _RAW_CYTOMETRY:
        matrix = np.arcsinh(matrix / 5)
    matrix = np.ascontiguousarray(matrix, np.float32)
    labels = pd.Categorical(adata.obs.get(label_column, [None] * adata.n_obs))
    if count:
        return Cells(f"{Path(path).stem}:{count}", *_imitate(matrix, labels, int(count)))
    return Cells(Path(path).stem, matrix, labels)


def real_sets(data: Path, *names: str) -> list[Cells]:
    """Read some of `REAL_SETS`, or all."""
    return [load(str(data / REAL_SETS[name]))._replace(name=name) for name in names or REAL_SETS]


def simulate(n_cells: int, n_types: int = 16, n_features: int = 32) -> tuple[np.ndarray, pd.Categorical]:
    """Draw cell types of very unequal size, each stretched along a few directions of its own."""
    rng = np.random.default_rng(0)
    shares = 0.7 ** np.arange(n_types)
    types = rng.choice(n_types, n_cells, p=shares / shares.sum())
    matrix = 0.3 * rng.standard_normal((n_cells, n_features), dtype=np.float32)
    for members in (np.flatnonzero(types == code) for code in range(n_types)):
        axes = rng.normal(size=(8, n_features)) * 0.4 * 0.8 ** np.arange(8)[:, None]
        matrix[members] += rng.normal(size=n_features) + rng.normal(size=(len(members), 8)) @ axes
    return matrix, pd.Categorical(types)


def _imitate(matrix: np.ndarray, labels: pd.Categorical, n_cells: int) -> tuple[np.ndarray, pd.Categorical]:
    rng = np.random.default_rng(0)
    codes = rng.choice(labels.codes, n_cells)
    drawn = np.empty((n_cells, matrix.shape[1]), np.float32)
    for code in np.unique(codes):
        real = rng.permutation(matrix[labels.codes == code])[: 10 * _CELLS_PER_COMPONENT].astype(np.float64)
        mixture = GaussianMixture(len(real) // _CELLS_PER_COMPONENT + 1, reg_covar=1e-3, max_iter=500, random_state=0)
        mixture.fit(np.tile(real, (2, 1)) if len(real) == 1 else real)
        drawn[codes == code] = rng.permutation(mixture.sample(np.sum(codes == code))[0])
    return drawn, pd.Categorical.from_codes(codes, labels.categories)
