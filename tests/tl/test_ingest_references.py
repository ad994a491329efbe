"""References as people make them: with scanpy's own steps, and with Harmony."""

from contextlib import nullcontext

import anndata
import dask.array as da
import numpy as np
import pytest
import real_data
import scanpy as sc
from equality import assert_equal
from scipy.spatial.distance import cdist

import scml_sc
from scml_sc._core.mapping import shrinkage_factors
from scml_sc._utils import log
from scml_sc.tl import ingest, scml

pytestmark = pytest.mark.filterwarnings("error::UserWarning:scml_sc", f"error::UserWarning:{__name__}")


def prepared(counts, *, target_sum=1e4, base=None, genes=None, raw=False, scale=None):
    adata = counts.copy()
    adata.X = adata.X.astype(np.float32)
    sc.pp.normalize_total(adata, target_sum=target_sum)
    sc.pp.log1p(adata, base=base)
    if raw:
        adata.raw = adata.copy()
    if genes is not None:
        adata = adata[:, genes].copy()
        adata.var["highly_variable"] = True
    if scale is not None:
        adata.X = adata.X.toarray()
        sc.pp.scale(adata, **scale)
    return adata


def embedded(adata):
    sc.pp.pca(adata, n_comps=10)
    scml(adata)
    return adata


def with_pcs(adata):
    sc.pp.pca(adata, n_comps=10)
    return adata


def without_pcs(adata):
    return anndata.AnnData(adata.X, obs=adata.obs, var=adata.var, uns={"log1p": adata.uns["log1p"]})


def mapped(query, reference, label="type", **options):
    return ingest(query, reference, obs=label, copy=True, **options)


def accuracy(adata, label="type"):
    return (adata.obs[f"{label}_predicted"].astype(str) == adata.obs[label].astype(str)).mean()


@pytest.fixture
def halves(simulate_counts):
    counts = simulate_counts(500)
    return counts[:350].copy(), counts[350:].copy()


@pytest.mark.parametrize(
    "steps",
    [
        {},
        {"base": 2},
        {"scale": {}},
        {"scale": {"max_value": 3}},
        {"scale": {"zero_center": False}},
        {"scale": {"max_value": 10}, "target_sum": None},
        {"scale": {"max_value": 10}, "genes": slice(300), "raw": True},
    ],
    ids=str,
)
def test_counts_logarithms_and_z_scores_reach_scanpys_pcs(halves, steps, reopen):
    known, new = halves
    reference = reopen(embedded(prepared(known, **steps)))
    for own in (known, without_pcs(reference)):
        np.testing.assert_allclose(mapped(own, reference).obsm["X_scml"], reference.obsm["X_scml"], atol=0.01)
    from_counts = mapped(new, reference)
    assert accuracy(from_counts) == 1
    for query in (prepared(new, **steps), prepared(new, target_sum=1e6)[:, ::-1]):
        result = mapped(query, reference)
        np.testing.assert_allclose(result.obs["scml_novelty"], from_counts.obs["scml_novelty"], rtol=0.05)


def test_novelty_follows_from_a_plain_projection(halves):
    known, new = halves
    reference, logged = embedded(prepared(known, scale={})), prepared(new)
    z_scores = (logged.X.toarray() - reference.var["mean"].to_numpy()) / reference.var["std"].to_numpy()
    scores = reference.obsm["X_pca" if "X_pca" in reference.obsm else "pca"]
    distances = cdist(z_scores @ next(iter(reference.varm.values())), scores)
    nearest, spacing = np.argsort(distances)[:, :10], np.sort(cdist(scores, scores))[:, 1:11].mean(axis=1)
    expected = np.sort(distances)[:, :10].mean(axis=1) / spacing[nearest].mean(axis=1)
    result = mapped(logged, reference)
    np.testing.assert_allclose(result.obs["scml_novelty"], expected, rtol=1e-3)
    logged.obsm["X_mine"] = z_scores @ next(iter(reference.varm.values()))
    np.testing.assert_allclose(
        mapped(logged, reference, use_rep="X_mine").obsm["X_scml"], result.obsm["X_scml"], atol=0.01
    )


def test_a_query_of_one_type_is_not_centred_on_itself(halves):
    known, new = halves
    reference = embedded(prepared(known, scale={"max_value": 10}))
    assert accuracy(mapped(prepared(new[new.obs["type"] == 2], scale={"max_value": 10}), reference)) == 1


@pytest.mark.parametrize("key", ["pca", "X_corrected"])
def test_scores_of_an_unrecorded_pca_are_checked_against_the_genes(halves, key):
    reference, query = embedded(prepared(halves[0])), prepared(halves[1])
    pca = "X_pca" if "X_pca" in reference.obsm else "pca"
    key = pca if key == "pca" else key
    reference.obsm[key] = reference.obsm[pca]
    scml(reference, use_rep=key)
    expected = mapped(query[:100], reference)
    query.obsm[key] = sc.pp.pca(query.X, n_comps=10)
    np.testing.assert_array_equal(mapped(query[:100], reference).obsm["X_scml"], expected.obsm["X_scml"])
    query.var_names = "other" + query.var_names
    with pytest.warns(UserWarning, match="unchecked|novelty|shifted") as caught:
        mapped(query[:100], reference)
    assert "unchecked" in str(caught[0].message)


