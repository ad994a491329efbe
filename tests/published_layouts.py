"""Simulated files in the layouts of the published data sets, and a loopback server for them.

with serve(simulated_files(n_cells=2000)) as server:
    ...  # run the loaders with `server.environment` in os.environ, or in that of a notebook's kernel

Give the loaders a temporary `datasetdir` or working directory, or they replace real downloads with these files.
"""

import gzip
import hashlib
import json
import zipfile
from contextlib import contextmanager
from io import BytesIO

import anndata
import flowio
import h5py
import numpy as np
import pandas as pd
import scipy.io
from file_server import serving
from scipy import sparse

LEVINE_FILE = "Levine_32dim_notransform.fcs"
KANG_FILE = "kang_tutorial.h5ad"
# Each published cell type, with one of its finer labels and the genes that it is given.
KANG_TYPES = {
    "B": ("B Activated", "MS4A1"),
    "CD4+ T cells": ("CD4 Naive T", "CD3D"),
    "CD8+ T cells": ("CD8 T", "CD3D CD8A"),
    "CD14+ Monocytes": ("CD14 Mono", "CD14 S100A8"),
    "CD16+ Monocytes": ("CD16 Mono", "FCGR3A"),
    "DC": ("DC", "HLA-DQA1"),
    "NK cells": ("NK", "GNLY"),
    "T": ("T activated", "CD3D CREM"),
}
RETINA_MARKERS = {
    "Rods": "Cnga1",
    "Amacrine cells": "Gad1",
    "Cone bipolar cells": "Scgn",
    "Rod bipolar cells": "Sebox",
    "Cones": "Opn1mw",
    "Muller glia": "Gpr37",
}
RETINA_SHARES = dict(zip([*RETINA_MARKERS, "Microglia"], [0.42, 0.16, 0.14, 0.1, 0.08, 0.07, 0.03], strict=True))
LEVINE_MARKERS = (  # noqa: SIM905
    "CD45RA CD133 CD19 CD22 CD11b CD4 CD8 CD34 Flt3 CD20 CXCR4 CD235ab CD45 CD123 CD321 CD14 CD33 CD47 CD11c CD7 CD15 "
    "CD16 CD44 CD38 CD13 CD3 CD61 CD117 CD49d HLA-DR CD64 CD41"
).split()
# In the order of the published codes, each with the markers that it is given.
LEVINE_POPULATIONS = {
    "Basophils": "CD123 CD38 CD13 CD33",
    "CD16-_NK_cells": "CD7 CD45RA CD38",
    "CD16+_NK_cells": "CD7 CD45RA CD38 CD16 CD11b",
    "CD34+CD38+CD123-_HSPCs": "CD34 CD38 HLA-DR CD117",
    "CD34+CD38+CD123+_HSPCs": "CD34 CD38 HLA-DR CD123 Flt3",
    "CD34+CD38lo_HSCs": "CD34 CD133 HLA-DR",
    "CD4_T_cells": "CD3 CD4 CD44",
    "CD8_T_cells": "CD3 CD8 CD7",
    "Mature_B_cells": "CD19 CD20 CD22 HLA-DR",
    "Monocytes": "CD14 CD11c CD33 CD64 CD11b",
    "pDCs": "CD123 HLA-DR CD45RA",
    "Plasma_B_cells": "CD19 CD38 CD49d CD44",
    "Pre_B_cells": "CD19 CD38 HLA-DR CXCR4",
    "Pro_B_cells": "CD19 CD34 CD38 HLA-DR",
}


def _draw_labels(rng, n_cells, shares):
    """Draw codes so that every population is present."""
    drawn = rng.choice(len(shares), n_cells, p=np.divide(shares, np.sum(shares)))
    drawn[: 3 * len(shares)] = np.resize(np.arange(len(shares)), 3 * len(shares))[:n_cells]
    return rng.permutation(drawn)


