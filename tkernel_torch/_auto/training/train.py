"""The epochs of a first fit."""

from collections.abc import Callable, Iterator

import torch

from ..._data.samples import Samples
from ..._sgd.epochs import Averaging, Segment, run_epochs
from ..holdout import Split
from ..predictor import Predictor
from ..scores import ValidationScores
from .samplers import HardExampleSampler, RandomSampler, SequentialSampler

Report = Callable[[int], object]  # is told how many more rows have been learned
_SCORE_AT = 0.25  # of the averaged steps: enough for a mean like the final one


def train(
    predictor: Predictor,
    points: Samples,
    split: Split,
    steps: int,
    generator: torch.Generator,
    report: Report,
) -> ValidationScores | None:
    """Train the predictor's model in place, and return its scores on the validation rows.

    Those are left out until early in the averaged steps, and then join, so the mean covers them.
    """
    rows, validation, engine, values = len(points.x), split.validation, predictor.engine, []
    averaging, sampler = Averaging.later_third(steps, rows), SequentialSampler()
    if predictor.model.basis == "kernel":
        # Shuffled once, so that the stored Gram matrix is read in contiguous blocks.
        points, validation = (
            points.take(split.order),
            torch.arange(rows - len(validation), rows, device="cpu"),
        )
    else:
        hard = HardExampleSampler(generator, rows, steps)
        use_hard = predictor.task.is_multiclass and hard.is_worthwhile and averaging.steps >= rows
        sampler = hard if use_hard else RandomSampler(generator)
    y, factors = points.y, predictor.step_factors(points.weight)
    y, factors = predictor.as_steps(y, factors) if y.is_floating_point() else (y, factors)
    batch = engine.prepare(
        engine.mapped(points.x, y, factors, engine.width), -(-steps // rows), checked=True
    )
    all_rows = torch.arange(rows, device="cpu")
    training = all_rows[~torch.isin(all_rows, validation)]

    def segments() -> Iterator[Segment]:
        yield from (first_epoch := sampler.first_epoch(batch, training))
        done, pool = len(training) * len(first_epoch), sampler.select(training)
        if len(validation):
            start = min(averaging.steps // rows * rows, steps - len(validation))
            yield from sampler.epochs(batch, pool, start - done)
            length = min(len(pool), steps - start - len(validation))
            epoch = sampler.permute(pool)[:length] if length else pool[:0]
            cut = max(averaging.steps + int(_SCORE_AT * (steps - averaging.steps)) - start, 0)
            yield batch, epoch[:cut]
            values.append(engine.values_at(batch.batch.points(validation)))
            yield batch, sampler.permute(torch.cat([epoch[cut:], validation]))
            done = start + length + len(validation)
        yield from sampler.epochs(batch, sampler.select(all_rows), steps - done)

    run_epochs([segments()], averaging, report)
    return (
        predictor.scores_of(values[0], points.without_inputs().take(validation)) if values else None
    )
