"""What a stream has been like, and the tests of whether its latest rows still are."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._data.samples import Samples
from .._math.losses import Loss
from .._torch.transfer import move
from . import constants as k
from .choice import Choice

_ERROR, _LEAD, _SLOPE = 1, 3, 5  # where each pair of sums lies in an entry of `History`


def errors_of(loss: Loss, values: Tensor, truth: Samples) -> Tensor:
    """Each row's weighted squared error, on the CPU. They are clipped, so that no one decides.

    For the (2, n, C) values of two models, a third row holds the same of their difference.
    """
    y, limit = truth.y.to(values), k.TAME_TARGETS
    parts = [loss.residual(part, y).clamp_(-limit, limit) for part in values.reshape(-1, *y.shape)]
    residuals = parts[0] if values.ndim == 2 else torch.stack([*parts, parts[0] - parts[1]])
    return residuals.square_().sum(-1).cpu() * (truth.weight / truth.weight.mean()).cpu()


def radii(points: Tensor, choice: Choice) -> Tensor:
    """The squared norms that `points` had before the sphere, in units of their planned mean."""
    heights = points[:, choice.components :: max(points.shape[1] - choice.components - 1, 1)]
    squares = (1 - heights) / (1 + heights).clamp(min=1e-7)
    return squares[:, 0] / choice.scale**2 + squares[:, 1:].sum(1)


def come_in_turn(labels: Tensor, counts: Tensor) -> bool:
    """Whether the latest `labels` keep to a few classes, and lack many that `counts` has."""
    if len(labels) < k.LEAST_SCORED:
        return False
    now = labels.bincount(minlength=len(counts)).double()
    before, pairs = counts.double() / counts.sum(), len(labels) * (len(labels) - 1) / 2
    expected = (now[: len(before)] @ before).item() / len(labels) * pairs
    alike = (now * (now - 1)).sum().item() / 2
    crowded = alike > k.CROWDING * expected + 2 * k.CLEARLY_RISEN * math.sqrt(
        expected + pairs / 400
    )
    return crowded and before[now[: len(before)] == 0].sum().item() > k.ABSENT_SHARE


class Inputs(NamedTuple):
    """Where the inputs lay when the model was set up. What is unknown, the first probe says."""

    bounds: Tensor  # (2, width), the columns' extremes; or empty
    strays: Tensor  # (width,), a fading count of the rows that lay well outside them
    rows: int  # from which the bounds were taken
    quartiles: list[float]  # of `radii`; or empty

    @classmethod
    def unknown(cls, like: Tensor) -> "Inputs":
        return cls(like.new_zeros(0), like.new_zeros(0), 0, [])

    def including(self, x: Tensor, squares: Tensor | None) -> "Inputs":
        """With the rows `x` as usual too, and with their `radii` as the only usual ones."""
        bounds = torch.stack(x.flatten(1).aminmax(dim=0)).to(self.bounds)
        if self.rows:
            bounds = torch.stack(torch.cat([self.bounds, bounds]).aminmax(dim=0))
        quartiles = [] if squares is None else np.quantile(squares.cpu(), [0.25, 0.75]).tolist()
        return Inputs(bounds, torch.zeros_like(bounds[0]), self.rows + len(x), quartiles)

    def outside(self, x: Tensor) -> Tensor:
        """For each column, the share of the rows `x` that lie well outside its bounds."""
        if not self.rows:
            return self.strays
        low, high = self.bounds
        margin = k.STRAY_MARGIN * (high - low) + 1e-5 * high.abs()
        x = x.flatten(1).to(low)
        return ((x < low - margin) | (x > high + margin)).to(low).mean(0)

    def change_of_scale(self, squares: Tensor) -> float:
        """How many times too far out or in rows with these `radii` lie; 1 if they are usual."""
        (low, high), median = self.quartiles or (0.0, k.PLANNED_RADIUS), squares.median().item()
        if median > k.WIDER * high > 0:
            return math.sqrt(median / high)
        return math.sqrt(median / low) if median < low / k.NARROWER else 1.0

    def after(self, x: Tensor, squares: Tensor, strays: Tensor) -> tuple["Inputs", bool]:
        """With a probe's rows, `radii` and count of `strays`; and whether the inputs have moved."""
        moved = self.change_of_scale(squares) != 1
        if not self.rows:
            return self.including(x, squares), moved
        # Among exchangeable rows, each extreme is a new one's with this chance.
        probed = k.PROBED / (1 - k.STRAY_FADING)
        most = math.log(k.STRAY_CHANCE / len(strays)) / math.log(probed / (probed + self.rows))
        quartiles = self.quartiles or self.including(x, squares).quartiles
        moved = moved or strays.max().item() > max(most, k.FEWEST_STRAYS)
        return self._replace(strays=move(strays, x.device, x.dtype), quartiles=quartiles), moved


