"""The sparse-Cholesky Gaussian process (Schafer, Katzfuss and Owhadi, 2021)."""

import heapq

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from torch import Tensor

from ...._bases.sections import Pairwise

_JITTER = 1e-10


def _maximin(points: np.ndarray, distances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Repeatedly take the point farthest from all taken, which start at these `distances`.

    Returns the order and each point's distance when taken. Only points within that distance can
    come any closer, so each round touches few.
    """
    tree, distances = KDTree(points), distances.copy()
    heap = [(-distance, i) for i, distance in enumerate(distances.tolist())]
    heapq.heapify(heap)
    order = []
    while heap:
        recorded, i = heapq.heappop(heap)
        if -recorded > distances[i]:
            heapq.heappush(heap, (-distances[i], i))
            continue
        order.append((i, -recorded))
        near = tree.query_ball_point(points[i], -recorded)
        if len(near) > 1:
            gaps = np.linalg.norm(points[near] - points[i], axis=1)
            distances[near] = np.minimum(distances[near], gaps)
    indices, scales = zip(*order, strict=True)
    return np.array(indices), np.array(scales)


def _factor(points: np.ndarray, radii: np.ndarray, kernel: Pairwise) -> sparse.csc_array:
    """The lower triangular L for which L L^T is nearest to the precision, in KL divergence."""
    balls = KDTree(points).query_ball_point(points, radii, return_sorted=True)
    supports = [ball[ball.index(i) :] for i, ball in enumerate(balls)]
    sizes = np.array([len(support) for support in supports])
    values, rows, columns = [], [], []
    for size in np.unique(sizes):  # columns of one size are solved together
        group = np.flatnonzero(sizes == size)
        support = np.array([supports[i] for i in group])
        local, identity = torch.from_numpy(points[support]), torch.eye(size, dtype=torch.float64)
        gram = kernel(local, local) + _JITTER * identity
        solved = torch.linalg.solve(gram, identity[None, :, :1])[..., 0]
        values.append((solved / solved[:, :1].sqrt()).numpy().ravel())
        rows.append(support.ravel())
        columns.append(np.repeat(group, size))
    return sparse.csc_array((np.hstack(values), (np.hstack(rows), np.hstack(columns))))


def sparse_gp(
    x: Tensor, y: Tensor, at: Tensor, kernel: Pairwise, rho: float, noise: float
) -> Tensor:
    """The posterior mean at the points `at`, given (n, 1) targets with this noise variance."""
    train, test = x.double().numpy(), at.double().numpy()
    train_order, train_scales = _maximin(train, np.full(len(train), np.inf))
    test_order, test_scales = _maximin(test, KDTree(train).query(test)[0])
    # Reversed, so that the prediction points come first and the coarsest points last.
    points = np.concatenate([train[train_order], test[test_order]])[::-1].copy()
    factor = _factor(points, rho * np.concatenate([train_scales, test_scales])[::-1], kernel)
    observed = np.r_[np.zeros(len(test)), np.full(len(train), 1 / noise)]
    targets = np.r_[np.zeros(len(test)), y.double().numpy()[train_order[::-1], 0]]
    mean = spsolve((factor @ factor.T + sparse.diags_array(observed)).tocsc(), observed * targets)
    result = np.empty(len(test))
    result[test_order[::-1]] = mean[: len(test)]
    return torch.from_numpy(result)[:, None]
