"""Clustering the pixels of each image, batched, deterministic and without host synchronisation.

``kmeans``, ``minibatch_kmeans`` and ``agnes`` take points (B, N, C) and return labels (B, N) and centres (B, K, C).
Clusters are sorted by their centre's mean over the channels, so that an index is comparable across images.
"""

import torch
from torch import Tensor

from .modes import at_least_float32, no_autocast


def one_hot(labels: Tensor, num_clusters: int, dtype: torch.dtype) -> Tensor:
    """Return the one-hot labels, (B, K, N)."""
    return (labels[:, None] == torch.arange(num_clusters, device=labels.device)[:, None]).to(dtype)


def cluster_means(points: Tensor, members: Tensor, fallback: Tensor) -> Tensor:
    """Return each cluster's mean, given one-hot ``members`` (B, K, N). An empty cluster gets ``fallback``."""
    counts = members.sum(2, keepdim=True)
    return torch.where(counts > 0, (members / counts.clamp(min=1)) @ points, fallback)


def _argsort(values: Tensor) -> Tensor:
    """Return ``argsort(1)`` through ``topk``, the only sorting op that ONNX has."""
    return values.topk(int(values.shape[1]), largest=False).indices


def _gather_points(points: Tensor, index: Tensor) -> Tensor:
    return points.gather(1, index[..., None].expand(-1, -1, int(points.shape[2])))


def _nearest_centre(points: Tensor, centres: Tensor) -> Tensor:
    return (centres.square().sum(2)[:, None] - 2 * points @ centres.transpose(1, 2)).argmin(2)


def initial_centres(points: Tensor, num_clusters: int) -> Tensor:
    """Sort the points by their mean over the channels, split them into equal chunks, and return each chunk's mean."""
    count = int(points.shape[1])
    labels = torch.arange(count, device=points.device) * num_clusters // count
    ordered = _gather_points(points, _argsort(points.mean(2)))
    return cluster_means(ordered, one_hot(labels[None], num_clusters, points.dtype), ordered[:, -1:])


def _assign_in_order(points: Tensor, centres: Tensor) -> tuple[Tensor, Tensor]:
    """Sort the centres by their channel mean. Return each point's nearest centre, and the sorted centres."""
    centres = _gather_points(centres, _argsort(centres.mean(2)))
    return _nearest_centre(points, centres), centres


def kmeans(points: Tensor, clusters: int, iterations: int = 10) -> tuple[Tensor, Tensor]:
    """Cluster each image's points by Lloyd's k-means, from a deterministic start.

    Args:
        points: The points of each image, (B, N, C).
        clusters: The number of clusters, K.
        iterations: The number of updates of the centres.

    Returns:
        The labels (B, N) and the centres (B, K, C), without gradients. Clusters are ordered by their centre's mean.
    """
    with no_autocast(points):
        points = at_least_float32(points.detach())
        centres = initial_centres(points, clusters)
        for _ in range(iterations):
            members = one_hot(_nearest_centre(points, centres), clusters, points.dtype)
            centres = cluster_means(points, members, centres)
        return _assign_in_order(points, centres)


def minibatch_kmeans(points: Tensor, clusters: int, iterations: int = 10, batches: int = 5) -> tuple[Tensor, Tensor]:
    """Cluster each image's points by Sculley's mini-batch k-means.

    A centre is the running mean of the points assigned to it.

    Args:
        points: The points of each image, (B, N, C).
        clusters: The number of clusters, K.
        iterations: The number of updates, each with one mini-batch.
        batches: The number of mini-batches. Each is every ``batches``-th point, not a random draw, to be repeatable.

    Returns:
        The labels (B, N) and the centres (B, K, C), without gradients. Clusters are ordered by their centre's mean.
    """
    with no_autocast(points):
        points = at_least_float32(points.detach())
        centres = initial_centres(points, clusters)
        seen = torch.zeros_like(centres[..., :1])
        batches = min(batches, int(points.shape[1]))
        for step in range(iterations):
            batch = points[:, step % batches :: batches]
            members = one_hot(_nearest_centre(batch, centres), clusters, points.dtype)
            counts = members.sum(2, keepdim=True)
            seen = seen + counts
            centres = centres + (members @ batch - counts * centres) / seen.clamp(min=1)
        return _assign_in_order(points, centres)


def agnes(points: Tensor, clusters: int) -> tuple[Tensor, Tensor]:
    """Cluster each image's points by AGNES: agglomerative clustering with average linkage.

    It takes N - K steps of N x N work.

    Args:
        points: The points of each image, (B, N, C).
        clusters: The number of clusters, K.

    Returns:
        The labels (B, N) and the centres (B, K, C), without gradients. Clusters are ordered by their centre's mean.
    """
    with no_autocast(points):
        points = at_least_float32(points.detach())
        batch, count, _ = points.shape
        images, ids = torch.arange(batch, device=points.device), torch.arange(count, device=points.device)
        distances = torch.cdist(points, points, compute_mode='donot_use_mm_for_euclid_dist')
        distances = distances.masked_fill(ids[:, None] == ids, torch.inf)
        sizes, roots = points.new_ones(batch, count), ids.expand(batch, count)
        for _ in range(count - clusters):
            closest = distances.flatten(1).argmin(1)
            kept, removed = closest // count, closest % count
            kept_size, removed_size = sizes[images, kept, None], sizes[images, removed, None]
            merged = kept_size * distances[images, kept] + removed_size * distances[images, removed]
            distances[images, kept] = distances[images, :, kept] = merged / (kept_size + removed_size)
            distances[images, removed] = distances[images, :, removed] = torch.inf
            sizes[images, kept] = (kept_size + removed_size)[:, 0]
            roots = torch.where(roots == removed[:, None], kept[:, None], roots)
        labels = ((roots == ids).cumsum(1) - 1).gather(1, roots)
        centres = cluster_means(points, one_hot(labels, clusters, points.dtype), points[:, :1])
        order = _argsort(centres.mean(2))
        return _argsort(order).gather(1, labels), _gather_points(centres, order)
