"""SSDT's semantic decoupling (section III-E) and decoupled attention (section III-C)."""

from torch import Tensor, nn

from ...common.errors import require_choice
from ...ops import agnes, kmeans, minibatch_kmeans
from ...ops.clustering import cluster_means, one_hot
from .basic import Linear, spatial_size, to_feats, to_tokens

_CLUSTERING_METHODS = {'kmeans': kmeans, 'minibatch_kmeans': minibatch_kmeans, 'agnes': agnes}
# The attention features' initial RMS, between that of the scale features (0.71, from a ReLU) and that of the semantic
# features (0.71 / sqrt(7), for 7 clusters).
_INITIAL_RMS = 0.4


def _split_by_cluster(tokens: Tensor, weights: Tensor, size: tuple[int, int]) -> Tensor:
    """Multiply tokens (B, N, C) by their cluster weights (B, N, K), into a (B, K * C, H, W) feature map."""
    channels = int(weights.shape[2]) * int(tokens.shape[2])
    return to_feats((weights[..., None] * tokens[:, :, None]).reshape(-1, *size, channels))


class SD(nn.Module):
    """Semantic decoupling (eq. 14), which clusters the pixels of each (C, H, W) feature map.

    It returns the semantic features (B, K * C, H, W), each zero outside its cluster, and the centres (B, K, C).
    Gradients pass through the features and the centres, not through the assignment.
    """

    def __init__(self, num_clusters: int = 7, clustering: str = 'kmeans') -> None:
        super().__init__()
        require_choice('clustering', clustering, _CLUSTERING_METHODS)
        self.num_clusters, self.clustering = num_clusters, clustering

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        points = to_tokens(x).flatten(1, 2)
        labels, centres = _CLUSTERING_METHODS[self.clustering](points, self.num_clusters)
        members = one_hot(labels, self.num_clusters, x.dtype)
        semantic_feats = _split_by_cluster(points, members.transpose(1, 2), spatial_size(x))
        return semantic_feats, cluster_means(points, members, centres.to(x.dtype))


class DecoupledAttention(nn.Module):
    """Attention that distributes each query over the clusters (eqs. 7 to 9). (B, D, H, W) to (B, K * D, H, W).

    The attention weights start near 1 / K, so the query is initialised large enough to compensate.
    """

    def __init__(self, channels: int, centre_channels: int, num_clusters: int = 7) -> None:
        super().__init__()
        self.query = Linear(channels, channels)
        nn.init.normal_(self.query.weight, std=_INITIAL_RMS * num_clusters / channels**0.5)
        self.key = Linear(centre_channels, channels)

    def forward(self, x: Tensor, centres: Tensor) -> Tensor:
        query = self.query(to_tokens(x).flatten(1, 2))
        scores = query @ self.key(centres).transpose(1, 2) / self.key.out_features**0.5
        return _split_by_cluster(query, scores.softmax(2), spatial_size(x))
