"""Detecting covariate shift and concept drift. `policy` decides what to do about them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .errors import ErrorHistory
from .scoring import SCORED_ROWS, WindowScores

_RANGE_MARGIN = 0.25  # of a column's range: a value is out of range so far beyond its extremes
_COUNT_DECAY = 0.875  # per window, of the counts of such values
_FALSE_ALARM_RATE, _MIN_ALARM_COUNT = 1e-8, 20
_MAX_GROWTH, _MAX_SHRINKAGE = 1.5, 2.5  # of the median radius, beyond the usual quartiles
_MAX_PLANNED_RADIUS = 2.0  # radii have a mean of about 1, so no median is higher


class InputRange(NamedTuple):
    """Where the inputs lay when the model was built. If that is unknown, the first window says."""

    bounds: Tensor  # (2, width) extremes of each column, on the CPU; or empty
    violations: Tensor  # (width,) decaying counts of values that were out of range
    rows: int  # from which the bounds were taken
    quartiles: list[float]  # the first and the third, of `Hyperparameters.radii`; or empty

    @classmethod
    def unknown(cls, like: Tensor) -> "InputRange":
        nothing = like.new_empty(0, device="cpu")
        return cls(bounds=nothing, violations=nothing, rows=0, quartiles=[])

    def including(self, x: Tensor, radii: Tensor | None) -> "InputRange":
        """Widen the bounds to the rows `x`, and replace the quartiles by those of `radii`."""
        bounds = torch.stack(x.flatten(1).aminmax(dim=0)).to(self.bounds)
        if self.rows:
            bounds = torch.stack(torch.cat([self.bounds, bounds]).aminmax(dim=0))
        return InputRange(
            bounds=bounds,
            violations=torch.zeros_like(bounds[0]),
            rows=self.rows + len(x),
            quartiles=[] if radii is None else np.quantile(radii.cpu(), [0.25, 0.75]).tolist(),
        )

    def share_out_of_range(self, x: Tensor) -> Tensor:
        """For each column of the (n, width) rows `x`."""
        if not self.rows:
            return self.violations
        low, high = self.bounds
        margin = _RANGE_MARGIN * (high - low) + 1e-5 * high.abs()
        return ((x < low - margin) | (x > high + margin)).to(low).mean(0)

    def scale_change(self, radii: Tensor) -> float:
        """By what factor rows with these `radii` lie too far out or in; 1 if they do not."""
        (low, high), median = self.quartiles or (0.0, _MAX_PLANNED_RADIUS), radii.median().item()
        if median > _MAX_GROWTH * high > 0:
            return math.sqrt(median / high)
        return math.sqrt(median / low) if median < low / _MAX_SHRINKAGE else 1.0

    def update(self, window: WindowScores) -> tuple["InputRange", bool]:
        """The next state, and whether the inputs have shifted."""
        rescaled = self.scale_change(window.radii) != 1
        if not self.rows:
            return self.including(window.x, window.radii), rescaled
        new = len(window.x) * self.share_out_of_range(window.x)
        violations = _COUNT_DECAY * self.violations + new
        # Without shift, each of a column's most extreme values is a new row's with this chance.
        counted = SCORED_ROWS / (1 - _COUNT_DECAY)
        chance = counted / (counted + self.rows)
        limit = math.log(_FALSE_ALARM_RATE / len(violations)) / math.log(chance)
        shifted = rescaled or violations.max().item() > max(limit, _MIN_ALARM_COUNT)
        quartiles = self.quartiles or self.including(window.x, window.radii).quartiles
        return self._replace(violations=violations, quartiles=quartiles), shifted


class DriftSignals(NamedTuple):
    inputs_shifted: bool
    error_rose: bool
    earlier_error: float  # from which it rose, if that is known
    mean_lags: bool  # the last iterate beats the mean, in a stream that is known to change
    discount: float  # the share of its weight that the mean should lose


class DriftDetector(NamedTuple):
    inputs: InputRange
    errors: ErrorHistory
    quiet_steps: int = 0  # from the last change to the last review
    regime: str = "unknown"  # "steady" until the first drift, then "changing"
    suspects: tuple[int, ...] = ()  # columns that were out of range at the last renewal
    streak: int = 0  # at how many renewals in a row they were

    def update(
        self, window: WindowScores, errors: Tensor, averaged: int
    ) -> tuple["DriftDetector", DriftSignals]:
        """`errors` are the window's, and `averaged` is the number of iterates in the mean."""
        (inputs, shifted), history = self.inputs.update(window), self.errors.appended(errors)
        earlier, lags = history.risen_from(window.baseline_error), history.mean_lags()
        rose = earlier is not None or (lags and self.regime == "unknown")
        regime = "changing" if shifted or rose else self.regime
        signals = DriftSignals(
            inputs_shifted=shifted,
            error_rose=rose,
            earlier_error=earlier or 0.0,
            mean_lags=lags and regime == "changing",
            discount=history.discount(already_discounted=2 * averaged < self.quiet_steps),
        )
        return self._replace(inputs=inputs, errors=history, regime=regime), signals

    def accepting(self, x: Tensor, window: WindowScores) -> "DriftDetector":
        """Take the present errors, and inputs like `x`, as normal from now on."""
        inputs = self.inputs.including(x, window.radii)
        return self._replace(inputs=inputs, errors=self.errors.only_latest(), quiet_steps=0)

    def with_suspects(self, window: WindowScores) -> "DriftDetector":
        """At a renewal, note which columns are out of range, and whether they were last time."""
        columns = (self.inputs.share_out_of_range(window.x) > 0.5).nonzero()[:, 0].tolist()
        again = sorted(set(columns) & set(self.suspects)) if self.streak else []
        streak = self.streak + 1 if again else int(bool(columns))
        return self._replace(suspects=tuple(again or columns), streak=streak)