@pytest.mark.parametrize("factor", [1, 2])
def test_a_shared_space_that_resembles_the_pcs_is_used(simulate_counts, factor):
    whole = embedded(prepared(simulate_counts(500)))
    whole.obsm["X_shared"] = factor * whole.obsm["X_pca" if "X_pca" in whole.obsm else "pca"]
    reference, query = whole[:350].copy(), whole[350:].copy()
    scml(reference, use_rep="X_shared")
    expected = mapped(query, reference, use_rep="X_shared")
    sc.pp.pca(query, n_comps=10)
    for each in (query, query[:, :0]):
        np.testing.assert_array_equal(mapped(each, reference).obsm["X_scml"], expected.obsm["X_scml"])


def with_correction(adata, key):
    """Move the PCs a little, as a batch correction does."""
    pcs = adata.obsm["X_pca" if "X_pca" in adata.obsm else "pca"]
    adata.obsm[key] = pcs + 0.2 * pcs.std(axis=0) * np.random.default_rng(0).normal(size=pcs.shape)
    return adata


@pytest.mark.parametrize("case", ["counts", "corrected together", "corrected apart", "PCs gone"])
def test_the_key_of_a_corrected_pca_makes_no_difference(simulate_counts, case):
    counts, results = simulate_counts(500), []
    for key in ("X_pca_harmony", "X_mine"):
        whole = prepared(counts if case == "corrected together" else counts[:350])
        sc.pp.pca(whole, n_comps=10)
        reference, query = with_correction(whole, key)[:350].copy(), counts[350:]
        scml(reference, use_rep=key)
        if case == "corrected together":
            query = whole[350:]
        elif case == "corrected apart":
            query = with_correction(with_pcs(prepared(query)), key)
        elif case == "PCs gone":
            del reference.obsm["X_pca" if "X_pca" in reference.obsm else "pca"]
        said = []
        with log.redirect_notices(said.append):
            results.append(mapped(query, reference))
        assert accuracy(results[-1]) == 1
        if case == "corrected together":
            assert not said
            expected = mapped(query, reference, use_rep=key)
        else:
            assert key in said[0]
            expected = mapped(counts[350:], reference)
        np.testing.assert_allclose(results[-1].obs["scml_novelty"], expected.obs["scml_novelty"], rtol=1e-3)
    np.testing.assert_array_equal(*(result.obsm["X_scml"] for result in results))


@pytest.mark.parametrize("lost", ["the query's genes", "the reference's PCA"])
def test_separate_corrections_are_refused_if_genes_cannot_be_mapped(halves, lost):
    reference = with_correction(with_pcs(prepared(halves[0])), "X_mine")
    query = with_correction(with_pcs(prepared(halves[1])), "X_mine")
    scml(reference, use_rep="X_mine")
    if lost == "the query's genes":
        query = query[:, :0].copy()
    else:
        del reference.obsm["X_pca" if "X_pca" in reference.obsm else "pca"]
        reference.varm.clear()
    with pytest.raises(ValueError, match=r"X_mine.*PCA of its own"):
        ingest(query, reference)


@pytest.mark.parametrize("key", ["X_scvi", "X_harmony"])
@pytest.mark.parametrize("keeps_pcs", [True, False])
def test_a_latent_space_is_used_whatever_its_key(halves, key, keeps_pcs):
    reference, query = (with_pcs(prepared(half)) for half in halves)
    weights = np.random.default_rng(0).normal(size=(reference.n_vars, 8))
    for adata in (reference, query):
        adata.obsm[key] = adata.X @ weights
    with pytest.warns(UserWarning, match="does not follow") if key == "X_harmony" else nullcontext():
        scml(reference, use_rep=key)
    if not keeps_pcs:
        del reference.obsm["X_pca" if "X_pca" in reference.obsm else "pca"]
    expected = mapped(query, reference, use_rep=key)
    np.testing.assert_array_equal(mapped(query, reference).obsm["X_scml"], expected.obsm["X_scml"])


@pytest.mark.parametrize("by", ["recipe", "scanpy", "arcsinh"])
def test_the_reference_is_not_changed(halves, by):
    reference, query = halves
    if by == "recipe":
        scml_sc.pp.recipe_scrna(reference, n_top_genes=300, n_pcs=10, qc=False)
    elif by == "scanpy":
        reference = with_pcs(prepared(reference, raw=True, scale={}))
    else:
        reference, query = (anndata.AnnData(half.X[:, :30].toarray(), obs=half.obs) for half in halves)
        scml_sc.pp.arcsinh(reference, force=True)
    scml(reference)
    before, view = reference.copy(), reference[:300]
    for each in (reference, view):
        mapped(query, each, correct_batch=True)
    assert view.is_view
    assert_equal(reference, before)


