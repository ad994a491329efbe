"""A report of a study, as one HTML file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from natsort import index_natsorted

from ... import _select
from ..._assay import DROPPED_KEY, MAX_CELLS_AVERAGED, cluster_means, name_clusters
from ..._core.runtime import warn
from ..._embedding import is_checked, read_fidelity
from ..._utils import atomic_write, check_not_source, log, public_function
from .._export import check_suffix
from . import figures, page
from .methods import clusters_miss_correction, describe_methods


@public_function
def write_report(
    adata: AnnData,
    path: str | os.PathLike[str],
    *,
    groupby: str | None = None,
    split_by: str | None = None,
    basis: str = "scml",
    overwrite: bool = False,
) -> None:
    """Write one page to send to a colleague, which opens in a browser with no network and no Python.

    It shows the embedding with its clusters, a panel for each condition, each cluster's markers or top genes, each
    cluster's share of each sample, the cells that each step dropped, the findings of :func:`scml_sc.tl.fidelity` if it
    was run, and the methods. It describes the data, and tests no difference.

    Parameters
    ----------
    adata
        Embedded cells. They are not changed.
    path
        The file to write, ending in ``.html``. It is written whole or not at all.
    groupby
        The column of `obs` with the clusters or cell types. Numbered clusters are named by their top markers.
        Default: a column that is named like cell types or clusters.
    split_by
        The column of `obs` whose values each get a panel. Default: a column that is named like a condition, or else
        the samples.
    basis
        The embedding. Default: ``"scml"``.
    overwrite
        Whether to replace an existing file. Default: False.

    Examples
    --------
    >>> import pathlib, tempfile, scanpy as sc, scml_sc
    >>> adata = sc.datasets.pbmc68k_reduced()
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "blood.html")
    ...     scml_sc.io.write_report(adata, path, groupby="bulk_labels", split_by="phase", basis="umap")
    ...     "CD14+ Monocyte" in path.read_text(encoding="utf-8")
    True
    """
    path = Path(path).expanduser()
    check_suffix(path, (".html", ".htm"), "report")
    with atomic_write([path], overwrite=overwrite) as (draft,):
        check_not_source(adata, [path])
        save_report(adata, draft, groupby, split_by, basis)


@figures.default_style()
def save_report(
    adata: AnnData, path: Path, groupby: str | None, split_by: str | None, basis: str, layer: str | None = None
) -> None:
    """Write the page, with the file's name as its title. `layer` has the values to average, in place of `X`."""
    _select.coordinates(adata, basis)
    samples = _select.sample_column(adata.obs)
    groupby = _given_or_found("groupby", groupby, _select.population_column(adata.obs))
    split_by = _given_or_found("split_by", split_by, _select.condition_column(adata.obs) or samples)
    sizes = {name: len(_select.obs_categories(adata, name).categories) for name in (groupby, split_by, samples) if name}
    n_samples = f" from {sizes[samples]:,} samples" if samples else ""
    n_samples += "" if samples in (None, "sample") else f" (the values of {samples!r})"
    summary = f"{adata.n_obs:,} cells{n_samples}. This page describes the data, and tests no difference."
    sections = [*_cluster_sections(adata, groupby, split_by, basis, layer), _dropped_section(adata)]
    if is_checked(adata, basis):
        sections.append(_check_section(adata, basis))
    sections.append(page.section("Methods", describe_methods(adata, _select.basis_key(adata, basis), groupby)))
    path.write_text(page.document(path.stem, summary, *sections), encoding="utf-8", errors="backslashreplace")


def _given_or_found(option: str, given: str | None, found: str | None) -> str | None:
    if given is None and found is not None:
        log.notify(f"The report takes {found!r} for `{option}`, which can name another column.")
    return found if given is None else given


