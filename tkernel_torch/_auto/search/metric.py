"""Which directions matter: the mean outer product of a trial's own gradients.

After Radhakrishnan et al. (Science, 2024) and Beaglehole et al. (arXiv 2508.10053).
"""

import torch
from torch import Tensor

from ..._torch.transfer import move
from ..hyperparameters import Hyperparameters

# The trial whose gradients give the next metric, but for its step and its metric.
REFERENCE = Hyperparameters(degree=7, columns="tamed", power=0.0, scale=0.7, kernel="powers")
WIDEST_FULL = 320  # columns. Beyond, only a diagonal metric is learned
_ROWS, _MIXES = 600, 4  # at which gradients are taken, and of the outputs


def outer_products(points: Tensor, amounts: Tensor, matrices: Tensor, full: bool) -> Tensor:
    """The (F, width, width) metrics of F folds, or their diagonals, on the CPU.

    Each fold's model has `amounts` (F, n, C) of the reference kernel at its `points` (F, n, k + 1),
    which are the scores times what `roots` gave, its `matrices`, on the sphere.
    """
    if amounts.shape[2] > _MIXES:
        seeded = torch.Generator().manual_seed(0)
        mixes = torch.randn(amounts.shape[2], _MIXES, generator=seeded, device="cpu")
        amounts = amounts @ move(mixes, amounts.device)
    at = points[:, :_ROWS]
    u = at @ points.mT
    slopes = u * REFERENCE.degree
    for power in range(REFERENCE.degree - 1, 1, -1):
        slopes.add_(power).mul_(u)
    pulls = slopes.add_(1) @ (amounts[..., None] * points[:, :, None]).flatten(2)
    pulls, at = pulls.unflatten(2, (amounts.shape[2], -1)), at[:, :, None]
    # Back through p = (2z, 1 - |z|^2) / (1 + |z|^2), where 2 / (1 + |z|^2) = 1 + p's last.
    inward = (pulls * at).sum(3, keepdim=True) + pulls[..., -1:]
    gradients = (1 + at[..., -1:]) * pulls[..., :-1] - inward * at[..., :-1]
    gradients, matrices = gradients.flatten(1, 2), move(matrices, points.device, points.dtype)
    gradients = gradients * matrices[:, None] if matrices.ndim == 2 else gradients @ matrices.mT
    found = gradients.mT @ gradients if full else gradients.square().sum(1)
    return found.cpu().double().nan_to_num_(0, 0, 0) + 1e-30


def roots(metrics: Tensor, covariance: Tensor, components: int) -> Tensor:
    """For each metric, the part of its root that moves rows most: (F, width, components) matrices,
    or for diagonal ones (F, width) factors, of which only so many are not zero.

    They give rows of this `covariance` a mean squared norm of 1.
    """
    if metrics.ndim == 2:
        found, sizes = metrics.sqrt(), metrics * covariance.diagonal()
    else:
        values, vectors = torch.linalg.eigh(metrics)
        found = vectors * values.clamp_(min=0).sqrt_()[:, None]
        sizes = (found * (covariance @ found)).sum(1)
    sizes, order = (part[:, :components] for part in sizes.sort(descending=True, stable=True))
    gains = (sizes > 0) / sizes.sum(1, keepdim=True).sqrt().clamp(min=1e-150)
    if metrics.ndim == 2:
        return found * torch.zeros_like(found).scatter_(1, order, gains)
    return found.take_along_dim(order[:, None], 2) * gains[:, None]


def as_matrix(root: Tensor, components: int) -> Tensor:
    """One of those as a (width, components) matrix."""
    if root.ndim == 1:
        root = root.diag()[:, root.argsort(descending=True, stable=True)[:components]]
    return root


def pooled(metrics: Tensor) -> Tensor:
    """The mean of the folds' metrics, each of the same size."""
    traces = (metrics if metrics.ndim == 2 else metrics.diagonal(0, 1, 2)).sum(1)
    return (metrics / traces.view(-1, *[1] * (metrics.ndim - 1))).mean(0, keepdim=True)