class History(NamedTuple):
    """For each probe: its rows, and the sum and the sum of squares of three things.

    They are the mean's error, the last iterate's lead over it, and the slope with which the error
    falls as the mean moves towards the last iterate. The first entry also holds all that are older.
    """

    sums: list[list[float]]

    def after(self, errors: Tensor) -> "History":
        """With (3, n) errors, or the (n,) errors of the mean alone."""
        own, last, gap = errors if errors.ndim == 2 else [errors, errors, 0 * errors]
        parts = torch.stack([own, own - last, (own - last + gap) / 2]).double()
        moments = [
            len(own),
            *torch.stack([parts.sum(1), parts.square().sum(1)], 1).flatten().tolist(),
        ]
        sums = [*self.sums, moments]
        if len(sums) > 2 * k.SPANS[-1] + 1:
            sums[:2] = [[a + b for a, b in zip(*sums[:2], strict=True)]]
        return History(sums)

    def _over(self, entries: slice, column: int = _ERROR) -> tuple[float, float]:
        """A mean, and the variance of its estimate."""
        rows = total = squares = 0.0
        for entry in self.sums[entries]:
            rows = rows + entry[0]
            total = total + entry[column]
            squares = squares + entry[column + 1]
        return total / rows, max(squares / rows - (total / rows) ** 2, 0) / rows

    def level_left(self, variance: float) -> float | None:
        """The mean's earlier error, if it has clearly risen since. `variance` is the targets'."""
        for span in (span for span in k.SPANS if span < len(self.sums)):
            now, doubt = self._over(slice(-span, None))
            for earlier in slice(-span - k.LATELY, -span), slice(-span):
                then, more = self._over(earlier)
                least = max((k.RISE - 1) * then, k.LEAST_RISE * variance)
                if now - then > max(least, k.CLEARLY_RISEN * math.sqrt(doubt + more), 1e-9):
                    return then
        return None

    def _lately(self, span: int, column: int) -> tuple[float, float]:
        """A mean and its standard error. A few probes may lack the rare rows that weigh most, so
        the spread is taken to be at least the usual one."""
        (mean, doubt) = self._over(slice(-span, None), column)
        usual = self._over(slice(None), column)
        share = sum(entry[0] for entry in self.sums[-span:]) / sum(entry[0] for entry in self.sums)
        return mean, math.sqrt(max(doubt, usual[1] / share))

    def lags(self) -> bool:
        """Whether the last iterate has clearly been better than the mean."""
        for span in (span for span in k.SPANS if span <= len(self.sums)):
            error, (lead, doubt) = self._over(slice(-span, None))[0], self._lately(span, _LEAD)
            if lead > max(k.LEAST_LEAD * error, k.CLEARLY_BEHIND * doubt, 1e-9):
                return True
        return False

    def pull(self, light: bool) -> float:
        """The share of its weight that the mean should lose, by how far towards the last iterate
        it would best move, if that is sure.

        It shows a slow change long before the noisy last iterate is the better one.
        """
        for span in (span for span in k.PULL_SPANS if span <= len(self.sums)):
            (lead, _), (slope, doubt) = (self._lately(span, column) for column in (_LEAD, _SLOPE))
            if slope > k.CLEARLY_PULLED[light] * doubt:
                return min(k.PULL_GAIN * slope / max(2 * slope - lead, slope), k.STRONGEST_PULL)
        return 0.0
