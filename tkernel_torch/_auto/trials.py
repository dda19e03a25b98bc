"""Short trials on held-out training rows.

A trial is the method itself on a few thousand rows, in kernel form with the Gram matrix kept:
an epoch is then one product and one triangular solve, whatever the degree.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._guards import exactly
from .._math.losses import CrossEntropy, solve_unit_lower
from .._math.products import product
from .._principal import Axes, principal_axes
from .budget import Budget
from .choice import Choice
from .temperature import DEFAULT_GAIN, fit_gain

_HELD_OUT = 1200  # rows wanted, over all folds


class Outcome(NamedTuple):
    loss: float
    choice: Choice  # with its best number of epochs
    gain: float = DEFAULT_GAIN


class Trials:
    """`x`, `y` and `weight` are a shuffled sample on the CPU; `y` is labels or float columns."""

    def __init__(self, x: Tensor, y: Tensor, weight: Tensor | None, budget: Budget) -> None:
        self.budget, self.spent = budget, 0.0
        self._origin = x[0].double()
        self._x, self._axes = x - x[0], dict[str, tuple[Axes, Tensor]]()
        self.fitted = min(max(budget.rows // 12, 1600), 2500, math.ceil(0.8 * len(x)))
        held = min(len(x) - self.fitted, self.fitted)
        self._rows = self.fitted + held
        folds = min(math.ceil(_HELD_OUT / held), self._rows // held) if held else 0
        self._folds = [(i * held, (i + 1) * held) for i in range(folds)]
        y = y[: self._rows]
        self._weight = None if weight is None else weight[: self._rows].float()
        if y.is_floating_point():
            centred = y.double() - y.double().mean(0)
            self._labels, self._y = (
                None,
                (centred / centred.square().mean(0).sqrt().clamp(min=1e-300)).float(),
            )
        else:
            self._labels, self._y = y, torch.nn.functional.one_hot(y, budget.outputs).float()

    def axes(self, columns: str) -> tuple[Axes, Tensor]:
        """The principal axes after scaling the columns, and the columns' factors."""
        if columns not in self._axes:
            x = self._x
            sizes = x.amax(0) - x.amin(0)
            if columns == "deviation":
                unit = x / sizes.clamp(min=torch.finfo(x.dtype).tiny)
                sizes = sizes * unit.sub_(unit.mean(0)).square_().mean(0).sqrt()
            factors = torch.where(sizes > 1e3 * torch.finfo(x.dtype).tiny, 1 / sizes, 0)
            self._axes[columns] = principal_axes(x * factors), factors.double()
        return self._axes[columns]

    @property
    def classifying(self) -> bool:
        return self._labels is not None

    def rank(self, columns: str) -> int:
        return max(len(self.axes(columns)[0].variances), 1)

    def whitening(self, choice: Choice) -> tuple[Tensor, Tensor]:
        """The mean and the projection, for unscaled rows."""
        axes, factors = self.axes(choice.columns)
        mean = self._origin + torch.where(factors > 0, axes.mean / factors, 0)
        return mean, factors[:, None] * axes.projection(choice.components, choice.power)

    def __call__(self, choice: Choice) -> Outcome:
        return exactly(self._x.device, lambda: self._run(choice))

    def _run(self, choice: Choice) -> Outcome:
        mean, projection = self.whitening(choice)
        centred = self._x[: self._rows] - (mean - self._origin).to(self._x)
        points = choice.onto_sphere()(product(centred, projection.to(centred)).float())
        runs = [self._fold(choice, points, *fold) for fold in self._folds]
        held = slice(self._folds[-1][1])
        weight = None if self._weight is None else self._weight[held]
        most = max(self.budget.most_epochs(choice), 1)
        best, epochs, stale = Outcome(math.inf, choice), 1, 0
        while True:
            scores = torch.cat([next(run) for run in runs])
            if self._labels is not None:
                gain, loss = fit_gain(scores, self._labels[held], weight)
            else:
                errors = (scores - self._y[held]).square().mean(1)
                gain, loss = (
                    1.0,
                    1e-4
                    + (errors.mean() if weight is None else errors @ weight / weight.sum()).item(),
                )
            stale += 1
            if loss < 0.995 * best.loss:
                # A trial's epochs double, so the last may stand for a few more.
                best, stale = (
                    Outcome(
                        loss, choice._replace(epochs=epochs if 2 * epochs <= most else most), gain
                    ),
                    0,
                )
            if stale == 2 or 2 * epochs > most:
                break
            epochs *= 2
        self.spent += self.budget.trial_cost(choice, len(runs) * self.fitted * self._rows, epochs)
        return best

    def _fold(self, choice: Choice, points: Tensor, first: int, end: int) -> Iterator[Tensor]:
        """The held-out scores after 1, 2, 4, ... epochs, with the mean over the later half."""

        def rest(tensor: Tensor) -> Tensor:
            return torch.cat([tensor[:first], tensor[end:]])

        kernel, fitted, y = choice.kernel(), rest(points), rest(self._y)
        gamma = choice.gamma() * (1 if self._weight is None else rest(self._weight))

        def sections(rows: Tensor) -> Tensor:
            return torch.cat(
                [kernel(product(part, fitted.T)).mul_(gamma) for part in rows.split(256)]
            )

        gram, across = sections(fitted), sections(points[first:end])
        share = torch.linspace(1, 0, len(y), dtype=y.dtype, device=y.device)[:, None]
        amounts, epochs, done = torch.zeros_like(y), 1, 0
        while True:
            mean = torch.zeros_like(y)
            for _ in range(epochs):
                start = product(gram, amounts)
                if choice.loss == "squared":
                    residuals = solve_unit_lower(gram, y - start)
                else:  # the step sizes are in `gram` already
                    residuals = CrossEntropy().solve(
                        gram.clone(), start, y, torch.ones_like(share)
                    )[0]
                mean += amounts + share * residuals
                amounts += residuals
            yield product(across, mean / epochs)
            epochs = done = done + epochs
