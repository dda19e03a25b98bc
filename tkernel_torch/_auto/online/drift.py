"""Detecting covariate shift and concept drift. `policy` decides what to do about them."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .errors import ErrorHistory
from .scoring import SCORED_ROWS, WindowScores

_COUNT_DECAY = 0.875  # per window, of the counts of values that are out of range
_FALSE_ALARM_RATE, _MIN_ALARM_COUNT = 1e-8, 20
_MAX_GROWTH, _MAX_SHRINKAGE = 1.5, 2.5  # of the median radius, beyond the usual quartiles
_MAX_PLANNED_RADIUS = 2.0  # radii have a mean of about 1, so no median is higher


class InputShift(NamedTuple):
    """How far recent inputs have left the range that `InputStats` has for them."""

    violations: Tensor  # (width,) decaying counts of values that were out of range; or empty
    # The first and the third, of `Hyperparameters.radii`. If they are unknown, a window says.
    quartiles: list[float]

    @classmethod
    def around(cls, radii: Tensor | None) -> "InputShift":
        quartiles = [] if radii is None else np.quantile(radii.cpu(), [0.25, 0.75]).tolist()
        return cls(violations=torch.empty(0, device="cpu"), quartiles=quartiles)

    def scale_change(self, radii: Tensor) -> float:
        """By what factor rows with these `radii` lie too far out or in; 1 if they do not."""
        (low, high), median = self.quartiles or (0.0, _MAX_PLANNED_RADIUS), radii.median().item()
        if median > _MAX_GROWTH * high > 0:
            return math.sqrt(median / high)
        return math.sqrt(median / low) if median < low / _MAX_SHRINKAGE else 1.0

    def update(self, window: WindowScores, bounded_rows: int) -> tuple["InputShift", bool]:
        """The next state, and whether the inputs have shifted.

        `bounded_rows` is the number of rows from which the columns' bounds were taken.
        """
        violations = window.out_of_range
        if len(self.violations):
            violations = violations + _COUNT_DECAY * self.violations
        # Without shift, each of a column's most extreme values is a new row's with this chance.
        counted = SCORED_ROWS / (1 - _COUNT_DECAY)
        chance = counted / (counted + max(bounded_rows, 1))
        limit = max(
            math.log(_FALSE_ALARM_RATE / len(violations)) / math.log(chance), _MIN_ALARM_COUNT
        )
        shifted = self.scale_change(window.radii) != 1 or violations.max().item() > limit
        quartiles = self.quartiles or InputShift.around(window.radii).quartiles
        return InputShift(violations=violations, quartiles=quartiles), shifted


class DriftSignals(NamedTuple):
    inputs_shifted: bool
    error_rose: bool
    earlier_error: float  # from which it rose, if that is known
    mean_lags: bool  # the last iterate beats the mean, in a stream that is known to change
    discount: float  # the share of its weight that the mean should lose


class DriftDetector(NamedTuple):
    inputs: InputShift
    errors: ErrorHistory
    quiet_steps: int = 0  # from the last change to the last review
    regime: str = "unknown"  # "steady" until the first drift, then "changing"
    suspects: tuple[int, ...] = ()  # columns that were out of range at the last renewal
    streak: int = 0  # at how many renewals in a row they were

    def update(
        self, window: WindowScores, errors: Tensor, averaged: int, bounded_rows: int
    ) -> tuple["DriftDetector", DriftSignals]:
        """`errors` are the window's, and `averaged` is the number of iterates in the mean."""
        inputs, shifted = self.inputs.update(window, bounded_rows)
        history = self.errors.appended(errors)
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

    def accepting(self, window: WindowScores) -> "DriftDetector":
        """Take the present errors and the present scale as normal from now on."""
        inputs = InputShift.around(window.radii)
        return self._replace(inputs=inputs, errors=self.errors.only_latest(), quiet_steps=0)

    def with_suspects(self, window: WindowScores) -> "DriftDetector":
        """At a renewal, note which columns are out of range, and whether they were last time."""
        columns = (window.out_of_range > window.scores.size / 2).nonzero()[:, 0].tolist()
        again = sorted(set(columns) & set(self.suspects)) if self.streak else []
        streak = self.streak + 1 if again else int(bool(columns))
        return self._replace(suspects=tuple(again or columns), streak=streak)
