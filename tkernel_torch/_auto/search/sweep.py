"""Coordinate descent over hyperparameters, from several starting points."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..hyperparameters import Hyperparameters

_FREE_FUNCTIONS = 400  # a smaller basis is no faster


class Trial(NamedTuple):
    loss: float  # infinite if these hyperparameters are not affordable
    params: Hyperparameters  # as they were really tried, with the best number of epochs
    row_losses: Tensor | None = None  # (n,) on the validation rows
    values: Tensor | None = None  # (n, C) the model's, there
    models: Any = None  # the folds', if a metric can be learned from them

    def beats(self, other: "Trial", std_errors: float) -> bool:
        """By so many standard errors of the paired differences. A far smaller model needs none."""
        is_smaller = 2 * max(self.params.functions, _FREE_FUNCTIONS) <= other.params.functions
        if is_smaller or self.row_losses is None or other.row_losses is None:
            return self.loss < other.loss
        noise = (self.row_losses - other.row_losses).std().item() / len(self.row_losses) ** 0.5
        return self.loss + std_errors * noise < other.loss


class Sweep(NamedTuple):
    """Move one hyperparameter through the `values` after its present one, while that helps."""

    name: str
    values: tuple[Any, ...]


class Candidate(NamedTuple):
    start: dict[str, Any]
    sweeps: tuple[Sweep, ...] = ()
    max_ratio: float = math.inf  # it is dropped if it starts at so many times the best loss
    # A second stage, if the first is no model to keep. Its start changes the first one's result.
    then: "Candidate | None" = None


Objective = Callable[[Hyperparameters], Trial]


def _improved(
    objective: Objective, best: Trial, start: Hyperparameters, candidate: Candidate, margin: float
) -> Trial:
    """Improve a candidate by its sweeps. Returns it if it then beats `best`, and else `best`."""
    trial = objective(start._replace(**candidate.start))
    if trial.loss > candidate.max_ratio * best.loss:
        return best
    for name, values in candidate.sweeps:
        current = getattr(trial.params, name)
        for value in values[values.index(current) + 1 if current in values else 0 :]:
            if not (new := objective(trial.params._replace(**{name: value}))).beats(trial, margin):
                break
            trial = new
    if not trial.beats(best, margin):
        return best
    then = candidate.then
    return _improved(objective, best, trial.params, then, margin) if then else trial


def best_trial(objective: Objective, candidates: Sequence[Candidate], margin: float) -> Trial:
    """A later trial must beat the best so far by `margin` standard errors."""
    best = Trial(loss=math.inf, params=Hyperparameters())
    for candidate in candidates:
        best = _improved(objective, best, Hyperparameters(), candidate, margin)
    return best
