import pytest
from ecg import simulated_records

from heartbeats import physionet

pytestmark = [pytest.mark.slow, pytest.mark.extras]


@pytest.fixture
def originals(tmp_path):
    folder = tmp_path / "ltdb"
    folder.mkdir()
    for name in ("one.hea", "one.dat", "one.atr", "two.hea", "two.dat", "two.atr", "unmarked.hea", "unmarked.dat"):
        (folder / name).write_text(name * 100)
    return folder


@pytest.fixture(autouse=True)
def server(originals, monkeypatch):
    with simulated_records.serve() as server:
        server.files = simulated_records.publish(originals)
        for variable, value in server.environment.items():
            monkeypatch.setenv(variable, value)
        yield server


def test_only_the_named_records_are_fetched_and_only_once(server, originals, tmp_path):
    folder = physionet.fetch("ltdb", "atr", tmp_path / "data", ["two"])

    assert {path.name for path in folder.iterdir()} == {"SHA256SUMS.txt", "two.hea", "two.dat", "two.atr"}
    assert (folder / "two.dat").read_bytes() == (originals / "two.dat").read_bytes()
    server.requests.clear()
    assert physionet.fetch("ltdb", "atr", tmp_path / "data", ["two"]) == folder
    assert not server.requests


def test_without_names_all_marked_records_are_fetched(tmp_path):
    folder = physionet.fetch("ltdb", "atr", tmp_path / "data")
    assert {path.stem for path in folder.glob("*.dat")} == {"one", "two"}


@pytest.mark.parametrize("file", ["one.dat", "SHA256SUMS.txt"])
@pytest.mark.parametrize("fault", ["not found", "wrong file", "cut short"])
def test_a_failed_download_leaves_nothing_and_can_be_repeated(server, originals, tmp_path, file, fault):
    server.faults[file] = fault
    with pytest.raises(OSError, match=f"{file}.*Try again"):
        physionet.fetch("ltdb", "atr", tmp_path / "data")
    assert {path.name for path in (tmp_path / "data/physionet/ltdb").iterdir()} <= {"SHA256SUMS.txt", "one.hea"} - {
        file
    }

    server.faults.clear()
    folder = physionet.fetch("ltdb", "atr", tmp_path / "data")
    assert (folder / "one.dat").read_bytes() == (originals / "one.dat").read_bytes()


def test_a_damaged_file_is_fetched_again(server, originals, tmp_path):
    folder = physionet.fetch("ltdb", "atr", tmp_path / "data")
    (folder / "one.dat").write_text("half")
    server.requests.clear()
    physionet.fetch("ltdb", "atr", tmp_path / "data")

    assert server.requests == ["/ltdb/1.0.0/one.dat"]
    assert (folder / "one.dat").read_bytes() == (originals / "one.dat").read_bytes()


def test_an_unknown_record_is_refused_before_any_is_fetched(server, tmp_path):
    with pytest.raises(ValueError, match=r"no record \['three'\]. Choose among \['one', 'two'\]"):
        physionet.fetch("ltdb", "atr", tmp_path / "data", ["one", "three"])
    assert server.requests == ["/ltdb/1.0.0/SHA256SUMS.txt"]


@pytest.mark.parametrize("names", ["one", []])
def test_names_must_be_a_list(server, tmp_path, names):
    with pytest.raises(ValueError, match="list of names"):
        physionet.fetch("ltdb", "atr", tmp_path / "data", names)
    assert not server.requests
