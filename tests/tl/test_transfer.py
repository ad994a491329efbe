"""Converting a query to a reference's space, before any search."""

import pickle

import anndata
import dask.array as da
import numpy as np
import pytest
from equality import assert_equal
from scipy import sparse

from scml_sc._embedding import StoredReference
from scml_sc.pp import arcsinh, recipe_scrna
from scml_sc.tl._ingest.onto_markers import convert_to_markers
from scml_sc.tl._ingest.onto_recipe_pcs import RecipePCs
from scml_sc.tl._ingest.space import Query

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_transfer", "error::RuntimeWarning")
MARKERS = ["CD3", "CD16/32", "CD19"]


@pytest.fixture
def reference(counts):
    return recipe_scrna(counts[:200], n_top_genes=200, n_pcs=10, target_sum=3000, max_value=4, copy=True)


@pytest.fixture
def query(counts):
    return counts[200:].copy()


@pytest.fixture
def cytometry_reference(panel):
    return arcsinh(panel, cofactor=[1, 50, 150], copy=True)


def as_embedded(reference, params, **input_record):
    return StoredReference(reference, "X_scml", "scml", params, input_record, "adata_ref")


def count_rows(query, reference, **options):
    stored = as_embedded(reference, {"use_rep": "X_pca"}, n_features=reference.obsm["X_pca"].shape[1])
    return RecipePCs(stored, "X_pca").project(Query(query, **options))


def marker_rows(query, reference, markers=MARKERS, reference_layer=None, **options):
    stored = as_embedded(reference, {"layer": reference_layer}, n_features=len(markers), features=markers)
    return convert_to_markers(Query(query, **options), stored).rows


def counts_to_pcs(query, reference, **options):
    return count_rows(query, reference, **options).load(1)


def intensities_to_markers(query, reference, **options):
    return marker_rows(query, reference, **options).load(1)


def shuffled(n):
    return np.random.default_rng(0).permutation(n)


def test_new_cells_follow_the_references_statistics(query, reference):
    def logged(counts):
        counts = counts.toarray()
        return np.log1p(3000 * counts / counts.sum(axis=1, keepdims=True))[:, variable]

    def scaled(values):
        return np.clip((values - known.mean(axis=0)) / known.std(axis=0, ddof=1), -4, 4)

    variable = reference.var["highly_variable"].to_numpy()
    known = logged(reference.layers["counts"])
    expected = (scaled(logged(query.X)) - scaled(known).mean(axis=0)) @ reference.varm["PCs"][variable]
    before = query.copy(), reference.copy()
    np.testing.assert_allclose(counts_to_pcs(query, reference), expected, atol=1e-4)
    assert_equal(query, before[0])
    assert_equal(reference, before[1])


def test_the_reference_reproduces_its_pcs(counts, reopen):
    values = counts.X.toarray()
    values[2:, :5], values[:2, :5] = 0, 90  # genes that quality control drops must not count towards the totals
    counts.X = sparse.csr_matrix(values)
    reference = reopen(recipe_scrna(counts, n_top_genes=200, n_pcs=10, copy=True))
    assert reference.n_vars == 595
    np.testing.assert_array_equal(counts_to_pcs(counts, reference), reference.obsm["X_pca"])
    np.testing.assert_array_equal(counts_to_pcs(reference, reference), reference.obsm["X_pca"])
    unrecorded = anndata.AnnData(reference.X, var=reference.var, layers={"counts": reference.layers["counts"]})
    with pytest.warns(UserWarning, match=r"layers\['counts'\]"):
        np.testing.assert_array_equal(counts_to_pcs(unrecorded, reference), reference.obsm["X_pca"])


def test_each_cell_is_placed_alone(query, reference):
    together = counts_to_pcs(query, reference)
    for rows in ([7], np.arange(100)[::-1], np.flatnonzero(query.obs["type"] == 0)):
        np.testing.assert_array_equal(counts_to_pcs(query[rows], reference), together[rows])


