"""Draw the pictures of the README and the manual, from real cells.

    python benchmarks/manual_figures.py DATA docs/images [NAME ...]

DATA is the folder of the tests' real data. Every method has its defaults and the seed 0.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import anndata
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc
from anndata import AnnData
from matplotlib.axes import Axes
from matplotlib.colors import TABLEAU_COLORS, LinearSegmentedColormap
from matplotlib.figure import Figure
from sklearn.neighbors import NearestNeighbors

import scml_sc

_NAMED: dict[str, Any] = {"legend_loc": "on data", "legend_fontweight": "normal", "legend_fontsize": 9}
_LEVINE = "cytof/levine32_H2_gated.h5ad"
#: For a file, patterns of its labels and the shorter names that a figure has room for.
_SHORTER = {
    _LEVINE: {r"^CD34\+.*": "Progenitors", r"^CD16.*": "NK", r"_cells$": "", r"^(Pr[eo])_": r"\1-", "_": " "},
}


def read(data: Path, file: str) -> AnnData:
    """Read cells under their shorter names."""
    adata = anndata.read_h5ad(data / file)
    for pattern, name in _SHORTER.get(file, {}).items():
        adata.obs["label"] = adata.obs["label"].str.replace(pattern, name, regex=True)
    return adata


def variants(adata: AnnData, runs: Mapping[str, dict[str, Any]]) -> list[str]:
    """Embed once with each set of options, and return the keys."""
    keys = [f"run{number}" for number in range(len(runs))]
    for key, options in zip(keys, runs.values(), strict=True):
        scml_sc.tl.scml(adata, key_added=key, **options)
    return keys


def draw(adata: AnnData, bases: list[str], titles: list[str], **options: Any) -> Figure:
    """Draw bases side by side, without the names of their axes."""
    options = {"color": "label", **_NAMED, **options}
    panels: Any = scml_sc.pl.scml(adata, basis=bases, title=titles, show=False, **options)
    _quiet_frames(panels)
    return panels[0].figure


def _quiet_frames(panels: Iterable[Axes]) -> None:
    for panel in panels:
        panel.set(xlabel="", ylabel="")
        panel.spines[:].set_color("0.8")


def lineage(data: Path) -> Figure:
    """Draw the embryonic pancreas beside scanpy's UMAP, above a marker gene for each stage and fate."""
    adata = read(data, "rna/pancreas_endocrine.h5ad")
    scml_sc.tl.scml(adata)
    sc.pp.neighbors(adata, transformer="sklearn")  # exact, and needs no particular pynndescent
    sc.tl.umap(adata)
    named = {  # the colours of Okabe and Ito, with indigo for their yellow
        "Ductal": "#0072B2",
        "Ngn3 low EP": "#56B4E9",
        "Ngn3 high EP": "#E69F00",
        "Pre-endocrine": "#009E73",
        "Alpha": "#D55E00",
        "Beta": "#332288",
        "Delta": "#000000",
        "Epsilon": "#CC79A7",
    }
    markers = {
        "Spp1": "ductal",
        "Neurog3": "progenitor",
        "Fev": "pre-endocrine",
        "Gcg": "alpha",
        "Ins1": "beta",
        "Sst": "delta",
        "Ghrl": "epsilon",
    }
    adata.obs["label"] = pd.Categorical(adata.obs["label"], list(named))
    figure = plt.figure(figsize=(12, 8), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=(3, 1))
    style: dict[str, Any] = {**_NAMED, "palette": named, "size": 24, "legend_fontsize": 11, "legend_fontweight": "bold"}
    for panel, title in zip(above.subplots(1, 2), ("scML", "UMAP"), strict=True):
        scml_sc.pl.scml(adata, basis=title.lower(), color="label", ax=panel, show=False, **style)
        panel.set_title(title, fontsize=15)
        for name in panel.texts:
            name.set_color(named[name.get_text()])
            name.get_bbox_patch().set_alpha(0.9)
    shades = LinearSegmentedColormap.from_list("expression", ["0.88", "#CC3311", "#330000"])
    for panel, (gene, kind) in zip(below.subplots(1, len(markers)), markers.items(), strict=True):
        adata.obs["level"] = np.log1p(1e4 * adata.obs_vector(gene) / adata.obs["total_counts"])
        scml_sc.pl.scml(adata, color="level", cmap=shades, colorbar_loc=None, size=6, ax=panel, show=False)
        panel.set_title(f"{gene} ({kind})", fontsize=11)
    _quiet_frames(figure.axes)
    return figure


