"""Samples are brought to one state or refused, and whatever is dropped is named."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from equality import assert_equal
from sample_files import SPILL, SPILL_TEXT, flow_events, flow_file, write_10x_folder, write_10x_h5
from scipy import sparse

import scml_sc
from scml_sc.io import read

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]
TRUE = flow_events(200)[0]


def join(*samples, **options):
    for name, sample in zip("abc", samples, strict=False):
        sample.write_h5ad(f"{name}.h5ad")
    return read([f"{name}.h5ad" for name in "abc"[: len(samples)]], **options)


@pytest.fixture
def tubes(in_empty_folder):
    for name, part in (("a", TRUE[:80]), ("b", TRUE[80:])):
        flow_file(f"{name}.fcs", part @ SPILL, SPILLOVER=SPILL_TEXT, Tube=name)
    return read("a.fcs"), read("b.fcs")


@pytest.mark.parametrize("step", [scml_sc.pp.arcsinh, scml_sc.pp.prepare])
def test_panels_with_other_cofactors_give_their_intensities(tubes, step, said):
    adata = join(*(step(tube, cofactor=cofactor, copy=True) for tube, cofactor in zip(tubes, (150, 500), strict=True)))
    np.testing.assert_allclose(adata.X[:, 2:], TRUE, atol=0.02)
    assert "cofactor 150" in said()
    np.testing.assert_allclose(
        scml_sc.pp.prepare(adata, cofactor=9, copy=True).X[:, 2:], np.arcsinh(TRUE / 9), atol=1e-3
    )


def test_equal_cofactors_stay_recorded(tubes):
    adata = join(*(scml_sc.pp.arcsinh(tube, cofactor=150, copy=True) for tube in tubes))
    np.testing.assert_allclose(scml_sc.pp.prepare(adata, copy=True).X[:, 2:], np.arcsinh(TRUE / 150), atol=1e-4)


def test_compensated_events_are_not_joined_with_others(tubes):
    with pytest.raises(ValueError, match="'a' are compensated; 'b' are not"):
        join(tubes[0], read("b.fcs", compensate=False))


def test_each_samples_keywords_are_written_again(tubes):
    adata = join(*tubes)
    adata.obsm["X_scml"] = TRUE[:, :2]
    scml_sc.io.write_fcs(adata, "out.fcs", per_sample=True)
    keywords = read("out_b.fcs").uns["fcs"]["keywords"]
    assert dict(zip(keywords["names"], keywords["values"][:, 0], strict=True))["tube"] == "b"


def test_other_normalisations_are_refused(counts):
    samples = [counts[:100].copy(), counts[100:].copy()]
    for sample, total in zip(samples, (1e4, 1e6), strict=True):
        sc.pp.normalize_total(sample, target_sum=total)
        sc.pp.log1p(sample)
    with pytest.raises(ValueError, match=r"'a'.*10,000.*'b'.*(1,000,000|999,99|1,000,00)"):
        join(*samples)


def test_antibodies_and_positions_are_kept(counts):
    samples, rng = [counts[:100].copy(), counts[100:].copy()], np.random.default_rng(0)
    for sample, names in zip(samples, (["CD3", "CD4"], ["CD8", "CD3"]), strict=True):
        sample.obsm["antibody_capture"] = pd.DataFrame(rng.poisson(50, (sample.n_obs, 2)), sample.obs_names, names)
        sample.obsm["spatial"] = rng.random((sample.n_obs, 2))
    with pytest.warns(UserWarning, match="lack.*antibody_capture"):
        adata = join(*samples)
    assert_equal(adata.obsm["spatial"], np.vstack([sample.obsm["spatial"] for sample in samples]))
    expected = pd.concat([sample.obsm["antibody_capture"] for sample in samples])
    assert_equal(adata.obsm["antibody_capture"].astype(float), expected.astype(float))
    adata.write_h5ad("saved.h5ad")


def test_whatever_is_dropped_is_named(counts):
    other = counts.copy()
    other.layers["spliced"], other.obsp["touching"], other.uns["notes"] = other.X, sparse.eye(300).tocsr(), "text"
    with pytest.warns(UserWarning, match="'spliced'.*'touching'.*'notes'"):
        join(counts, other)


def test_our_own_results_can_be_joined_and_embedded_again(counts):
    samples = [scml_sc.pp.prepare(part, copy=True) for part in (counts[:150], counts[150:])]
    for sample in samples:
        scml_sc.tl.scml(sample)
        scml_sc.tl.fidelity(sample)
    with pytest.warns(UserWarning, match="X_scml"):
        adata = join(*samples)
    assert_equal(adata.X, counts.X)
    scml_sc.pp.prepare(adata)
    scml_sc.tl.scml(adata)
    assert_equal(adata.obsm["X_scml"], scml_sc.tl.scml(scml_sc.pp.prepare(counts, copy=True), copy=True).obsm["X_scml"])


def test_an_inner_join_of_fcs_files_names_the_channels_that_it_drops(tubes):
    flow_file("c.fcs", TRUE, P5N="BV421-A")
    with pytest.warns(UserWarning, match="leaving out.*'APC-A'.*'BV421-A'"):
        assert read(["a.fcs", "c.fcs"], join="inner", compensate=False).n_vars == 4


@pytest.mark.parametrize("folder", ["", "/count"])
def test_cellranger_multi_keeps_its_samples(counts, folder):
    write_10x_folder(counts, "run/outs/filtered_feature_bc_matrix")
    for name, part in (("blood", counts[:100]), ("spleen", counts[100:250])):
        write_10x_h5(part.copy(), f"run/outs/per_sample_outs/{name}{folder}/sample_filtered_feature_bc_matrix.h5")
    assert read("run").obs["sample"].tolist() == ["blood"] * 100 + ["spleen"] * 150


def test_a_join_of_transformed_values_without_a_record_warns(tubes):
    done = scml_sc.pp.arcsinh(tubes[0], cofactor=150, copy=True)
    unknown = anndata.AnnData(done.X, var=tubes[0].var)
    with pytest.warns(UserWarning, match="'b' do not record|leaves out") as caught:
        join(done, unknown)
    assert "'b' do not record" in str(caught[0].message)


def logged(counts, total, base=None):
    adata = counts.copy()
    sc.pp.normalize_total(adata, target_sum=total)
    sc.pp.log1p(adata, base=base)
    return adata


def test_logarithms_are_compared_by_their_base_and_their_level(counts):
    first, second = counts[:150], counts[150:]
    with pytest.raises(ValueError, match=r"base 2.*base 10"):
        join(logged(first, 1e4, 2), logged(second, 1e4, 10))
    with pytest.raises(ValueError, match="normalised to 10,000"):
        join(logged(first, 1e4, 2), logged(second, 1e6, 2))
    with pytest.warns(UserWarning, match=r"'b' are (9\d|10\d) times those of 'a'"):
        join(logged(first, 1e4)[:, :120].copy(), logged(second, 1e6)[:, :120].copy())
    with pytest.warns(UserWarning, match="leaving out"):
        assert join(logged(first, 1e4)[:, :120].copy(), logged(second, 1e4), join="inner").n_vars == 120


@pytest.mark.parametrize(
    ("first", "second", "sign"),
    [
        (np.arcsinh(TRUE / 5), np.arcsinh(TRUE / 150), "times those"),
        (TRUE, np.rint(200 + 100 * np.arcsinh(TRUE / 150)), "channel values"),
    ],
)
def test_panels_without_records_are_compared_by_their_values(first, second, sign):
    with pytest.warns(UserWarning, match=sign):
        join(anndata.AnnData(first), anndata.AnnData(second))
    join(anndata.AnnData(first[:100]), anndata.AnnData(first[100:]))


def test_fractional_counts_join_whole_ones_with_a_warning(counts):
    with pytest.warns(UserWarning, match="'a' hold counts; 'b' hold fractions"):
        assert join(counts, anndata.AnnData(counts.X * 0.9, obs=counts.obs, var=counts.var)).n_obs == 600


def test_tables_in_obsm_are_left_out_if_they_are_axes_and_compared_otherwise(counts):
    counts.obsm["pca"] = pd.DataFrame(TRUE[np.arange(300) % 200], counts.obs_names, ["PC_1", "PC_2", "PC_3"])
    counts.obsm["hto"] = pd.DataFrame(counts.X[:, :2].toarray(), counts.obs_names, ["HTO1", "HTO2"])
    other = counts.copy()
    with pytest.warns(UserWarning, match="'pca'"):
        assert list(join(counts, other).obsm) == ["hto"]
    del counts.obsm["pca"], other.obsm["pca"]
    counts.obsm["hto"].columns = other.obsm["hto"].columns = ["CD3", "CD4"]
    other.obsm["hto"] = np.log1p(other.obsm["hto"])
    with pytest.warns(UserWarning, match="counts in only some"):
        join(counts, other)


def test_our_fcs_files_join_although_one_has_clusters(tubes):
    for tube, name, columns in zip(tubes, "xy", ([], ["leiden"]), strict=True):
        tube.obsm["X_scml"], tube.obs["leiden"] = tube.X[:, :2], np.arange(tube.n_obs) % 3
        scml_sc.io.write_fcs(tube, f"{name}.fcs", columns=columns)
    with pytest.warns(UserWarning, match="leaving out 'leiden'"):
        assert read(["x.fcs", "y.fcs"]).n_obs == 200
