"""The two things that are measured of rows, when a model is set up and as its stream goes on."""

import torch
from torch import Tensor

from .._data.samples import Samples
from .._math.losses import Loss
from .hyperparameters import HUBER_DELTA, Hyperparameters


def squared_errors(loss: Loss, values: Tensor, truth: Samples) -> Tensor:
    """Each row's weighted squared error, on the CPU. They are clipped, so that no one decides.

    For the (2, n, C) values of two models, a third row holds the same of their difference.
    """
    values, limit = values.cpu(), HUBER_DELTA
    y, weight = truth.y.to(values), truth.weight.cpu()
    parts = [loss.residual(part, y).clamp_(-limit, limit) for part in values.reshape(-1, *y.shape)]
    residuals = parts[0] if values.ndim == 2 else torch.stack([*parts, parts[0] - parts[1]])
    return residuals.square_().sum(-1) * (weight / weight.mean())


def radii(points: Tensor, choice: Hyperparameters) -> Tensor:
    """The squared norms that `points` had before the sphere, in units of their planned mean."""
    heights = points[:, choice.components :: max(points.shape[1] - choice.components - 1, 1)]
    squares = (1 - heights) / (1 + heights).clamp(min=1e-7)
    return squares[:, 0] / choice.scale**2 + squares[:, 1:].sum(1)
