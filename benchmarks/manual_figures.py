"""Draw the pictures of the README and the manual, from real cells.

    python benchmarks/manual_figures.py DATA docs/images [NAME ...]

DATA is the folder of the tests' real data. Unless a panel's title says otherwise, every method has its defaults and the
seed 0.
"""

from __future__ import annotations

import argparse
import tempfile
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
from matplotlib.colors import TABLEAU_COLORS
from matplotlib.figure import Figure
from PIL import Image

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


def clustered(data: Path) -> AnnData:
    """Take the counts of 2,700 blood cells through the steps of the manual's first page."""
    cells = read(data, "rna/pbmc3k.h5ad")
    adata = AnnData(cells.X, obs=cells.obs[["label"]], var=cells.var[[]])
    scml_sc.pp.prepare(adata)
    _cluster_and_embed(adata)
    return adata


def _cluster_and_embed(adata: AnnData) -> None:
    scml_sc.pp.neighbors(adata)
    scml_sc.tl.leiden(adata)
    scml_sc.tl.scml(adata, neighbors_key="neighbors")


def _umap(adata: AnnData, seed: int = 0) -> None:
    sc.pp.neighbors(adata, transformer="sklearn")  # exact, and needs no particular pynndescent
    sc.tl.umap(adata, random_state=seed)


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
    """Draw the embryonic pancreas beside scanpy's UMAP, above three more runs of each on the shuffled cells."""
    adata = read(data, "rna/pancreas_endocrine.h5ad")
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
    adata.obs["label"] = pd.Categorical(adata.obs["label"], list(named))
    runs = [adata, *(adata[np.random.default_rng(seed).permutation(adata.n_obs)].copy() for seed in (1, 2, 3))]
    for seed, run in enumerate(runs):
        scml_sc.tl.scml(run, random_state=seed)
        _umap(run, seed)
    figure = plt.figure(figsize=(12, 8.2), layout="constrained")
    style: dict[str, Any] = {"color": "label", "palette": named, "show": False}
    names: dict[str, Any] = {**_NAMED, "legend_fontsize": 11, "legend_fontweight": "bold"}
    for half, title in zip(figure.subfigures(1, 2, wspace=0.03), ("scML", "UMAP"), strict=True):
        panels = half.subplot_mosaic("000;123", height_ratios=(3, 1))
        scml_sc.pl.scml(adata, basis=title.lower(), size=24, ax=panels["0"], **style, **names)
        panels["0"].set_title(title, fontsize=17)
        for name in panels["0"].texts:
            name.set_color(named[name.get_text()])
            name.get_bbox_patch().set_alpha(0.9)
        for seed in (1, 2, 3):
            panel = panels[str(seed)]
            scml_sc.pl.scml(runs[seed], basis=title.lower(), size=6, legend_loc="none", ax=panel, **style)
            panel.set_title(f"shuffled, seed {seed}", fontsize=12)
    _quiet_frames(figure.axes)
    return figure


def first_picture(data: Path) -> Figure:
    """Draw the clusters of blood cells, and two markers."""
    return scml_sc.pl.scml(clustered(data), color=["leiden", "CD3E", "MS4A1"], legend_loc="on data", return_fig=True)


def cytometry(data: Path) -> Figure:
    """Draw the clusters of bone marrow, and two markers."""
    adata = read(data, _LEVINE)
    _cluster_and_embed(adata)
    return scml_sc.pl.scml(adata, color=["leiden", "CD3", "CD19"], legend_loc="on data", return_fig=True)


def markers(data: Path) -> Figure:
    """Draw a marker for each of four types of blood cells."""
    genes = {"T cells": "CD3E", "B cells": "MS4A1", "NK cells": "GNLY", "Monocytes": "LYZ"}
    return scml_sc.pl.markers(clustered(data), genes, return_fig=True)


def large(data: Path) -> Figure:
    """Draw a sample of nearly a million blood cells, and all of them."""
    adata = read(data, "cytof/multicenter_930k.h5ad")
    scml_sc.pp.prepare(adata)
    scml_sc.tl.scml(adata, sample_size=100_000)
    figure, panels = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained", sharex=True, sharey=True)
    parts = {"the sample": adata[adata.obs["scml_sampled"]], "all cells": adata}
    for panel, (title, cells) in zip(panels, parts.items(), strict=True):
        scml_sc.pl.scml(cells, color="label", title=title, na_in_legend=False, ax=panel, show=False, **_NAMED)
    _quiet_frames(panels)
    return figure


