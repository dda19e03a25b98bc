"""The settings rule: from training rows and a budget to a map, degree, basis and epochs.

Dimensions and degree compete for one budget. The rule climbs the degrees, each with as many
principal components as it can pay for, and then varies one setting at a time while its budget
for trials lasts.
"""

import math
from collections.abc import Iterable
from itertools import takewhile
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples
from . import constants as k
from .budget import Budget
from .choice import Choice
from .tasks import Task
from .trials import Outcome, Trials


class Verdict(NamedTuple):
    choice: Choice
    whitening: dict[str, Tensor]
    gain: float  # for class scores, as measured in the trials


class _Search:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.budget = trials, trials.budget
        self._seen: dict[Choice, Outcome] = {}
        # More rows than a trial sees will make better use of both dimensions and degrees, so a
        # trial's verdict against either must win by this much more.
        self._allowance = 1 + k.ALLOWANCE * math.log(self.budget.rows / trials.fitted)

    def run(self, start: Choice) -> Outcome:
        best = self._best_degree(self._attempt(start))
        new = (
            best if start.columns == "unscaled" else self._attempt(best.choice, columns="deviation")
        )
        if new.loss < best.loss:
            best = new if new.loss * k.WORTH_A_NEW_CLIMB > best.loss else self._best_degree(new)
        best = self._vary(best)
        # Sharp class boundaries suit cross-entropy, which only a small set can pay for.
        sharp = best.choice._replace(loss=self.trials.task.sharp_loss or "squared", step=1.0)
        if sharp.loss != "squared" and self.budget.most_epochs(sharp) >= k.LEAST_SHARP_EPOCHS:
            new = self.trials(sharp)
            best = new if new.loss * k.WORTH_A_CHANGE < best.loss else best
        return best

    def run_briefly(self, start: Choice) -> Outcome:
        """For many rows of a map's features, on which so small a trial shows only a clear gain.

        A larger model gains in proportion to the loss, so an easy problem gets a smaller one.
        """
        best = self._follow(self._attempt(start), "degree", k.DEGREES[1:])
        best = self._follow(best, *k.VARIATIONS[0])
        share, choice = k.EASY_SHARE if best.loss < k.EASY_LOSS else 1.0, best.choice
        choice = choice._replace(**k.EASY_WEIGHTS) if share < 1 else choice
        epochs = share * k.MAPPED_STEPS * self.budget.steps / self.budget.rows
        components = math.ceil(choice.components * share ** (1 / choice.degree))
        choice = choice._replace(components=components, epochs=max(math.ceil(epochs - 0.01), 2))
        return best._replace(choice=choice)

    def _attempt(self, choice: Choice, **changes: Any) -> Outcome:
        """The outcome with as many components as there are and as the budget allows."""
        choice = choice._replace(epochs=1, **changes)
        rank = self.trials.rank(choice.columns)
        choice = choice._replace(components=self.budget.most_components(choice.degree, rank))
        if choice.components < min(rank, k.FEWEST_COMPONENTS if choice.degree > 1 else 1):
            return Outcome(math.inf, choice, self.trials.task.first_gain)
        if choice not in self._seen:
            self._seen[choice] = self.trials(choice)
        return self._seen[choice]

    def _follow(self, best: Outcome, name: str, values: Iterable[Any]) -> Outcome:
        """Move one setting through `values` for as long as that clearly helps."""
        for value in values:
            new = self._attempt(best.choice, **{name: value})
            if new.loss * k.WORTH_A_CHANGE * self._allowance >= best.loss:
                break
            best = new
        return best

    def _best_degree(self, start: Outcome) -> Outcome:
        best, first = start, start.choice.degree
        for degree in (higher for higher in k.DEGREES if higher > first):
            new = self._attempt(best.choice, degree=degree)
            fewer = new.choice.components < best.choice.components
            margin = self._allowance if fewer else k.WORTH_A_CHANGE / self._allowance
            if new.loss * margin < best.loss:
                best = new
            elif (
                fewer
                or best is not start
                or degree > 2 * first
                or new.loss > k.NEAR_TIE * best.loss
            ):
                break
        if best is not start:
            return best
        return self._follow(
            best, "degree", (low for low in reversed((1, *k.DEGREES)) if low < first)
        )

    def _vary(self, start: Outcome) -> Outcome:
        def affordable(_: Any = None) -> bool:
            return self.trials.spent <= self.budget.trials

        best = start
        for name, values in k.VARIATIONS:
            if not affordable():
                return best
            best = self._follow(best, name, takewhile(affordable, values))
        return best if best is start else self._best_degree(best)


def choose(sample: Samples, task: Task, budget: Budget, search: bool, one_unit: bool) -> Verdict:
    """Settings from a shuffled `sample` of flat rows, whose weights are factors on the step."""
    x, y, weight = (part.cpu() for part in sample)
    trials = Trials(
        Samples(x.to(torch.promote_types(x.dtype, torch.float32)), y, weight), task, budget
    )
    start = Choice(columns="unscaled", power=k.ONE_UNIT_POWER) if one_unit else Choice()
    outcome = Outcome(math.inf, start, task.first_gain)
    brief = one_unit and budget.rows > k.MANY_TRIALS_WORTH * trials.fitted
    if search and len(x) >= k.LEAST_FOR_TRIALS:
        outcome = _Search(trials).run_briefly(start) if brief else _Search(trials).run(start)
    choice = outcome.choice
    if outcome.loss == math.inf:
        components = budget.most_components(2, trials.rank(start.columns))
        choice = start._replace(components=max(components, 1))
    growth = 1 if brief else (budget.rows / trials.fitted) ** k.EPOCHS_BY_ROWS
    epochs = min(round(choice.epochs * growth), budget.most_epochs(choice))
    choice = choice._replace(epochs=max(epochs, 1))
    choice = choice._replace(basis=budget.basis(choice))
    return Verdict(choice, trials.whitening(choice), outcome.gain)
