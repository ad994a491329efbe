"""Plant errors in good pictures and count how often `tl.fidelity` finds them; and time it beside `tl.scml`.

    python benchmarks/fidelity.py planted kang.h5ad levine.h5ad samusik.h5ad
    python benchmarks/fidelity.py gaussians
    python benchmarks/fidelity.py cost kang.h5ad levine.h5ad:1000000
    python benchmarks/fidelity.py findings levine.h5ad --methods commit:60d2ef7,scml,scanpy --png figure.png

moved     the least and the mean AUROC of the score, with 1% of the cells moved into other populations
cut       trials in which a population that was cut in two is named among the first three false gaps
both      those in which it is named on both sides, and not beside the population that it had bordered on
over      trials in which an island laid over an unrelated one is among the first three false contacts, with a label
          of each (one that at least 5 of its cells carry)
against   the same for an island that only touches, by its nearest cell
"""

from __future__ import annotations

import argparse
import itertools
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import planted
import scanpy as sc
from anndata import AnnData
from cells import HELP, Cells, load
from methods import StageTimer, fit, resident, restart_peak
from scores import markdown
from sklearn.metrics import roc_auc_score

import scml_sc

_FEWEST_CARRIERS = 5


def check(cells: Cells, picture: np.ndarray) -> tuple[np.ndarray, list[tuple[int, int]], list[tuple[int, int]]]:
    """Return the scores, and the label codes of all gaps and of all contacts, strongest first."""
    adata = AnnData(obsm={"input": cells.matrix, "picture": picture})
    adata.obs["label"] = cells.labels
    scml_sc.tl.fidelity(adata, basis="picture", groupby="label", use_rep="input")
    tables = (adata.uns["picture_fidelity"][name] for name in ("false_gaps", "false_contacts"))
    gaps, contacts = (list(zip(table.group_1.cat.codes, table.group_2.cat.codes, strict=True)) for table in tables)
    return adata.obs["picture_fidelity"].to_numpy(), gaps, contacts


def try_planted(cells: Cells, picture: np.ndarray, n_trials: int) -> dict[str, Any]:
    """Plant each kind of error `n_trials` times."""
    rng, codes = np.random.default_rng(1), cells.labels.codes
    areas, found = [], dict.fromkeys(["cut", "both", "over", "against"], 0)
    unrelated = planted.unrelated_islands(cells.matrix, picture)
    for _ in range(n_trials):
        spoilt, moved = planted.move_cells(picture, codes, rng)
        areas.append(roc_auc_score(moved, -check(cells, spoilt)[0]))
        spoilt, label = planted.cut_population(picture, codes, rng)
        gaps = check(cells, spoilt)[1][:3]
        found["cut"] += any(label in sides for sides in gaps)
        found["both"] += (label, label) in gaps
        for name, lay in (("over", planted.lay_over), ("against", planted.lay_against)):
            islands = unrelated[rng.integers(len(unrelated))]
            carried = (np.flatnonzero(np.bincount(codes[rows] + 1) >= _FEWEST_CARRIERS) - 1 for rows in islands)
            right = {pair for pair in itertools.product(*carried) if min(pair) >= 0}
            contacts = check(cells, lay(picture, *islands, rng))[2][:3]
            found[name] += any(sides in right or sides[::-1] in right for sides in contacts)
    return {"moved": f"{min(areas):.3f}, {np.mean(areas):.3f}"} | {name: f"{n}/{n_trials}" for name, n in found.items()}


