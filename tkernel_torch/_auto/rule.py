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

from .budget import Budget
from .choice import Choice
from .trials import Outcome, Trials

_DEGREES = (2, 3, 4, 6, 9, 14, 20, 30)
_VARIATIONS: tuple[tuple[str, tuple[Any, ...]], ...] = (
    ("step", (0.3, 0.1)),
    ("scale", (0.5, 0.25)),
    ("power", (0.1,)),
    ("power", (0.7, 1.0)),
    ("scale", (1.6,)),
)
_SAMPLE_ROWS = 8192
_SAMPLE_NUMBERS = 2**25
_LEAST_FOR_TRIALS = 15
_WORTH_A_CHANGE = 1.02


class Verdict(NamedTuple):
    choice: Choice
    whitening: tuple[Tensor, Tensor]
    gain: float  # for class scores, as measured in the trials


class _Search:
    def __init__(self, trials: Trials) -> None:
        self.trials, self.budget = trials, trials.budget
        self._seen: dict[Choice, Outcome] = {}
        # More rows than a trial sees will make better use of both dimensions and degrees, so a
        # trial's verdict against either must win by this much more.
        self._allowance = 1 + 0.035 * math.log(self.budget.rows / trials.fitted)

    def run(self) -> Outcome:
        best = self._best_degree(self._attempt(Choice()))
        new = self._attempt(best.choice, columns="deviation")
        if new.loss < best.loss:
            best = new if new.loss * 1.1 > best.loss else self._best_degree(new)
        best = self._vary(best)
        # Sharp class boundaries suit cross-entropy, which only a small set can pay for.
        sharp = best.choice._replace(loss="cross_entropy", step=1.0)
        if self.trials.classifying and self.budget.most_epochs(sharp) >= 4:
            new = self.trials(sharp)
            best = new if new.loss * _WORTH_A_CHANGE < best.loss else best
        return best

    def _attempt(self, choice: Choice, **changes: Any) -> Outcome:
        """The outcome with as many components as there are and as the budget allows."""
        choice = choice._replace(epochs=1, **changes)
        rank = self.trials.rank(choice.columns)
        choice = choice._replace(components=self.budget.most_components(choice.degree, rank))
        if choice.components < min(rank, 3 if choice.degree > 1 else 1):
            return Outcome(math.inf, choice)
        if choice not in self._seen:
            self._seen[choice] = self.trials(choice)
        return self._seen[choice]

    def _follow(self, best: Outcome, name: str, values: Iterable[Any]) -> Outcome:
        """Move one setting through `values` for as long as that clearly helps."""
        for value in values:
            new = self._attempt(best.choice, **{name: value})
            if new.loss * _WORTH_A_CHANGE * self._allowance >= best.loss:
                break
            best = new
        return best

    def _best_degree(self, start: Outcome) -> Outcome:
        best, first = start, start.choice.degree
        for degree in (k for k in _DEGREES if k > first):
            new = self._attempt(best.choice, degree=degree)
            fewer = new.choice.components < best.choice.components
            margin = self._allowance if fewer else _WORTH_A_CHANGE / self._allowance
            if new.loss * margin < best.loss:
                best = new
            # A near tie may mean that only a higher degree still will find the signal.
            elif fewer or best is not start or degree > 2 * first or new.loss > 1.05 * best.loss:
                break
        if best is not start:
            return best
        return self._follow(best, "degree", (k for k in reversed((1, *_DEGREES)) if k < first))

    def _vary(self, start: Outcome) -> Outcome:
        def affordable(_: Any = None) -> bool:
            return self.trials.spent <= self.budget.trials

        best = start
        for name, values in _VARIATIONS:
            if not affordable():
                return best
            best = self._follow(best, name, takewhile(affordable, values))
        return best if best is start else self._best_degree(best)


def choose(
    x: Tensor,
    y: Tensor,
    weight: Tensor | None,
    budget: Budget,
    generator: torch.Generator,
    search: bool = True,
) -> Verdict:
    """Settings for finite (rows, width) `x`, with labels or float columns `y`, and step factors."""
    count = min(_SAMPLE_ROWS, max(_SAMPLE_NUMBERS // x.shape[1], 512))
    order = torch.randperm(len(x), generator=generator, device="cpu")[:count]

    def sample(tensor: Tensor) -> Tensor:
        return tensor[order.to(tensor.device)].cpu()

    rows = sample(x).to(torch.promote_types(x.dtype, torch.float32))
    trials = Trials(rows, sample(y), None if weight is None else sample(weight), budget)
    outcome = Outcome(math.inf, Choice())
    if search and len(x) >= _LEAST_FOR_TRIALS:
        outcome = _Search(trials).run()
    choice = outcome.choice
    if outcome.loss == math.inf:
        choice = Choice(max(budget.most_components(2, trials.rank("range")), 1))
    # More rows than a trial's also bear more epochs before they are overfitted.
    epochs = round(choice.epochs * (budget.rows / trials.fitted) ** (1 / 3))
    choice = choice._replace(epochs=max(min(epochs, budget.most_epochs(choice)), 1))
    choice = choice._replace(basis=budget.basis(choice))
    return Verdict(choice, trials.whitening(choice), outcome.gain)
