"""What the user sees during a run."""

import io
import re
import sys

import pytest
import scanpy as sc
from simulated import blobs, with_pcs

import scml_sc
from scml_sc import SCML
from scml_sc._utils import progress


@pytest.fixture
def settings():
    before = sc.settings.verbosity, sc.settings.logfile
    yield sc.settings
    sc.settings.verbosity, sc.settings.logfile = before


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


@pytest.mark.parametrize(
    ("name", "stream", "verbosity", "delay", "shown"),
    [
        ("stderr", Terminal, 1, 0, True),
        ("stdout", Notebook, 1, 0, True),
        ("stderr", Terminal, 1, 1000, False),
        ("stderr", Terminal, 0, 0, False),
        ("stderr", io.StringIO, 1, 0, False),
    ],
)
def test_the_bar_shows_only_in_a_terminal_or_notebook_after_a_delay(
    name, stream, verbosity, delay, shown, monkeypatch, settings
):
    monkeypatch.setattr(sys, name, stream := stream())
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", delay)
    settings.verbosity = verbosity
    SCML().fit(blobs(100)[0])
    assert ("%|" in stream.getvalue()) == shown


def test_logs_as_scanpy_does(settings):
    settings.verbosity = 3
    settings.logfile = log = io.StringIO()
    scml_sc.tl.scml(with_pcs(blobs(100)[0]))
    assert log.getvalue().startswith("computing scML")
    assert re.search("finished.*'X_scml'", log.getvalue())
