"""The one search: develop each candidate by its moves, and take the best."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ..hyperparameters import Hyperparameters

_LEAST_STAKE = 0.05  # of the loss: what a margin refers to where nearly nothing is explained


class Trial(NamedTuple):
    loss: float  # infinite if these settings cannot be had
    choice: Hyperparameters  # as it was really tried, with its best number of epochs
    losses: Tensor | None = None  # of each held-out row
    values: Tensor | None = None  # the model's, at those rows


class ParameterSweep(NamedTuple):
    """One setting goes through the `values` that follow its own, for as long as that helps."""

    name: str
    values: tuple[Any, ...]
    patience: float = 0.0  # a value that loses by less than this share is no reason to stop


class Candidate(NamedTuple):
    start: dict[str, Any]
    moves: tuple[ParameterSweep, ...] = ()
    reach: float = math.inf  # it is dropped if it starts at more than this times the best loss
    handicap: float = 0.0  # the share by which it must beat the candidates before it
    widest: float = math.inf  # the most columns that it is for


class Margin(NamedTuple):
    """By how much a move must win."""

    share: float  # of the loss, or of what is explained if that is less
    errors: float = 0.0  # standard errors of the held-out rows' differences
    baseline_loss: float = math.inf  # the loss of a model that knows nothing

    def beats(self, new: Trial, best: Trial) -> bool:
        if math.isinf(new.loss) or math.isinf(best.loss):
            return new.loss < best.loss
        stake = min(new.loss, max(self.baseline_loss - new.loss, _LEAST_STAKE * new.loss))
        margin = self.share * stake
        if self.errors and new.losses is not None and best.losses is not None:
            chance = (new.losses - best.losses).std().item() / math.sqrt(len(new.losses))
            margin = max(margin, self.errors * chance)
        return new.loss + margin < best.loss


def search(
    objective: Callable[[Hyperparameters], Trial], candidates: Sequence[Candidate], margin: Margin
) -> Trial:
    best = Trial(math.inf, Hyperparameters())
    for start, moves, reach, handicap, _ in candidates:
        found = objective(Hyperparameters(**start))
        if math.isfinite(best.loss) and found.loss > reach * best.loss:
            continue
        for name, values, patience in moves:
            now = getattr(found.choice, name)
            for value in values[values.index(now) + 1 if now in values else 0 :]:
                new = objective(found.choice._replace(**{name: value}))
                if margin.beats(new, found):
                    found = new
                elif not new.loss < (1 + patience) * found.loss or not patience:
                    break
        if margin._replace(share=handicap).beats(found, best):
            best = found
    return best
