import flowio
import numpy as np
import pandas as pd
import published_layouts
import pytest
import real_data
from notebooks import (
    COMPACT,
    DEFAULT,
    N_CELLS,
    PAPER,
    SHORT_COMPARISON,
    UMAP,
    accuracies,
    count_figures,
    downloads,
    printed,
    run_as_stored,
    stored_figures,
    table_of,
    value_of,
)

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(1200), pytest.mark.usefixtures("less_work")]

MARKERS = published_layouts.LEVINE_MARKERS
PATH = ["HSC", "HSPC", "pro-B", "pre-B", "mature B"]


def written(folder, stem):
    file = flowio.FlowData(str(folder.parent / "data" / "results" / f"{stem}_scml.fcs"))
    return pd.DataFrame(np.reshape(file.events, (-1, file.channel_count)), columns=file.pnn_labels)


def test_levine_downloads_and_transforms_the_published_file(kernel, folder):
    notebook = kernel.run("levine", folder, SHORT_COMPARISON)

    events = published_layouts.levine_events(N_CELLS)
    assert downloads(folder) == {published_layouts.LEVINE_FILE}
    # The simulated populations need not be joined, and then the figure of the path is left out.
    assert count_figures(notebook) == stored_figures("levine") - ("No joined stages" in printed(notebook))
    np.testing.assert_allclose(value_of(kernel, "adata.X"), np.arcsinh(events[MARKERS] / 5), atol=1e-5)
    assert value_of(kernel, "list(links.index)") == [*PATH, "plasma"]
    assert accuracies(kernel, "trials").loc[DEFAULT, "K-means"] > 0.5
    result = written(folder, "levine32")
    np.testing.assert_allclose(result[MARKERS], events[MARKERS], rtol=1e-4, atol=1e-4)
    np.testing.assert_array_equal(result["label"], events["label"].fillna(-1))


def test_levine_gates_an_fcs_file_without_labels_and_leaves_it_alone(kernel, folder):
    events = published_layouts.levine_events(N_CELLS, copies=False).drop(columns=["label", "individual"])
    mine = folder.parent / "data" / "results" / "mine.fcs"
    mine.parent.mkdir(parents=True)
    mine.write_bytes(content := published_layouts.as_fcs(events))
    mine.with_name("mine_scml.fcs").write_text("an earlier run's result")
    settings = {"FILE": str(mine), "LABELS": None, "QC": {"DNA1": (250, 350)}}
    notebook = kernel.run("levine", folder, settings | SHORT_COMPARISON)

    assert "No lineage to follow" in printed(notebook)
    assert value_of(kernel, "markers") == MARKERS
    assert mine.read_bytes() == content
    result = written(folder, "mine")
    assert list(result) == [*events, "scml1", "scml2", "cdc"]
    np.testing.assert_allclose(result[list(events)], events[events["DNA1"].between(250, 350)], rtol=1e-4, atol=1e-4)


def test_levine_follows_numbered_gates_from_a_table_and_names_those_it_lacks(kernel, folder):
    events = published_layouts.levine_events(N_CELLS, copies=False)
    events.to_csv(folder / "mine.csv", index=False)
    settings = {"FILE": "mine.csv", "LINEAGE": {7: "CD4", "Tregs": "Treg", 10: "mono"}}
    notebook = kernel.run("levine", folder, settings | SHORT_COMPARISON | {"N_SEEDS": 2})

    assert "Not among the labels: Tregs\n" in printed(notebook)
    assert "No joined stages" in printed(notebook)
    assert value_of(kernel, "lineage.n_obs") == events["label"].isin([7, 10]).sum()
    assert value_of(kernel, "markers") == MARKERS
    assert len(written(folder, "mine")) == len(events)
    assert value_of(kernel, "list(trials.groupby(['picture', 'clustering']).size())") == [2] * 4 * 3
    for key in (UMAP, DEFAULT):  # the second seed drew them anew
        assert not value_of(kernel, f"np.array_equal(redrawn.obsm[{key!r}], adata.obsm[{key!r}])")


