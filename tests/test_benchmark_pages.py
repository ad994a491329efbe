"""How measured figures get into the pages."""

import re

import pages
import pandas as pd
import pytest


@pytest.fixture
def root(tmp_path):
    (tmp_path / "docs").mkdir()
    (tmp_path / "README.md").write_text("It takes <!--time-->9<!--/time--> s.\n")
    (tmp_path / "docs" / "a.md").write_text("<!--table--><!--/table-->\n\nOr <!--time-->9<!--/time--> s. <!--note-->\n")
    return tmp_path


def test_a_figure_goes_to_all_its_places_and_nothing_else_changes(root):
    pages.write({"time": r"1\2"}, root)
    assert (root / "README.md").read_text() == "It takes <!--time-->1\\2<!--/time--> s.\n"
    assert (root / "docs/a.md").read_text().endswith("Or <!--time-->1\\2<!--/time--> s. <!--note-->\n")
    assert pages.written(root) == {"time": r"1\2", "table": ""}


def test_a_table_replaces_the_one_before(root):
    for seconds in (1.0, 2.345):
        table = pd.DataFrame({"Set": ["a|b"], "Cells": [12000], "Seconds": [seconds], "MB": [float("nan")]})
        pages.write({"table": pages.markdown(table, {"Seconds": 1})}, root)
    assert pages.written(root)["table"].strip().splitlines() == [
        "| Set | Cells | Seconds | MB |",
        "|---|---|---|---|",
        "| a\\|b | 12,000 | 2.3 |  |",
    ]


def test_a_figure_without_a_place_is_refused_before_any_is_written(root):
    with pytest.raises(KeyError, match="speed"):
        pages.write({"time": "1", "speed": "2"}, root)
    assert pages.written(root)["time"] == "9"


def test_every_place_in_the_manual_is_filled():
    assert [name for name, text in pages.written().items() if not text.strip()] == []


@pytest.mark.parametrize(
    "page", [pages.ROOT / "README.md", *sorted(pages.ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_no_line_of_text_starts_with_a_mark(page):
    # Markdown takes such a line for HTML, and leaves its links and emphasis as they are.
    assert re.findall(r"(?m)^ *<!--[\w-]+-->.+", page.read_text(encoding="utf-8")) == []
