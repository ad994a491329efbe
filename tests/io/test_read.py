import gzip
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import real_data
import scipy.io
from equality import assert_equal
from sample_files import flow_events, flow_file, write_10x_folder, write_10x_h5
from scipy import sparse

from scml_sc.io import read, read_table

pytestmark = [pytest.mark.usefixtures("in_empty_folder"), pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def few(simulate_counts):
    return simulate_counts(12, 150)


def assert_same_counts(found, expected):
    assert (list(found.obs_names), list(found.var_names)) == (list(expected.obs_names), list(expected.var_names))
    assert sparse.issparse(found.X)
    assert_equal(found.X, expected.X)


def write_triplet(adata, matrix, cells, genes, *, cells_first=False, cell_line="{}", gene_line="{}", headers=("", "")):
    Path(matrix).parent.mkdir(parents=True, exist_ok=True)
    with (gzip.open if matrix.endswith(".gz") else open)(matrix, "wb") as file:
        scipy.io.mmwrite(file, adata.X if cells_first else adata.X.T)
    lists = zip((cells, genes), (cell_line, gene_line), (adata.obs_names, adata.var_names), headers, strict=True)
    for name, line, names, header in lists:
        with (gzip.open if name.endswith(".gz") else open)(Path(matrix).with_name(name), "wt") as file:
            file.write(header + "".join(line.format(each, n=n) + "\n" for n, each in enumerate(names, 1)))


LAYOUTS = {
    "GEO, with dots": (["in/GSM1.day1.matrix.mtx.gz", "GSM1.day1.barcodes.tsv.gz", "GSM1.day1.genes.tsv.gz"], {}),
    "GEO, the part first": (["in/GSE1_matrix_T1.mtx", "GSE1_barcodes_T1.tsv", "GSE1_features_T1.tsv"], {}),
    "GEO, counts": (["in/GSE1_counts.mtx.gz", "GSE1_cell_names.txt.gz", "GSE1_gene_names.txt"], {}),
    "R's write.csv": (
        ["in/counts.mtx", "cells.csv", "genes.csv"],
        {"cell_line": '"{n}","{}"', "gene_line": '"{n}","{}"', "headers": ['"","x"\n'] * 2},
    ),
    "STARsolo": (["in/Solo.out/Gene/filtered/matrix.mtx", "barcodes.tsv", "features.tsv"], {"gene_line": "ID{n}\t{}"}),
    "kallisto": (
        ["in/counts_unfiltered/cells_x_genes.mtx", "cells_x_genes.barcodes.txt", "cells_x_genes.genes.txt"],
        {"cells_first": True},
    ),
    "alevin-fry": (
        ["in/af_quant/alevin/quants_mat.mtx", "quants_mat_rows.txt", "quants_mat_cols.txt"],
        {"cells_first": True},
    ),
    "Parse": (
        ["in/all-sample/DGE_filtered/count_matrix.mtx", "cell_metadata.csv", "all_genes.csv"],
        {
            "cells_first": True,
            "cell_line": "{},s1",
            "gene_line": "ENSG0000000{n},{},hg38",
            "headers": ["bc_wells,sample\n", "gene_id,gene_name,genome\n"],
        },
    ),
    "Cell Ranger 2": (["in/outs/filtered_gene_bc_matrices/hg19/matrix.mtx", "barcodes.tsv", "genes.tsv"], {}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_folders_of_counting_pipelines(few, layout):
    names, options = LAYOUTS[layout]
    write_triplet(few, *names, **options)
    for path in ("in", names[0]):
        assert_same_counts(read(path), few)
    read("in").write_h5ad("saved.h5ad")


def test_the_filtered_matrix_goes_before_the_raw_one(few):
    write_10x_folder(few, "run/outs/raw_feature_bc_matrix")
    write_10x_folder(few[:5], "run/outs/filtered_feature_bc_matrix")
    assert_same_counts(read("run"), few[:5])


def test_alevins_splicing_states_are_added_up(few):
    parts = [few.copy() for _ in range(3)]
    for part, ending in zip(parts, ("", "-U", "-A"), strict=True):
        part.var_names = few.var_names + ending
    write_triplet(anndata.concat(parts, axis=1), *LAYOUTS["alevin-fry"][0], cells_first=True)
    assert_equal(read("in").X, 3 * few.X)


def test_lists_that_do_not_fit_the_matrix_are_refused(few):
    write_10x_folder(few, genes="genes", ending="")
    Path("in/barcodes.tsv").write_text("a\nb\n")
    with pytest.raises(ValueError, match=r"150 by 12.* 2 barcodes"):
        read("in")


def test_a_guessed_encoding_of_a_list_is_announced(few):
    write_10x_folder(few, genes="genes", ending="")
    Path("in/barcodes.tsv").write_text("".join(f"Müller{i}\n" for i in range(12)), encoding="cp1252")
    with pytest.warns(UserWarning, match=r"barcodes\.tsv.*'Müller0'"):
        assert read("in").obs_names[0] == "Müller0"


def test_two_matrices_of_the_same_cells_are_not_joined(few):
    for name in ("spliced", "unspliced"):
        write_triplet(few, f"in/{name}.mtx", "barcodes.tsv", "genes.tsv")
    with pytest.raises(ValueError, match=r"'spliced\.mtx', 'unspliced\.mtx'"):
        read("in")


def test_antibodies_are_set_aside(few, said):
    write_10x_folder(few)
    adata = read("in")
    assert_same_counts(adata, few)
    assert adata.obsm["antibody_capture"]["CD3"].tolist() == [500] * 12
    assert "'Antibody Capture'" in said()


class TestJoining:
    @pytest.mark.parametrize("form", ["folders", "one folder", "parent", "h5", "h5ad"])
    def test_samples_are_named_and_cells_are_unique(self, simulate_counts, form):
        parts = {"a": simulate_counts(12, 150), "b": simulate_counts(7, 150, seed=1)}
        for name, part in parts.items():
            write_10x_folder(part, f"runs/{name}/outs/filtered_feature_bc_matrix")
            write_10x_folder(part, "geo", prefix=f"{name}_")
            write_10x_h5(part, f"{name}_filtered_feature_bc_matrix.h5")
            part.write_h5ad(f"{name}.h5ad")
        adata = read(
            {
                "folders": ["runs/a", "runs/b"],
                "one folder": "geo",
                "parent": "runs",
                "h5": sorted(Path().glob("*.h5")),
                "h5ad": ["a.h5ad", "b.h5ad"],
            }[form]
        )
        assert adata.obs["sample"].tolist() == ["a"] * 12 + ["b"] * 7
        assert list(adata.obs_names) == [f"{cell}_{name}" for name, part in parts.items() for cell in part.obs_names]
        assert_equal(adata.X, sparse.vstack([part.X for part in parts.values()]))
        adata.write_h5ad("saved.h5ad")

    def test_genes_are_aligned_by_any_name(self, few):
        few.var["gene_ids"] = [f"ENSG{i:011}" for i in range(few.n_vars)]
        other = few[:, ::-1].copy()
        other.var_names = (other.var.pop("gene_ids") + ".7").tolist()
        few.write_h5ad("a.h5ad")
        other.write_h5ad("b.h5ad")
        adata = read(["a.h5ad", "b.h5ad"])
        assert_equal(adata.X, sparse.vstack([few.X, few.X]))
        assert_equal(adata.var, few.var)

    def test_other_genes_need_a_decision(self, few):
        few.write_h5ad("a.h5ad")
        few[:, 10:].copy().write_h5ad("b.h5ad")
        with pytest.raises(ValueError, match=r"140 variables.*'a'.*150.*join='inner'"):
            read(["a.h5ad", "b.h5ad"])
        with pytest.warns(UserWarning, match="leaving out 'Gene0'.*'Gene9'"):
            assert_equal(read(["a.h5ad", "b.h5ad"], join="inner").X, sparse.vstack([few.X[:, 10:]] * 2))

    def test_annotations_are_kept_and_each_samples_own_pcs_are_not(self, few):
        few.obsm["X_pca"], few.obs["sample"] = np.full((12, 5), -0.5), "donor"
        few.write_h5ad("a.h5ad")
        few.obs = few.obs.assign(type="T", age=3, is_sorted=True)
        few.write_h5ad("b.h5ad")
        with pytest.warns(UserWarning, match="'X_pca'"):
            adata = read(["a.h5ad", "b.h5ad"])
        assert "X_pca" not in adata.obsm
        assert set(adata.obs["original_sample"]) == {"donor"}
        assert adata.obs["age"].isna().tolist() == [True] * 12 + [False] * 12
        adata.write_h5ad("saved.h5ad")

    def test_counts_are_not_joined_with_logarithms(self, few):
        few.write_h5ad("a.h5ad")
        anndata.AnnData(few.X.log1p(), var=few.var).write_h5ad("b.h5ad")
        with pytest.raises(ValueError, match=r"'a'.*counts.*'b'.*transformed"):
            read(["a.h5ad", "b.h5ad"])
        anndata.AnnData(few.X.log1p().toarray() - 1, var=few.var).write_h5ad("c.h5ad")
        with pytest.raises(ValueError, match=r"'c'.*scaled"):
            read(["b.h5ad", "c.h5ad"])

    def test_samples_that_were_processed_apart_give_their_counts(self, few):
        few.write_h5ad("a.h5ad")
        for name, genes in (("b", slice(120)), ("c", slice(30, None)), ("d", slice(120))):
            adata = anndata.AnnData(few.X.log1p(), obs=few.obs, var=few.var)
            adata.raw = few[:, :: -1 if name == "d" else 1].copy()
            adata[:, genes].copy().write_h5ad(f"{name}.h5ad")
        for adata in (read(["a.h5ad", "b.h5ad"]), read(["b.h5ad", "c.h5ad"]), read(["b.h5ad", "d.h5ad"]).raw):
            assert_equal(adata.X, sparse.vstack([few.X] * 2))

    @pytest.mark.parametrize(
        "place", ["in/{}_Solo.out/Gene/{}/", "in/{}_{}_feature_bc_matrix/", "in/{}_{}_"], ids=["STAR", "folders", "GEO"]
    )
    def test_each_sample_is_read_once(self, few, place):
        for sample in "ab":
            for state, part in (("raw", few), ("filtered", few[:5])):
                folder, _, prefix = place.format(sample, state).rpartition("/")
                write_10x_folder(part, folder, prefix=prefix)
        assert read("in").obs["sample"].tolist() == ["a"] * 5 + ["b"] * 5


class TestOrientation:
    @pytest.fixture
    def real(self):
        return real_data.read("pbmc3k")[:130, :400].to_df().astype(int)

    @pytest.mark.parametrize("heading", ["", "GENE", "id", "Cell"])
    @pytest.mark.parametrize("cells", ["barcodes", "numbered", "plates"])
    @pytest.mark.parametrize("n_cells", [40, 130])
    def test_either_way_gives_cells_by_genes(self, real, heading, cells, n_cells):
        wells = [f"P{i // 96}_{'ABCDEFGH'[i % 8]}{i % 96 // 8}" for i in range(130)]
        real.index = {"barcodes": real.index, "numbered": [f"cell_{i}" for i in range(130)], "plates": wells}[cells]
        real = real[:n_cells].rename_axis(index=None, columns=None)
        real.to_csv("cells.csv")
        real.T.to_csv("genes.tsv.gz", sep="\t", index_label=heading)
        with pytest.warns(UserWarning, match="transpose=False"):
            turned = read("genes.tsv.gz")
        for adata in (turned, read("cells.csv")):
            assert_same_counts(adata, anndata.AnnData(real))

    def test_doubt_stops_and_the_option_settles_it(self):
        names = [[f"{letter}{i}" for i in range(n)] for letter, n in (("x", 200), ("y", 120))]
        frame = pd.DataFrame(np.random.default_rng(0).poisson(1, (200, 120)), *names)
        frame.to_csv("in.csv")
        with pytest.raises(ValueError, match="transpose=True"):
            read("in.csv")
        assert_same_counts(read("in.csv", transpose=True), anndata.AnnData(frame.T))
        assert_same_counts(read("in.csv", transpose=False), anndata.AnnData(frame))

    def test_a_genes_properties_are_no_cells(self, real):
        real.T.assign(Length=1500, Chr="chr1").to_csv("in.csv", index_label="Geneid")
        assert_same_counts(read("in.csv", transpose=True), anndata.AnnData(real))

    def test_entrez_ids_name_genes(self, real):
        real.columns = [str(number) for number in np.random.default_rng(0).permutation(9000)[:400]]
        real.T.to_csv("in.csv", index_label="GeneID")
        with pytest.warns(UserWarning, match="transpose=False"):
            assert_same_counts(read("in.csv"), anndata.AnnData(real))

    def test_annotations_beside_the_genes_are_no_genes(self, real):
        beside = {"nCount_RNA": 900, "UMAP_1": -2.5, "score": 0.25, "barcode": real.index}
        real.assign(**beside).to_csv("in.csv", index=False)
        adata = read("in.csv")
        assert_same_counts(adata, anndata.AnnData(real))
        assert set(adata.obs) == set(beside)

    def test_read_table_keeps_the_rows_and_warns(self, real):
        real.T.to_csv("in.csv")
        with pytest.warns(UserWarning, match="rows may be genes"):
            assert read_table("in.csv").shape == (400, 130)


@pytest.mark.parametrize("slot", ["obs", "var", "raw/var"])
@pytest.mark.parametrize("repeats_names", [True, False])
def test_a_column_that_anndata_reserves_can_be_written_again(few, slot, repeats_names):
    few.raw = few
    few.write_h5ad("in.h5ad")
    with h5py.File("in.h5ad", "r+") as file:
        table = anndata.io.read_elem(file[slot])
        table["column"] = table.index if repeats_names else "text"
        anndata.io.write_elem(file[slot].parent, slot.rpartition("/")[2], table.rename_axis("names"))
        file[slot].move("column", "_index")
        file[slot].attrs["column-order"] = [*table.columns[:-1], "_index"]
    adata = read("in.h5ad")
    adata.write_h5ad("saved.h5ad")
    assert_same_counts(anndata.read_h5ad("saved.h5ad"), few)
    assert ("index" in {"obs": adata.obs, "var": adata.var, "raw/var": adata.raw.var}[slot]) != repeats_names


@pytest.mark.parametrize(
    ("paths", "options", "message"),
    [
        ([], {}, "list of inputs is empty"),
        (["a.h5ad", "./a.h5ad"], {}, "more than once"),
        (["a.h5ad", "a.fcs"], {}, "only with each other"),
        ("a.h5ad", {"transpose": True}, "`transpose` would have no effect"),
        ("a.h5ad", {"compensate": True}, "`compensate` would have no effect"),
        ("a.fcs", {"join": "outer"}, "'exact'.*'inner'"),
    ],
)
def test_bad_requests(few, paths, options, message):
    few.write_h5ad("a.h5ad")
    flow_file("a.fcs", flow_events(8)[0])
    with pytest.raises(ValueError, match=message):
        read(paths, **options)


@pytest.mark.parametrize("name", ["peaks.bed", "features.tsv"])
def test_a_folder_of_peaks(few, name):
    write_10x_folder(few, "atac", genes="genes", ending="")
    Path("atac/genes.tsv").unlink()
    Path("atac", name).write_text("".join(f"chr1\t{1000 * i}\t{1000 * i + 500}\n" for i in range(few.n_vars)))
    adata = read("atac")
    assert list(adata.var_names[:2]) == ["chr1:0-500", "chr1:1000-1500"]
    assert_equal(adata.X, few.X)


def test_a_real_plate_without_suffixes_embeds_the_stains_heights():
    Path("plate").mkdir()
    for path in real_data.path("files").glob("0877408774.*"):
        Path("plate", path.name).write_bytes(path.read_bytes())
    adata = read("plate")
    assert adata.obs["sample"].nunique() == 3
    assert list(adata.var["channel"][adata.var["is_marker"]]) == ["FL1-H", "FL2-H", "FL3-H", "FL4-H"]


@pytest.mark.parametrize("top", ["NA", "NaN", None])
def test_floating_point_events_need_no_range(top):
    values = flow_file("a.fcs", flow_events(20)[0], P3R=top)
    assert_equal(read("a.fcs").X, values)
