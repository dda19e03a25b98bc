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


class ParameterSweep(NamedTuple):
    """Move one hyperparameter through the `values` after its present one, while that helps."""

    name: str
    values: tuple[Any, ...]
    patience: float = 0.0  # a value that is worse by less than this share does not end the sweep


class Candidate(NamedTuple):
    start: dict[str, Any]
    sweeps: tuple[ParameterSweep, ...] = ()
    max_start_ratio: float = math.inf  # it is dropped if it starts at so many times the best loss
    handicap: float = 0.0  # the relative margin by which it must beat earlier candidates
    max_width: float = math.inf  # on more columns it costs too much to try
    # A second stage, if the first is no model to keep. Its start changes the first one's result.
    then: "Candidate | None" = None


class Margin(NamedTuple):
    """By how much a trial must beat the best so far."""

    relative: float  # of its loss, or of its gain over the baseline if that is less
    std_errors: float = 0.0  # of the paired differences on the validation rows
    baseline_loss: float = math.inf  # that of predicting a constant
    price: float = 0.0  # the relative gain that is asked for each doubling of the model's size

    def beats(self, new: Trial, best: Trial) -> bool:
        if math.isinf(new.loss) or math.isinf(best.loss):
            return new.loss < best.loss
        explained = max(self.baseline_loss - new.loss, _MIN_EXPLAINED * new.loss)
        sizes = [max(trial.params.functions, _FREE_FUNCTIONS) for trial in (new, best)]
        price = self.price * max(math.log2(sizes[0] / sizes[1]), 0)
        margin = (self.relative + price) * min(new.loss, explained)
        if self.std_errors and new.row_losses is not None and best.row_losses is not None:
            differences = new.row_losses - best.row_losses
            std_error = differences.std().item() / math.sqrt(len(differences))
            margin = max(margin, self.std_errors * std_error)
        return new.loss + margin < best.loss


Objective = Callable[[Hyperparameters], Trial]


def _run_sweep(objective: Objective, best: Trial, sweep: ParameterSweep, margin: Margin) -> Trial:
    current = getattr(best.params, sweep.name)
    for value in sweep.values[sweep.values.index(current) + 1 if current in sweep.values else 0 :]:
        new = objective(best.params._replace(**{sweep.name: value}))
        if margin.beats(new, best):
            best = new
        elif not (sweep.patience and new.loss < (1 + sweep.patience) * best.loss):
            break
    return best


def _challenge(
    objective: Objective, best: Trial, start: Hyperparameters, candidate: Candidate, margin: Margin
) -> Trial:
    """Improve a candidate by its sweeps. Returns it if it then beats `best`, and else `best`."""
    trial = objective(start._replace(**candidate.start))
    if trial.loss * (1 + candidate.handicap) > candidate.max_start_ratio * best.loss:
        return best
    for sweep in candidate.sweeps:
        trial = _run_sweep(objective, trial, sweep, margin)
    if not margin._replace(relative=candidate.handicap).beats(trial, best):
        return best
    if candidate.then is None:
        return trial
    return _challenge(objective, best, trial.params, candidate.then, margin)


def best_trial(objective: Objective, candidates: Sequence[Candidate], margin: Margin) -> Trial:
    best = Trial(loss=math.inf, params=Hyperparameters())
    for candidate in candidates:
        best = _challenge(objective, best, Hyperparameters(), candidate, margin)
    return best
