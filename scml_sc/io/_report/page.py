"""The report's HTML. Each function escapes the text that it is given, and takes other parts as they are."""

from __future__ import annotations

import base64
from html import escape

import pandas as pd

from .._export import without_formulas

# The policy lets the page load and run nothing, whatever a label may hold.
_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 72rem; margin: 2rem auto; padding: 0 1rem; }
h1, h2, p { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ddd; margin-top: 2.5rem; }
p { max-width: 48rem; }
img { max-width: 100%; }
.table { overflow: auto; max-height: 36rem; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.85rem; font-variant-numeric: tabular-nums; }
th, td { border-bottom: 1px solid #e4e4e4; padding: 0.2rem 0.6rem; text-align: right; }
td { white-space: nowrap; }
th { position: sticky; top: 0; background: white; vertical-align: bottom; }
textarea { width: 100%; height: 10rem; white-space: pre; }
</style>
"""


def document(title: str, text: str, *parts: str) -> str:
    """Return the whole page."""
    heading = f"{_HEAD}<title>{escape(title)}</title>\n<h1>{escape(title)}</h1>"
    return "\n".join([heading, paragraph(text), *parts, "</html>\n"])


def section(heading: str, text: str, *parts: str) -> str:
    """Return a section that starts with a paragraph of `text`."""
    return "\n".join([f"<section><h2>{escape(heading)}</h2>", paragraph(text), *parts, "</section>"])


def paragraph(text: str) -> str:
    """Return a paragraph."""
    return f"<p>{escape(text)}</p>"


def image(png: bytes, description: str, width: float) -> str:
    """Return a picture that is `width` pixels wide, or as wide as the page."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}" width="{width:.0f}" src="{source}">'


def table(frame: pd.DataFrame) -> str:
    """Return a table with its row names as the first columns."""
    html = _as_cells(frame).to_html(index=False, border=0, escape=True, na_rep="")
    return f'<div class="table">{html}</div>'


def text_to_copy(frame: pd.DataFrame) -> str:
    """Return a table as text that a spreadsheet splits into cells."""
    text = escape(_as_cells(frame).to_csv(sep="\t", index=False, lineterminator="\n"))
    summary = "<summary>The same table as text, to copy into a spreadsheet</summary>"
    return f'<details>{summary}<textarea readonly aria-label="The table as text">{text}</textarea></details>'


def _as_cells(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the row names into columns, and keep a spreadsheet from running a label that is pasted into it."""
    labels = frame.index.to_frame(index=False).astype(object).map(without_formulas, na_action="ignore")
    cells = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
    return cells.set_axis([without_formulas(name) for name in cells.columns], axis=1)
