"""The epochs of a first fit, and the rows that they are spent on."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._sgd.epochs import Averaging, Segment, run_epochs
from ..._sgd.model import TKernelSGD
from ..._torch.generators import shuffled
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move
from ..calibration import ValidationScores
from ..holdout import Split
from ..predictor import Predictor

# Gets the untrained predictor and its steps. What it returns is told of each run of learned rows.
OnStart = Callable[[Predictor, int], Callable[[int], object]]
_SCORE_AT = 0.25  # of the averaged steps: enough for a mean like the final one
# From so many rows, a linear model learns that many, and picks the hard rows. The polynomial takes
# half as many random rows first. The share of hard rows is a multiple of the error's root.
_SCREENED_ROWS, _SHARE_BY_ERROR, _HARD_EPOCHS = 20_000, 2.0, 3.5
_MIN_HARD_ROWS, _MAX_HARD_SHARE = 1000, 0.5  # the first in each class, so that a rare one is whole


class TrainingPlan(NamedTuple):
    epochs: int | None = None  # None leaves them to the search
    rows: int | None = None  # that the model is sized for; None if a loader does not say
    steps: int | None = None  # in place of whole epochs
    validation_rows: int = 0  # so many last rows, if the others include augmented copies of them
    generator: Any = None  # seeds the validation split and the shuffling
    callback: Callable[[TKernelSGD], object] = lambda _: None  # sees the model as it trains


def _hard_rows(predictor: Predictor, points: Samples, split: Split) -> Tensor | None:
    """A mask of the rows whose two likeliest classes are closest; None if that would not pay.

    Least squares on some training rows judges that. Labels have no say in a row's rank, so wrong
    ones are not sought out, and each class keeps its share.
    """
    is_large = len(points.x) >= 2 * _SCREENED_ROWS and predictor.params.degree > 1
    if not (is_large and predictor.task.is_multiclass) or points.weight.std() > 0:
        return None
    some, labels = points.take(split.order[:_SCREENED_ROWS]), points.classes().cpu()
    both = torch.cat([some.x, some.targets(predictor.outputs).to(some.x)], 1)
    sums = in_full_precision(both.device, lambda: some.x.T @ both).cpu().double()
    gram, right = sums.tensor_split([len(sums)], 1)
    gram.diagonal().add_(1e-4 * gram.trace() / len(gram))
    weights = move(torch.linalg.solve(gram, right), some.x.device, some.x.dtype)
    top, guesses = (part.cpu() for part in (points.x @ weights).topk(2))
    share = _SHARE_BY_ERROR * (guesses[:, 0] != labels).float().mean().sqrt()
    ranked = (top[:, 0] - top[:, 1]).argsort(stable=True)
    classes, by_class = labels[ranked].sort(stable=True)
    ranks = torch.arange(len(labels), device="cpu") - torch.searchsorted(classes, classes)
    is_hard = ranks < (share * labels.bincount()).clamp(min=_MIN_HARD_ROWS)[classes]
    mask = torch.zeros_like(is_hard).index_copy_(0, ranked[by_class], is_hard)
    return mask if mask.float().mean() < _MAX_HARD_SHARE else None


def train(
    predictor: Predictor, points: Samples, split: Split, plan: TrainingPlan, on_start: OnStart
) -> ValidationScores | None:
    """Train the predictor's model in place, and return its scores on the validation rows.

    Those are left out until early in the averaged steps, and then join, so the mean covers them.
    Unless the plan sets the steps, a large set takes fewer, and nearly all on its hard rows.
    """
    engine, rows, values, order = predictor.engine, len(points.x), list[Tensor](), split.order
    steps, generator = plan.steps or predictor.params.epochs * rows, plan.generator
    in_order = predictor.model.basis == "kernel"  # whose Gram matrix is read in contiguous blocks
    if in_order:
        points, order = points.take(order), torch.arange(rows, device="cpu")
    pool, validation = order.tensor_split([rows - split.validation_rows])
    first, joining, averaging = pool[:0], validation, Averaging.later_third(steps, rows)
    screens = not (in_order or plan.steps or plan.epochs)
    if screens and (is_hard := _hard_rows(predictor, points, split)) is not None:
        first = pool[: _SCREENED_ROWS // 2]
        pool = pool[is_hard[pool]]
        joining = joining[is_hard[joining]]
        steps = min(math.ceil(_HARD_EPOCHS * len(pool)), steps - len(first))
        averaging = Averaging(steps=len(first) + steps // 3)
    y, factors = points.y, predictor.step_factors(points.weight)
    y, scaled = predictor.as_steps(y, factors) if y.is_floating_point() else (y, factors)
    mapped = engine.mapped(points.x, y, scaled, engine.width or 0)
    batch = engine.prepare(mapped, 2 + math.ceil(steps / rows), checked=True)

    def epochs(rows: Tensor, steps: int) -> Iterator[Segment]:
        for done in range(0, steps, len(rows)):
            order = rows if in_order else rows[shuffled(len(rows), generator)]
            yield batch, order[: steps - done]

    def segments() -> Iterator[Segment]:
        yield batch, first
        done, skipped = 0, averaging.steps - len(first)
        if len(validation):
            start = min(skipped // len(everything) * len(everything), steps - len(joining))
            yield from epochs(pool, start)
            epoch = pool if in_order else pool[shuffled(len(pool), generator)]
            epoch = epoch[: steps - start - len(joining)]
            cut = max(skipped + int(_SCORE_AT * (steps - skipped)) - start, 0)
            yield batch, epoch[:cut]
            values.append(engine.values_at(batch.batch.points(validation)))
            yield from epochs(rest := torch.cat([epoch[cut:], joining]), len(rest))
            done = start + len(epoch) + len(joining)
        yield from epochs(everything, steps - done)

    everything = torch.cat([pool, joining])
    run_epochs([segments()], averaging, on_start(predictor, len(first) + steps))
    held_out = points.without_inputs().take(validation)
    return predictor.scores_of(values[0], held_out) if values else None