def test_levine_text_is_true_of_the_real_cells(kernel, folder):
    notebook = run_as_stored(kernel, "levine", folder, **SHORT_COMPARISON)

    assert not downloads(folder)
    assert count_figures(notebook) == stored_figures("levine")
    check_the_stages_are_joined(kernel)
    check_the_markers_switch_in_order(kernel)
    check_the_papers_comparison(kernel)

    result = written(folder, "levine32_H2_gated")
    cells = real_data.read("levine")
    np.testing.assert_array_equal(result[cells.var_names], cells.X)
    shifts = result[["scml1", "scml2"]].to_numpy() - value_of(kernel, "adata.obsm['X_scml']")
    assert np.ptp(shifts, axis=0).max() < 1e-4
    assert (result["pseudotime"] >= 0).sum() == value_of(kernel, "path.n_obs")
    assert (result["pseudotime"][cells.obs["label"].to_numpy() == "Plasma_B_cells"] == -1).all()


def check_the_stages_are_joined(kernel):
    assert value_of(kernel, "joined") == PATH
    links = table_of(kernel, "links")
    on_path = links.loc[PATH, PATH].to_numpy()
    assert np.diag(on_path, 1).min() > 200
    assert np.triu(on_path, 2).sum() < 50
    assert links.loc["plasma", "mature B"] < 5
    assert links.loc["plasma", PATH].idxmax() == "pre-B"

    assert value_of(kernel, "(lineage.obs['scml_fidelity'] < 0.5).mean()") < 0.03
    for kind in ("false_gaps", "false_contacts"):  # a weak finding may come and go with the libraries' versions
        assert max(value_of(kernel, f"list(lineage.uns['scml_fidelity'][{kind!r}]['strength'])"), default=0) < 3


def check_the_markers_switch_in_order(kernel):
    middles = value_of(kernel, "list(pseudotime.groupby(path.obs['stage'], observed=True).median())")
    assert (np.diff(middles) > 0).all()
    _, _, pro_b, pre_b, mature = middles

    profile = table_of(kernel, "profile")
    is_bright = profile > (profile.min() + profile.max()) / 2
    on, off = is_bright.idxmax(), is_bright[::-1].idxmax()
    assert on["CD38"] < on["CD19"] < off["CD34"] < on["CD20"] < on["CD22"] < off["CD38"] < mature
    assert pro_b < off["CD34"] < pre_b < on["CD20"]

    inside = f"pseudotime.between({pre_b + 0.07}, {mature - 0.12})"
    assert 20 < value_of(kernel, f"{inside}.sum()") < 200
    thread = value_of(kernel, f"values[{inside}].median().to_dict()")
    medians = table_of(kernel, "lineage.to_df().groupby(lineage.obs['stage'], observed=True).median()")
    assert thread["CD20"] > medians["CD20"].max() + 0.5
    assert thread["CD38"] > 3
    assert medians["CD38"].idxmax() == "plasma"


def check_the_papers_comparison(kernel):
    scores, sweep = table_of(kernel, "scores"), table_of(kernel, "sweep")
    assert list(scores.index) == [UMAP, PAPER, DEFAULT, COMPACT]
    assert scores["congruence"].min() > 0.9
    assert scores["rank_correlation"][[DEFAULT, COMPACT]].min() > scores["rank_correlation"][[UMAP, PAPER]].max()
    assert scores["neighbor_recall"].idxmin() == PAPER

    accuracy = accuracies(kernel, "trials")
    assert accuracy["CDC"].min() > accuracy["K-means"].max()
    assert accuracy.loc[[DEFAULT, COMPACT], "CDC"].min() > 0.9
    assert accuracy.loc[UMAP, "CDC, best"] > accuracy.loc[PAPER, "CDC, best"] - 0.02

    assert len(sweep) == 4
    assert (np.diff(sweep["n_landmarks"]) < 0).all()
    assert 5 < sweep["n_landmarks"].max() / sweep["n_landmarks"].min() < 8
    assert np.ptp(sweep["congruence"]) < 0.03
    assert max(np.ptp(sweep["kmeans_accuracy"]), np.ptp(sweep["cdc_accuracy"])) < 0.15