@pytest.mark.parametrize("container", [np.array, sparse.csc_matrix, sparse.csr_array])
def test_order_of_genes_and_extra_genes_do_not_matter(query, reference, container):
    extra = query[:, :40].copy()
    extra.var_names = "New" + extra.var_names
    other = anndata.concat([query, extra], axis=1)[:, shuffled(640)].copy()
    other.X = container(other.X.toarray().astype(np.float32))
    np.testing.assert_array_equal(counts_to_pcs(other, reference), counts_to_pcs(query, reference))


@pytest.mark.parametrize("n_genes", [600, 50, 0])
def test_a_subset_and_shuffled_reference_still_serves(query, reference, reopen, n_genes):
    changed = reopen(reference[shuffled(200)[:30], shuffled(600)[:n_genes]].copy())
    np.testing.assert_array_equal(counts_to_pcs(query, changed), counts_to_pcs(query, reference))


def test_missing_genes_are_reported_and_move_cells_little(query, reference):
    full = counts_to_pcs(query, reference)[:, :3]
    with pytest.warns(UserWarning, match="30 of .*600"):
        partial = counts_to_pcs(query[:, shuffled(600)[30:]], reference)[:, :3]
    assert np.linalg.norm(partial - full) < 0.1 * np.linalg.norm(full)


def test_missing_abundant_genes_do_not_inflate_the_others(query, reference):
    abundance = np.asarray(query.X.sum(axis=0)).ravel() * ~reference.var["highly_variable"].to_numpy()
    kept = np.argsort(abundance)[:-100]
    assert query.X[:, kept].sum() < 0.75 * query.X.sum()
    full = counts_to_pcs(query, reference)
    with pytest.warns(UserWarning, match="0 of them are highly variable"):
        partial = counts_to_pcs(query[:, kept], reference)
    query.X = query.X.multiply(np.isin(np.arange(600), kept)).tocsr()
    zero_filled = counts_to_pcs(query, reference)
    assert np.linalg.norm(partial - full) < 0.5 * np.linalg.norm(zero_filled - full)


def test_poor_overlap_is_refused_with_the_remedy(query, reference):
    with pytest.raises(ValueError, match="50%"):
        counts_to_pcs(query[:, :100], reference)
    symbols = query.var_names
    query.var_names = symbols.str.upper()
    with pytest.raises(ValueError, match="case"):
        counts_to_pcs(query, reference)
    query.var_names = [f"ENSG{i:011}" for i in range(600)]
    with pytest.raises(ValueError, match=r"only 0 of .*ENSG00000000000.*Ensembl"):
        counts_to_pcs(query, reference)


@pytest.mark.filterwarnings("ignore:Variable names are not unique")
def test_repeated_gene_names_are_matched_in_order(counts):
    counts.var_names = ["Twin", "Twin", *counts.var_names[2:]]
    with pytest.warns(UserWarning, match="made unique"):
        reference = recipe_scrna(counts, n_pcs=5, copy=True)
    with pytest.warns(UserWarning, match="Repeated.*'Twin'"):
        np.testing.assert_array_equal(counts_to_pcs(counts, reference), reference.obsm["X_pca"])