def compactness(data: Path) -> Figure:
    """Draw blood cells at three values."""
    adata = read(data, "rna/pbmc3k.h5ad")
    runs: dict[str, Any] = {"compactness=0": {"compactness": 0}, "default": {}, "compactness=1": {"compactness": 1}}
    return draw(adata, variants(adata, runs), list(runs), size=10)


def flavors(data: Path) -> Figure:
    """Draw bone marrow in both flavors."""
    adata = read(data, _LEVINE)
    runs: dict[str, Any] = {"default": {}, 'flavor="paper"': {"flavor": "paper"}}
    return draw(adata, variants(adata, runs), list(runs), size=3)


def density(data: Path) -> Figure:
    """Draw bone marrow with and without the option, by population and by the spread in the data."""
    adata = read(data, _LEVINE)
    runs: dict[str, Any] = {"default": {}, "density=1": {"density": 1}}
    adata.obs["spread"] = NearestNeighbors(n_neighbors=15).fit(adata.X).kneighbors()[0][:, -1]
    titles = [*runs, *["distance to the 15th neighbour in the data"] * 2]
    shuffled = np.random.default_rng(0).permutation(adata.n_obs)  # so that the colours show a mean, and not the highest
    keys = variants(adata, runs)
    return draw(
        adata[shuffled], keys, titles, color=["label", "spread"], vmin="p1", vmax="p99", sort_order=False, size=3
    )


def mapping(data: Path) -> Figure:
    """Draw stimulated blood cells on the controls."""
    cells = read(data, "rna/kang_pbmc_12k.h5ad")
    del cells.obsm["X_pca"]
    reference, query = (cells[cells.obs["condition"] == condition].copy() for condition in ("ctrl", "stim"))
    scml_sc.pp.recipe_scrna(reference)
    scml_sc.tl.scml(reference)
    reference.uns["label_colors"] = [f"C{number}" for number in (0, 1, 2, 3, 4, 5, 6, 9)]  # grey is for the controls
    figure, panels = plt.subplots(1, 3, figsize=(12.6, 4.4), layout="constrained")
    scml_sc.pl.scml(reference, color="label", title="controls", size=8, ax=panels[0], show=False, **_NAMED)
    for panel, correct in zip(panels[1:], (False, True), strict=True):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of the shift, which the figure is to show
            scml_sc.tl.ingest(query, reference, obs="label", correct_batch=correct)
        title = "stimulated, " + ("correct_batch=True" if correct else "as they are")
        scml_sc.pl.ingest(query, reference, color="label", title=title, size=8, legend_loc="none", ax=panel, show=False)
    _quiet_frames(panels)
    return figure


def fidelity(data: Path) -> Figure:
    """Draw what the check finds in bone marrow, in both flavors."""
    adata = read(data, _LEVINE)
    runs: dict[str, Any] = {'flavor="paper"': {"flavor": "paper"}, "default": {}}
    keys = variants(adata, runs)
    for key in keys:
        scml_sc.tl.fidelity(adata, basis=key, groupby="label", use_rep="X")
    panels: Any = scml_sc.pl.fidelity(adata, basis=keys, show=False)
    for panel, title in zip(panels, runs, strict=True):
        panel.set_title(title)
    _quiet_frames(panels)
    return panels[0].figure