def retina_cells(n_cells=600, n_genes=2500, seed=0):
    """Counts of seven cell types, with the six marker genes, mitochondrial genes and one repeated symbol."""
    symbols = [*RETINA_MARKERS.values(), "mt-Co1", "mt-Nd1", "Pcp4", "Pcp4"]
    symbols += [f"Gm{i}" for i in range(len(symbols), n_genes)]
    # The cell types are the same for every seed, so that one simulated retina can be mapped onto another.
    biology, rng = np.random.default_rng(0), np.random.default_rng(seed)
    shape = (len(RETINA_SHARES), n_genes)
    means = biology.gamma(0.6, 0.8, n_genes) * np.where(biology.random(shape) < 0.06, 8, 1)
    means[:, :6] = 0.02 + 12 * np.eye(len(RETINA_SHARES), 6)
    means[:, 6:8] = n_genes / 150
    codes = _draw_labels(rng, n_cells, list(RETINA_SHARES.values()))
    counts = sparse.csr_matrix(rng.poisson(means[codes] * rng.lognormal(0, 0.25, (n_cells, 1))))
    barcodes = ["".join(bases) + "-1" for bases in rng.choice(list("ACGT"), (n_cells, 16))]
    return anndata.AnnData(
        counts,
        obs=pd.DataFrame({"label": np.array(list(RETINA_SHARES))[codes]}, index=barcodes),
        var=pd.DataFrame({"symbol": symbols}, index=[f"ENSMUSG{i:011}" for i in range(n_genes)]),
    )


def retina_members(cells, *, gzipped=False):
    """A 10x triplet in its older or its gzipped form, and Labels.csv as R writes a vector."""
    matrix = BytesIO()
    scipy.io.mmwrite(matrix, cells.X.T)
    kind = "\tGene Expression" if gzipped else ""
    genes = "".join(f"{gene}\t{symbol}{kind}\n" for gene, symbol in cells.var["symbol"].items())
    members = {
        "matrix.mtx": matrix.getvalue(),
        "features.tsv" if gzipped else "genes.tsv": genes.encode(),
        "barcodes.tsv": "".join(f"{barcode}\n" for barcode in cells.obs_names).encode(),
    }
    if gzipped:
        members = {f"{name}.gz": gzip.compress(content, 1, mtime=0) for name, content in members.items()}
    labels = "".join(f'"{row}","{label}"\n' for row, label in enumerate(cells.obs["label"], 1))
    return members | {"Labels.csv": f'"","x"\n{labels}'.encode()}


def zipped(members, folder=""):
    buffer = BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(folder + name), content, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()


def levine_events(n_cells=1500, seed=0, *, copies=True):
    """All 41 columns for `n_cells` distinct cells: the gated ones by donor, then all of them again without labels."""
    rng = np.random.default_rng(seed)
    positive = np.array([np.isin(LEVINE_MARKERS, markers.split()) for markers in LEVINE_POPULATIONS.values()])
    codes = _draw_labels(rng, n_cells, [2, 4, 3, 4, 2, 2, 22, 18, 14, 18, 2, 2, 6, 2])
    markers = 5 * np.sinh(rng.normal(3.5 * positive[codes], 0.15 + 0.3 * positive[codes]))
    cells = pd.DataFrame(markers, columns=LEVINE_MARKERS)
    before = {"Time": np.arange(n_cells) * 13, "Cell_length": rng.integers(10, 65, n_cells)}
    before |= {name: rng.normal(300, 40, n_cells) for name in ("DNA1", "DNA2")}
    cells = pd.concat([pd.DataFrame(before), cells], axis=1)
    donor = np.where(rng.random(n_cells) < 0.7, 1, 2)
    cells = cells.assign(Viability=rng.exponential(2, n_cells), file_number=93 + donor, event_number=np.arange(n_cells))
    cells = cells.assign(label=codes + 1, individual=donor).astype(np.float32)

    is_gated = (rng.random(n_cells) < 0.65) | ~cells["label"].duplicated()
    gated = cells[is_gated].sort_values(["individual", "label"], kind="stable")
    rest = (cells if copies else cells[~is_gated]).sort_values("individual", kind="stable")
    return pd.concat([gated, rest.assign(label=np.float32("nan"))], ignore_index=True)