def table(data: Path) -> Figure:
    """Draw the first rows of an exported table, beside the picture."""
    adata = clustered(data)
    with tempfile.TemporaryDirectory() as folder:
        scml_sc.io.write_table(adata, Path(folder, "scml.csv"), columns=["leiden"])
        rows = pd.read_csv(Path(folder, "scml.csv"), dtype=str, nrows=8)
    figure, (sheet, panel) = plt.subplots(1, 2, figsize=(9.5, 3.6), width_ratios=(5, 3), layout="constrained")
    widths = (0.4, 0.23, 0.23, 0.14)
    cells = sheet.table(rows.to_numpy(), colLabels=rows.columns, colWidths=widths, bbox=(0, 0, 1, 1), cellLoc="center")
    for cell in cells.get_celld().values():
        cell.set_edgecolor("0.8")
    sheet.set_title("scml.csv")
    sheet.set_axis_off()
    scml_sc.pl.scml(adata, color="leiden", size=10, ax=panel, show=False, **_NAMED)
    _quiet_frames([panel])
    return figure


def sankey(data: Path) -> Figure:
    """Draw the types of blood cells against two clusterings."""
    adata = clustered(data)
    scml_sc.tl.cdc(adata)
    return scml_sc.pl.sankey(adata, "label", ["leiden", "cdc"], return_fig=True)


def settings(data: Path) -> Figure:
    """Draw bone marrow with each of the options that change the picture most."""
    adata = read(data, _LEVINE)
    runs: dict[str, Any] = {
        "compactness=0": {"compactness": 0},
        "default": {},
        "compactness=1": {"compactness": 1},
        "density=1": {"density": 1},
        'flavor="paper"': {"flavor": "paper"},
    }
    figure, panels = plt.subplots(2, 3, figsize=(12, 8), layout="constrained")
    for panel, key, title in zip(panels.flat, variants(adata, runs), runs, strict=False):
        legend = "right margin" if title == list(runs)[-1] else "none"
        scml_sc.pl.scml(adata, basis=key, color="label", title=title, size=3, legend_loc=legend, ax=panel, show=False)
    panels[1, 1].get_legend().set_in_layout(False)  # it takes the place of the last panel
    panels[1, 2].set_axis_off()
    _quiet_frames(panels.flat)
    return figure


def mapping(data: Path) -> Figure:
    """Draw stimulated blood cells on the controls."""
    cells = read(data, "rna/kang_pbmc_12k.h5ad")
    del cells.obsm["X_pca"]
    reference, query = (cells[cells.obs["condition"] == condition].copy() for condition in ("ctrl", "stim"))
    scml_sc.pp.recipe_scrna(reference, max_pct_mito=None)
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
    _umap(cells)
    return _before_and_after(cells.copy(), "umap", cells, ["UMAP", 'scML, with align_to="umap"', "scML, without"])


def split(data: Path) -> Figure:
    """Draw Kang's blood cells by condition, after a correction for it."""
    adata = read(data, "rna/kang_pbmc_12k.h5ad")
    scml_sc.pp.recipe_scrna(adata, max_pct_mito=None)
    scml_sc.pp.integrate(adata, "condition")
    scml_sc.tl.scml(adata, use_rep="X_integrated")
    with plt.rc_context({"figure.figsize": (3.6, 3.6)}):
        return scml_sc.pl.scml(adata, color=["label", "ISG15"], split_by="condition", return_fig=True)


def save(figure: Figure, path: Path) -> None:
    """Save a PNG, and reduce a large one to 256 colours."""
    figure.savefig(path, dpi=120, bbox_inches="tight")
    if path.stat().st_size > 450_000:
        Image.open(path).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)
    plt.close(figure)


def main() -> None:
    """Draw the figures that are asked for."""
    functions = [lineage, first_picture, old_umap, cytometry, split, revision, markers, fidelity, mapping, large]
    functions += [table, sankey, settings]
    figures = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("folder", type=Path, help="for the pictures")
    parser.add_argument("names", nargs="*", metavar="NAME", help="all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(figures):
        parser.error(f"no figure {sorted(unknown)}; there are {', '.join(figures)}")
    plt.switch_backend("agg")
    for name in arguments.names or figures:
        save(figures[name](arguments.data), arguments.folder / f"{name}.png")


if __name__ == "__main__":
    main()