def _before_and_after(before: AnnData, basis: str, after: AnnData, titles: list[str]) -> Figure:
    """Draw an earlier embedding, the one that is aligned to it, and a free one."""
    scml_sc.tl.scml(after, align_to=before)
    scml_sc.tl.scml(after, key_added="free")
    names = sorted({*before.obs["label"].dropna(), *after.obs["label"].dropna()})
    style = {**_NAMED, "palette": dict(zip(names, [*TABLEAU_COLORS, "black"], strict=False)), "color": "label"}
    figure, panels = plt.subplots(1, 3, figsize=(12.6, 4.4), layout="constrained")
    for panel, cells, key, title in zip(panels, (before, after, after), (basis, "scml", "free"), titles, strict=True):
        scml_sc.pl.scml(
            cells,
            basis=key,
            title=title,
            size=40_000 / max(cells.n_obs, after.n_obs) + 2,
            ax=panel,
            show=False,
            **style,
        )
    if after.n_obs >= before.n_obs:  # the same frame shows that the cells have stayed
        limits = np.array([[panel.get_xlim(), panel.get_ylim()] for panel in panels[:2]])
        for panel in panels[:2]:
            panel.set(xlim=(limits[:, 0].min(), limits[:, 0].max()), ylim=(limits[:, 1].min(), limits[:, 1].max()))
    _quiet_frames(panels)
    return figure


def revision(data: Path) -> Figure:
    """Draw bone marrow without its NK cells and a third of the others, and then all of it."""
    cells = read(data, _LEVINE)
    first = cells[(cells.obs["label"] != "NK") & (np.random.default_rng(0).random(cells.n_obs) < 2 / 3)].copy()
    scml_sc.tl.scml(first)
    return _before_and_after(first, "scml", cells, ["as submitted", "more cells, with align_to", "more cells, without"])


def old_umap(data: Path) -> Figure:
    """Draw the embryonic pancreas in scanpy's UMAP, and in its arrangement."""
    cells = read(data, "rna/pancreas_endocrine.h5ad")
    sc.pp.neighbors(cells, transformer="sklearn")
    sc.tl.umap(cells)
    return _before_and_after(cells.copy(), "umap", cells, ["UMAP", 'scML, with align_to="umap"', "scML, without"])


def zoom(data: Path) -> Figure:
    """Draw blood cells, and their myeloid cells from PCs of their own."""
    cells = read(data, "rna/pbmc3k.h5ad")
    scml_sc.pp.prepare(cells, preprocess="scrna")
    scml_sc.tl.scml(cells)
    subset = cells[cells.obs["label"].str.contains("Mono|DC", na=False)].copy()
    scml_sc.pp.prepare(subset, preprocess="scrna", n_pcs=15)
    return _before_and_after(cells, "scml", subset, ["all cells", "myeloid cells, with align_to", "myeloid, without"])


def split(data: Path) -> Figure:
    """Draw Kang's blood cells by condition, after a correction for it."""
    adata = read(data, "rna/kang_pbmc_12k.h5ad")
    scml_sc.pp.recipe_scrna(adata, max_pct_mito=None)
    scml_sc.pp.integrate(adata, "condition")
    scml_sc.tl.scml(adata, use_rep="X_integrated")
    with plt.rc_context({"figure.figsize": (3.6, 3.6)}):
        return scml_sc.pl.scml(adata, color=["label", "ISG15"], split_by="condition", return_fig=True)


def main() -> None:
    """Draw the figures that are asked for."""
    functions = lineage, compactness, flavors, density, mapping, fidelity, revision, old_umap, zoom, split
    figures = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="for the pictures")
    parser.add_argument("names", nargs="*", metavar="NAME", help="all by default")
    options = parser.parse_args()
    if unknown := set(options.names) - set(figures):
        parser.error(f"no figure {sorted(unknown)}; there are {', '.join(figures)}")
    plt.switch_backend("agg")
    for name in options.names or figures:
        figures[name](options.data).savefig(options.folder / f"{name}.png", dpi=130, bbox_inches="tight")


if __name__ == "__main__":
    main()
