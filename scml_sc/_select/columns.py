"""Finding the columns of `obs` that hold populations, samples or conditions, by their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

import pandas as pd

#: Words in the name of a column, in order of preference.
_POPULATION_WORDS = (
    r"cell ?types?",
    r"labels?|annot(ations?)?|populations?|(sub)?class|majority voting|predicted id",
    r"leiden|louvain|clusters?|cdc(?!\d)|kmeans",
)
_SAMPLE_WORDS = (r"samples?", r"donor|patient|orig ident", r"batch|condition|stim")
_CONDITION_WORDS = (r"conditions?", r"stim\w*|treatments?|groups?|genotype|disease|time ?points?")
_EXCLUDED_WORDS = r"\b(confidence|score|prob\w*|boundary|ontology|size|counts?|n|age|date)\b"
_MAX_GROUPS = 102  # the length of scanpy's longest palette


def population_column(obs: pd.DataFrame, clusters: Sequence[str] = ()) -> str | None:
    """Return the first of the columns `clusters` that has several values, or else a column of labels, or None."""
    return next((name for name in clusters if obs[name].nunique() > 1), None) or _find_column(obs, _POPULATION_WORDS)


def sample_column(obs: pd.DataFrame) -> str | None:
    """Return a column of several samples or batches, or None."""
    return _find_column(obs, _SAMPLE_WORDS)


def sample_columns(obs: pd.DataFrame) -> list[str]:
    """Return a column each of samples, of donors and of batches, as far as there are any."""
    return list(dict.fromkeys(filter(None, (_find_column(obs, [pattern]) for pattern in _SAMPLE_WORDS))))


def condition_column(obs: pd.DataFrame) -> str | None:
    """Return a column of several conditions, or None."""
    return _find_column(obs, _CONDITION_WORDS)


def is_named_like_labels(name: object) -> bool:
    """Return True if a name is that of populations or samples."""
    return _name_matches(name, "|".join([*_POPULATION_WORDS, *_SAMPLE_WORDS]))


def _find_column(obs: pd.DataFrame, patterns: Sequence[str]) -> str | None:
    matching = (name for pattern in patterns for name in obs.columns if _name_matches(name, pattern))
    return next((name for name in matching if _holds_groups(obs[name])), None)


def _name_matches(name: object, pattern: str) -> bool:
    words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).lower()
    return bool(re.search(rf"\b({pattern})\d*\b", words)) and not re.search(_EXCLUDED_WORDS, words)


def _holds_groups(column: pd.Series) -> bool:
    values = column.dropna()
    if pd.api.types.is_bool_dtype(values) or not 1 < values.nunique() <= min(_MAX_GROUPS, len(column) / 2):
        return False
    return not pd.api.types.is_numeric_dtype(values) or bool(((values % 1 == 0) & (values.abs() < 2**31)).all())
