import anndata
import pytest

from scml_sc._cli import _commands, main  # noqa: F401  (it reads the signatures of functions that some tests replace)


@pytest.fixture(autouse=True)
def _in_empty_folder(in_empty_folder):
    pass


@pytest.fixture
def cli(capsys):
    def run(command):
        status = main(command.split() if isinstance(command, str) else [str(word) for word in command])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def embed(cli):
    def run(arguments):
        status, said, errors = cli(f"embed {arguments} -o out.h5ad --overwrite")
        assert status == 0, errors
        return anndata.read_h5ad("out.h5ad"), said

    return run
