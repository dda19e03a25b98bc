"""Short trials on held-out training rows.

A trial is the method itself on a few thousand rows, in kernel form with the Gram matrix kept, so
that further epochs cost the same at any degree.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases.revisited import Revisited
from .._data.batch import Rows
from .._data.samples import Samples
from .._math.losses import LOSSES
from .._math.principal import Axes, principal_axes
from .._math.products import product
from .._sgd.epochs import Averaging, run_epochs
from .._sgd.iterates import Iterates
from .._torch.guards import exactly
from . import constants as k
from .budget import Budget
from .choice import Choice
from .tasks import Task


class Outcome(NamedTuple):
    loss: float
    choice: Choice  # with its best number of epochs
    gain: float


class _Fold:
    """A lesson on all rows but those from `first` to `end`, which are held out."""

    def __init__(self, choice: Choice, rows: Samples, first: int, end: int) -> None:
        x, self._y, self._weight = (torch.cat([part[:first], part[end:]]) for part in rows)
        self._basis = Revisited(choice.kernel(), x)
        self._across = self._basis.sections(rows.x[first:end])
        self._loss, self._gamma = LOSSES[choice.loss](), choice.gamma()
        self._iterates, self.steps = Iterates(torch.zeros_like(self._y)), len(x)

    def learn(self, order: Tensor | None, average: bool) -> Iterator[Tensor]:
        rows = Rows(self._y[:, :0], self._y, self._weight, self.steps)
        step = self._iterates.take_steps
        yield exactly(self._y.device, lambda: step(self._basis, self._loss, rows, self._gamma))

    def scores_after(self, epochs: int) -> Tensor:
        """The held-out scores of the mean over `epochs` more epochs."""
        self._iterates.restart_average()
        run_epochs([[(self, None)]] * epochs, Averaging())
        mean = self._iterates.coefficients(average=True)
        return exactly(mean.device, lambda: product(self._across, mean))


class Trials:
    """`sample` is shuffled, and on the CPU."""

    def __init__(self, sample: Samples, task: Task, budget: Budget) -> None:
        self.task, self.budget, self.spent = task, budget, 0.0
        x, self._origin = sample.x, sample.x[0].double()
        self._x, self._axes = x - x[0], dict[str, tuple[Axes, Tensor]]()
        self._scores: dict[str, Tensor] = {}  # the trials' rows along those axes
        self.fitted = min(budget.trial_rows, math.ceil(k.LEARNED_SHARE * len(x)))
        held = min(len(x) - self.fitted, self.fitted)
        self._rows = self.fitted + held
        folds = min(math.ceil(k.HELD_OUT_ROWS / held), self._rows // held) if held else 0
        self._folds = [(i * held, (i + 1) * held) for i in range(folds)]
        self._y, self._weight = sample.y[: self._rows], sample.weight[: self._rows].float()
        self._targets = task.trial_targets(self._y, budget.outputs)

    def axes(self, columns: str) -> tuple[Axes, Tensor]:
        """The principal axes after scaling the columns, and the columns' factors."""
        if columns not in self._axes:
            x, count = self._x, max(self.budget.sought_components(self._x.shape[1]), 1)
            factors = torch.ones_like(x[0])
            if columns != "unscaled":
                sizes = x.amax(0) - x.amin(0)
                if columns == "deviation":
                    unit = x / sizes.clamp(min=torch.finfo(x.dtype).tiny)
                    sizes = sizes * unit.sub_(unit.mean(0)).square_().mean(0).sqrt()
                factors = torch.where(sizes > 1e3 * torch.finfo(x.dtype).tiny, 1 / sizes, 0)
                x = x * factors
            self._axes[columns] = principal_axes(x, count), factors.double()
        return self._axes[columns]

    def rank(self, columns: str) -> int:
        return max(len(self.axes(columns)[0].variances), 1)

    def _mean(self, columns: str) -> Tensor:
        axes, factors = self.axes(columns)
        return self._origin + torch.where(factors > 0, axes.mean / factors, 0)

    def whitening(self, choice: Choice) -> dict[str, Tensor]:
        """The state of a map that whitens unscaled rows."""
        axes, factors = self.axes(choice.columns)
        return {
            "mean": self._mean(choice.columns),
            "projection": factors[:, None] * axes.projection(choice.components, choice.power),
        }

    def folds(self, choice: Choice) -> list[_Fold]:
        if choice.columns not in self._scores:  # found once, since wide rows make this costly
            axes, factors = self.axes(choice.columns)
            centred = self._x[: self._rows] - (self._mean(choice.columns) - self._origin).to(
                self._x
            )
            turn = (factors[:, None] * axes.directions).to(centred)
            self._scores[choice.columns] = exactly(turn.device, lambda: product(centred, turn))
        gains = self.axes(choice.columns)[0].gains(choice.components, choice.power)
        whitened = self._scores[choice.columns][:, : len(gains)] * gains.to(self._x)
        whitened = whitened if len(gains) else whitened.new_zeros(self._rows, 1)
        rows = Samples(choice.onto_sphere()(whitened.float()), self._targets, self._weight)
        return [_Fold(choice, rows, *fold) for fold in self._folds]

    def __call__(self, choice: Choice) -> Outcome:
        """Score after 1, 2, 4, ... epochs, with the mean over the later half."""
        folds, held = self.folds(choice), slice(self._folds[-1][1])
        truth = self._y[held], self._targets[held], self._weight[held]
        most = max(self.budget.most_epochs(choice), 1)
        best, epochs, stale = Outcome(math.inf, choice, self.task.first_gain), 1, 0
        while True:
            scores = torch.cat([fold.scores_after(-(-epochs // 2)) for fold in folds])
            gain, loss = exactly(scores.device, partial(self.task.score, scores, *truth))
            stale += 1
            if loss < k.WORTH_MORE_EPOCHS * best.loss:  # the last may stand for a few more epochs
                chosen = choice._replace(epochs=epochs if 2 * epochs <= most else most)
                best, stale = Outcome(loss, chosen, gain), 0
            if stale == k.PATIENCE or 2 * epochs > most:
                break
            epochs *= 2
        self.spent += self.budget.trial_cost(choice, len(folds) * self.fitted * self._rows, epochs)
        return best
