from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from equality import assert_equal
from matplotlib.image import imread
from simulated import blobs, with_pcs

from scml_sc import tl


@pytest.fixture(autouse=True)
def adata(in_empty_folder):
    x, labels = blobs(600)
    adata = with_pcs(x)
    adata.obs["kind"] = pd.Categorical.from_codes(labels, list("abcd"))
    adata.obs["depth"] = np.linspace(0, 1, 600)
    adata.write_h5ad("in.h5ad")
    return adata


def test_the_result_is_that_of_the_function_and_gets_a_panel(adata, embed):
    embed("in.h5ad --plot plain.png --color depth kind")
    result, said = embed("in.h5ad --check --plot checked.png --color depth kind")
    tl.scml(adata)
    tl.fidelity(adata, groupby="kind")
    assert_equal(result.obs["scml_fidelity"].to_numpy(), adata.obs["scml_fidelity"].to_numpy())
    assert "named the findings by 'kind'" in said
    assert all(words in said for words in ["0 of 600", "scml_fidelity", "No false gap", "No false contact"])
    assert imread("checked.png").shape[1] > 1.2 * imread("plain.png").shape[1]


def test_the_strongest_findings_are_printed(embed, monkeypatch):
    def embed_badly(adata, **options):
        real(adata, **options)
        adata.obsm["X_scml"] = np.column_stack([np.arange(600) % 4, np.arange(600) // 300]).astype(float)

    real = tl.scml
    monkeypatch.setattr(tl, "scml", embed_badly)
    result, said = embed("in.h5ad --check --groupby kind")
    gaps = result.uns["scml_fidelity"]["false_gaps"]
    lines = [f"  False gap within {gap.group_1} (strength {gap.strength:.1f})." for gap in gaps[:3].itertuples()]
    assert "\n".join([*lines, "  ... and 1 weaker.", "  No false contact."]) in said


def test_it_goes_with_clusters_another_key_and_a_table(cli):
    status, said, _ = cli("embed in.h5ad -o out.csv --check --leiden --key-added k --plot out.png --color k_fidelity")
    assert status == 0
    assert "named the findings by 'k_leiden'" in said
    assert pd.read_csv("out.csv")["k_fidelity"].between(0.5, 1).all()


@pytest.mark.slow
def test_it_checks_a_streamed_embedding(embed):
    result = embed("in.h5ad --check --sample-size 300 --workers 1")[0]
    assert result.obs["scml_fidelity"].between(0.5, 1).all()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--groupby kind", "--check"),
        ("--check --groupby knd", "'knd'"),
        ("--check --groupby depth", "depth"),
    ],
)
def test_bad_flags_stop_the_command_before_it_embeds(cli, calls, flags, message):
    embedded = calls(tl, "scml")
    status, _, errors = cli(f"embed in.h5ad -o out.h5ad {flags}")
    assert (status != 0, embedded, Path("out.h5ad").exists()) == (True, [], False)
    assert message in errors
