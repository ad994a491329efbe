"""Which variables of a count matrix are not genes."""

from __future__ import annotations

import numpy as np
import pandas as pd

_TYPE_COLUMNS = ("feature_types", "feature_type", "modality")
_GENE_TYPES = ("gene expression", "gex", "rna", "mrna")
_FEWEST_GENES = 100
_TYPE_BY_NAME = {
    "Antibody Capture": r"(?i:total[-_ ]?seq)|\|pAbO$|^(?:ADT|CITE)[-_]|[-_]ADT$",
    "Multiplexing Capture": r"^(?i:hashtag|HTO|CMO)(?:[-_ ]?[A-Z]?\d+|[-_ ][A-Z])(?:[-_][ACGT]{8,})?$",
    "Peaks": r"^(?:chr\w+[-:_]\d+[-_]\d+|[\w.]+[-:_]\d{3,}[-_]\d{3,})$",
    "Negative Control": r"^(?:NegPrb|Negative|SystemControl|FalseCode|NegControl[A-Za-z]+|(?i:blank))[-_]?\d+$",
    "Unassigned Reads": r"^__[a-z_]+$|^N_(?:unmapped|multimapping|noFeature|ambiguous)$",  # HTSeq's and STAR's
}


def other_features(var: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return a mask for each type of feature beside the genes: as `var` declares it, or else as the names show it."""
    for column in _TYPE_COLUMNS:
        if column in var:
            types = var[column].astype(object).fillna(_GENE_TYPES[0]).astype(str)
            is_gene = types.str.lower().isin(_GENE_TYPES)
            if is_gene.any():  # CELLxGENE's column of this name holds biotypes
                return {kind: (types == kind).to_numpy() for kind in types[~is_gene].unique()}
    kinds, is_gene = {}, np.ones(len(var), bool)
    for kind, pattern in _TYPE_BY_NAME.items():
        if (found := np.asarray(var.index.astype(str).str.contains(pattern), dtype=bool) & is_gene).any():
            kinds[kind] = found
            is_gene &= ~found
    return kinds if is_gene.sum() > _FEWEST_GENES or 2 * is_gene.sum() > len(var) else {}
