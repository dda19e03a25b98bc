"""Losses, each as the rule that turns a block's Gram matrix into its exact step coefficients."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

# A sweep costs as much as one sequential step until its product outgrows the call overhead.
_SWEEP_ROWS = 32


class Loss(ABC):
    """A convex loss of the prediction p and the target y."""

    curvature = 1.0  # the largest second derivative in p, which sets the stable step
    probabilities = False  # whether targets must lie between 0 and 1
    joint = False  # whether the outputs compete, so that each target row must sum to 1

    @abstractmethod
    def residual(self, p: Tensor, y: Tensor) -> Tensor:
        """Minus the derivative in p."""

    def solve(self, gram: Tensor, start: Tensor, y: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        """Solve p_i = start_i + sum over j < i of gram_ij c_j, with c_i = gamma_i residual_i.

        `gram` is (B, B) and is overwritten; `start` and `y` are (B, C); `gamma` is (B, 1). For this
        general form, all may have one more axis in front.
        Returns c and p. Sweep k makes row k final, so the fixed point is reached exactly.
        """
        coupling, add = gram.tril_(-1).mul_(gamma.mT), torch.addmm if y.ndim == 2 else torch.baddbmm
        p, residuals = start.clone(), torch.empty_like(start)
        for first in range(0, y.shape[-2], _SWEEP_ROWS):
            rows = ..., slice(first, first + _SWEEP_ROWS), slice(None)
            earlier, inner = coupling[rows][..., :first], coupling[rows][..., rows[1]]
            base, target = add(p[rows], earlier, residuals[..., :first, :]), y[rows]
            guess, r = base, self.residual(base, target)
            for _ in range(target.shape[-2] - 1):
                before, guess = guess, add(base, inner, r)
                if guess.is_cpu and torch.equal(before, guess):
                    break
                r = self.residual(guess, target)
            p[rows], residuals[rows] = guess, r
        return gamma * residuals, p


class Squared(Loss):
    """(p - y)^2 / 2, for which the recurrence is one unit triangular system."""

    def residual(self, p: Tensor, y: Tensor) -> Tensor:
        return y - p

    def solve(self, gram: Tensor, start: Tensor, y: Tensor, gamma: Tensor) -> tuple[Tensor, Tensor]:
        residuals = solve_unit_lower(gram.mul_(gamma.T), y - start)
        return residuals * gamma, y - residuals


class Huber(Loss):
    """Squared within `delta` of the target and linear beyond, so that outliers pull no harder."""

    def __init__(self, delta: float = 1.0) -> None:
        self.delta = delta

    def residual(self, p: Tensor, y: Tensor) -> Tensor:
        return (y - p).clamp_(-self.delta, self.delta)


class Logistic(Loss):
    """Binary cross-entropy on each logit, for targets from 0 to 1."""

    curvature = 0.25
    probabilities = True

    def residual(self, p: Tensor, y: Tensor) -> Tensor:
        return y - p.sigmoid()


class CrossEntropy(Loss):
    """Softmax cross-entropy over the outputs, for targets that sum to 1."""

    curvature = 0.5
    probabilities = True
    joint = True

    def residual(self, p: Tensor, y: Tensor) -> Tensor:
        return y - p.softmax(-1)


def solve_unit_lower(matrix: Tensor, right: Tensor) -> Tensor:
    """Solve (I + strictly_lower(matrix)) R = right; the rest of `matrix` is never read."""
    return torch.linalg.solve_triangular(matrix, right, upper=False, unitriangular=True)


LOSSES: dict[str, type[Loss]] = {
    "squared": Squared,
    "logistic": Logistic,
    "cross_entropy": CrossEntropy,
    "huber": Huber,
}
