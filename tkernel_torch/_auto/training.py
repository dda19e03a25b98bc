"""Training a predictor on many rows, some of which wait until they have been scored."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._data.samples import Samples
from .._math.robust import row_hashes
from .._sgd.engine import PreparedBatch
from .._sgd.epochs import Averaging, Segment, run_epochs, shuffled
from .._torch.transfer import to_host
from .predictor import Predictor
from .validation.loader import Source

Report = Callable[[int], object]  # gets the number of rows in each span
_FORMED_SHARE = 0.25  # of its steps, after which the mean is scored
_FOCUSED_PASSES = 3  # with more, the rows that are left out begin to be forgotten
_FEWEST_FOCUSED = 5000  # rows: passes over fewer overfit them
_COMPARED_ROWS = 2500


class Scored(NamedTuple):
    """Rows without their inputs, and the mean's values there before it had learned them."""

    values: Tensor
    rows: Samples

    @classmethod
    def of(
        cls, predictor: Predictor, prepared: PreparedBatch, samples: Samples, rows: Tensor
    ) -> "Scored":
        values = predictor.engine.values_at(prepared.batch.points(rows))
        return cls(values, samples._replace(x=samples.weight).take(rows))

    def on_host(self, predictor: Predictor) -> tuple[Tensor, Samples]:
        """The values, and the rows as `Predictor.truth` gives them."""
        values, y, weight = to_host(self.values, *predictor.truth(self.rows)[1:])
        return pad(values, (0, y.shape[1] - values.shape[1])), Samples(y[:, :0], y, weight)


class HardExampleSampler:
    """A lesson that notes, for each row, how far apart its two likeliest classes were."""

    def __init__(self, prepared: PreparedBatch) -> None:
        self._course, self.steps = prepared, prepared.steps
        self._gaps: list[Tensor] = []

    def learn(self, order: Tensor | None, average: bool) -> Iterator[Tensor]:
        for predictions in self._course.learn(order, average):
            self._gaps.append(predictions.topk(2).values.diff()[:, 0].abs())
            yield predictions

    def greatest(self, order: Tensor, share: float) -> Tensor:
        """That share of the rows learned in `order`, each against rows that met a like model.

        Labels have no say, or the wrong ones would all be picked.
        """
        parts = order.split(_COMPARED_ROWS), torch.cat(self._gaps).cpu().split(_COMPARED_ROWS)
        return torch.cat(
            [
                rows[gaps.argsort(stable=True)[: math.ceil(share * len(rows))]]
                for rows, gaps in zip(*parts, strict=True)
            ]
        )


