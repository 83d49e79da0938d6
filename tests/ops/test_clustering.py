import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import fcluster, linkage
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

from mmrs.ops import agnes, kmeans, minibatch_kmeans
from mmrs.ops.clustering import initial_centres


def test_kmeans_equals_scikit_learns_from_the_same_start():
    points = torch.randn(2, 200, 5, dtype=torch.float64)
    labels, centres = kmeans(points, 7)
    for image, start in enumerate(initial_centres(points, 7)):
        expected = KMeans(7, init=start.numpy(), n_init=1, max_iter=10, tol=0).fit(points[image].numpy())
        assert adjusted_rand_score(expected.labels_, labels[image]) == 1
        order = expected.cluster_centers_.mean(1).argsort()
        np.testing.assert_allclose(centres[image], expected.cluster_centers_[order], atol=1e-9)


def test_agnes_equals_scipys_average_linkage():
    points = torch.randn(2, 60, 4, dtype=torch.float64)
    for image, labels in zip(points, agnes(points, 7)[0], strict=True):
        assert adjusted_rand_score(fcluster(linkage(image.numpy(), 'average'), 7, 'maxclust'), labels) == 1


def test_minibatch_kmeans_equals_sculleys_update_point_by_point():
    points = torch.randn(1, 50, 3, dtype=torch.float64)
    centres, seen = initial_centres(points, 4)[0], [0] * 4
    for step in range(10):
        batch = points[0, step % 5 :: 5]
        for point, nearest in zip(batch, torch.cdist(batch, centres).argmin(1).tolist(), strict=True):
            seen[nearest] += 1
            centres[nearest] += (point - centres[nearest]) / seen[nearest]
    torch.testing.assert_close(minibatch_kmeans(points, 4)[1][0], centres[centres.mean(1).argsort()])


@pytest.mark.parametrize('cluster', [kmeans, minibatch_kmeans, agnes])
@given(count=st.integers(1, 30), constant=st.booleans())
def test_clusters_are_finite_sorted_and_independent_of_the_batch(cluster, count, constant):
    points = (
        torch.ones(3, count, 4)
        if constant
        else torch.randn(3, count, 4, generator=torch.Generator().manual_seed(count))
    )
    labels, centres = cluster(points, 7)
    assert torch.equal(labels[1:2], cluster(points[1:2], 7)[0])
    assert centres.isfinite().all() and (centres.mean(2).diff() >= 0).all()
    assert labels.min() >= 0 and labels.max() < 7
