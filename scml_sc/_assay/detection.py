"""What a matrix holds, and why we think so. Every function that needs to know asks `detect`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
from anndata import AnnData
from scipy import sparse

from .. import _select
from .._core.runtime import Workers, as_matrix
from .._select import MAX_PANEL_VARIABLES, PEAK
from .channels import is_geometry, marker_mask
from .transforms import applied_cofactors, has_recipe

#: ``"markers"`` is a panel of proteins or other measurements from an unknown instrument.
Assay = Literal["genes", "gene panel", "peaks", "mass cytometry", "flow cytometry", "markers"]
#: ``"linear"`` is raw intensities or fractional counts. ``"scaled"`` is z-scores, and ``"centred"`` is any other values
#: around zero, such as residuals or principal components.
State = Literal["counts", "linear", "log", "arcsinh", "scaled", "centred"]

_MAX_LOG = 20  # log2(1e6 counts) = 19.9
_MAX_ARCSINH = 16  # arcsinh(2**24 / 5) = 15.7
#: No transform gives larger values, so above this even a record of `log1p` is out of date.
MAX_TRANSFORMED = 100
# Values are centred if min < -0.25 max and max < 1,000. Compensated intensities are less negative, or larger.
_CENTRED_RATIO, _MAX_CENTRED = 0.25, 1000
# Clipping and sampling move the mean and standard deviation of z-scores by less than this.
_Z_SCORE_TOLERANCE = 0.1
# Mass cytometers randomise their counts by less than 1, and compensation spreads them little further.
_MIN_ION_COUNT = -50
_MAX_IMAGING_VARS = 1000
#: A cell with fewer genes fails the usual quality control of a transcriptome.
MIN_GENES_PER_CELL = 200
_MAX_TARGETED_GENES = 1200  # CosMx's standard panel with its add-ons; wider panels are known by their control probes
_MAX_IMAGED_GENES = 10_000  # the widest panels, with their controls
_CONTROL_TYPE = re.compile("(negative|genomic).control|codeword|^blank", re.IGNORECASE)  # also as a key of `obsm`
# Imaged transcripts average 1 to 3 molecules a gene, and mass cytometers' ion counts over 15.
_MAX_MEAN_MOLECULES = 5
# Analysis programs draw transformed values on up to 4,096 channels. Positive raw intensities have a skewness over 3.
_MAX_CHANNELS, _MIN_RAW_SKEWNESS = 4096, 2.5
_N_ROWS_PREVIEWED = 1000
_N_VALUES_SAMPLED = 2**21
_VALUES_PER_BLOCK = 2**18


@dataclass(frozen=True)
class ValueRange:
    """The range of a matrix's finite values, whether those are all integers, and whether there are no others."""

    lowest: float
    highest: float
    whole: bool
    finite: bool = True


def detect(
    data: Any,
    layer: str | None = None,
    *,
    columns: np.ndarray | None = None,
    assay: Assay | None = None,
    force: bool = False,
    workers: Workers | None = None,
) -> Detection:
    """Find out what `X` or a layer of an AnnData holds, or a matrix without names or records.

    The evidence is trusted in this order: the caller's `assay` and `force`, the records of our own preprocessing and
    of scanpy's, what the file declares, and the values. Of a matrix that is not in memory, the first rows are read.

    `columns` are the positions to look at: by default the markers of a panel, or all genes. With ``assay="markers"``,
    the kind of panel is still detected. `force` treats the values as raw, whatever they look like or is recorded.
    """
    name = _select.slot_name(layer) if isinstance(data, AnnData) else "The matrix"
    return Detection(data, layer, name, columns, assay, force, workers)


