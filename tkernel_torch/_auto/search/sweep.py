"""Coordinate descent over hyperparameters, from several starting points."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..hyperparameters import Hyperparameters

_FREE_FUNCTIONS = 400  # a smaller basis is no faster
_MIN_EXPLAINED = 0.05  # of the loss: a floor on the amount that a relative margin refers to


class Trial(NamedTuple):
    loss: float  # infinite if these hyperparameters are not affordable
    params: Hyperparameters  # as they were really tried, with the best number of epochs
    row_losses: Tensor | None = None  # (n,) on the validation rows
    values: Tensor | None = None  # (n, C) the model's, there


class Sweep(NamedTuple):
    """Move one hyperparameter through the `values` after its present one, while that helps."""

    name: str
    values: tuple[Any, ...]
    patience: float = 0.0  # a value that is worse by less than this share does not end the sweep


class Candidate(NamedTuple):
    start: dict[str, Any]
    sweeps: tuple[Sweep, ...] = ()
    max_ratio: float = math.inf  # it is dropped if it starts at so many times the best loss
    # A second stage, if the first is no model to keep. Its start changes the first one's result.
    then: "Candidate | None" = None


class Margin(NamedTuple):
    """By how much a trial must beat the best so far."""

    relative: float  # of its loss, or of its gain over the baseline if that is less
    std_errors: float = 0.0  # of the paired differences on the validation rows
    baseline_loss: float = math.inf  # that of predicting a constant
    price: float = 0.0  # the relative gain that each doubling of the model's size must bring

    def beats(self, new: Trial, best: Trial) -> bool:
        """Of two that tie, the smaller model wins."""
        if new.row_losses is None or best.row_losses is None:
            return new.loss * (1 + self.relative) < best.loss
        explained = max(self.baseline_loss - new.loss, _MIN_EXPLAINED * new.loss)
        sizes = [max(trial.params.functions, _FREE_FUNCTIONS) for trial in (new, best)]
        doublings = int(math.log2(sizes[0] / sizes[1])) * (best.params.basis != "kernel")
        margin = self.relative * (doublings >= 0) + self.price * doublings
        margin *= min(new.loss, explained)
        std_error = (new.row_losses - best.row_losses).std().item() / len(new.row_losses) ** 0.5
        margin = max(margin, self.std_errors * std_error) if doublings >= 0 else margin
        return new.loss + margin < best.loss


Objective = Callable[[Hyperparameters], Trial]


def _improved(
    objective: Objective, best: Trial, start: Hyperparameters, candidate: Candidate, margin: Margin
) -> Trial:
    """Improve a candidate by its sweeps. Returns it if it then beats `best`, and else `best`."""
    trial = objective(start._replace(**candidate.start))
    if trial.loss > candidate.max_ratio * best.loss:
        return best
    for name, values, patience in candidate.sweeps:
        current = getattr(trial.params, name)
        for value in values[values.index(current) + 1 if current in values else 0 :]:
            new = objective(trial.params._replace(**{name: value}))
            if margin.beats(new, trial):
                trial = new
            elif not (patience and new.loss < (1 + patience) * trial.loss):
                break
    if not margin.beats(trial, best):
        return best
    then = candidate.then
    return _improved(objective, best, trial.params, then, margin) if then else trial


def best_trial(objective: Objective, candidates: Sequence[Candidate], margin: Margin) -> Trial:
    best = Trial(loss=math.inf, params=Hyperparameters())
    for candidate in candidates:
        best = _improved(objective, best, Hyperparameters(), candidate, margin)
    return best
