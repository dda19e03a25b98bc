"""The epochs of a first fit, and the rows that they are spent on."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._data.batch import Batch, one_hot
from ..._data.samples import Samples, take_rows
from ..._math.dual import averaged_coefficients, gram_matrices
from ..._sgd.model import TKernelSGD
from ..._torch.generators import shuffled
from ..._torch.guards import in_full_precision
from ..._torch.transfer import move
from ..holdout import Split
from ..predictor import Predictor

_AVERAGED_SHARE = 0.5  # of the steps
# The validation rows are scored after this share of those. A shorter mean is noisier than the final
# one, and its calibration too timid. After a longer one, they have too few steps left to count.
_SCORED_AFTER = 0.4
# A linear model learns so many rows. It is worth asking if it has this many for each coefficient,
# and if the polynomial is as many times its size.
_SCREENING_ROWS, _MIN_RATIO = 20_000, 16
# The share of hard rows is this multiple of the root of that model's error, or at least the second.
_SHARE_BY_ERROR, _MIN_HARD_SHARE = 1.1, 0.1
_MIN_HARD_EPOCHS = 4


class TrainingPlan(NamedTuple):
    epochs: int | None = None  # None leaves them to the search
    rows: int | None = None  # that the model is sized for, if more are to come
    steps: int | None = None  # in place of whole epochs
    validation_rows: int = 0  # so many first rows, if the others include augmented copies
    generator: Any = None  # seeds the validation split and the shuffling
    progress: bool = True
    rereads: bool = False  # whether a loader is read in each epoch, even if its rows fit in memory
    callback: Callable[[TKernelSGD], object] = lambda _: None  # sees the model as it trains


def _chances(predictor: Predictor, points: Samples, order: Tensor) -> Tensor:
    """The probability that an epoch takes each row: 1 if its two likeliest classes are close.

    Least squares on the first rows in `order` judges that. Labels have no say in a row's rank, so
    wrong ones are not sought out. An easy row's probability is half the share of hard ones, and
    more in a rare class, which so gives as many rows as one of the mean size.
    """
    rows, width = len(points.x), predictor.params.components + 1
    pays = min(rows, predictor.params.functions) >= _MIN_RATIO * width
    if not (pays and predictor.task.is_multiclass):
        return torch.ones(rows, device="cpu")
    points = Samples(points.x[:, :width], predictor.task.labels(points.y), points.weight)
    labels, some = points.y, points.take(order[:_SCREENING_ROWS])
    x, targets = some.x, one_hot(move(some.y, some.x.device), predictor.outputs, some.x.dtype)
    weighted = x.T * move(some.weights(), x.device, x.dtype)
    gram, right = (weighted @ torch.cat([x, targets], 1)).cpu().double().tensor_split([width], 1)
    gram.diagonal().add_(1e-4 * gram.trace() / width)
    linear = move(torch.linalg.solve(gram, right), x.device, x.dtype)
    top, guesses = (part.cpu() for part in (points.x @ linear).topk(2))
    error = (guesses[:, 0] != labels).float().mean().item()
    share = max(_SHARE_BY_ERROR * error**0.5, _MIN_HARD_SHARE)
    is_hard = (top[:, 0] - top[:, 1]).argsort(stable=True).argsort() < share * rows
    rarity = rows / (len(labels.unique()) * labels.bincount()[labels])
    return (share / 2 * rarity.clamp(min=1)).clamp(max=1).maximum(is_hard)


def train(
    predictor: Predictor, points: Samples, split: Split, plan: TrainingPlan, bar: Any
) -> Tensor:
    """Train the predictor's model in place, and return its values at the validation rows.

    Those are left out until part way through the averaged steps, and then join the others.
    Unless the plan sets the steps, each epoch passes over most of the easy rows.
    """
    engine, rows, epochs = predictor.engine, len(points.x), predictor.params.epochs
    validation, pool = split.order.tensor_split([split.validation_rows])
    chances, waiting = torch.ones(rows, device="cpu"), pool[:0]
    if len(validation) and not (plan.steps or plan.epochs):
        chances = in_full_precision(points.x.device, lambda: _chances(predictor, points, pool))
    length = int(chances.sum())
    steps = plan.steps or min(epochs * rows, max(epochs + 1, _MIN_HARD_EPOCHS) * length)
    averaged = min(max(int(steps * _AVERAGED_SHARE), length), steps - steps // 4)
    batch = Batch(points, predictor.outputs, predictor.like)
    batch.width = engine.width or 0
    prepared = engine.prepare(batch, 1 + steps // rows, checked=True)

    def draw(index: Tensor) -> Tensor:
        index = index[shuffled(len(index), plan.generator)]
        drawn = torch.rand(len(index), generator=plan.generator, device="cpu")
        return index[drawn < chances[index]]

    def learn(count: int, *, average: bool) -> None:
        nonlocal waiting
        while count > 0:
            order, waiting = (waiting if len(waiting) else draw(pool)).tensor_split([count])
            count -= len(order)
            for span in prepared.learn(order, average=average):
                bar.update(len(span))
                plan.callback(predictor.model)

    bar.reset(steps)
    learn(steps - averaged, average=False)
    learn(early := max(int(averaged * _SCORED_AFTER), 1), average=True)
    values = engine.values_at(take_rows(points.x, validation))
    pool, waiting = split.order, torch.cat([draw(validation), waiting])
    learn(averaged - early, average=True)
    return values


def train_in_kernel_form(predictor: Predictor, points: Samples) -> None:
    """The same for a small set, whose shuffled rows' Gram matrix serves all epochs."""
    engine, epochs, like = predictor.engine, predictor.params.epochs, predictor.like
    (kind, kernel), space, x = engine.kernel_for(points.x.shape[1]), engine.space, points.x
    y = points.y if points.y.is_floating_point() else one_hot(points.y, space.outputs, like.dtype)
    y = move(y, like.device, like.dtype)
    gamma = predictor.params.gamma() * move(points.weights(), like.device, like.dtype)
    stages = [epochs - (averaged := max(epochs // 3, 1)), averaged]

    def learn() -> Tensor:
        problem = gram_matrices(kernel, x[None]), kernel.peak, y[None], gamma[None, :, None]
        return [*averaged_coefficients(*problem, engine.loss, stages)][-1][0]

    def adopt(amounts: Tensor) -> None:
        space.start(kind.name, kernel)
        space.iterates.set_counts(epochs * len(x), averaged * len(x), averaged * len(x))
        space.add_sections(x, amounts)

    amounts = in_full_precision(like.device, learn)
    engine.write(lambda: adopt(amounts))
