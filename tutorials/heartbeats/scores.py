"""How well waves are labelled, beats are found, and abnormal beats are told from normal ones."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from sklearn.metrics import confusion_matrix
from sklearn.neighbors import KNeighborsClassifier
from sklearn.svm import SVC

from .beats import match
from .records import UNKNOWN, LabelledLead, Wave

FEWEST_OF_A_KIND = 10

_N_SPLITS = 5
_N_NEIGHBORS = 5
_SVM_RADIUS = 5.0  # as in scml_sc.metrics.svm_accuracy


def wave_scores(truths: Sequence[np.ndarray], labels: Sequence[np.ndarray]) -> dict[str, float]:
    """Return the share of samples with the right label, over all that have one and within each kind of wave."""
    truth, label = np.concatenate(truths), np.concatenate(labels)
    counts = confusion_matrix(truth[truth != UNKNOWN], label[truth != UNKNOWN], labels=list(Wave))
    by_wave = {wave.name: counts[wave, wave] / counts[wave].sum() for wave in (Wave.P, Wave.QRS, Wave.T)}
    return {"all samples": np.trace(counts) / counts.sum(), **by_wave}


def agreement_of_leads(leads: Sequence[LabelledLead]) -> float:
    """Return the share of samples that have the same label in successive leads of one record, or NaN without any."""
    agreeing = [
        (first.waves == second.waves)[(first.waves != UNKNOWN) & (second.waves != UNKNOWN)]
        for first, second in pairwise(leads)
        if first.record == second.record
    ]
    return np.concatenate(agreeing).mean() if agreeing else np.nan


def detection_scores(positions: np.ndarray, marks: np.ndarray) -> dict[str, float]:
    """Count missed and false beats. Sensitivity is the share of marks found, precision that of beats with a mark."""
    n_pairs = int(np.sum(match(positions, marks) >= 0))
    return {
        "marked": len(marks),
        "missed": len(marks) - n_pairs,
        "false": len(positions) - n_pairs,
        "sensitivity": n_pairs / len(marks),
        "precision": n_pairs / len(positions) if len(positions) else 0.0,
    }


def can_be_classified(abnormal: np.ndarray) -> bool:
    """Say whether there are enough beats of both kinds for an accuracy to mean something."""
    return min(np.sum(abnormal), np.sum(~abnormal)) >= FEWEST_OF_A_KIND


def classification_scores(points: np.ndarray, abnormal: np.ndarray, *, seed: int = 0) -> dict[str, float]:
    """Return the plain and the balanced accuracy of KNN and of a linear SVM, as means over five random splits.

    A quarter of the beats is for training. The splits and the classifiers are those of `scml_sc.metrics`.
    """
    if not can_be_classified(abnormal):
        raise ValueError(
            f"{np.sum(abnormal)} of {len(abnormal)} beats are abnormal, but {FEWEST_OF_A_KIND} of each kind are "
            "needed. Read a longer stretch, or another record."
        )
    # The SVM's penalty depends on the units, which differ between the methods.
    centred = points.astype(np.float64) - np.median(points, axis=0)
    points = centred * _SVM_RADIUS / (np.quantile(np.linalg.norm(centred, axis=1), 0.9) or 1.0)
    rng, splits = np.random.default_rng(seed), []
    for _ in range(_N_SPLITS):
        training, test = np.split(rng.permutation(len(points)), [len(points) // 4])
        scores: dict[str, float] = {}
        for name, classifier in (("KNN", KNeighborsClassifier(_N_NEIGHBORS)), ("SVM", SVC(kernel="linear"))):
            if abnormal[training].any() and not abnormal[training].all():
                predicted = classifier.fit(points[training], abnormal[training]).predict(points[test])
            else:  # an SVM refuses a single class
                predicted = abnormal[training[0]]
            right = pd.Series(predicted == abnormal[test])
            scores |= {f"{name} plain": right.mean(), f"{name} balanced": right.groupby(abnormal[test]).mean().mean()}
        splits.append(scores)
    return pd.DataFrame(splits).mean().to_dict()


def score_table(
    embeddings: Mapping[str, Mapping[tuple[str, int], np.ndarray]], features: Mapping[str, pd.DataFrame]
) -> pd.DataFrame:
    """Return the `classification_scores` of every embedding, by record, method and dimension."""
    rows = {
        (record, *key): classification_scores(points, features[record]["abnormal"].to_numpy())
        for record, own in embeddings.items()
        for key, points in own.items()
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["record", "method", "dimension"])
