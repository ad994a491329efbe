"""What holds for every public function: it changes nothing that it only reads, and checks its switches."""

import copy
import inspect
from collections.abc import Mapping

import anndata
import numpy as np
import pytest
from equality import assert_equal
from sample_files import SPILL, SPILL_TEXT, files, flow_events, flow_file
from scipy import sparse

import scml_sc
from scml_sc import SCML, io, metrics, pl, pp, tl

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("ignore::UserWarning")]

PUBLIC = {
    f"{module}.{name}": function
    for module in ("datasets", "io", "metrics", "pl", "pp", "tl")
    for name in getattr(scml_sc, module).__all__
    if inspect.isfunction(function := getattr(getattr(scml_sc, module), name))
}
READ_FILES = {name for name in PUBLIC if name.startswith(("datasets.", "io.read"))}


def explore(adata):
    pytest.importorskip("jscatter")
    pl.explore(adata, color=adata.var_names[1])


def with_graph(adata):
    tl.scml(adata, neighbors_key="neighbors", key_added="new")
    tl.fidelity(adata, basis="new")


def counts_in_x(adata):
    return anndata.AnnData(adata.layers["raw"], obs=adata.obs, var=adata.var[[]])


def ingest(adata):
    query = tl.ingest(counts_in_x(adata), adata, obs="type", correct_batch=True, copy=True)
    tl.ingest(counts_in_x(adata), adata)
    pl.ingest(query, adata, show=False)


def x_and_y(adata):
    return adata.X, adata.obsm["X_scml"]


CALLS = {
    "SCML": lambda a: SCML().fit(a.X).transform(a.X),
    "SCML, paper": lambda a: SCML(flavor="paper", init_pos="pca").fit(a.obsm["X_pca"]).transform(a.obsm["X_pca"]),
    "io.write_fcs": lambda a: io.write_fcs(anndata.AnnData(a.obsm["X_pca"], obsm=a.obsm), "out.fcs"),
    "io.write_report": lambda a: io.write_report(a, "out.html", groupby="kmeans", split_by="type"),
    "io.write_table": lambda a: io.write_table(a, "out.csv", columns=["type", a.var_names[1]]),
    "metrics.agreement": lambda a: metrics.agreement(a, "type", "kmeans"),
    "metrics.broken_necks": lambda a: metrics.broken_necks(*x_and_y(a)),
    "metrics.cluster_accuracy": lambda a: metrics.cluster_accuracy(a.uns["labels"], a.uns["labels"]),
    "metrics.compare": lambda a: metrics.compare(a, ["scml"], labels="type", use_rep="X"),
    "metrics.congruence": lambda a: metrics.congruence(*x_and_y(a)),
    "metrics.knn_accuracy": lambda a: metrics.knn_accuracy(a.obsm["X_scml"], a.uns["labels"]),
    "metrics.neighbor_recall": lambda a: metrics.neighbor_recall(*x_and_y(a)),
    "metrics.odoc": lambda a: metrics.odoc(a.X, a.uns["labels"], a.uns["landmarks"]),
    "metrics.rank_correlation": lambda a: metrics.rank_correlation(*x_and_y(a)),
    "metrics.svm_accuracy": lambda a: metrics.svm_accuracy(a.obsm["X_scml"], a.uns["labels"]),
    "pl.agreement": lambda a: pl.agreement(a, "type", "kmeans", show=False),
    "pl.explore": explore,
    "pl.fidelity": lambda a: pl.fidelity(a, show=False),
    "pl.ingest": ingest,
    "pl.landmarks": lambda a: pl.landmarks(a, show=False),
    "pl.markers": lambda a: pl.markers(a, list(a.var_names[1:3]), show=False),
    "pl.sankey": lambda a: pl.sankey(a, "type", "kmeans", show=False),
    "pl.scml": lambda a: pl.scml(a, color=["type", a.var_names[1]], show=False),
    "pl.sweep_k1": lambda a: pl.sweep_k1(tl.sweep_k1(a, [5], labels="type"), show=False),
    "pp.arcsinh": lambda a: pp.arcsinh(a, layer="raw", key_added="new", force=True),
    "pp.integrate": lambda a: pp.integrate(a, "type"),
    "pp.neighbors": lambda a: pp.neighbors(a, use_rep="X", metric="cosine", key_added="new"),
    "pp.prepare": lambda a: pp.prepare(counts_in_x(a)),
    "pp.recipe_scrna": lambda a: pp.recipe_scrna(counts_in_x(a), n_pcs=2, qc=False),
    "tl.cdc": tl.cdc,
    "tl.fidelity": lambda a: tl.fidelity(a, use_rep="X", copy=True),
    "tl.ingest": ingest,
    "tl.kmeans": lambda a: tl.kmeans(a, 2, key_added="new"),
    "tl.leiden": tl.leiden,
    "tl.scml": lambda a: tl.scml(a, use_rep="X", init_pos=a.obsm["X_scml"], key_added="new"),
    "tl.scml, aligned": lambda a: tl.scml(a, align_to=a, key_added="new"),
    "tl.scml, graph": with_graph,
    "tl.sweep_k1": lambda a: tl.sweep_k1(a, [5], labels="type", use_rep="X"),
}


