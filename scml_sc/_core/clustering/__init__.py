"""Clustering: CDC and K-means for an embedding, and Leiden for a graph."""

from .cdc import DEFAULT_K, DEFAULT_RATIO, check_cdc_options, cluster_by_cdc, number_by_size
from .kmeans import cluster_by_kmeans
from .leiden import N_ITERATIONS, cluster_by_leiden
