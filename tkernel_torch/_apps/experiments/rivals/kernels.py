"""The rivals' kernels. Each maps (..., n, d) and (..., m, d) points to an (..., n, m) matrix."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...._bases.sections import Pairwise
from ...._math.products import product


def _radial(profile: Callable[[Tensor], Tensor]) -> Pairwise:
    """`profile` takes squared distances, which it may overwrite."""

    def pairwise(x: Tensor, z: Tensor) -> Tensor:
        if x.dtype == torch.float64 and x.shape[-1] <= 3:  # close points must keep their digits
            return profile(torch.cdist(x, z, compute_mode="donot_use_mm_for_euclid_dist").square_())
        squares = product(-2 * x, z.T).add_(x.square().sum(1, keepdim=True)).add_(z.square().sum(1))
        return profile(squares.clamp_(min=0))

    return pairwise


def gaussian(width: float) -> Pairwise:
    return _radial(lambda squares: squares.mul_(-0.5 / width**2).exp_())


def laplace(width: float) -> Pairwise:
    return _radial(lambda squares: squares.sqrt_().mul_(-1 / width).exp_())


def matern(order: float, width: float) -> Pairwise:
    """Of order 3/2 or 5/2."""

    def profile(squares: Tensor) -> Tensor:
        z = squares.sqrt_().mul_(-math.sqrt(2 * order) / width)
        polynomial = 1 - z if order == 1.5 else (1 - z).addcmul_(z, z, value=1 / 3)
        return z.exp_().mul_(polynomial)

    return _radial(profile)


def bernoulli(degree: int, u: Tensor) -> Tensor:
    """B_2 or B_4 on [0, 1], in a new tensor."""
    v = torch.addcmul(u, u, u, value=-1)
    return v.neg_().add_(1 / 6) if degree == 2 else v.square_().sub_(1 / 30)


def turns(x: Tensor) -> Tensor:
    """The angle of points on the circle, as a share of a full turn."""
    return (torch.atan2(x[:, 1], x[:, 0]) / (2 * math.pi)).remainder(1)


def spline(s: int) -> Pairwise:
    """The periodic spline kernel on the circle, of order 1 or 2."""
    factor = (-1) ** (s + 1) * math.pi ** (2 * s) / (2 * math.factorial(2 * s))
    # B_2s(1 - u) = B_2s(u), so the absolute difference serves as its fractional part.
    return lambda x, z: bernoulli(2 * s, (turns(x)[:, None] - turns(z)).abs_()).mul_(factor)
