"""Metric learning by the average gradient outer product (AGOP) of a trial's model.

After Radhakrishnan et al. (Science, 2024) and Beaglehole et al. (arXiv 2508.10053).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._torch.transfer import move
from ..hyperparameters import Hyperparameters

# The model whose gradients give the next metric. Only its step and its own metric vary.
REFERENCE = Hyperparameters(1, 7, "kernel", columns="tamed", power=0.0, scale=0.7, kernel="powers")
MAX_FULL_WIDTH = 320  # on more columns, only a diagonal metric is learned
_ROWS = 600  # at which gradients are taken
_MIXES = 4  # random combinations that stand for more outputs than this


class FoldModels(NamedTuple):
    """The `REFERENCE` model of each of F folds, in kernel form."""

    points: Tensor  # (F, n, k + 1) standardised rows times `roots`, on the sphere
    coefficients: Tensor  # (F, n, C)
    roots: Tensor | None


def outer_products(models: FoldModels, *, full: bool) -> Tensor:
    """Each fold's (width, width) metric if `full`, or else its diagonal, on the CPU."""
    points, coefficients, matrices = models.points, models.coefficients, models.roots
    assert matrices is not None
    if coefficients.shape[2] > _MIXES:
        seeded = torch.Generator().manual_seed(0)
        mixes = torch.randn(coefficients.shape[2], _MIXES, generator=seeded, device="cpu")
        coefficients = coefficients @ move(mixes, coefficients.device)
    at = points[:, :_ROWS]
    u = at @ points.mT
    slopes = u * REFERENCE.degree
    for power in range(REFERENCE.degree - 1, 1, -1):
        slopes.add_(power).mul_(u)
    # The gradient in the point p is the sum over i of coefficient_i K'(p . p_i) p_i.
    ambient = slopes.add_(1) @ (coefficients[..., None] * points[:, :, None]).flatten(2)
    ambient, at = ambient.unflatten(2, (coefficients.shape[2], -1)), at[:, :, None]
    # Back through p = (2z, 1 - |z|^2) / (1 + |z|^2), where 2 / (1 + |z|^2) = 1 + p's last.
    inward = (ambient * at).sum(3, keepdim=True) + ambient[..., -1:]
    gradients = (1 + at[..., -1:]) * ambient[..., :-1] - inward * at[..., :-1]
    gradients, matrices = gradients.flatten(1, 2), move(matrices, points.device, points.dtype)
    gradients = gradients * matrices[:, None] if matrices.ndim == 2 else gradients @ matrices.mT
    found = gradients.mT @ gradients if full else gradients.square().sum(1)
    return found.cpu().double().nan_to_num_(0, 0, 0) + 1e-30


def roots(metrics: Tensor, covariance: Tensor, components: int) -> Tensor:
    """Square roots of the metrics, cut to the `components` along which rows vary most.

    They are (F, width, components) matrices, or (F, width) factors for diagonal metrics, and give
    rows of this `covariance` a mean squared norm of 1. For diagonal metrics it is its diagonal.
    """
    if metrics.ndim == 2:
        found, sizes = metrics.sqrt(), metrics * covariance
    else:
        values, vectors = torch.linalg.eigh(metrics)
        found = vectors * values.clamp_(min=0).sqrt_()[:, None]
        sizes = (found * (covariance @ found)).sum(1)
    sizes, order = (part[:, :components] for part in sizes.sort(descending=True, stable=True))
    gains = (sizes > 0) / sizes.sum(1, keepdim=True).sqrt().clamp(min=1e-150)
    if metrics.ndim == 2:
        return found * torch.zeros_like(found).scatter_(1, order, gains)
    return found.take_along_dim(order[:, None], 2) * gains[:, None]


def pooled(metrics: Tensor) -> Tensor:
    """The mean of the folds' metrics, each scaled to trace 1."""
    traces = (metrics if metrics.ndim == 2 else metrics.diagonal(0, 1, 2)).sum(1)
    return (metrics / traces.view(-1, *[1] * (metrics.ndim - 1))).mean(0, keepdim=True)