@dataclass(frozen=True, eq=False)
class Detection:
    """The answer of `detect`. Each part is computed on first use, so that values are read only if they are needed."""

    _data: Any
    _layer: str | None
    name: str  # the matrix as the user would type it, for messages
    _columns: np.ndarray | None
    _assay: Assay | None
    _force: bool
    _workers: Workers | None

    @cached_property
    def is_panel(self) -> bool:
        """Whether the variables are a panel of markers or of a few genes, and not a transcriptome."""
        if self._assay is not None:
            return self._assay != "genes"
        adata, n_vars = self._adata, self._data.shape[1]
        if 0 < n_vars <= MAX_PANEL_VARIABLES or self._declares_proteins():
            return True
        # Imaging gives a column for each marker in each compartment, beside the cells' shapes. Imaged genes are counts.
        if adata is None or not 0 < n_vars <= _MAX_IMAGING_VARS or is_geometry(adata.var_names).sum() < 2:
            return False
        return self._has_numbers and not detect(adata, self._layer, assay="markers").has_counts

    @cached_property
    def assay(self) -> Assay:
        if self._assay not in (None, "markers"):
            return self._assay
        if self.is_peaks:
            return "peaks"
        if not self.is_panel:
            return "gene panel" if self.has_counts and self.is_targeted else "genes"
        if self._adata is not None and (instrument := _instrument(self._adata)):
            return instrument
        if not self._declares_proteins() and self._holds_gene_counts():
            return "gene panel"
        return "flow cytometry" if self.values.lowest < _MIN_ION_COUNT else "markers"

    @cached_property
    def is_peaks(self) -> bool:
        """Whether most variables are regions of the genome, as in ATAC-seq."""
        if self._adata is None or self._adata.n_vars <= MAX_PANEL_VARIABLES:
            return False
        var = self._adata.var.iloc[:: self._adata.n_vars // _N_ROWS_PREVIEWED + 1]
        is_peak = var.index.astype(str).str.contains(PEAK) | np.asarray(var.get("feature_types") == "Peaks")
        if {"chrom", "chromStart", "chromEnd"} <= set(var):  # genes have positions too, but also names
            is_peak |= var.index.astype(str).str.isdecimal()
        return 2 * is_peak.sum() > len(var) and "Peaks" not in _select.other_features(self._adata.var)

    @cached_property
    def has_control_probes(self) -> bool:
        """Whether the data have the blanks or negative probes of an instrument that images transcripts."""
        adata = self._adata
        if adata is None or adata.n_vars > _MAX_IMAGED_GENES:
            return False
        totals = [name for name in map(str, adata.obs) if "codeword" in name]  # from Xenium's table of cells
        return any(map(_CONTROL_TYPE.search, [*adata.obsm, *_select.other_features(adata.var), *totals]))

    @cached_property
    def is_targeted(self) -> bool:
        """Whether these counts, given that they are of genes, come from a targeted panel and not a transcriptome."""
        if self.has_control_probes:
            return True
        if self._data.shape[1] > _MAX_TARGETED_GENES:
            return False
        detected = np.count_nonzero(self._dense_rows, axis=1)
        if not detected.any():
            return False
        is_cell = detected >= np.quantile(detected, 0.99) / 10  # as Cell Ranger tells cells from empty droplets
        return bool(np.median(detected[is_cell]) < MIN_GENES_PER_CELL)

    @property
    def may_be_channel_values(self) -> bool:
        """Whether values that count as raw could be transformed ones on a scale of channels, as FlowJo exports them."""
        is_ruled_out = self._declares_proteins() or self.values.highest > _MAX_CHANNELS
        if self._force or is_ruled_out or not self.is_raw or self.values.highest <= _MAX_ARCSINH:
            return False
        return self.values.whole or not self.is_skewed

    @property
    def is_skewed(self) -> bool:
        """Whether the positive values have the long tail of raw intensities."""
        positive = self._dense_rows[self._dense_rows > 0]
        centred = positive - positive.mean() if positive.size else positive
        # This is `scipy.stats.skew`, whose import takes a third of a second.
        return not (centred.any() and np.mean(centred**3) / np.mean(centred**2) ** 1.5 < _MIN_RAW_SKEWNESS)

    @property
    def state(self) -> State:
        return self._state_and_reason[0]

    @property
    def reason(self) -> str:
        """The evidence for `state`, as a clause for a message."""
        return self._state_and_reason[1]

    @property
    def is_raw(self) -> bool:
        """Whether the values are counts or intensities that have not been transformed."""
        return self.state in ("counts", "linear")

    @property
    def has_counts(self) -> bool:
        """Whether there is a matrix, and its values are counts that are not all zero."""
        if not self._has_numbers:
            return False
        if not _value_range(_select.first_rows(self._matrix)[:_N_ROWS_PREVIEWED][:, self._selected], Workers(1)).whole:
            return False  # spares reading all of a transformed matrix
        return self.state == "counts" and self.values.highest > 0

    @cached_property
    def values(self) -> ValueRange:
        return _value_range(self._sample, self._workers or Workers(1))

    def check_finite(self) -> None:
        if not self.values.finite:
            as_matrix(self._sample, self.name)  # raises, with the number of such cells

    @property
    def _adata(self) -> AnnData | None:
        return self._data if isinstance(self._data, AnnData) else None

    @cached_property
    def _matrix(self) -> Any:
        return self._data if self._adata is None else _select.get_matrix(self._adata, self._layer)

    @property
    def _has_numbers(self) -> bool:
        try:
            return self._matrix.dtype.kind in "fiu"
        except (TypeError, ValueError):  # the matrix is missing or holds text
            return False

    @cached_property
    def _selected(self) -> np.ndarray | slice:
        if self._columns is None and self._adata is not None and self.is_panel:
            return np.flatnonzero(marker_mask(self._adata))
        return slice(None) if self._columns is None else self._columns

    @cached_property
    def _sample(self) -> Any:
        matrix = _select.first_rows(self._matrix)
        every = np.arange(matrix.shape[1])
        return matrix if np.array_equal(every[self._selected], every) else matrix[:, self._selected]

    @cached_property
    def _dense_rows(self) -> np.ndarray:
        """Evenly spaced rows, without those that have a missing value."""
        rows = _select.to_dense(self._sample[:: np.prod(self._sample.shape) // _N_VALUES_SAMPLED + 1], np.float64)
        return rows[np.isfinite(rows).all(axis=1)]

    @cached_property
    def _state_and_reason(self) -> tuple[State, str]:
        adata, values = self._adata, self.values
        is_counts = values.whole and values.lowest >= 0
        if self._force:
            return "counts" if is_counts else "linear", "`force=True` says that the values are raw"
        has_std = adata is not None and "std" in adata.var  # from `sc.pp.scale`
        if self.is_panel and not values.whole and (has_std or values.lowest < 0) and self._is_z_scores(has_std):
            return "scaled", "the values look scaled"
        if adata is not None and not np.isnan(applied_cofactors(adata, self._layer)[self._selected]).all():
            return "arcsinh", "the values are recorded as arcsinh-transformed"
        if is_counts:
            return "counts", "the values are counts"
        if not self.is_panel and values.lowest < 0:
            return "scaled" if has_std else "centred", "the values look scaled or centred"
        # scanpy does not record which layer it took the logarithm of.
        has_log_record = adata is not None and ("log1p" in adata.uns or has_recipe(adata))
        if has_log_record and self._layer in (None, "X") and not values.whole and values.highest <= MAX_TRANSFORMED:
            return "log", "`adata.uns` records a log transform"
        if not self.is_panel:
            if values.highest <= _MAX_LOG:
                return "log", f"the values are fractions of at most {values.highest:.3g}, so they look log-transformed"
            return "linear", "the values look like fractional counts"
        if not values.whole and max(values.highest, -values.lowest) <= _MAX_ARCSINH:
            return "arcsinh", f"the markers reach only {values.highest:.3g}, so they look transformed"
        is_centred = values.lowest < -_CENTRED_RATIO * values.highest and values.highest < _MAX_CENTRED
        is_from_fcs = adata is not None and "fcs" in adata.uns and not has_std  # an unstained sample is centred too
        if is_centred and not is_from_fcs:
            return "centred", "the values look scaled or centred"
        return "linear", f"the markers reach {values.highest:,.0f}, so they look like raw intensities"

    def _declares_proteins(self) -> bool:
        """Return True if an arcsinh record, an FCS file or Cell Ranger's feature types say that these are no genes."""
        adata = self._adata
        if adata is None:
            return False
        types = adata.var.get("feature_types")
        is_antibodies = types is not None and bool((types == "Antibody Capture").all())
        return is_antibodies or "fcs" in adata.uns or not np.isnan(applied_cofactors(adata, self._layer)).all()

    def _holds_gene_counts(self) -> bool:
        """Return True if a panel that names no instrument holds counts of genes, or has been through their recipe."""
        if self._adata is not None and has_recipe(self._adata):
            return True
        if not (self.values.whole and self.values.lowest >= 0 and self.values.highest > 0):
            return False
        is_stored_like_genes = self.has_control_probes or sparse.issparse(self._sample)
        return is_stored_like_genes or self._dense_rows.mean() < _MAX_MEAN_MOLECULES

    def _is_z_scores(self, has_std: bool) -> bool:
        """Return True if the columns have a standard deviation of 1, and either a mean of 0 or a record of scaling."""
        rows = self._dense_rows[:, (self._dense_rows != self._dense_rows[:1]).any(axis=0)]
        if not rows.size or np.median(np.abs(rows.std(axis=0) - 1)) > _Z_SCORE_TOLERANCE:
            return False
        return has_std or bool((np.abs(rows.mean(axis=0)) <= _Z_SCORE_TOLERANCE).all())


def _instrument(adata: AnnData) -> Assay | None:
    """Return the kind of cytometer, if the FCS file or the channels' names tell it."""
    if "technology" in (record := _select.nested_record(adata.uns, "fcs")):
        return "mass cytometry" if record["technology"] == "mass" else "flow cytometry"
    names = adata.var_names.astype(str)
    if 2 * sum(map(_select.has_isotope, names)) >= len(names) > 0:
        return "mass cytometry"
    has_scatter = names.str.contains(r"^(?:FSC|SSC|FS |SS )(?!\d*[a-z])|^(?:FJ)?Comp-", case=False).any()
    return "flow cytometry" if has_scatter or 2 * sum(map(_select.has_dye, names)) >= len(names) > 0 else None


def _value_range(matrix: Any, workers: Workers) -> ValueRange:
    values = matrix.data if sparse.issparse(matrix) else np.asarray(matrix)
    if values.size == 0:
        return ValueRange(0.0, 0.0, whole=True)

    def summarize(start: int, stop: int) -> tuple[float, float, bool, bool]:
        block = values[start:stop]
        lowest, highest = float(block.min()), float(block.max())
        finite = bool(np.isfinite([lowest, highest]).all())
        if not finite:
            block = block[np.isfinite(block)]
            lowest, highest = float(block.min(initial=np.inf)), float(block.max(initial=-np.inf))
        return lowest, highest, block.dtype.kind != "f" or np.array_equal(block, np.rint(block)), finite

    blocks = workers.map(summarize, len(values), _VALUES_PER_BLOCK * len(values) / values.size)
    lowest, highest, whole, finite = zip(*blocks, strict=True)
    return ValueRange(min(lowest), max(highest), all(whole), all(finite))
