"""Time and score the pictures of the eight real sets, beside the peers'."""

from __future__ import annotations

from pathlib import Path

import cells
from compare import DIGITS, compare, draw, means
from pages import IMAGES, Texts, markdown

NAMES = {
    "scml": "scML",
    "scanpy": "UMAP, scanpy",
    "umap": "UMAP, fastest",
    "tsne": "openTSNE",
    "pacmap": "PaCMAP",
    "localmap": "LocalMAP",
    "manifolds": "manifolds-rs",
    "sude": "sude",
}
_COSTS = ["Seconds", "Ratio", "First call", "MB"]
_SCORES = ["recall", "rank", "kNN", "K-means", "CDC", "cuts", "torn", "threads", "fill", "moved"]


def measure(data: Path) -> Texts:
    """Return the tables and the headline figures, and draw the pictures."""
    sets = cells.real_sets(data)
    table, pictures = compare(sets, list(NAMES))
    draw(IMAGES / "pictures.png", sets, {NAMES[name]: pictures[name] for name in ("scml", "scanpy", "umap")})
    mean, by_set = means(table), table.set_index(["Method", "Set"])
    ours, theirs = mean.loc["scml"], mean.loc["scanpy"]
    wins = (by_set.loc["scml", ["recall", "rank"]] > by_set.loc["scanpy", ["recall", "rank"]]).sum()
    shown = mean.rename(index=NAMES).reset_index()
    return {
        "costs": markdown(shown[["Method", *_COSTS]], DIGITS),
        "scores": markdown(shown[["Method", *_SCORES]], DIGITS),
        "times-scanpy": f"{theirs['Ratio']:.0f}",
        "times-umap": f"{mean.loc['umap', 'Ratio']:.0f}",
        "recall-wins": str(wins["recall"]),
        "rank-wins": str(wins["rank"]),
        "rank-scml": f"{ours['rank']:.2f}",
        "rank-scanpy": f"{theirs['rank']:.2f}",
    }
