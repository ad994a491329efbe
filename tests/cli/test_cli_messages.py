"""The flags, and the rewriting of the library's messages for the command line."""

import inspect

import pytest

from scml_sc import io, pp, tl
from scml_sc._cli._arguments import make_parser
from scml_sc._cli._console import translate

ARGS = {
    "embed": make_parser().parse_args(["embed", "in.h5ad", "-o", "out.h5ad"]),
    "ingest": make_parser().parse_args(["ingest", "in.h5ad", "-o", "out.h5ad", "--reference", "reference.h5ad"]),
}


@pytest.mark.parametrize(
    ("command", "python", "expected"),
    [
        ("embed", "k1", "--k1"),
        ("embed", "use_rep='X'", "--use-rep X"),
        ("embed", "markers=['CD3', 'HLA DR']", "--markers CD3 'HLA DR'"),
        ("embed", "layer='counts', force=True", "--layer counts --assume-raw"),
        ("embed", "qc=False", "--no-qc"),
        ("embed", "compensate=False", "--no-compensate"),
        ("embed", "use_rep=None", "use_rep=None"),
        ("embed", "copy=True", "copy=True"),
        ("embed", "adata.obs['a']", "obs['a']"),
        ("embed", "sc.pp.pca(adata, n_comps=5)", "sc.pp.pca(adata, n_comps=5)"),
        ("embed", "scml_sc.pl.explore(adata)", "scml_sc.pl.explore(adata)"),
        ("embed", "scml_sc.pp.prepare", "scml-sc embed"),
        ("embed", "scml_sc.pp.neighbors(adata)", "scml-sc embed --leiden"),
        ("embed", "scml_sc.pp.prepare(adata, preprocess='scrna', layer='a')", "--preprocess scrna --layer a"),
        ("ingest", "scml_sc.pp.prepare(adata, drop_missing=True)", "--drop-missing"),
        ("ingest", "scml_sc.pp.prepare(adata, min_genes=200)", "scml-sc embed --min-genes 200"),
        ("ingest", "scml_sc.pp.arcsinh(adata, cofactor=150)", "scml-sc embed --preprocess arcsinh --cofactor 150"),
        ("ingest", "scml_sc.tl.scml(adata_ref, key_added='k')", "scml-sc embed --key-added k"),
    ],
)
def test_python_becomes_flags_and_commands(command, python, expected):
    assert translate(f"Try `{python}`.", ARGS[command]) == f"Try `{expected}`."


@pytest.mark.parametrize(
    ("command", "function"),
    [("embed", io.read), ("embed", pp.prepare), ("embed", tl.scml), ("ingest", io.read), ("ingest", tl.ingest)],
)
def test_every_option_of_the_functions_has_a_flag(command, function):
    without_flag = inspect.signature(function).parameters.keys() - vars(ARGS[command]).keys()
    assert without_flag <= {"adata", "adata_ref", "path_or_paths", "copy"}
