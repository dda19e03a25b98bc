"""The one loop over epochs, and the policies for which of their steps the mean covers."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Protocol

import torch
from torch import Tensor


class EpochRunner(Protocol):
    """Checked rows, and a model that is ready to learn them."""

    @property
    def steps(self) -> int:
        """In one pass."""

    def learn(self, order: Tensor | None, *, average: bool) -> Iterator[Tensor]:
        """Take the steps at `order`, or else all in turn, yielding each span's predictions.

        Without `average` the mean's work is skipped, and the mean restarts after each span.
        """


Segment = tuple[EpochRunner, Tensor | None]  # rows, and the indices to learn; None for all in turn


class Averaging(NamedTuple):
    """The mean leaves out the first `epochs`, and then `steps` more. By default it goes on."""

    epochs: int = 0
    steps: int = 0

    @classmethod
    def last_epoch(cls, epochs: int) -> "Averaging":
        return cls(epochs=epochs - 1)

    @classmethod
    def later_half(cls, epochs: int, rows: int) -> "Averaging":
        return cls(steps=epochs // 2 * rows)

    @classmethod
    def later_third(cls, steps: int, rows: int) -> "Averaging":
        """In whole epochs and at least one, but never the first quarter of the steps."""
        epochs = -(-steps // rows)
        return cls(steps=max(steps - rows * max(epochs // 3, 1), steps // 4))


def run_epochs(
    epochs: Iterable[Iterable[Segment]],
    averaging: Averaging,
    report: Callable[[int], object] = lambda _: None,
) -> None:
    """Learn each epoch's segments in turn. `report` is told how many more rows were learned.

    Segments are asked for one at a time, so their source may look at the model in between.
    """
    left_out = averaging.steps
    for epoch, segments in enumerate(epochs):
        for runner, order in segments:
            pieces = [(order, epoch >= averaging.epochs)]
            if epoch >= averaging.epochs and left_out > 0:
                order = torch.arange(runner.steps, device="cpu") if order is None else order
                pieces = [(order[:left_out], False), (order[left_out:], True)]
                left_out -= len(order)
            for rows, average in pieces:
                for span in runner.learn(rows, average=average):
                    report(len(span))
