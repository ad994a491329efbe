"""Take the manual's screenshot of `pl.explore`: real blood cells in JupyterLab, with a lasso around the B cells.

    python benchmarks/explore.py DATA docs/images

DATA is the folder of the tests' real data. It needs the extra `dev`, and `chromium` on the PATH.
"""

from __future__ import annotations

import argparse
import io
import sys
import tempfile
from pathlib import Path

import anndata
import numpy as np
from PIL import Image

import scml_sc

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import browser

_CODE = """widget = scml_sc.pl.explore(adata, color="cell_type")
widget"""


def embedded(data: Path) -> anndata.AnnData:
    """Embed the blood cells of pbmc3k that have a label in Seurat's tutorial."""
    cells = anndata.read_h5ad(data / "rna/pbmc3k.h5ad")
    cells = cells[cells.obs["label"].notna()].copy()
    adata = anndata.AnnData(cells.X, obs=cells.obs["label"].to_frame("cell_type"), var=cells.var[[]])
    scml_sc.pp.prepare(adata)
    scml_sc.tl.scml(adata)
    return adata


def screenshot(notebook: browser.Notebook, rows: np.ndarray) -> Image.Image:
    """Lasso the bulk of the cells in `rows`, and return a picture of the notebook's cell."""
    notebook.page.set_viewport_size({"width": 1000, "height": 850})
    notebook.run("import anndata, scml_sc; adata = anndata.read_h5ad('cells.h5ad')")
    notebook.show(_CODE)
    pixels = notebook.screen_positions(rows.tolist())
    centre = np.median(pixels, axis=0)
    radii = 1.25 * np.quantile(np.abs(pixels - centre), 0.97, axis=0) + 8
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    notebook.lasso(centre + radii * np.column_stack([np.cos(angles), np.sin(angles)]))
    notebook.output.get_by_text("cells selected").wait_for()
    notebook.page.mouse.move(0, 0)
    notebook.pass_a_frame()
    frame = notebook.page.locator(".jp-Cell").first.bounding_box()
    box = frame["x"], frame["y"], frame["x"] + frame["width"], frame["y"] + frame["height"]
    return Image.open(io.BytesIO(notebook.page.screenshot())).crop(box)


def main() -> None:
    """Write explore.png."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="folder of the real data")
    parser.add_argument("out", type=Path, help="folder for explore.png")
    args = parser.parse_args()
    if lacking := browser.lacking():
        parser.error(f"not installed: {', '.join(lacking)}")
    adata = embedded(args.data)
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        adata.write_h5ad(Path(folder) / "cells.h5ad")
        with browser.open_notebook(Path(folder)) as notebook:
            image = screenshot(notebook, np.flatnonzero(adata.obs["cell_type"] == "B"))
    image.save(args.out / "explore.png", optimize=True)


if __name__ == "__main__":
    main()
