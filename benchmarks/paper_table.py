"""Run the scML paper's Supplementary Table 3 and Fig. 3, and print the results beside the published ones.

    python benchmarks/paper_table.py FOLDER
    python benchmarks/paper_table.py FOLDER --sets mnist,fashion --methods paper,sude --png pictures.png

Every method gets the same min-max scaled matrix. Times leave out compilation.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

import methods
import pandas as pd
import paper_sets
from cells import Cells
from compare import describe_machine, draw
from paper_sets import PaperSet
from scores import markdown, paper_scores

METHODS = ("default", "paper", "umap", "sude")
_PUBLISHED = ["knnACC", "svmACC", "clusACC", "Seconds"]
_COLUMNS = ["Set", "Method", *_PUBLISHED, "Ratio"]
_YAHOO_SIZED = "simulated:1400000"


def call_for(method: str, about: PaperSet) -> str:
    """Return the method as `methods.fit` takes it, with the paper's k1 where that applies."""
    if method == "paper":  # an exact search among a million rows is refused
        return f"scml:flavor=paper:k1={about.k1}" + (":knn_method=approximate" if about.simulated else "")
    return {"default": "scml", "umap": "umap", "sude": f"sude:n_neighbors={about.k1}"}[method]


def read_available(names: list[str], folder: Path) -> list[tuple[PaperSet, Cells]]:
    """Load and scale the sets, and say which are missing."""
    sets = []
    for name, about in [(name, paper_sets.describe(name)) for name in names]:
        try:
            sets.append((about, paper_sets.min_max_scaled(paper_sets.load(name, folder))))
        except FileNotFoundError as error:
            print(f"Skipping {about.title}: {error}", file=sys.stderr)
    return sets


def run_all(sets: list[tuple[PaperSet, Cells]], names: list[str], repeats: int) -> Iterator[methods.Result]:
    """Yield the results set by set. Each distinct call keeps one process, so that it compiles once."""

    def job(name: str, about: PaperSet) -> tuple[str, int]:
        return call_for(name, about), repeats if name in ("default", "umap") and not about.simulated else 1

    jobs = [(job(name, about), data.matrix) for about, data in sets for name in names]
    running = {key: methods.measure(key[0], [x for other, x in jobs if other == key], key[1]) for key, _ in jobs}
    for place, (key, _) in enumerate(jobs):
        yield next(running[key])
        if all(later != key for later, _ in jobs[place + 1 :]):
            running[key].close()  # ends the process, and frees its memory


def print_rows(*rows: dict[str, object]) -> None:
    """Print rows of the table, or without any its head."""
    lines = markdown(pd.DataFrame(rows, columns=_COLUMNS), {"Seconds": 2, "Ratio": 1}).splitlines()
    print(*(lines[2:] or lines), sep="\n", flush=True)


def main() -> None:
    """Print each row as soon as it is measured."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    paper_sets.add_folder_argument(parser)
    parser.add_argument("--sets", default=",".join([*paper_sets.SETS, _YAHOO_SIZED]), help="default: %(default)s")
    parser.add_argument(
        "--methods", default="default,paper,umap", help=f"of {', '.join(METHODS)}; default: all but sude"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs of the default and of UMAP on each real set")
    parser.add_argument("--png", type=Path, help="file for the pictures of the sets in the paper's Fig. 3")
    options = parser.parse_args()
    names = list(dict.fromkeys(options.methods.split(",")))
    if missing := [
        name for name in names if name not in METHODS or name not in ["default", "paper", *methods.installed()]
    ]:
        parser.error(f"unknown or not installed: {', '.join(missing)}")
    if options.repeats < 1:
        parser.error("--repeats must be at least 1")
    if not (sets := read_available(options.sets.split(","), options.folder)):
        parser.error("none of the sets was found")

    print(describe_machine([name for name in names if name in methods.PEERS]))
    print_rows()
    results, runs = {name: [] for name in names}, run_all(sets, names, options.repeats)
    for about, data in sets:
        if about.published:
            print_rows(
                {"Set": data.name, "Method": "*published*"} | dict(zip(_PUBLISHED, about.published, strict=True))
            )
        for name in names:
            results[name].append(run := next(runs))
            scores = pd.DataFrame(paper_scores(picture, data.labels) for picture in run.pictures).mean().to_dict()
            costs = {"Seconds": run.seconds, "Ratio": run.seconds / results[names[0]][-1].seconds}
            print_rows({"Set": data.name, "Method": name} | scores | costs)
    runs.close()
    if options.png:
        shown = [place for place, (about, _) in enumerate(sets) if about.drawn] or range(len(sets))
        draw(options.png, [sets[i][1] for i in shown], {name: [results[name][i] for i in shown] for name in names})


if __name__ == "__main__":
    main()
