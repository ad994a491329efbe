"""The published method, written out plainly."""

import numpy as np
from scipy.spatial.distance import cdist, pdist


def minmax(x):
    return (x - x.min(axis=0)) / np.ptp(x, axis=0)


def plain_sampling(x, searched, k1):
    lists = np.concatenate(
        [np.argsort(cdist(part, searched), axis=1)[:, : k1 + 1] for part in np.array_split(searched, 9)]
    )
    rnn = np.bincount(lists.ravel())
    chosen, covered = [], set()
    for point in sorted(range(len(x)), key=lambda i: (-rnn[i], *x[i])):
        if point not in covered:
            chosen.append(point)
            covered.update(lists[point])
    return np.sort(chosen), lists, rnn


def plain_affinities(x, lists, rnn, k2, gamma):
    snn = np.array([[rnn[np.intersect1d(a, b)].sum() for b in lists] for a in lists])
    distances = (1 - snn / np.diag(snn)[:, None]) ** gamma * cdist(x, x)
    p = np.zeros_like(distances)
    for i, row in enumerate(distances):
        nearest = np.argsort(row)[:k2]
        p[i, nearest] = np.exp(-(row[nearest] ** 2) / (2 * row[nearest].mean() ** 2))
    return (p + p.T) / 2


def plain_start(p, d):
    degrees = np.diag(p.sum(axis=1))
    vectors = np.linalg.eigh(np.sqrt(degrees) @ (degrees - p) @ np.sqrt(degrees))[1][:, 1 : d + 1]
    return vectors * np.sign(vectors[abs(vectors).argmax(axis=0), range(d)])


def plain_layout(p, y, n_epochs):
    p = p - np.diag(np.diag(p))
    p, previous, n = p / p.sum(), 0, len(y)
    for t in range(1, n_epochs + 1):
        squares = cdist(y, y) ** 2
        kernel = 1 / (1 + np.log1p(squares)) - np.eye(n)
        weights = 4 * (p - kernel / kernel.sum()) * kernel / (1 + squares)
        gradient = weights.sum(axis=1)[:, None] * y - weights @ y
        rate = 2.5 * n if t <= 10 else 2 * n + 0.25 * n * (1 + np.cos(np.pi * (t - 10) / (n_epochs - 10)))
        y, previous = y - rate * (gradient + (t - 1) / (t + 2) * previous), gradient
    return y


def plain_placement(x, marks, y, k2):
    groups = np.argsort(cdist(y, y), axis=1)[:, : k2 + 1]
    scales = [pdist(marks[g]) @ pdist(y[g]) / (pdist(marks[g]) ** 2).sum() for g in groups]
    placed = []
    for cell in x:
        near = np.argsort(np.linalg.norm(marks - cell, axis=1))[: y.shape[1] + 1]
        weights = np.linalg.solve((cell - marks[near]) @ (cell - marks[near]).T, np.ones(len(near)))
        toward = weights @ y[near] / weights.sum() - y[near[0]]
        radius = scales[near[0]] * np.linalg.norm(cell - marks[near[0]])
        placed.append(y[near[0]] + radius * toward / np.linalg.norm(toward))
    return np.array(placed)
