"""Time `pl.explore` on simulated cells, in JupyterLab and Chromium.

    python benchmarks/explore.py 1000000 --screenshots FOLDER

It needs the extra `dev`, and `chromium` on the PATH. The browser draws without a graphics card. Each step in it is
timed until the result is on the screen.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
from scipy import sparse

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import browser

N_GENES = 30_000
N_TYPES = 20


def simulate(n_cells: int) -> anndata.AnnData:
    """Return round clusters, and as many genes as the box would offer for real data. Only the first has counts."""
    rng = np.random.default_rng(0)
    types = rng.integers(N_TYPES, size=n_cells)
    counts = sparse.csr_matrix(rng.poisson(types / 4)[:, None].astype(np.float32))
    counts.resize(n_cells, N_GENES)
    return anndata.AnnData(
        counts,
        obs=pd.DataFrame({"type": pd.Categorical(types)}, index=[f"cell{row}" for row in range(n_cells)]),
        var=pd.DataFrame(index=[f"Gene{place}" for place in range(N_GENES)]),
        obsm={"X_scml": rng.uniform(-25, 25, (N_TYPES, 2))[types] + rng.normal(size=(n_cells, 2))},
    )


def measure(notebook: browser.Notebook, screenshots: Path | None) -> None:
    """Print the seconds that each step takes."""

    @contextmanager
    def step(name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        print(f"{name:<20}{time.perf_counter() - start:>6.1f} s", flush=True)
        if screenshots:
            notebook.page.screenshot(path=screenshots / f"{name}.png")

    def share_of(color: tuple[int, int, int]) -> float:
        return (np.abs(notebook.pixels() - color).max(axis=2) <= 2).mean()

    notebook.run("import anndata, scml_sc; adata = anndata.read_h5ad('cells.h5ad')")
    with step("call"):
        notebook.run("widget = scml_sc.pl.explore(adata, color='type')")
    with step("first picture"):
        notebook.show("widget")
        browser.until(lambda: share_of((255, 255, 255)) < 0.995, "the cells")
    with step("recolour"):
        notebook.type_color("Gene0")
        browser.until(lambda: share_of((68, 1, 84)) > 0, "the lowest colour of viridis")
    with step("lasso"):
        height, width = notebook.pixels().shape[:2]
        notebook.lasso([(5, 5), (width / 2, 5), (width / 2, height - 5), (5, height - 5)])
        notebook.output.get_by_text("cells selected").wait_for()
    print(f"The lasso holds {notebook.value('len(widget.selection)'):,} cells.")


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("n_cells", type=int, nargs="?", default=1_000_000)
    parser.add_argument("--screenshots", type=Path, metavar="FOLDER", help="save the page after each step")
    args = parser.parse_args()
    if lacking := browser.lacking():
        parser.error(f"not installed: {', '.join(lacking)}")
    with tempfile.TemporaryDirectory() as folder:
        simulate(args.n_cells).write_h5ad(Path(folder) / "cells.h5ad")
        with browser.open_notebook(Path(folder)) as notebook:
            measure(notebook, args.screenshots)


if __name__ == "__main__":
    main()
