"""A model's values on validation rows: the one input of calibration and diagnostics."""

from typing import NamedTuple

from torch import Tensor

from .._math.losses import Loss
from .hyperparameters import HUBER_DELTA

MIN_VALIDATION_ROWS = 16  # statistics of fewer rows are noise


class ValidationScores(NamedTuple):
    """Trials and `fit` produce these. Every tensor is on the CPU."""

    values: Tensor  # (n, C) uncalibrated values, from before the model learned these rows
    targets: Tensor  # (n, C) one-hot or soft labels, or standardised regression targets
    weight: Tensor  # (n,)

    def mean_error(self, loss: Loss) -> float:
        """The weighted mean of the rows' squared errors, clipped so that no outlier dominates."""
        residuals = loss.residual(self.values, self.targets.to(self.values))
        squares = residuals.clamp(-HUBER_DELTA, HUBER_DELTA).square().sum(1)
        return ((squares * self.weight).sum() / self.weight.sum()).item()
