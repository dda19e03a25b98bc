"""A warning for features that have left their calibration behind."""

from typing import Any

from torch import Tensor

from .._math.robust import tamed
from .._torch import checks
from .._torch.module import Buffer, Home, Part
from . import constants as k


def thinned(x: Tensor) -> Tensor:
    return x[:: max(len(x) // k.DRIFT_SAMPLE, 1)]


class Drift(Part):
    centre = Buffer()  # the features' mean at calibration
    spread = Buffer()  # and their mean squared distance from it

    def __init__(self, home: Home, like: Tensor) -> None:
        super().__init__(home)
        self.centre, self.spread = like.new_zeros(0), like.new_zeros(0)
        self._sums: tuple[Any, Any, int] | None = (0, 0, 0)

    def calibrate(self, x: Tensor) -> None:
        if len(rows := thinned(x).to(self.centre)) >= k.DRIFT_ROWS:
            rows = tamed(rows, k.TAME_SHARE, k.WILD_REACH)
            self.centre = rows.mean(0)
            self.spread = (rows - self.centre).square().sum(1).mean()

    def watch(self, x: Tensor) -> None:
        if self._sums is None or len(self.centre) == 0 or self.spread == 0:
            return
        total, squares, count = self._sums
        for rows in x.split(k.DRIFT_SAMPLE):
            moved = rows.to(self.centre) - self.centre
            total, squares = total + moved.sum(0).cpu(), squares + moved.square().sum().item()
        count += len(x)
        self._sums = (total, squares, count) if count < k.DRIFT_ROWS else (0, 0, 0)
        if count < k.DRIFT_ROWS:
            return
        shift = (total / count).square().sum().item() / self.spread.item()
        ratio = max(squares / count / self.spread.item() - shift, 0)
        if shift > k.DRIFT_SHIFT or not 1 / k.DRIFT_SPREAD < ratio < k.DRIFT_SPREAD:
            checks.warn(
                f"The features have drifted from the head's calibration: their mean has moved by "
                f"{shift**0.5:.2g} times their old spread, and the spread is {ratio**0.5:.2g} "
                "times what it was. If the backbone has changed, call reset() and fit() again; "
                "if the rows come sorted by class, shuffle them."
            )
            self._sums = None
