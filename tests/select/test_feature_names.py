"""One gene or marker under its several names, in plots, options and mapping."""

import re

import anndata
import numpy as np
import pandas as pd
import pytest
from simulated import blobs

import scml_sc
from scml_sc.tl import ingest

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GENES = pd.DataFrame(
    {"feature_name": ["CD3E", "MS4A1", "TBCE", "TBCE"], "old": ["T3E", "CD3E", "a", "b"]},
    index=["ENSG00000198851.9", "ENSG00000156738", "ENSG00000284770", "ENSG00000285053"],
)
PANEL = pd.DataFrame(
    {"channel": ["Er170Di", "Sm149Di", "Nd145Di", "PE-A", "APC-A", "V1-A"]},
    index=["170Er_CD3", "CD33(Sm149)Di", "CD197_CCR7", "Comp-PE-A :: HLA-DR", "CD8 APC", "CD8 BV421"],
)


def drawn_column(var, name, **options):
    adata = anndata.AnnData(np.tile(np.arange(len(var), dtype=float), (9, 1)), var=var)
    adata.obsm["X_scml"] = np.random.default_rng(0).random((9, 2))
    figure = scml_sc.pl.scml(adata, color=name, show=False, return_fig=True, **options)
    (column,) = set(figure.axes[0].collections[0].get_array())
    return column


@pytest.mark.parametrize(
    ("var", "names"),
    [
        (GENES, {"CD3E": 0, "ENSG00000198851": 0, "ENSG00000156738.18": 1, "Ms4a1": 1, "ENSG00000285053": 3}),
        (PANEL, {"CD3": 0, "cd33": 1, "Er170Di": 0, "CCR7": 2, "CD197": 2, "HLA-DR": 3, "HLADR": 3, "CD8 BV421": 5}),
    ],
    ids=["genes", "markers"],
)
def test_any_name_finds_the_variable(var, names):
    assert {name: drawn_column(var, name) for name in names} == names


@pytest.mark.parametrize(
    "spelling",
    [
        *("CD3 PC5.5-A", "CD3 KO525-A", "CD3 Brilliant Violet 421", "CD3 <FITC-A>", "FITC.A_CD3", "CD3_TotalSeqB"),
        *("Intensity_MeanIntensity_CD3", "CD3: Cell: Mean", "CD3|CD3E|AHS0033|pAbO", "ENSG00000198851.9_CD3"),
    ],
)
def test_spellings_of_one_name(spelling):
    assert drawn_column(pd.DataFrame(index=[spelling.replace("CD3", "CD33"), spelling]), "CD3") == 1


def test_the_flagged_marker_is_preferred_and_the_other_is_reported(said):
    var = pd.DataFrame({"is_marker": [False, True]}, ["CD3 FITC-H", "CD3 FITC-A"])
    assert drawn_column(var, "CD3") == 1
    assert "'CD3 FITC-H'" in said()


def test_the_users_column_wins():
    assert drawn_column(GENES, "CD3E", gene_symbols="old") == 1


@pytest.mark.parametrize(
    ("var", "name", "message"),
    [
        (GENES, "TBCE", "ambiguous.*'ENSG00000284770', 'ENSG00000285053'"),
        (PANEL, "CD8", "ambiguous.*'CD8 APC', 'CD8 BV421'"),
        (PANEL, "CD4", "'CD4'"),
        (GENES, "CD3D", "'CD3D'.*'CD3E'"),
    ],
)
def test_an_ambiguous_or_unknown_name_is_refused(var, name, message):
    with pytest.raises(KeyError, match=message):
        drawn_column(var, name)


def test_markers_and_cofactors_are_named_by_antigen():
    adata = anndata.AnnData(np.full((3, 6), 600.0), var=PANEL.copy())
    scml_sc.pp.arcsinh(adata, markers=["CD3", "PE-A"], cofactor={"Er170Di": 6, "HLA-DR": 60}, force=True)
    np.testing.assert_allclose(adata.X[0], [np.arcsinh(100), 600, 600, np.arcsinh(10), 600, 600])
    with pytest.raises(KeyError, match="ambiguous"):
        scml_sc.pp.prepare(adata, markers=["CD8"])


@pytest.mark.parametrize("reference_style", ["CELLxGENE", "10x"])
@pytest.mark.parametrize("style", ["CELLxGENE", "10x", "versioned ids", "renamed genes", "own column"])
def test_genes_are_mapped_under_any_name(counts, reference_style, style):
    symbols, ids = list(counts.var_names), [f"ENSG{i:011}" for i in range(counts.n_vars)]
    styles = {
        "CELLxGENE": pd.DataFrame({"feature_name": symbols}, ids),
        "10x": pd.DataFrame({"gene_ids": ids}, symbols),
        "versioned ids": pd.DataFrame(index=[f"{name}.4" for name in ids]),
        "renamed genes": pd.DataFrame({"gene_ids": ids}, [symbols[1], symbols[0], "NEW", *symbols[3:]]),
        "own column": pd.DataFrame({"mine": symbols}, [f"row{i}" for i in range(counts.n_vars)]),
    }
    reference = anndata.AnnData(counts.X, var=styles[reference_style].copy())
    scml_sc.pp.prepare(reference, n_pcs=10)
    scml_sc.tl.scml(reference)
    query = anndata.AnnData(counts.X, var=styles[style])[:, ::-1].copy()
    ingest(query, reference, gene_symbols="mine" if style == "own column" else None)
    np.testing.assert_allclose(query.obsm["X_scml"], reference.obsm["X_scml"], atol=1e-3)
    assert list(query.var_names) == list(styles[style].index[::-1])


class TestPanels:
    @pytest.fixture
    def reference(self):
        var = pd.DataFrame({"channel": ["Er170Di", "Nd145Di", "Nd146Di"]}, ["170Er_CD3", "145Nd_CD4", "146Nd_CD8a"])
        return scml_sc.tl.scml(anndata.AnnData(blobs(200, 3)[0], var=var), copy=True)

    def test_matches_by_antigen_are_reported(self, reference, said):
        var = pd.DataFrame({"channel": ["Er170Di", "Nd145Di", "Sm154Di"]}, ["CD8a", "CD4 (v)", "154Sm_CD3"])
        query = ingest(anndata.AnnData(reference.X[:, ::-1], var=var), reference, copy=True)
        np.testing.assert_allclose(query.obsm["X_scml"], reference.obsm["X_scml"], atol=1e-4)
        assert re.search("170Er_CD3.*154Sm_CD3", said())

    def test_an_unflagged_channel_does_not_make_a_match_ambiguous(self, reference):
        var = pd.DataFrame(
            {"marker": ["CD3", "CD3", "CD4", "CD8a"], "is_marker": [False, True, True, True]}, list("abcd")
        )
        query = ingest(anndata.AnnData(reference.X[:, [2, 0, 1, 2]], var=var), reference, copy=True)
        np.testing.assert_allclose(query.obsm["X_scml"], reference.obsm["X_scml"], atol=1e-4)

    @pytest.mark.parametrize(
        ("names", "message"),
        [
            (["170Er_CD33", "CD4", "CD8a", "CD19"], "170Er_CD3"),
            (["CD3 PE", "CD4", "CD8a", "CD3 APC"], "170Er_CD3.*(several|ambiguous)"),
        ],
    )
    def test_another_antibody_or_two_are_no_match(self, reference, names, message):
        var = pd.DataFrame({"channel": ["Er170Di", "Nd145Di", "Nd146Di", "Nd142Di"]}, names)
        with pytest.raises(ValueError, match=message):
            ingest(anndata.AnnData(blobs(50, 4)[0], var=var), reference)
