"""The order in which training visits rows. Row indices are vectors on the CPU."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..._sgd.engine import PreparedBatch
from ..._sgd.epochs import Segment
from ..._torch.generators import shuffled

_HARD_EPOCHS = 3  # with more, the model begins to forget the easy rows
_MIN_HARD_ROWS = 5000  # epochs over fewer overfit them
_MARGIN_GROUP_ROWS = 2500


class SequentialSampler:
    """Visits the rows in the order given."""

    def permute(self, rows: Tensor) -> Tensor:
        return rows

    def first_epoch(self, batch: PreparedBatch, rows: Tensor) -> list[Segment]:
        """An epoch that `select` needs to have been run, if any."""
        return []

    def select(self, rows: Tensor) -> Tensor:
        """Which of `rows` the remaining epochs visit."""
        return rows

    def epochs(self, batch: PreparedBatch, rows: Tensor, steps: int) -> Iterator[Segment]:
        """Epochs over `rows`, of which the last is cut short to give `steps` in all."""
        for done in range(0, steps, len(rows)):
            yield batch, self.permute(rows)[: steps - done]


class RandomSampler(SequentialSampler):
    """Reshuffles the rows for each epoch."""

    def __init__(self, generator: torch.Generator | None) -> None:
        self._generator = generator

    def permute(self, rows: Tensor) -> Tensor:
        return rows[shuffled(len(rows), self._generator).cpu()]


class HardExampleSampler(RandomSampler):
    """After one epoch over all rows, spends the other steps on those with the smallest margin.

    The margin is the gap between a row's two largest values. It ignores the label, or every
    mislabelled row would be picked.
    """

    def __init__(self, generator: torch.Generator, rows: int, steps: int) -> None:
        super().__init__(generator)
        self._share = (steps / rows - 1) / _HARD_EPOCHS
        self.is_worthwhile = _MIN_HARD_ROWS <= self._share * rows < rows

    def first_epoch(self, batch: PreparedBatch, rows: Tensor) -> list[Segment]:
        self._recorder, self._order = _MarginRecorder(batch), self.permute(rows)
        return [(self._recorder, self._order)]

    def select(self, rows: Tensor) -> Tensor:
        """The lowest-margin share of each 2,500 consecutive steps of the first epoch.

        Margins compare only at similar stages of training.
        """
        margins = torch.cat(self._recorder.margins).cpu().split(_MARGIN_GROUP_ROWS)
        groups = zip(self._order.split(_MARGIN_GROUP_ROWS), margins, strict=True)
        return torch.cat(
            [g[m.argsort(stable=True)[: math.ceil(self._share * len(g))]] for g, m in groups]
        )


class _MarginRecorder:
    """An `EpochRunner` that notes the margin which each row had before its step."""

    def __init__(self, batch: PreparedBatch) -> None:
        self._batch, self.steps = batch, batch.steps
        self.margins: list[Tensor] = []

    def learn(self, order: Tensor | None, *, average: bool) -> Iterator[Tensor]:
        for predictions in self._batch.learn(order, average=average):
            self.margins.append(predictions.topk(2).values.diff()[:, 0].abs())
            yield predictions
