import numpy as np
import pandas as pd
import published_layouts
import pytest
from notebooks import N_CELLS, count_figures, downloads, printed, run_as_stored, stored_figures, table_of, value_of

pytestmark = [pytest.mark.slow, pytest.mark.extras, pytest.mark.timeout(1200)]

MYELOID = ["CD14+ Monocytes", "CD16+ Monocytes", "DC"]
T_CELLS = ["CD4+ T cells", "CD8+ T cells", "T"]
LYMPHOCYTES = ["B", "NK cells", *T_CELLS]


def mixing(kernel, basis):
    """For each type, the share of its cells' nearest dots that have the other condition."""
    kernel.printed_by(
        "from sklearn.neighbors import kneighbors_graph\n"
        "stim = (adata.obs['condition'] == 'stim').astype(float)\n"
        f"other = (stim - kneighbors_graph(adata.obsm['{basis}'], 15) @ stim.to_numpy() / 15).abs()"
    )
    return pd.Series(value_of(kernel, "other.groupby(adata.obs['label'], observed=True).mean().to_dict()"))


def test_kang_downloads_the_cells_and_finds_the_planted_response(kernel, folder):
    notebook = kernel.run("kang", folder, {})

    assert downloads(folder) == {published_layouts.KANG_FILE}
    assert f"Kang et al.: {N_CELLS} cells" in printed(notebook)
    assert count_figures(notebook) == stored_figures("kang")
    assert value_of(kernel, "agrees.mean()") > 0.9
    assert table_of(kernel, "response").loc[["CD14+ Monocytes", "CD4+ T cells"], "up"].between(28, 45).all()
    report = (folder.parent / "data/results/kang_report.html").read_text(encoding="utf-8")
    assert all(word in report for word in ("ctrl", "stim", "batch_key=condition"))


def test_kang_takes_a_file_without_labels_and_with_a_third_condition(kernel, folder):
    cells = published_layouts.kang_cells(330)
    cells.obs = pd.DataFrame({"drug": ["other"] * 15 + ["none"] * 150 + ["IFN"] * 165}, index=cells.obs_names)
    cells.X[-5:, 20:] = 0  # these fail quality control
    cells.write_h5ad(folder / "mine.h5ad")
    settings = {"FILE": "mine.h5ad", "CONDITION": "drug", "CONTROL": "none", "TREATED": "IFN", "LABELS": None}
    kernel.run("kang", folder, settings | {"MARKERS": ["CD3D"], "RESPONSE": ["absent"]})

    assert not downloads(folder)
    assert value_of(kernel, "[reference.n_obs, treated.n_obs]") == [150, 160]
    assert value_of(kernel, "response['up'].min()") >= 28


def test_kang_on_real_cells_shows_what_its_text_says(kernel, folder):
    notebook = run_as_stored(kernel, "kang", folder)

    assert not downloads(folder)
    assert count_figures(notebook) == stored_figures("kang")
    assert "UserWarning" not in printed(notebook, "stderr")
    assert value_of(kernel, "adata.n_obs") == 13576

    before, after = mixing(kernel, "uncorrected"), mixing(kernel, "X_scml")
    assert before[MYELOID].max() < 0.1
    assert before["CD4+ T cells"] < 0.2
    assert after.min() > 0.25

    by_type = table_of(kernel, "pd.crosstab(adata.obs['label'], adata.obs['leiden'])")
    stimulated = table_of(kernel, "pd.crosstab(adata.obs['condition'], adata.obs['leiden'], normalize='columns')")
    leads = by_type.idxmax().value_counts()
    assert set(leads.index) == {*MYELOID, *LYMPHOCYTES}
    assert leads[["CD14+ Monocytes", "CD4+ T cells", "B"]].min() > 1
    lobes = stimulated.loc["stim", by_type.loc["CD14+ Monocytes"].nlargest(2).index]
    assert lobes.min() < 0.5 < lobes.max()

    markers = table_of(kernel, "sc.get.obs_df(adata, [*MARKERS, 'label']).groupby('label', observed=True).mean()")
    highest = markers.idxmax()
    assert highest.pop("CD3D") in T_CELLS
    assert list(highest) == ["CD8+ T cells", "NK cells", "B", *MYELOID, "T"]

    assert 0.001 < value_of(kernel, "(adata.obs['scml_fidelity'] < 0.5).mean()") < 0.015
    contacts = table_of(kernel, "adata.uns['scml_fidelity']['false_contacts']")
    assert not contacts[["group_1", "group_2"]].isin(["CD4+ T cells", "CD8+ T cells", "NK cells"]).all(axis=1).any()

    called = table_of(kernel, "called")
    own = pd.Series({name: called.loc[name, name] for name in called.index})
    assert value_of(kernel, "agrees.mean()") > 0.9
    lost_to = {"T": "CD4+ T cells", "CD8+ T cells": "CD4+ T cells", "DC": "CD14+ Monocytes"}
    assert set(own.nsmallest(3).index) == set(lost_to)
    assert {name: called.loc[name].drop(name).idxmax() for name in lost_to} == lost_to

    response = table_of(kernel, "response")
    changed = response["up"] + response["down"]
    assert (response["up"] > 48).all()
    assert (response["up"] > 5 * response["by chance"]).all()
    assert changed[MYELOID].min() > changed["B"] == changed[LYMPHOCYTES].max()
    assert response["down"][MYELOID].min() > 7 > response["down"][LYMPHOCYTES].max()

    dots = "sc.get.obs_df(adata, [*RESPONSE, 'group']).groupby('group', observed=True)"
    means, shares = table_of(kernel, f"{dots}.mean()"), table_of(kernel, f"{dots}.agg(lambda x: (x > 0).mean())")
    ctrl, stim = (means.filter(like=end, axis=0).rename(lambda name: name[:-6]) for end in (", ctrl", ", stim"))
    assert (stim - ctrl)[["ISG15", "IFIT1", "MX1"]].min(axis=None) > 1
    assert set(stim["CXCL10"].nlargest(3).index) == set(stim["CXCL11"].nlargest(3).index) == set(MYELOID)
    assert stim["CCL8"].idxmax() == "CD14+ Monocytes"
    assert (stim - ctrl).loc[MYELOID, ["IL8", "IL1B", "CD14"]].max(axis=None) < 0
    assert shares.loc["CD14+ Monocytes, stim", "CD14"] < 0.5 < shares.loc["CD14+ Monocytes, ctrl", "CD14"]
    assert shares.loc[[f"{name}, stim" for name in T_CELLS], "CXCL10"].max() < 0.5

    check_the_revised_figure(kernel)


def check_the_revised_figure(kernel):
    submitted = np.array(value_of(kernel, "reference.obsm['X_scml']"))
    radius = np.linalg.norm(submitted - submitted.mean(axis=0))
    moved = {
        key: np.linalg.norm(value_of(kernel, f"adata[reference.obs_names].obsm[{key!r}]") - submitted) / radius
        for key in ("revised", "uncorrected")
    }
    assert moved["revised"] < min(0.4, 0.75 * moved["uncorrected"])
    assert mixing(kernel, "revised")[MYELOID].max() < 0.1
