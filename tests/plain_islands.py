"""Islands and broken necks, written out plainly. They share no code with the package."""

from itertools import combinations

import numpy as np
from scipy import ndimage
from simulated import neighbor_lists


def islands(y, across=64):
    """Number the patches of a raster, in as many dimensions as the picture has."""
    low, high = np.percentile(y, [1, 99], axis=0)
    pixels = np.floor((y - low) * across / (high - low).max()).astype(int)
    pixels -= pixels.min(axis=0)
    raster = np.zeros(pixels.max(axis=0) + 1, bool)
    raster[tuple(pixels.T)] = True
    return ndimage.label(raster, np.ones([3] * y.shape[1]))[0][tuple(pixels.T)] - 1


def homes(y, labels, wanted, across=64):
    """Return the islands that hold most of each wanted label."""
    island = islands(y, across)
    return {np.bincount(island[labels == label]).argmax() for label in wanted}


def plain_cuts(x, y):
    island, lists = islands(y), neighbor_lists(x, np.arange(len(x))).tolist()
    sizes = np.bincount(island)
    across = np.zeros((len(sizes),) * 2)
    for cell, others in enumerate(lists):
        for other in others:
            across[island[cell], island[other]] += cell in lists[other]
    joined = np.arange(len(sizes))
    for a, b in combinations(range(len(sizes)), 2):
        if across[a, b] >= max(10, 1.5 * min(sizes[a], sizes[b]) ** 0.5):
            joined[joined == joined[a]] = joined[b]
    return len(sizes) - len(set(joined))
