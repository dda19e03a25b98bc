"""A stream's errors on new rows, and tests of how they move. A steady stream passes them all."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

_ERROR, _LEAD, _SLOPE = 1, 3, 5  # where each pair of sums lies in an entry
_SPANS = (1, 2, 4, 8, 16)  # how many of the latest probes are compared with the earlier ones
_LATELY = 8  # probes just before them, a second yardstick, since errors fall as the model learns
_RISE, _LEAST_RISE = 1.2, 0.01  # of the error: as a ratio, and as a share of the targets' variance
_CLEARLY_RISEN, _CLEARLY_BEHIND = 5.0, 4.0  # standard errors
_LEAST_LEAD = 0.05  # of the mean's error, by which the last iterate must be better
_PULL_SPANS = (2, 8)  # how many probes may show that the mean should lose weight
_CLEARLY_PULLED = (3.0, 2.0)  # standard errors for that: at first, and once the mean has lost half
_PULL_GAIN = 3.0  # the coming iterates are less noisy together than the last one is alone
STRONGEST_PULL = 0.5  # the largest share of its weight that the mean loses at one review


class ErrorHistory(NamedTuple):
    """For each probe: its rows, and the sum and the sum of squares of three things.

    They are the mean's error, the last iterate's lead over it, and the slope with which the error
    falls as the mean moves towards the last iterate. The first entry also holds all that are older.
    """

    sums: list[list[float]]

    def after(self, errors: Tensor) -> "ErrorHistory":
        """With (3, n) errors, or the (n,) errors of the mean alone."""
        own, last, gap = errors if errors.ndim == 2 else [errors, errors, 0 * errors]
        parts = torch.stack([own, own - last, (own - last + gap) / 2]).double()
        moments = [
            len(own),
            *torch.stack([parts.sum(1), parts.square().sum(1)], 1).flatten().tolist(),
        ]
        sums = [*self.sums, moments]
        if len(sums) > 2 * _SPANS[-1] + 1:
            sums[:2] = [[a + b for a, b in zip(*sums[:2], strict=True)]]
        return ErrorHistory(sums)

    def latest(self) -> "ErrorHistory":
        """Only the last few probes, which then count as normal."""
        return ErrorHistory(self.sums[-_LATELY // 2 :])

    def _over(self, entries: slice, column: int = _ERROR) -> tuple[float, float]:
        """A mean, and the variance of its estimate."""
        rows = total = squares = 0.0
        for entry in self.sums[entries]:
            rows = rows + entry[0]
            total = total + entry[column]
            squares = squares + entry[column + 1]
        return total / rows, max(squares / rows - (total / rows) ** 2, 0) / rows

    def risen_from(self, variance: float) -> float | None:
        """The mean's earlier error, if it has clearly risen since. `variance` is the targets'."""
        for span in (span for span in _SPANS if span < len(self.sums)):
            now, std_error = self._over(slice(-span, None))
            for earlier in slice(-span - _LATELY, -span), slice(-span):
                then, more = self._over(earlier)
                least = max((_RISE - 1) * then, _LEAST_RISE * variance)
                if now - then > max(least, _CLEARLY_RISEN * math.sqrt(std_error + more), 1e-9):
                    return then
        return None

    def _lately(self, span: int, column: int) -> tuple[float, float]:
        """A mean and its standard error. A few probes may lack the rare rows that weigh most, so
        the spread is taken to be at least the usual one."""
        (mean, std_error) = self._over(slice(-span, None), column)
        usual = self._over(slice(None), column)
        share = sum(entry[0] for entry in self.sums[-span:]) / sum(entry[0] for entry in self.sums)
        return mean, math.sqrt(max(std_error, usual[1] / share))

    def lags(self) -> bool:
        """Whether the last iterate has clearly been better than the mean."""
        for span in (span for span in _SPANS if span <= len(self.sums)):
            error, (lead, std_error) = self._over(slice(-span, None))[0], self._lately(span, _LEAD)
            if lead > max(_LEAST_LEAD * error, _CLEARLY_BEHIND * std_error, 1e-9):
                return True
        return False

    def pull(self, light: bool) -> float:
        """The share of its weight that the mean should lose, by how far towards the last iterate
        it would best move, if that is sure.

        It shows a slow change long before the noisy last iterate is the better one.
        """
        for span in (span for span in _PULL_SPANS if span <= len(self.sums)):
            (lead, _), (slope, std_error) = (
                self._lately(span, column) for column in (_LEAD, _SLOPE)
            )
            if slope > _CLEARLY_PULLED[light] * std_error:
                return min(_PULL_GAIN * slope / max(2 * slope - lead, slope), STRONGEST_PULL)
        return 0.0
