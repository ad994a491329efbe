import io

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from simulated import blobs, with_pcs

from scml_sc import pl, tl

NAMES = ["_hidden", r"$\bad{$", "<b>c</b>", "d"]


@pytest.fixture
def adata():
    x, labels = blobs(800)
    adata = with_pcs(x)
    adata.obs["kind"] = pd.Categorical.from_codes(labels, NAMES)
    good = np.column_stack([labels % 2, labels // 2]) * 10 + np.random.default_rng(0).uniform(-1, 1, (800, 2))
    bad = good.copy()
    bad[1::4] -= [10, 0]
    bad[:, 0] *= 0.5
    bad[:, 1] = np.round(bad[:, 1], -1) + (bad[:, 1] - np.round(bad[:, 1], -1)) / 2
    bad[2::8] += [5, -5]
    adata.obsm["X_scml"], adata.obsm["X_umap"] = bad, good
    for basis in ("scml", "umap"):
        tl.fidelity(adata, basis=basis, groupby="kind")
    return adata


def key(panel):
    return [" ".join(text.get_text().split()) for text in panel.get_legend().get_texts()]


def test_the_marks_are_the_stored_results(adata):
    before, panel = adata.copy(), pl.fidelity(adata, show=False)
    doubtful = adata.obs["scml_fidelity"] < 0.5
    sound, marked = (dots.get_offsets() for dots in panel.collections)
    np.testing.assert_array_equal(marked, adata.obsm["X_scml"][doubtful])
    np.testing.assert_array_equal(sound, adata.obsm["X_scml"][~doubtful])
    gap, contact = (adata.uns["scml_fidelity"][name].iloc[0] for name in ("false_gaps", "false_contacts"))
    line, ring = (each.get_xydata() for each in panel.lines if each.get_marker() == "o")
    np.testing.assert_array_equal(line, [[gap.x_1, gap.y_1], [gap.x_2, gap.y_2]])
    np.testing.assert_allclose(ring, [[(contact.x_1 + contact.x_2) / 2, (contact.y_1 + contact.y_2) / 2]])
    assert {contact.group_1, contact.group_2} == set(NAMES[:2])
    assert key(panel) == [
        f"Doubtful cells: {doubtful.sum()} of 800 ({doubtful.mean():.1%})",
        f"G1: false gap within <b>c</b> (strength {gap.strength:.1f})",
        f"C1: false contact between {contact.group_1} and {contact.group_2} (strength {contact.strength:.1f})",
    ]
    assert {text.get_text().strip() for text in panel.texts} == {"G1", "C1", *NAMES}
    panel.figure.savefig(io.BytesIO(), format="pdf")
    assert_equal(adata, before)


def test_several_bases_and_colours_fit_the_figure_at_one_size(adata):
    adata.obs["depth"] = np.arange(800.0)
    figure = pl.fidelity(adata, basis=["scml", "X_umap"], color=["kind", "depth"], cmap="magma", return_fig=True)
    figure.canvas.draw()
    panels = [ax for ax in figure.axes if ax.get_title()]
    assert [ax.get_title() for ax in panels] == ["kind", "depth", "scML", "kind", "depth", "UMAP"]
    assert key(panels[-1]) == ["Doubtful cells: 0 of 800 (0.0%)", "No false gap", "No false contact"]
    np.testing.assert_allclose([ax.bbox.size for ax in panels], panels[0].bbox.width, rtol=1e-3)
    boxes = [ax.get_tightbbox() for ax in panels]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 6
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_it_draws_into_given_axes_and_names_islands_by_number(adata):
    tl.fidelity(adata)
    figure, axes = plt.subplots(1, 2, figsize=(7, 3))
    assert pl.fidelity(adata, basis=["scml", "umap"], ax=axes, show=False) == list(axes)
    assert "false gap between island " in key(axes[0])[1]
    assert sum(text.get_text().startswith("island ") for text in axes[0].texts) == 4
    assert not axes[0].get_legend().get_window_extent().overlaps(axes[1].get_legend().get_window_extent())
    assert list(figure.get_size_inches()) == [7, 3]


def test_a_long_list_of_findings_is_cut_short_but_all_are_drawn():
    x, labels = blobs(1800, n_blobs=9)
    adata = with_pcs(x)
    adata.obsm["X_scml"] = np.column_stack([labels, np.arange(1800) // 900]).astype(float)
    tl.fidelity(adata)
    panel = pl.fidelity(adata, show=False)
    assert key(panel)[7:] == ["and 3 weaker", "No false contact"]
    assert sum(line.get_marker() == "o" for line in panel.lines) == 9


def test_a_result_that_no_longer_fits_is_not_drawn_in_silence(adata):
    assert key(pl.fidelity(adata[::-1], show=False)) == key(pl.fidelity(adata, show=False))
    with pytest.warns(UserWarning, match="800.*400"):
        pl.fidelity(adata[:400], show=False)
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(list("wxyz"))
    with pytest.warns(UserWarning, match="'kind'"):
        pl.fidelity(adata, show=False)
    plt.close("all")
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(NAMES)
    with pytest.raises(KeyError, match="nope"):
        pl.fidelity(adata, color="nope")
    adata.obsm["X_umap"] = adata.obsm["X_umap"][::-1]
    with pytest.raises(ValueError, match=r"changed.*`scml_sc.tl.fidelity\(adata, basis="):
        pl.fidelity(adata, basis=["scml", "umap"])
    with pytest.raises(ValueError, match=r"'pca'.*tl\.fidelity"):
        pl.fidelity(adata, basis="pca")
    with pytest.raises(TypeError, match="'colour'"):
        pl.fidelity(adata, colour="kind")
    assert not plt.get_fignums()
