"""`detect` recognises matrices whose history is known, and the public functions agree with it."""

from contextlib import nullcontext

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from scipy import sparse

import scml_sc
from scml_sc._assay import detect

MASS = ["CD3_Er170Di", "CD4_Nd145Di", "CD19_Nd142Di"]
FLOW = ["CD3 FITC", "CD4 PE", "CD19 APC"]
PLAIN = ["CD3", "CD4", "CD19"]


def intensities(names, shift=0):
    values = np.random.default_rng(0).lognormal(4, 1.5, (500, len(names))) + shift
    return anndata.AnnData(values.astype(np.float32), var=pd.DataFrame(index=names))


def without_records(adata):
    return anndata.AnnData(adata.X.copy(), var=adata.var[[]])


def test_follows_counts_through_scanpys_steps(counts):
    steps = [
        (lambda adata: None, "counts", "counts"),
        (lambda adata: sc.pp.normalize_total(adata, target_sum=1e4), "linear", "linear"),
        (sc.pp.log1p, "log", "log"),
        (sc.pp.scale, "scaled", "centred"),
    ]
    counts.X = counts.X.toarray().astype(np.float32)
    for step, with_record, by_values in steps:
        step(counts)
        assert (detect(counts).assay, detect(counts).state) == ("genes", with_record)
        assert detect(without_records(counts)).state == detect(counts.X).state == by_values


def test_follows_intensities_through_arcsinh_and_scaling():
    adata = intensities(PLAIN)
    assert detect(adata).state == "linear"
    for step, state in ((scml_sc.pp.arcsinh, "arcsinh"), (sc.pp.scale, "scaled")):
        step(adata)
        assert detect(adata).state == detect(without_records(adata)).state == state
        assert detect(adata, force=True).state == "linear"


@pytest.mark.parametrize(
    ("names", "shift", "assay"),
    [(MASS, 0, "mass cytometry"), (FLOW, 0, "flow cytometry"), (PLAIN, 0, "markers"), (PLAIN, -200, "flow cytometry")],
)
def test_tells_the_instrument(names, shift, assay):
    assert detect(intensities(names, shift)).assay == assay


def test_sparse_counts_of_few_variables_are_genes_unless_something_says_otherwise():
    values = sparse.csr_matrix(np.random.default_rng(0).poisson(2, (50, 3)))
    genes = pd.DataFrame(index=["SSC5D", "FSCN1", "ACTB"])  # two begin like scatter channels
    antibodies = genes.assign(feature_types="Antibody Capture")
    found = [detect(anndata.AnnData(values, var=var)).assay for var in (genes, antibodies, pd.DataFrame(index=MASS))]
    assert found == ["gene panel", "markers", "mass cytometry"]


def test_only_the_markers_of_a_panel_count(panel):
    scml_sc.pp.arcsinh(panel)
    assert panel.X.max() > 1000  # time and scatter
    assert detect(without_records(panel)).state == "arcsinh"


def test_a_record_of_log1p_is_believed_only_while_the_values_could_be_logarithms(counts):
    fractions = counts.X / counts.X.max()
    for highest, state in ((25, "log"), (5000, "linear")):
        assert detect(anndata.AnnData(fractions * highest, uns={"log1p": {}})).state == state


def test_missing_values_are_reported_only_on_request():
    adata = intensities(PLAIN)
    adata.X[[3, 5], 1] = np.nan, np.inf
    found = detect(adata)
    assert (found.state, found.values.highest) == ("linear", adata.X[np.isfinite(adata.X)].max())
    with pytest.raises(ValueError, match="2 cell"):
        found.check_finite()


def test_a_missing_or_empty_matrix_has_no_counts(counts):
    assert detect(counts).has_counts
    assert not detect(anndata.AnnData(obs=counts.obs, var=counts.var)).has_counts
    assert not detect(counts.X * 0).has_counts


@pytest.mark.parametrize(("highest", "are_counts"), [(15, False), (25, True)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_prepare_and_ingest_agree_on_fractions(counts, highest, are_counts, said):
    reference = counts.copy()
    sc.pp.normalize_total(reference, target_sum=1e4)
    sc.pp.log1p(reference)
    sc.pp.pca(reference, n_comps=10)
    scml_sc.tl.scml(reference)
    query = anndata.AnnData(counts.X * (highest / counts.X.max()), var=counts.var)

    scml_sc.pp.prepare(query, copy=True)
    assert ("Preprocessing: scrna" in said()) == are_counts
    with pytest.raises(ValueError, match=r"never log-transformed.*force=True") if are_counts else nullcontext():
        scml_sc.tl.ingest(query, reference)