def planted_rows(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield a row for each set and method, with what the check says before anything is planted."""
    for cells, method in itertools.product(map(load, args.sets), args.methods.split(",")):
        picture = draw(method, cells.matrix)
        scores, gaps, contacts = check(cells, picture)
        as_it_is = {"as it is": f"{np.mean(scores < 0.5):.1%}, {len(gaps)}, {len(contacts)}"}
        yield {"set": cells.name, "picture": method} | as_it_is | try_planted(cells, picture, args.trials)


def finding_rows(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield what is found in each method's picture as it is, and draw that."""
    cells = load(args.sets[0])
    adata, methods = AnnData(obsm={"X_pca": cells.matrix}), args.methods.split(",")
    adata.obs["label"] = cells.labels
    for method in methods:
        adata.obsm[method] = draw(method, cells.matrix)
        scml_sc.tl.fidelity(adata, basis=method, groupby="label")
        for kind in ("false_gaps", "false_contacts"):
            for row in adata.uns[f"{method}_fidelity"][kind][["group_1", "group_2", "strength"]].to_dict("records"):
                yield {"picture": method, "table": kind} | row
    if args.png:
        scml_sc.pl.fidelity(adata, basis=methods, return_fig=True).savefig(args.png, dpi=130)


def draw(method: str, matrix: np.ndarray) -> np.ndarray:
    """Embed with one of `methods.fit`, or with ``commit:HASH`` as this package did at that commit."""
    if not method.startswith("commit:"):
        return fit(method, matrix, 0, StageTimer())
    with tempfile.TemporaryDirectory() as folder:
        archive = ["git", "archive", method.removeprefix("commit:"), "scml_sc", "-o", f"{folder}/old.zip"]
        subprocess.run(archive, cwd=Path(__file__).parents[1], check=True)
        shutil.unpack_archive(f"{folder}/old.zip", folder)
        np.save(f"{folder}/x.npy", matrix)
        code = "import numpy as np, scml_sc; np.save('y', scml_sc.SCML(random_state=0).fit_transform(np.load('x.npy')))"
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        return np.load(f"{folder}/y.npy")


def gaussian_rows(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield for each method what is found where there is nothing to find."""
    for method in args.methods.split(","):
        rng, results = np.random.default_rng(1), []
        for n_cells, n_types, n_features in itertools.product((1_000, 5_000, 20_000), (3, 8, 20), (5, 20, 50)):
            types = rng.choice(n_types, n_cells, p=(shares := rng.uniform(1, 3, n_types)) / shares.sum())
            matrix = rng.normal(size=(n_cells, n_features)) + rng.normal(scale=15, size=(n_types, n_features))[types]
            cells = Cells("", matrix.astype(np.float32), pd.Categorical(types))
            scores, gaps, contacts = check(cells, draw(method, cells.matrix))
            results.append((len(gaps), len(contacts), np.mean(scores < 0.5)))
        gaps, contacts, doubtful = np.transpose(results)
        counts = {
            "sets": len(results),
            "with a gap": np.count_nonzero(gaps),
            "with a contact": np.count_nonzero(contacts),
        }
        yield {"picture": method} | counts | {"most doubtful": f"{doubtful.max():.2%}"}


def cost_rows(args: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Yield the best warm time and the largest growth in memory of both calls, which take turns."""
    for cells in map(load, args.sets):
        adata, runs = AnnData(obsm={"X_pca": cells.matrix}), {scml_sc.tl.scml: [], scml_sc.tl.fidelity: []}
        for _, function in itertools.product(range(4), runs):
            before, start = restart_peak(), time.perf_counter()
            function(adata)
            runs[function].append((time.perf_counter() - start, resident("VmHWM") - before))
        (embedding, embedding_mb), (checking, checking_mb) = (
            (min(seconds for seconds, _ in each[1:]), max(mb for _, mb in each[1:])) for each in runs.values()
        )
        yield {
            "set": cells.name,
            "cells": f"{adata.n_obs:,}",
            "seconds": checking,
            "of tl.scml's time": checking / embedding,
            "MB": f"{checking_mb:,.0f}",
            "of its memory": checking_mb / embedding_mb,
        }


def main() -> None:
    """Print a Markdown table."""
    tasks = {"planted": planted_rows, "gaussians": gaussian_rows, "cost": cost_rows, "findings": finding_rows}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=list(tasks))
    parser.add_argument("sets", nargs="*", help=HELP)
    parser.add_argument("--methods", default="scml,scanpy,umap", help="who draws the pictures")
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--png", help="where to draw the findings")
    args = parser.parse_args()
    sc.settings.verbosity = 0
    warnings.simplefilter("ignore")
    print(markdown(pd.DataFrame(tasks[args.task](args)), default_digits=2))


if __name__ == "__main__":
    main()