def train(
    predictor: Predictor,
    samples: Samples,
    width: int | None,
    steps: int,
    held: Tensor,
    generator: torch.Generator | None,
    report: Report = lambda _: None,
    averaging: Averaging | None = None,
    reshuffles: bool = True,
    scores_last: bool = False,
    focuses: bool = False,
) -> Scored | None:
    """Take `steps` steps in epochs, by default with the mean over the later third.

    The `held` rows wait until the mean has begun to form, or with `scores_last` until the end, and
    are scored just before their turn. `width` is as in `Predictor.prepared`. If it `focuses`, the
    steps after the first pass make three passes over the rows whose class was most in doubt.
    """
    rows, scored = len(samples.x), None
    averaging = Averaging.later_third(steps, rows) if averaging is None else averaging
    prepared = predictor.prepared(samples, width, -(-steps // rows))
    everything = torch.arange(rows, device="cpu")
    others = everything[torch.ones_like(everything, dtype=torch.bool).index_fill_(0, held, False)]

    def passes(over: Tensor, count: int) -> Iterator[Segment]:
        for first in range(0, count, len(over)):
            yield (
                prepared,
                (over[shuffled(len(over), generator).cpu()] if reshuffles else over)[
                    : count - first
                ],
            )

    def segments() -> Iterator[Segment]:
        nonlocal scored, everything, others
        done, share = 0, (steps / rows - 1) / _FOCUSED_PASSES
        if focuses and _FEWEST_FOCUSED <= share * rows < rows and averaging.steps >= rows:
            doubts, visited = (
                HardExampleSampler(prepared),
                others[shuffled(len(others), generator).cpu()],
            )
            yield doubts, visited
            everything = others = doubts.greatest(visited, share)
            done = len(visited)
        if len(held) == 0:
            yield from passes(everything, steps - done)
            return
        # The held rows belong to the first pass of the mean. Earlier turns go to other rows.
        start = min(averaging.steps // rows * rows, steps - len(held))
        first = min(len(others), steps - start - len(held))
        formed = averaging.steps + int(_FORMED_SHARE * (steps - averaging.steps)) - start
        cut = first if scores_last else min(max(formed, 0), first)
        yield from passes(others, start - done)
        order = next(passes(others, first), (prepared, others[:0]))[1]
        assert order is not None
        yield prepared, order[:cut]
        scored = Scored.of(predictor, prepared, samples, held)
        rest = torch.cat([order[cut:], held])
        yield from passes(rest, len(rest))
        yield from passes(everything, steps - start - first - len(held))

    run_epochs([segments()], averaging, report)
    return scored


class Rereading:
    """Training on a source that is read anew in each epoch, and that may bring new classes.

    Some of its first rows are held out, known again by their hashes, and scored at the end. If they
    do not come again, as from a loader that augments, the first epoch's scores stand.
    """

    def __init__(
        self,
        predictor: Predictor,
        source: Source,
        points: Callable[[Predictor, Samples], Tensor],
        generator: torch.Generator | None,
    ) -> None:
        self.predictor, self._source, self._points = predictor, source, points
        self._generator, self._width = generator, 0
        self._held: tuple[Samples, Tensor] | None = None  # their points, and their hashes
        self._met = 0  # how many of them this epoch has brought

    def _mapped(self, held: Tensor, last: bool, samples: Samples) -> Samples:
        """Their points. A held row's turn goes to another, or in the `last` epoch to the end."""
        rows = samples._replace(x=self._points(self.predictor, samples))
        self._width = samples.x[0].numel()
        if len(held) == 0:
            return rows
        keys = row_hashes(samples.x)
        self._held = self._held or (rows.take(held), keys[held])
        met = torch.isin(keys, self._held[1])
        self._met, others = self._met + int(met.sum()), (~met).nonzero()[:, 0]
        return rows.take(
            others
            if last or len(others) == 0
            else others[torch.arange(len(met), device="cpu") % len(others)]
        )

    def _epoch(self, held: Tensor, last: bool) -> Iterator[Segment]:
        self._met = 0
        for rows in self._source.mixed_epoch(partial(self._mapped, held, last), self._generator):
            self.predictor = self.predictor.widened(self.predictor.task.outputs(rows.y, 0))
            yield self.predictor.prepared(rows, self._width), None

    def train(self, epochs: int, held: Tensor, report: Report) -> Scored | None:
        """`held` are places among the source's first rows."""
        scored, first_averaged = None, epochs - max(epochs // 3, 1)
        restarts = self.predictor.model.samples_seen == 0 or epochs > 1
        for epoch in range(epochs):
            last, left_out = epoch == epochs - 1, restarts * (self._source.rows or 0) // 4
            if epoch == 1:
                self.predictor.model.restart_average()
            averaging = (
                Averaging(0, left_out) if epoch == 0 else Averaging(int(epoch < first_averaged))
            )
            run_epochs([self._epoch(held, last)], averaging, report)
            if self._held is None or self._met < len(held):
                held = held[:0]
            elif epoch == 0 or last:
                rows = self._held[0]
                self.predictor = self.predictor.widened(self.predictor.task.outputs(rows.y, 0))
                scored = Scored(
                    self.predictor.engine.values_at(rows.x), rows._replace(x=rows.weight)
                )
                if last:
                    run_epochs(
                        [[(self.predictor.prepared(rows, self._width), None)]], Averaging(), report
                    )
        return scored