def backwards(matrix, dtype):
    """Return a CSR matrix whose indices fall in each row."""
    flipped = sparse.csr_matrix(matrix.toarray()[:, ::-1].astype(dtype))
    return sparse.csr_matrix((flipped.data, matrix.shape[1] - 1 - flipped.indices, flipped.indptr), matrix.shape)


def arrays_of(adata):
    for slot in ({"X": adata.X}, adata.layers, adata.obsm, adata.obsp, adata.varm, adata.uns):
        for value in slot.values():
            if sparse.issparse(value):
                yield from (value.data, value.indices, value.indptr)
            elif isinstance(value, np.ndarray):
                yield value


@pytest.fixture(scope="module")
def analysed(simulate_counts):
    adata = simulate_counts(150)
    pp.recipe_scrna(adata, n_pcs=8)
    pp.neighbors(adata)
    tl.scml(adata)
    tl.kmeans(adata, 4)
    tl.fidelity(adata)
    adata.layers["raw"] = adata.layers.pop("counts")
    adata.uns["labels"], adata.uns["landmarks"] = adata.obs["type"].to_numpy(int), np.arange(150)[::-3].copy()
    return adata


def test_no_public_function_is_left_out():
    assert set(PUBLIC) - READ_FILES <= set(CALLS)


@pytest.mark.parametrize(("dtype", "is_writeable"), [(np.float32, False), (np.float64, True)])
@pytest.mark.parametrize("name", CALLS)
def test_inputs_stay_as_they_are(analysed, name, dtype, is_writeable):
    adata = analysed.copy()
    adata.X = backwards(adata.X, dtype)
    for slot in (adata.layers, adata.obsp):
        slot.update({key: backwards(value, dtype) for key, value in slot.items() if key is not None})
    adata.obsm.update({key: np.asfortranarray(value, dtype) for key, value in adata.obsm.items()})
    arrays, before = list(arrays_of(adata)), copy.deepcopy(adata)
    originals = [array.copy() for array in arrays]
    for array in arrays:
        array.flags.writeable = is_writeable
    CALLS[name](adata)
    for array, original in zip(arrays, originals, strict=True):
        np.testing.assert_array_equal(array, original)
    assert_equal(adata.X, before.X)
    assert_equal(adata.obs[before.obs.columns], before.obs)
    for slot in ("layers", "obsm", "obsp", "uns"):
        assert_equal({key: getattr(adata, slot)[key] for key in getattr(before, slot)}, getattr(before, slot))


SWITCHES = [
    (name, option)
    for name, function in PUBLIC.items()
    for option, parameter in inspect.signature(function).parameters.items()
    if str(parameter.annotation).startswith(("bool", "Literal"))
    and option not in ("compensate", "correct_batch", "genotype")
]


@pytest.mark.parametrize("value", ["False", "my_matrix.csv", 2, np.eye(2)], ids=["False", "file", "2", "array"])
def test_a_switch_takes_only_its_documented_values(value):
    assert len(SWITCHES) > 50
    for name, option in SWITCHES:
        with pytest.raises(ValueError, match=f"`{option}` must be"):
            PUBLIC[name](**{option: value})
    assert not files()


def test_numpys_booleans_and_0_and_1_are_switches_too():
    true = flow_events(100)[0]
    flow_file("a.fcs", true @ SPILL, SPILLOVER=SPILL_TEXT)
    for on, off in ((np.True_, np.False_), (1, 0)):
        np.testing.assert_allclose(io.read("a.fcs", compensate=on).X[:, 2:], true, atol=0.01)
        np.testing.assert_allclose(io.read("a.fcs", compensate=off).X[:, 2:], true @ SPILL, atol=0.01)


def entries(record, path=()):
    for key, value in record.items():
        yield (*path, key)
        if isinstance(value, Mapping):
            yield from entries(value, (*path, key))


@pytest.mark.parametrize(
    ("key", "use"),
    [
        ("recipe_scrna", lambda raw, done, query: tl.ingest(raw, done, copy=True).obsm["X_scml"]),
        ("arcsinh", lambda raw, done, query: tl.ingest(raw, done, copy=True).obsm["X_scml"]),
        ("fcs", lambda raw, done, query: io.write_fcs(done, "out.fcs", overwrite=True)),
        ("scml_fidelity", lambda raw, done, query: pl.fidelity(done, show=False) and None),
        ("scml_ingest", lambda raw, done, query: pl.ingest(query, done, show=False) and None),
    ],
)
def test_half_a_record_gives_the_same_result_or_a_clear_error(simulate_counts, key, use):
    flow_file("a.fcs", flow_events(150)[0])
    raw = simulate_counts(150) if key == "recipe_scrna" else io.read("a.fcs")
    done = tl.scml(pp.prepare(raw, copy=True), copy=True)
    tl.fidelity(done)
    query = tl.ingest(raw, done, copy=True)
    expected, holder = use(raw, done, query), query if key == "scml_ingest" else done
    whole = holder.uns[key]
    for *parents, name in entries(whole):
        holder.uns[key] = record = copy.deepcopy(whole)
        for parent in parents:
            record = record[parent]
        del record[name]
        try:
            result = use(raw, done, query)
        except ValueError:
            continue
        assert result is expected or np.allclose(result, expected, atol=0.01), name
