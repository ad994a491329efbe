"""Parameter descriptions that several public functions share. A docstring includes one with a line ``{name}``."""

from __future__ import annotations

import re
from inspect import cleandoc
from textwrap import indent
from typing import TypeVar

_Documented = TypeVar("_Documented")

_TEXTS = {
    "representation": """
        use_rep
            Representation to use: ``"X"`` or a key of `obsm`. Default: None, which chooses it as described above.
        layer
            Layer to use instead of `use_rep`. Default: None.
        n_pcs
            Number of principal components, or first columns of `use_rep`, to use. Default: None, chosen as above.""",
    "n_jobs": """
        n_jobs
            Number of threads. None follows ``scanpy.settings.n_jobs``. Default: -1, for all cores.""",
    "copy": """
        copy
            Whether to return a copy instead of writing to `adata`. Default: False.""",
    # Scores
    "X_and_Y": """
        X
            The data that were embedded, as a dense or sparse matrix of cells by features.
        Y
            The embedding, as a matrix of the same cells by dimensions.""",
    "label_array": """
        labels
            The label of each cell, such as its cell type. Cells with a missing label (NaN or None) are left out.""",
    "label_column": """
        labels
            Column of `obs` that holds the cell types. Cells with a missing label are left out, and counted.""",
    "optional_label_column": """
        labels
            Column of `obs` that holds the cell types. Cells with a missing label are left out of the scores that use
            labels. Default: None, which skips those scores.""",
    "pair_sampling": """
        max_pairs
            Maximum number of pairs of cells to compare. If there are more, a random sample of this size is used.
            Default: 5,000,000, which includes every pair of up to 3,162 cells.
        random_state
            Seed for sampling the pairs. Default: 0.""",
    "cdc_options": """
        cdc_k
            Number of neighbours for CDC clustering (`k` in :func:`scml_sc.tl.cdc`). Default: 20.
        cdc_ratio
            Fraction of cells that CDC treats as internal (`ratio` in :func:`scml_sc.tl.cdc`). Default: 0.95.""",
    # Plots
    "expression_source": """
        layer
            Layer to read the values of variables from. Default: None.
        use_raw
            Whether to read variables from `raw`. Default: None, which does so if `raw` exists and no `layer` is given.
        gene_symbols
            Column of `var` in which to look up the names of variables. Default: None, which searches `var_names`.""",
    "ax": """
        ax
            Matplotlib axes to draw in, one for each panel. Default: None, which creates a figure.""",
    "show_and_return_fig": """
        show
            Whether to show the figure. Default: None, which follows ``scanpy.settings.autoshow``.
        return_fig
            Whether to return the figure, for example to save it. Default: None, which does not.""",
    "scatter_options": """
        **kwargs
            Options of :func:`scanpy.pl.embedding`, such as `palette`, `groups`, `legend_loc` and `vmax`.""",
    "figure_or_axes": """
        matplotlib.figure.Figure, matplotlib.axes.Axes, list of Axes or None
            The figure if `return_fig` is set, None if the figure is shown, and otherwise the axes (a list if there are
            several panels).""",
}


def with_shared_docs(documented: _Documented) -> _Documented:
    """Replace each line ``{name}`` of a docstring with the shared text of that name."""

    def expand(line: re.Match[str]) -> str:
        return indent(cleandoc(_TEXTS[line["name"]]), line["indent"])

    if documented.__doc__:  # `python -OO` drops docstrings
        documented.__doc__ = re.sub(r"(?m)^(?P<indent> *)\{(?P<name>\w+)\}$", expand, documented.__doc__)
    return documented