def as_fcs(events):
    buffer = BytesIO()
    flowio.create_fcs(buffer, events.to_numpy().ravel().tolist(), list(events.columns))
    return buffer.getvalue()


def kang_cells(n_cells=600, n_genes=1000, seed=0):
    """Counts of eight cell types in two conditions, with their marker genes and 30 that interferon turns on."""
    rng = np.random.default_rng(seed)
    given = [genes.split() for _, genes in KANG_TYPES.values()]
    markers = sorted({gene for genes in given for gene in genes})
    symbols = [*markers, "ISG15", *(f"GENE{i}" for i in range(len(markers) + 1, n_genes))]
    means = rng.gamma(0.6, 1.0, n_genes) * np.where(rng.random((len(given), n_genes)) < 0.06, 8, 1)
    means[:, : len(markers)] = [0.02 + 12 * np.isin(markers, genes) for genes in given]
    codes = _draw_labels(rng, n_cells, [10, 25, 8, 25, 8, 8, 8, 8])
    stimulated = np.arange(n_cells) >= n_cells // 2
    expected = means[codes]
    expected[:, len(markers) : len(markers) + 30] = np.where(stimulated, 5, 0.1)[:, None]
    obs = {
        "stim": np.where(stimulated, "STIM", "CTRL"),
        "seurat_annotations": np.array([fine for fine, _ in KANG_TYPES.values()])[codes],
        "condition": np.where(stimulated, "stimulated", "control"),
        "cell_type": np.array(list(KANG_TYPES))[codes],
    }
    barcodes = ["".join(bases) + ".1" for bases in rng.choice(list("ACGT"), (n_cells, 14))]
    counts = rng.poisson(expected * rng.lognormal(0, 0.25, (n_cells, 1))).astype(np.float32)
    return anndata.AnnData(counts, obs=pd.DataFrame(obs, index=barcodes), var=pd.DataFrame(index=symbols))


def kang_file(cells):
    """A dense .h5ad, as anndata 0.7 wrote them."""
    buffer = BytesIO()
    with h5py.File(buffer, "w") as file:
        file["X"] = cells.X
        for name, table in {"obs": cells.obs, "var": cells.var}.items():
            group = file.create_group(name)
            group.attrs.update({"_index": "index", "column-order": list(table)})
            group.attrs.update({"encoding-type": "dataframe", "encoding-version": "0.1.0"})
            group.create_dataset("index", data=list(table.index), dtype=h5py.string_dtype())
            for column in table:
                codes, names = pd.factorize(table[column], sort=True)
                stored = group.create_dataset(f"__categories/{column}", data=list(names), dtype=h5py.string_dtype())
                stored.attrs["ordered"] = False
                group.create_dataset(column, data=codes, dtype=np.int8).attrs["categories"] = stored.ref
    return buffer.getvalue()


def simulated_files(n_cells=600):
    """The four published files by name, each with `n_cells` distinct cells."""
    return {
        "WT.zip": zipped(retina_members(retina_cells(n_cells, seed=1)), "WT/"),
        "NdpKO.zip": zipped(retina_members(retina_cells(n_cells, seed=2), gzipped=True), "NdpKo/"),
        LEVINE_FILE: as_fcs(levine_events(n_cells)),
        KANG_FILE: kang_file(kang_cells(n_cells)),
    }


def blob_id(content):
    return hashlib.sha1(b"blob %d\0" % len(content) + content).hexdigest()


@contextmanager
def serve(files):
    """Serve `files` from two mirrors, "first" and "second".

    The server's `environment` sends the loaders to it and nowhere else, and its `faults` go by the mirror.
    """

    def locate(path):
        _, mirror, name = path.split("/")
        return name, mirror

    with serving(files, locate) as server:
        mirrors = [f"http://127.0.0.1:{server.server_port}/{mirror}" for mirror in ("first", "second")]
        sources = {
            name: {"urls": [f"{mirror}/{name}" for mirror in mirrors], "blob_id": blob_id(content)}
            for name, content in files.items()
        }
        server.environment = {"_SCML_SC_SOURCES": json.dumps(sources), "no_proxy": "127.0.0.1"}
        yield server
