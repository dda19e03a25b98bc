"""The epochs of a head's training, on rows in memory or on a loader."""

from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._math.duplicates import row_hashes
from ..._sgd.epochs import Averaging, Segment, run_epochs
from ..predictor import Predictor
from ..scores import ValidationScores
from ..validation.loader import LoaderSource
from .samplers import SequentialSampler

Report = Callable[[int], object]  # is told how many more rows have been learned
SCORE_EARLY = 0.25  # of the averaged steps: enough for a mean like the final one


def train(
    predictor: Predictor,
    samples: Samples,
    validation: Tensor,
    sampler: SequentialSampler,
    *,
    steps: int,
    averaging: Averaging,
    report: Report,
    input_width: int | None = None,
    score_at: float = SCORE_EARLY,
) -> ValidationScores | None:
    """Train the predictor's model in place, and return its scores on the validation rows.

    Args:
        validation: The indices of rows that are left out until they have been scored.
        input_width: As in `Predictor.prepare`.
        score_at: The share of the averaged steps after which they are scored, as far as the
            first averaged epoch reaches. They join that epoch, so the mean covers them too.
    """
    rows, values = len(samples.x), []
    batch = predictor.prepare(samples, input_width, epochs=-(-steps // rows))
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
            cut = max(averaging.steps + int(score_at * (steps - averaging.steps)) - start, 0)
            yield batch, epoch[:cut]
            values.append(predictor.engine.values_at(batch.batch.points(validation)))
            yield batch, sampler.permute(torch.cat([epoch[cut:], validation]))
            done = start + length + len(validation)
        yield from sampler.epochs(batch, sampler.select(all_rows), steps - done)

    run_epochs([segments()], averaging, report)
    if not values:
        return None
    return predictor.scores_of(values[0], samples.without_inputs().take(validation))


class LoaderTrainer:
    """Trains on a loader that is read again in each epoch, and that may bring new classes.

    The validation rows come from the first group, and are recognised later by their hashes. They
    are scored after the last epoch. If they never recur, as when the loader augments its rows, the
    scores after the first epoch stand.
    """

    def __init__(
        self,
        predictor: Predictor,
        source: LoaderSource,
        to_points: Callable[[Predictor, Samples], Tensor],
        generator: torch.Generator | None,
        replay: Callable[[Samples], Samples] | None = None,
    ) -> None:
        """`replay` mixes old rows into mapped ones."""
        self._replay = replay
        self.predictor, self._source, self._to_points = predictor, source, to_points
        self._generator, self._input_width = generator, 0
        self._validation: tuple[Samples, Tensor] | None = None  # mapped rows, and their hashes
        self._recurred = 0  # validation rows that this epoch has brought

    def _map_group(self, validation: Tensor, samples: Samples, *, last_epoch: bool) -> Samples:
        """Map a group's inputs to points, and leave its validation rows out.

        Other rows are repeated in their place, so that every epoch has its full number of steps.
        In the last epoch the validation rows themselves follow at the end.
        """
        rows = samples._replace(x=self._to_points(self.predictor, samples))
        self._input_width = samples.x[0].numel()
        if len(validation) == 0:
            return rows
        hashes = row_hashes(samples.x)
        self._validation = self._validation or (rows.take(validation), hashes[validation])
        left_out = torch.isin(hashes, self._validation[1])
        self._recurred += int(left_out.sum())
        kept = (~left_out).nonzero()[:, 0]
        if not last_epoch and len(kept):
            kept = kept[torch.arange(len(hashes), device="cpu") % len(kept)]
        return rows.take(kept)

    def _segment(self, rows: Samples) -> Segment:
        rows = self._replay(rows) if self._replay else rows
        self.predictor = self.predictor.with_outputs_for(rows.y)
        return self.predictor.prepare(rows, self._input_width), None

    def train(self, epochs: int, validation: Tensor, report: Report) -> ValidationScores | None:
        """`validation` indexes the source's first group. `predictor` then holds the result."""
        scored, first_averaged = None, epochs - max(epochs // 3, 1)
        restarts = self.predictor.model.samples_seen == 0 or epochs > 1
        for epoch in range(epochs):
            last, self._recurred = epoch == epochs - 1, 0
            if epoch == 0:
                averaging = Averaging(steps=restarts * (self._source.rows or 0) // 4)
            else:
                averaging = Averaging(epochs=int(epoch < first_averaged))
            if epoch == 1:
                self.predictor.model.restart_average()
            transform = partial(self._map_group, validation, last_epoch=last)
            groups = self._source.shuffled_epoch(transform, self._generator)
            run_epochs([map(self._segment, groups)], averaging, report)
            if self._validation is None or self._recurred < len(validation):
                validation = validation[:0]
            elif epoch == 0 or last:
                rows = self._validation[0]
                self.predictor = self.predictor.with_outputs_for(rows.y)
                scored = self.predictor.engine.values_at(rows.x), rows
                if last:
                    run_epochs([[self._segment(rows)]], Averaging(), report)
        return None if scored is None else self.predictor.scores_of(*scored)
