"""A model's values on validation rows: the one input of calibration and diagnostics."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._math.losses import Loss
from .hyperparameters import HUBER_DELTA

MIN_VALIDATION_ROWS = 16  # statistics of fewer rows are noise


class ValidationScores(NamedTuple):
    """Trials, `fit` and streams all produce these. Every tensor is on the CPU."""

    values: Tensor  # (n, C) uncalibrated values, from before the model learned these rows
    targets: Tensor  # (n, C) one-hot or soft labels, or standardised regression targets
    weight: Tensor  # (n,)
    # (m,) with m <= n: `ClassStats.distances` of the first m rows, where those are known
    distances: Tensor = torch.empty(0, device="cpu")

    @classmethod
    def empty(cls, dtype: torch.dtype) -> "ValidationScores":
        nothing = torch.empty(0, dtype=dtype, device="cpu")
        return cls(values=nothing, targets=nothing, weight=nothing, distances=nothing)

    @property
    def size(self) -> int:
        return len(self.values)

    def squared_norms(self, residuals: Tensor) -> Tensor:
        """The (n,) weighted squares of (n, C) residuals, clipped so that no outlier dominates."""
        squares = residuals.clamp(-HUBER_DELTA, HUBER_DELTA).square_().sum(-1)
        return squares * (self.weight / self.weight.mean())

    def squared_errors(self, loss: Loss) -> Tensor:
        """Each row's weighted, clipped squared error."""
        return self.squared_norms(loss.residual(self.values, self.targets.to(self.values)))
