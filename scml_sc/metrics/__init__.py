"""Scores of embeddings and clusterings."""

from ._compare import compare
from ._labels import Agreement, agreement, cluster_accuracy, knn_accuracy, svm_accuracy
from ._structure import broken_necks, congruence, neighbor_recall, odoc, rank_correlation

__all__ = [
    "Agreement",
    "agreement",
    "broken_necks",
    "cluster_accuracy",
    "compare",
    "congruence",
    "knn_accuracy",
    "neighbor_recall",
    "odoc",
    "rank_correlation",
    "svm_accuracy",
]
