"""Parameter descriptions that several public functions share. A docstring includes one with a line ``{name}``."""

from __future__ import annotations

import re
from inspect import cleandoc
from textwrap import indent
from typing import TypeVar

_Documented = TypeVar("_Documented")

_EMBEDDING_OPTIONS = """
n_components
    The number of dimensions of the embedding. Default: 2.
flavor
    ``"paper"`` runs the published method. ``"refined"`` adds a global map and a last stage that optimises all cells.
    Default: ``"refined"``.
compactness
    How tightly populations are drawn. At 0 they fill the plot, as in t-SNE. At 1 they stand well apart, and thin
    connections between them may break. It needs the last stage. Default: 0.5.
density
    How strongly local density is preserved, as in densMAP. At 0 a population's area shows only its number of cells. At
    1, cells lie far apart in the embedding if they do in the data. It needs the last stage. Default: 0.
n_neighbors
    The size of a cell's neighbourhood, including the cell itself, as in UMAP. Fewer neighbours show finer groups, and
    more give a smoother embedding. It needs the last stage. Default: 16.
k1
    The number of neighbours that each landmark represents. A larger value gives fewer landmarks, and 0 makes every
    cell a landmark. It is lowered if it would leave too few. Default: 15, or 20 for ``flavor="paper"``.
k2
    The number of nearest landmarks used to build the landmark graph. Default: 12. For ``flavor="paper"`` it grows with
    the number of landmarks, from 9 to about 35 (eq. 18 of the paper).
aggregation
    How strongly shared neighbours shorten the distances between landmarks (gamma in the paper). 0 turns this off.
    Default: 1.2.
n_epochs
    The number of epochs in which the landmarks are laid out. Default: 60, or 50 for ``flavor="paper"``.
refine_epochs
    The number of epochs of the last stage; 0 skips it. Default: 100, or 0 for ``flavor="paper"``.
init_pos
    The initial layout, whose orientation the embedding keeps: ``"mds"``, ``"spectral"``, ``"pca"``, an array of cells
    by `n_components` or, with an AnnData, a key of `obsm` or ``"paga"`` for the layout of :func:`scanpy.pl.paga`.
    Default: ``"mds"``, or ``"spectral"`` for ``flavor="paper"``.
minmax
    Whether to scale each feature to the range from 0 to 1 first. Default: `False`, or `True` for ``flavor="paper"``.
metric
    The distance between cells: ``"euclidean"``, ``"cosine"``, or the name of another metric of pynndescent.
    Default: ``"euclidean"``.
knn_method
    How neighbours are searched: ``"exact"``, ``"approximate"`` or ``"pynndescent"``. Default: ``"auto"``, which is
    exact for ``flavor="paper"`` and for up to 4,000 cells, and otherwise approximate. For metrics other than
    Euclidean and cosine it uses pynndescent.
sample_size
    Embed a sample of this many cells, drawn so that it keeps rare populations, and map the others onto it block by
    block. The blocks of a Dask array run on the active `dask.distributed` client, if there is one. Default: 250,000
    for a Dask array or backed matrix of over a million cells, and otherwise all cells.
random_state
    A seed or NumPy generator, or `None` for a new seed each time. Default: 0."""

_TEXTS = {
    "embedding_options": _EMBEDDING_OPTIONS,
    "representation": """
        use_rep
            Representation to use: ``"X"`` or a key of `obsm`. Default: None, which chooses it as described above.
        layer
            Layer to use instead of `use_rep`. Default: None.
        n_pcs
            Number of principal components, or first columns of `use_rep`, to use. Default: None, chosen as above.""",
    "embedded_input": """
        n_pcs
            Use only this many leading columns of the representation. As in scanpy, 0 means `X`. Default: all columns.
        use_rep
            The representation: ``"X"`` or a key of `obsm`. Of `X` or a layer, only the variables flagged in
            ``var["is_marker"]`` are used, if that column exists. Default: as :func:`scml_sc.tl.scml` describes.
        layer
            A layer to use in place of `use_rep`. Default: `None`.""",
    "n_jobs": """
        n_jobs
            The number of threads, on which the result does not depend unless pynndescent finds the neighbours. None
            follows ``scanpy.settings.n_jobs``. Default: -1, for all cores.""",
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
    "split_seed": """
        random_state
            Seed for splitting the cells into training and test sets. Default: 0.""",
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
    "color_limits": """
        vmin, vmax
            Limits of the colour scale, as values or percentiles such as ``"p99"``. Default: the lowest and the highest
            value. If a few cells lie far above the brightest population, the scale ends there, and says so.""",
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
            Options of :func:`scanpy.pl.embedding`, such as `palette`, `groups`, `legend_loc`, `vmin` and `vmax`.""",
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
