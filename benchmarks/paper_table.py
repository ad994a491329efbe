"""The scML paper's Supplementary Table 3 and Fig. 3, beside the published figures."""

from __future__ import annotations

from pathlib import Path

import methods
import pandas as pd
import paper_sets
from compare import Pictures, draw
from pages import IMAGES, Texts, markdown
from scores import paper_scores


def measure(data: Path) -> Texts:
    """Return the table, and draw the pictures. Every method gets the same min-max scaled matrix."""
    rows, shown, pictures = [], [], Pictures()
    for key, about in paper_sets.SETS.items():
        cells = paper_sets.min_max_scaled(paper_sets.load(key, data))
        shown += [cells] if about.drawn else []
        accuracies = {"Published": about.published}
        calls = {"Paper's flavor": f"scml:flavor=paper:k1={about.k1}", "Default": "scml", "UMAP": "umap"}
        for name, call in calls.items():
            picture = methods.fit(call, cells.matrix, 0)
            accuracies[name] = tuple(paper_scores(picture, cells.labels).values())
            if about.drawn:
                pictures.setdefault(name, []).append(picture)
        joined = {name: "/".join(f"{100 * share:.0f}" for share in shares) for name, shares in accuracies.items()}
        rows.append({"Set": about.title} | joined)
    draw(IMAGES / "paper.png", shown, pictures)
    return {"paper-table": markdown(pd.DataFrame(rows))}
