"""The settings rule: from training rows and a budget to a map, degree, basis and epochs.

Dimensions and degree compete for one budget. The rule climbs the degrees, each with as many
principal components as it can pay for, and then varies one setting at a time while its budget
for trials lasts.
"""

import math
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


def _search(trials: Trials, budget: Budget) -> Outcome:
    seen: dict[Choice, Outcome] = {}

    def attempt(choice: Choice, **changes: Any) -> Outcome:
        """The outcome with as many components as there are and as the budget allows."""
        choice = choice._replace(epochs=1, **changes)
        rank = trials.rank(choice.columns)
        choice = choice._replace(components=budget.most_components(choice.degree, rank))
        if choice.components < min(rank, 3 if choice.degree > 1 else 1):
            return Outcome(math.inf, choice)
        if choice not in seen:
            seen[choice] = trials(choice)
        return seen[choice]

    # More rows than a trial sees will make better use of both dimensions and degrees.
    allowance = 1 + 0.035 * math.log(budget.rows / trials.fitted)

    def climb(best: Outcome) -> Outcome:
        start = best.choice.degree
        for degree in (k for k in _DEGREES if k > start):
            new = attempt(best.choice, degree=degree)
            fewer = new.choice.components < best.choice.components
            if new.loss * (allowance if fewer else _WORTH_A_CHANGE / allowance) < best.loss:
                best = new
            elif (
                fewer
                or best.choice.degree != start
                or degree > 2 * start
                or new.loss > 1.05 * best.loss
            ):
                break
        for degree in (
            k
            for k in reversed((1, *_DEGREES))
            if k < start == best.choice.degree or k < best.choice.degree < start
        ):
            if (
                new := attempt(best.choice, degree=degree)
            ).loss * _WORTH_A_CHANGE * allowance >= best.loss:
                break
            best = new
        return best

    best = climb(attempt(Choice()))
    if (new := attempt(best.choice, columns="deviation")).loss < best.loss:
        best = new if new.loss * 1.1 > best.loss else climb(new)
    first = best
    for name, values in _VARIATIONS:
        for value in values:
            if trials.spent > budget.trials:
                return best
            if (
                new := attempt(best.choice, **{name: value})
            ).loss * _WORTH_A_CHANGE * allowance >= best.loss:
                break
            best = new
    return best if best is first else climb(best)


def _lengthened(outcome: Outcome, trials: Trials) -> Choice:
    """More rows than a trial's also bear more epochs before they are overfitted."""
    epochs = round(outcome.choice.epochs * (trials.budget.rows / trials.fitted) ** (1 / 3))
    return outcome.choice._replace(
        epochs=max(min(epochs, trials.budget.most_epochs(outcome.choice)), 1)
    )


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
        outcome = _search(trials, budget)
        # Sharp class boundaries suit cross-entropy, which only a small set can pay for.
        sharp = outcome.choice._replace(loss="cross_entropy", step=1.0)
        if trials.classifying and budget.most_epochs(sharp) >= 4:
            new = trials(sharp)
            outcome = new if new.loss * _WORTH_A_CHANGE < outcome.loss else outcome
    if outcome.loss == math.inf:
        components = max(budget.most_components(2, trials.rank("range")), 1)
        outcome = Outcome(math.inf, Choice(components, epochs=8))
    choice = _lengthened(outcome, trials)
    choice = choice._replace(basis=budget.basis(choice))
    return Verdict(choice, trials.whitening(choice), outcome.gain)
