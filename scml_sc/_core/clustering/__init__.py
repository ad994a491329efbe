"""Clustering of an embedding: CDC and K-means."""

from .cdc import DEFAULT_K, DEFAULT_RATIO, check_cdc_options, cluster_by_cdc, number_by_size
from .kmeans import cluster_by_kmeans
