"""Show what lies between `flavor="paper"` and the published knnACC on the paper's two large image sets.

    python benchmarks/paper_gap.py FOLDER

Each variant changes one step. The method has no seed that matters, but the order that breaks ties in sampling is
arbitrary, so each variant runs under several: first the lexicographic one that the package uses, and then random ones.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import paper_sets
from cells import Cells
from scipy import sparse
from scores import markdown
from sklearn.neighbors import KNeighborsClassifier

from scml_sc import metrics
from scml_sc._core import landmark, search
from scml_sc._core.runtime import Context, Observer, Workers

_K1, _AGGREGATION, _EPOCHS, _MORE_EPOCHS = 50, 1.2, 50, 150


class Searched:
    """Steps 1 and 2, which the order of ties does not touch."""

    def __init__(self, matrix: np.ndarray, run: Context, *, minmax: bool) -> None:
        scaling = search.Scaling.fit(matrix, minmax=minmax, metric="euclidean")
        points, self.origins = search.distinct_cells(matrix, scaling, run.workers)
        order = search.lexicographic_order(points)
        self.cells, self.origins = search.make_space(points[order], "euclidean", "exact"), self.origins.take(order)
        self.components = search.leading_components(self.cells, 3, run.workers)
        self.lists = search.list_search(self.components, _K1, None, run).around(self.components.points)


class Sampled:
    """Step 3 under one order of ties, and the later steps in a space of the caller's choice."""

    def __init__(self, searched: Searched, turn: int, run: Context) -> None:
        n_cells, self._run = len(searched.cells), run
        order = np.random.default_rng(turn).permutation(n_cells) if turn else np.arange(n_cells)
        self.cells, self.components = searched.cells.take(order), searched.components.take(order)
        self.origins = searched.origins.take(order)
        indices = np.argsort(order).astype(np.int32)[searched.lists.indices[order]]
        lists = search.Neighbors(indices, searched.lists.distances[order])
        self._landmarks = landmark.sample_landmarks(self.components, lists, _K1, 2, run)

    def affinities(self, cells: search.Space) -> sparse.csr_array:
        """Run steps 4 and 5."""
        space = cells.take(self._landmarks.rows)
        finder = landmark.landmark_search(space, None, self._run)
        self._k2, among = finder.k, finder.around(space.points)
        return landmark.gaussian_affinities(
            landmark.aggregate(space, among, self._landmarks, _AGGREGATION, self._run.workers)
        )

    def layout(self, affinities: sparse.csr_array, n_epochs: int = _EPOCHS) -> np.ndarray:
        """Run steps 6 and 7."""
        rows = self._landmarks.rows
        start, _ = landmark.start_layout(
            self.cells.take(rows), affinities, "spectral", self._run, n_components=2, input_rows=rows
        )
        return landmark.minimize_divergence(start, affinities, n_epochs, self._run)

    def nearest(self, cells: search.Space) -> search.Neighbors:
        """Find each cell's three nearest landmarks."""
        return landmark.landmark_search(cells.take(self._landmarks.rows), 3, self._run)(cells.points)

    def place(self, cells: search.Space, layout: np.ndarray, nearest: search.Neighbors, reach: float = 1) -> np.ndarray:
        """Run steps 8 and 9, with each cell at `reach` times its distance from its landmark."""
        space, homes = cells.take(self._landmarks.rows), layout[nearest.indices[:, 0]]
        placed = landmark.place_cells(space, self._landmarks, layout, nearest, self._run, group_size=self._k2)
        return (homes + reach * (placed - homes))[self.origins.cells()]


def variants(data: Cells, scaled: Sampled, unscaled: Sampled) -> Iterator[tuple[str, float]]:
    """Yield each variant's knnACC under one order of ties."""

    def score(picture: np.ndarray) -> float:
        return metrics.knn_accuracy(picture, data.labels)

    cells, components = scaled.cells, scaled.components
    affinities, nearest = scaled.affinities(components), scaled.nearest(cells)
    layout = scaled.layout(affinities)
    picture = scaled.place(cells, layout, nearest)
    yield '`flavor="paper"`', score(picture)
    in_all_features = scaled.layout(scaled.affinities(cells))
    yield "Steps 4 and 5 in all features", score(scaled.place(cells, in_all_features, nearest))
    yield "Steps 8 and 9 in the PCs", score(scaled.place(components, layout, scaled.nearest(components)))
    plain = unscaled.components
    without_scaling = unscaled.place(plain, unscaled.layout(unscaled.affinities(plain)), unscaled.nearest(plain))
    yield "The same without min-max scaling", score(without_scaling)
    test, training = np.split(np.random.default_rng(0).permutation(len(picture)), [len(picture) // 4])
    classifier = KNeighborsClassifier(5).fit(picture[training], data.labels.codes[training])
    yield "Scored with 75% for training", classifier.score(picture[test], data.labels.codes[test])
    yield "Cells at half the distance of eq. 17", score(scaled.place(cells, layout, nearest, 0.5))
    longer = scaled.layout(affinities, _MORE_EPOCHS)
    yield f"`n_epochs={_MORE_EPOCHS}`", score(scaled.place(cells, longer, nearest))
    yield "Both of the last two", score(scaled.place(cells, longer, nearest, 0.5))


def main() -> None:
    """Print each variant's knnACC under the package's order of ties, and its mean and range over all orders."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    paper_sets.add_folder_argument(parser)
    parser.add_argument("--sets", default="mnist,fashion", help="default: %(default)s")
    parser.add_argument("--orders", type=int, default=5, help="orders of ties; default: %(default)s")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    table = {}
    for name in options.sets.split(","):
        data = paper_sets.load(name, options.folder)
        with Workers() as workers:
            run = Context(0, workers, Observer())
            searched = [Searched(data.matrix, run, minmax=minmax) for minmax in (True, False)]
            scores = pd.DataFrame(
                dict(variants(data, *(Sampled(each, turn, run) for each in searched))) for turn in range(options.orders)
            )
        table[data.name] = scores.iloc[0]
        table[f"{data.name}, {options.orders} orders"] = scores.apply(
            lambda column: f"{column.mean():.3f} ({column.min():.3f} to {column.max():.3f})"
        )
    print(markdown(pd.DataFrame(table).reset_index(names="Variant")))


if __name__ == "__main__":
    main()
