"""A stream's errors on new rows, window by window, and statistical tests of their trend."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_ERROR, _LEAD, _SLOPE = 1, 3, 5  # the index in an entry of each quantity's sum
_SPANS = (1, 2, 4, 8, 16)  # numbers of latest windows that are tested against earlier ones
_RECENT = 8  # windows before those are a second baseline, since errors fall as the model learns
_MIN_RISE_RATIO, _MIN_RISE = 1.2, 0.01  # of the error; the second is a share of the baseline error
_RISE_STD_ERRORS, _LAG_STD_ERRORS = 5.0, 4.0
_MIN_LEAD = 0.05  # of the mean's error, by which the last iterate must be better
_DISCOUNT_SPANS = (2, 8)
_DISCOUNT_STD_ERRORS, _FURTHER_DISCOUNT_STD_ERRORS = 3.0, 2.0
_DISCOUNT_GAIN = 3.0  # the coming iterates are less noisy together than the last one is alone
MAX_DISCOUNT = 0.5  # the largest share of its weight that the mean loses at one review


class ErrorHistory(NamedTuple):
    """Each entry has a window's number of rows, then the sum and the sum of squares of each of:

    - the mean iterate's squared error;
    - the last iterate's lead over that;
    - the slope with which the error falls as the mean moves towards the last iterate.

    The first entry also holds all older windows.
    """

    entries: list[list[float]]

    def appended(self, errors: Tensor) -> "ErrorHistory":
        """`errors` are `WindowScores.errors`, or the (n,) errors of the mean alone."""
        mean, last, gap = errors if errors.ndim == 2 else [errors, errors, 0 * errors]
        parts = torch.stack([mean, mean - last, (mean - last + gap) / 2]).double()
        sums = torch.stack([parts.sum(1), parts.square().sum(1)], 1).flatten().tolist()
        entries = [*self.entries, [len(mean), *sums]]
        if len(entries) > 2 * _SPANS[-1] + 1:
            entries[:2] = [[a + b for a, b in zip(entries[0], entries[1], strict=True)]]
        return ErrorHistory(entries)

    def only_latest(self) -> "ErrorHistory":
        return ErrorHistory(self.entries[-_RECENT // 2 :])

    def _rows(self, windows: slice) -> float:
        return sum(entry[0] for entry in self.entries[windows])

    def _mean(self, windows: slice, quantity: int = _ERROR) -> tuple[float, float]:
        """The mean of a quantity over some windows, and the variance of that estimate."""
        rows = self._rows(windows)
        mean = sum(entry[quantity] for entry in self.entries[windows]) / rows
        square = sum(entry[quantity + 1] for entry in self.entries[windows]) / rows
        return mean, max(square - mean**2, 0) / rows

    def _latest_mean(self, span: int, quantity: int) -> tuple[float, float]:
        """The mean over the latest windows, and its standard error.

        A few windows may lack the rare rows that weigh most, so their spread is taken to be at
        least that of all windows.
        """
        latest, everything = slice(-span, None), slice(None)
        mean, variance = self._mean(latest, quantity)
        usual = self._mean(everything, quantity)[1] / (self._rows(latest) / self._rows(everything))
        return mean, math.sqrt(max(variance, usual))

    def risen_from(self, baseline_error: float) -> float | None:
        """The mean iterate's earlier error, if it has risen significantly since."""
        for span in (span for span in _SPANS if span < len(self.entries)):
            now, variance = self._mean(slice(-span, None))
            for earlier in slice(-span - _RECENT, -span), slice(-span):
                then, earlier_variance = self._mean(earlier)
                noise = _RISE_STD_ERRORS * math.sqrt(variance + earlier_variance)
                relevant = max((_MIN_RISE_RATIO - 1) * then, _MIN_RISE * baseline_error)
                if now - then > max(relevant, noise, 1e-9):
                    return then
        return None

    def mean_lags(self) -> bool:
        """Whether the last iterate has been significantly better than the mean."""
        for span in (span for span in _SPANS if span <= len(self.entries)):
            error, _ = self._mean(slice(-span, None))
            lead, std_error = self._latest_mean(span, _LEAD)
            if lead > max(_MIN_LEAD * error, _LAG_STD_ERRORS * std_error, 1e-9):
                return True
        return False

    def discount(self, *, already_discounted: bool) -> float:
        """The share of its weight that the mean should lose, to move towards the last iterate.

        This shows slow drift long before the noisy last iterate is the better of the two.
        """
        needed = _FURTHER_DISCOUNT_STD_ERRORS if already_discounted else _DISCOUNT_STD_ERRORS
        for span in (span for span in _DISCOUNT_SPANS if span <= len(self.entries)):
            lead, _ = self._latest_mean(span, _LEAD)
            slope, std_error = self._latest_mean(span, _SLOPE)
            if slope > needed * std_error:
                return min(_DISCOUNT_GAIN * slope / max(2 * slope - lead, slope), MAX_DISCOUNT)
        return 0.0