def _cluster_sections(
    adata: AnnData, groupby: str | None, split_by: str | None, basis: str, layer: str | None
) -> Iterator[str]:
    groups, means = None, pd.DataFrame()
    note = "No column holds clusters or cell types, so there are no markers or shares to show."
    if groupby is not None:
        groups = _select.obs_categories(adata, groupby)
        n_unlabelled = groups.isna().sum()
        smallest = groups.value_counts().sort_values(kind="stable").index[: -_select.MAX_GROUPS]
        groups = groups.set_categories(groups.categories[~groups.categories.isin(smallest)])  # keeps their order
        means = cluster_means(adata, groups, layer)
        groups = groups.rename_categories(name_clusters(means))
        note = f"Each dot is a cell, coloured by {groupby!r}."
        if list(groups.categories) != list(map(str, means.index)):
            note += " A cluster is named by its most distinctive markers, if it has any."
        if n_unlabelled:
            note += f" The {n_unlabelled:,} cells that have no value there are grey."
        if len(smallest):
            caveat = f"The {len(smallest):,} smallest groups in {groupby!r} are grey, and count as having no label."
            warn(f"{caveat} A report names {len(means)} at most, so find fewer clusters or pass another `groupby`.")
            note += f" {caveat}"
        if clusters_miss_correction(adata, _select.basis_key(adata, basis), groupby):
            caveat = f"The clusters in {groupby!r} were found without the batch correction that the picture has."
            warn(f"{caveat} Find them again with `scml_sc.tl.leiden`, on a graph of the corrected values.")
            note += f" {caveat}"
    pictures = figures.Pictures(adata, basis, groupby, groups, means.index)
    yield page.section("The cells", note, pictures.whole())
    if split_by is not None:
        panels = pictures.split(split_by, _filled(_select.obs_categories(adata, split_by), f"no {split_by}"))
        note = "Each panel shows its own cells in colour, over all others in grey."
        yield page.section(f"By {split_by}", note, panels)
    if groups is None:
        return
    if not means.empty:
        note = (
            f"The mean of each marker or gene, after the arcsinh or log, over at most {MAX_CELLS_AVERAGED:,} cells of "
            "each cluster. The colours of each column run from its lowest cluster to its highest."
        )
        yield page.section("Markers", note, figures.heatmap(means.set_axis(groups.categories)))
    yield _shares_section(adata, _filled(groups, "no label"), split_by, pictures)


def _shares_section(adata: AnnData, groups: pd.Categorical, split_by: str | None, pictures: figures.Pictures) -> str:
    samples = _select.sample_column(adata.obs)
    rows = {} if samples else {"sample": pd.Categorical(np.full(adata.n_obs, "all cells"))}
    rows |= {name: _select.obs_categories(adata, name) for name in (samples, split_by) if name}
    keys = [pd.Series(_filled(values, f"no {name}"), name=name) for name, values in rows.items()]
    by_sample = pd.Series(groups).groupby(keys, observed=True)
    counts = by_sample.value_counts().unstack(fill_value=0).reindex(columns=groups.categories, fill_value=0)
    sizes = by_sample.size()
    shares = 100 * counts.reindex(sizes.index).div(sizes, axis=0)
    shares = shares.iloc[index_natsorted(shares.index.get_level_values(0).astype(str))]
    if split_by is not None:
        shares = shares.iloc[np.argsort(pd.Categorical(shares.index.get_level_values(-1)).codes, kind="stable")]
    table = pd.concat([sizes.rename("cells").reindex(shares.index), shares.round(2)], axis=1)
    note = "The percentage of each sample's cells that lie in each cluster."
    return page.section("Shares", note, pictures.shares(shares), page.table(table), page.text_to_copy(table))


def _filled(values: pd.Categorical, label: str) -> pd.Categorical:
    """Give the missing values a category of their own, the last."""
    if not values.isna().any():
        return values
    return values.set_categories(list(dict.fromkeys([*values.categories, label]))).fillna(label)


def _dropped_section(adata: AnnData) -> str:
    if DROPPED_KEY not in adata.uns:
        return page.section("Cells lost", "scml_sc has no record of dropping any cells.")
    record = adata.uns[DROPPED_KEY]
    table = record.pivot_table("dropped", "sample", "step", "sum", fill_value=0, observed=True, sort=False)
    table.insert(0, "Read", record.groupby("sample", observed=True)["before"].max())
    table["Left"] = table["Read"] - table.iloc[:, 1:].sum(axis=1)
    table = table.iloc[index_natsorted(table.index)]
    if len(table) > 1:
        table = pd.concat([table, table.sum().to_frame("all samples").T]).rename_axis("sample")
    note = "The cells that each step dropped, in the order of the steps."
    if table["Left"].iloc[-1] != adata.n_obs:
        note += f" This page shows {adata.n_obs:,} cells, so they were also subset in another way."
    return page.section("Cells lost", note, page.table(table))


def _check_section(adata: AnnData, basis: str) -> str:
    result = read_fidelity(adata, basis)
    note, lines = f"{result.describe_doubtful()}. These lie among cells that are unlike them in the data.", []
    for kind in result.findings:
        lines += [f"False {kind} {finding}." for finding in result.describe(kind)] or [f"No false {kind}."]
    return page.section("Where the picture misleads", note, *map(page.paragraph, lines), figures.check(adata, basis))