def test_changed_values_are_not_taken_for_a_batch_correction(halves):
    by_scanpy = embedded(prepared(halves[0]))
    by_scanpy.X = by_scanpy.X * 1.2
    by_recipe = scml_sc.pp.recipe_scrna(halves[0], n_top_genes=300, n_pcs=10, qc=False, copy=True)
    scml(by_recipe)
    by_recipe.layers["counts"] = by_recipe.X
    for reference in (by_scanpy, by_recipe):
        with pytest.raises(ValueError, match=r"pca.*`X` or counts"):
            ingest(halves[1], reference)


def test_lazy_values_take_the_same_way(halves):
    reference, query = embedded(prepared(halves[0], scale={})), prepared(halves[1], scale={})
    expected = mapped(query, reference)
    query.X = da.from_array(query.X, chunks=(17, -1))
    np.testing.assert_array_equal(mapped(query, reference).obsm["X_scml"], expected.obsm["X_scml"])


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("loadings", r"lacks the loadings.*`sc.pp.pca`"),
        ("genes", "lost some of the genes"),
        ("values", "`X` is gone"),
        ("total", "`target_sum`.*`sc.pp.normalize_total`"),
        ("scaling", r"without `var\['mean'\]`"),
    ],
)
def test_what_a_reference_lacks_is_named(halves, loss, message):
    reference = embedded(prepared(halves[0], scale={}, genes=slice(300) if loss == "total" else None))
    if loss == "loadings":
        reference.varm.clear()
    elif loss == "genes":
        reference = reference[:, :400].copy()
    elif loss == "values":
        reference.X = None
    elif loss == "scaling":
        del reference.var["mean"]
    with pytest.raises(ValueError, match=message):
        ingest(halves[1], reference)
    assert not halves[1].obsm


@pytest.mark.parametrize("lost", ["genes", "counts"])
def test_replaced_pcs_are_noticed_without_the_counts(halves, lost):
    reference = scml_sc.pp.recipe_scrna(halves[0], n_top_genes=300, n_pcs=10, qc=False, copy=True)
    scml(reference)
    if lost == "genes":
        reference = reference[:, reference.var["highly_variable"]].copy()
    else:
        del reference.layers["counts"]
    assert accuracy(mapped(halves[1], reference)) == 1
    for other in (sc.pp.pca(reference.X, n_comps=10), reference.obsm["X_pca"] + 0.5):
        reference.obsm["X_pca"] = other
        with pytest.raises(ValueError, match=r"X_pca.*does not match"):
            ingest(halves[1], reference)


def test_shrinkage_is_that_of_held_out_cells():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6_000, 1_500)) * np.r_[10, 5, 3, 2.5, np.ones(1_496)]
    _, sizes, axes = np.linalg.svd(x[:600] - x[:600].mean(axis=0), full_matrices=False)
    variance = sizes**2 / 599
    found = shrinkage_factors(variance[:20], variance.sum(), 1_500, 600)
    ratios = found / ((x[600:] @ axes[:20].T).std(axis=0) / np.sqrt(variance[:20]))
    np.testing.assert_allclose([*ratios[:4], ratios[4:].mean()], 1, atol=0.06)  # four real axes, and those of noise


@pytest.mark.parametrize("by", ["recipe", "scanpy"])
@pytest.mark.slow
def test_raw_counts_reach_a_picture_of_harmonys_pcs(by):
    harmonypy = pytest.importorskip("harmonypy")
    counts = real_data.read("kang")
    counts.obsm.clear()
    reference, query = counts[::4].copy(), counts[1::4].copy()
    if by == "recipe":
        scml_sc.pp.recipe_scrna(reference, max_pct_mito=None)
    else:
        genes = sc.pp.highly_variable_genes(prepared(reference), n_top_genes=1_500, inplace=False)["highly_variable"]
        reference = prepared(reference, genes=genes.to_numpy(), raw=True, scale={"max_value": 10})
        sc.pp.pca(reference, n_comps=30)
    key = "X_pca" if "X_pca" in reference.obsm else "pca"
    harmony = harmonypy.run_harmony(reference.obsm[key].astype(np.float64), reference.obs, "condition", verbose=False)
    reference.obsm["X_pca_harmony"] = harmony.Z_corr if len(harmony.Z_corr) == reference.n_obs else harmony.Z_corr.T
    scml(reference, use_rep="X_pca_harmony")

    result = mapped(query, reference, "label")
    assert accuracy(result, "label") > 0.92
    positions, is_b = result.obsm["X_scml"], result.obs["label"] == "B"
    middles = [np.median(positions[is_b & (result.obs["condition"] == name)], axis=0) for name in ("ctrl", "stim")]
    assert np.linalg.norm(middles[0] - middles[1]) < 0.05 * np.ptp(positions)
    own = mapped(counts[reference.obs_names], reference, "label")
    np.testing.assert_allclose(own.obsm["X_scml"], reference.obsm["X_scml"], atol=0.01)

    del reference.obsm[key]  # they are computed again from the reference's values
    assert accuracy(mapped(query, reference, "label"), "label") > 0.92