def test_unfit_references_and_queries_are_refused(query, reference):
    with pytest.raises(ValueError, match=r"`adata.X`.*transformed"):
        counts_to_pcs(anndata.AnnData(reference.X, var=reference.var), reference)
    reference.uns["recipe_scrna"]["format"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        counts_to_pcs(query, reference)


@pytest.mark.parametrize("kind", ["counts", "markers"])
def test_lazy_and_backed_rows_take_the_same_transform(kind, query, reference, panel, cytometry_reference, tmp_path):
    find_rows, query, reference = (
        (count_rows, query, reference) if kind == "counts" else (marker_rows, panel, cytometry_reference)
    )
    expected = find_rows(query, reference).load(1)
    query.write_h5ad(tmp_path / "query.h5ad")
    backed = anndata.read_h5ad(tmp_path / "query.h5ad", backed="r")
    np.testing.assert_array_equal(find_rows(backed, reference).load(1), expected)
    backed.file.close()

    query.X = da.from_array(query.X, chunks=(17, -1), asarray=False)
    lazy = find_rows(query, reference)
    transform = pickle.loads(pickle.dumps(lazy.prepare))
    chunks = (lazy.matrix.chunks[0], (expected.shape[1],))
    mapped = lazy.matrix.map_blocks(transform, chunks=chunks, meta=np.empty((0, 0), np.float32))
    np.testing.assert_array_equal(mapped.compute(), expected)
    np.testing.assert_array_equal(lazy.load(1), expected)
    assert transform(np.empty((0, query.n_vars))).shape == (0, expected.shape[1])
    with pytest.raises(ValueError, match="NaN or infinite values in 2 cell"):
        transform(np.full((2, query.n_vars), np.nan))


@pytest.mark.parametrize(
    "prepare",
    [
        lambda query: query,
        lambda query: anndata.AnnData(sparse.csr_matrix(query.X), var=query.var),
        lambda query: arcsinh(query, cofactor=[150, 50, 1], copy=True),
        lambda query: arcsinh(query, cofactor=7, copy=True),
        lambda query: arcsinh(query, markers=["CD3"], copy=True),
    ],
    ids=["raw", "sparse", "same cofactors", "other cofactor", "partly transformed"],
)
def test_markers_arrive_transformed_once(panel, cytometry_reference, reopen, prepare):
    query, reference = prepare(panel[:, ::-1].copy()), reopen(cytometry_reference)
    before = query.copy(), reference.copy()
    expected = np.arcsinh(panel[:, MARKERS].X / np.array([1, 50, 150]))
    np.testing.assert_allclose(intensities_to_markers(query, reference), expected, rtol=1e-5)
    np.testing.assert_allclose(intensities_to_markers(query[3], reference[::-2, ::-1]), expected[3:4], rtol=1e-5)
    assert_equal(query, before[0])
    assert_equal(reference, before[1])


def test_layers_and_named_markers(panel):
    reference = arcsinh(panel, cofactor=20, key_added="asinh", copy=True)
    raw = panel[:, ["CD19", "CD3"]].X
    options = {"markers": ["CD19", "CD3"]}
    found = intensities_to_markers(panel, reference, reference_layer="asinh", **options)
    np.testing.assert_allclose(found, np.arcsinh(raw / 20), rtol=1e-5)
    np.testing.assert_allclose(intensities_to_markers(reference, reference, layer="asinh", **options), raw, rtol=1e-5)


def test_values_transformed_elsewhere(panel, cytometry_reference):
    values = cytometry_reference[:, MARKERS].X.copy()
    unrecorded = anndata.AnnData(values, var=panel.var.loc[MARKERS])
    with pytest.warns(UserWarning, match="transformed.*`force=True`"):
        np.testing.assert_array_equal(intensities_to_markers(unrecorded, cytometry_reference), values)
    again = intensities_to_markers(unrecorded, cytometry_reference, force=True)
    np.testing.assert_allclose(again, np.arcsinh(values / np.array([1, 50, 150])), rtol=1e-5)
    for query in (unrecorded, cytometry_reference):
        np.testing.assert_array_equal(intensities_to_markers(query, unrecorded), values)
    with pytest.raises(ValueError, match="cofactors"):
        intensities_to_markers(panel, unrecorded)


def test_a_missing_marker_is_named(panel, cytometry_reference):
    panel.var_names = panel.var_names.str.replace("CD19", "CD20")
    with pytest.raises(ValueError, match=r"lacks 1 of the 3 variables.*'CD19'.*'CD20'"):
        intensities_to_markers(panel, cytometry_reference)


def test_genes_that_the_querys_recipe_dropped_count_as_zero(query, reference, reopen):
    query.X = sparse.csr_matrix(query.X.toarray() * (np.arange(600) % 5 > 0))
    processed = query.copy()
    for _ in range(2):
        recipe_scrna(processed, n_pcs=5, min_cells=1, layer="counts" if "counts" in processed.layers else None)
    assert processed.n_vars == 480
    found = counts_to_pcs(reopen(processed), reference, layer="counts")
    np.testing.assert_array_equal(found, counts_to_pcs(query, reference))


def test_an_outlier_does_not_make_a_reference_look_raw(cytometry_reference):
    values = cytometry_reference[:, MARKERS].X.copy()
    reference = anndata.AnnData(values.copy(), var=cytometry_reference.var.loc[MARKERS, []])
    reference.X[0, 0] = 17
    np.testing.assert_array_equal(intensities_to_markers(cytometry_reference, reference), values)
