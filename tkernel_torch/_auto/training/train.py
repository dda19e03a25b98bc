"""The epochs of a first fit, and the rows that they are spent on."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._sgd.epochs import Averaging, Segment, run_epochs
from ..._torch.generators import shuffled
from ..._torch.transfer import move
from ..holdout import Split
from ..predictor import Predictor
from ..scores import ValidationScores

Report = Callable[[int], object]  # is told how many more rows have been learned
_SCORE_AT = 0.25  # of the averaged steps: enough for a mean like the final one
# From so many rows, a linear model learns that many, and picks the hard rows. The polynomial takes
# half as many random rows first. The share of hard rows is a multiple of the error's root.
SCREENED_ROWS, _SHARE_BY_ERROR, _HARD_EPOCHS = 20_000, 2.0, 3.5
_MIN_HARD_ROWS, _MAX_HARD_SHARE = 1000, 0.7  # the first in each class, so that a rare one is whole


def hard_rows(points: Samples, split: Split, outputs: int) -> Tensor | None:
    """A mask of the rows whose two likeliest classes are closest; None if most rows are hard.

    Least squares on some training rows judges that. Labels have no say in a row's rank, so wrong
    ones are not sought out, and each class keeps its share.
    """
    some, labels = points.take(split.order[:SCREENED_ROWS]), points.classes().cpu()
    gram, right = (some.x.T @ part for part in (some.x, some.targets(outputs).to(some.x)))
    gram, right = gram.cpu().double(), right.cpu().double()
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
    predictor: Predictor,
    points: Samples,
    split: Split,
    steps: int,
    is_hard: Tensor | None,
    generator: torch.Generator,
    on_start: Callable[[Predictor, int], Report],
) -> ValidationScores | None:
    """Train the predictor's model in place, and return its scores on the validation rows.

    Those are left out until early in the averaged steps, and then join, so the mean covers them.
    With the mask `is_hard`, fewer `steps` are taken, and nearly all on those rows.
    """
    engine, rows, values, order = predictor.engine, len(points.x), [], split.order
    in_order = predictor.model.basis == "kernel"  # whose Gram matrix is read in contiguous blocks
    if in_order:
        points, order = points.take(order), torch.arange(rows, device="cpu")
    pool, validation = order.tensor_split([rows - split.validation_rows])
    first, joining, averaging = pool[:0], validation, Averaging.later_third(steps, rows)
    if is_hard is not None and not in_order:
        first = pool[: SCREENED_ROWS // 2]
        pool = pool[is_hard[pool]]
        joining = joining[is_hard[joining]]
        steps = min(math.ceil(_HARD_EPOCHS * len(pool)), steps - len(first))
        averaging = Averaging(steps=len(first) + steps // 3)
    y, factors = points.y, predictor.step_factors(points.weight)
    y, factors = predictor.as_steps(y, factors) if y.is_floating_point() else (y, factors)
    mapped = engine.mapped(points.x, y, factors, engine.width)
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
