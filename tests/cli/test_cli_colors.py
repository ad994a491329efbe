"""The plot's colours when --color names none."""

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import spearmanr
from sklearn.datasets import make_blobs
from sklearn.neighbors import KDTree

POINTS, KINDS = make_blobs(300, n_features=8, centers=3, random_state=0)
NAMES, HALVES = np.array(["B", "NK", "T"])[KINDS], np.tile(["x", "y"], 150)


@pytest.fixture
def plot(embed, monkeypatch):
    """Return a function that embeds cells with some columns, and returns the result, the messages and the panels."""
    figures, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *args, **more: figures.append(self) or save(self, *args, **more)
    )

    def run(obs, flags=""):
        anndata.AnnData(obs=obs or {"depth": POINTS[:, 0]}, obsm={"X_pca": POINTS}).write_h5ad("in.h5ad")
        return *embed(f"in.h5ad --plot out.png {flags}"), [ax for ax in figures[-1].axes if ax.get_title()]

    return run


@pytest.mark.parametrize(
    ("obs", "flags", "titles"),
    [
        ({"louvain": NAMES, "sample": HALVES, "CellType": NAMES}, "", ["CellType", "sample"]),
        ({"cell_type_ontology_term_id": NAMES, "seurat_clusters": KINDS}, "", ["seurat_clusters"]),
        ({"label": np.where(KINDS, KINDS, np.nan), "sample": ["only"] * 300}, "", ["label"]),
        ({"label_score": KINDS, "cluster": POINTS[:, 0], "orig.ident": HALVES}, "", ["orig.ident"]),
        ({"CDC20": KINDS, "patient_age": KINDS, "n_samples": KINDS, "stim": HALVES}, "", ["stim"]),
        ({"cell_type": NAMES, "batch": HALVES}, "--leiden --key-added k", ["k_leiden", "batch"]),
    ],
)
def test_populations_and_samples_are_chosen_and_named(plot, obs, flags, titles):
    result, said, panels = plot(obs, flags)

    assert [panel.get_title() for panel in panels] == titles
    assert all(word in said for word in [*map(repr, titles), "--color"])
    for panel, name in zip(panels, titles, strict=True):
        assert len(set(map(tuple, panel.collections[0].get_facecolors()))) == result.obs[name].nunique(dropna=False)
        assert panel.get_legend()
    assert all(result.obs[name].dtype == values.dtype for name, values in obs.items() if values is KINDS)


@pytest.mark.parametrize("flags", ["", "--check"])
def test_without_them_the_density_of_cells_is_drawn_and_not_stored(plot, flags):
    result, said, (panel, *_) = plot({"sample_barcode": np.arange(300).astype(str)}, flags)

    dots = panel.collections[0]
    points = np.asarray(dots.get_offsets())
    crowding = KDTree(points).query_radius(points, np.ptp(points, axis=0).max() / 25, count_only=True)
    assert spearmanr(dots.get_array(), crowding).statistic > 0.8
    assert "by the density of cells" in said
    assert panel.get_title() not in result.obs


def test_a_named_colour_is_not_commented_on(plot):
    _, said, panels = plot({"cell_type": NAMES, "half": HALVES}, "--color half")
    assert [panel.get_title() for panel in panels] == ["half"]
    assert "Coloured" not in said


def test_labels_in_a_channel_are_found(plot, embed):
    pd.DataFrame(POINTS, columns=[f"CD{number}" for number in range(8)]).assign(label=KINDS).to_csv(
        "in.csv", index=False
    )
    result, said = embed("in.csv --plot out.png")
    assert "Coloured the plot by 'label'." in said
    assert "label" not in result.obs


@pytest.mark.parametrize("labels", [NAMES, KINDS])
def test_the_check_names_its_findings_by_the_chosen_labels_with_or_without_a_plot(plot, embed, labels):
    _, said, panels = plot({"cell_type": labels}, "--check")
    assert "named the findings by 'cell_type'" in embed("in.h5ad --check")[1]
    assert [panel.get_title() for panel in panels] == ["cell_type", "scML"]
    assert "named the findings by 'cell_type'" in said
