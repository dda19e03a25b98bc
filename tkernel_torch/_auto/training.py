"""Training with chosen settings, while holding some rows out long enough to calibrate on them."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._data.samples import Samples
from .._sgd.engine import Course
from .._sgd.epochs import Averaging, Stretch, run_epochs, shuffled
from .._storage.model import engine_of
from .._torch import checks
from . import constants as k
from .setup import Mapped, Setup
from .source import Source, mixed

Report = Callable[[int], object]
HeldOut = tuple[Tensor, Samples]  # the scores that some rows got before they were learned


def _held_out_rows(setup: Setup, rows: int) -> int:
    enough = setup.task.calibrates and rows >= k.LEAST_FOR_HOLDING_OUT
    share = k.MANY_CLASS_HELD_SHARE if len(setup.counts) > k.MANY_CLASSES else k.CALIBRATION_SHARE
    return enough * min(k.CALIBRATION_ROWS, int(share * rows))


def _scores(setup: Setup, course: Course, rows: Tensor) -> Tensor:
    return engine_of(setup.model).values_at(course.batch.rows(rows).x)


def train_on_samples(
    setup: Setup, samples: Samples, steps: int, generator: torch.Generator, report: Report
) -> HeldOut | None:
    """Take `steps` steps over reshuffled epochs, and average the later ones.

    On a large set, a few rows wait until the mean has begun to form and has been scored on them.
    """
    n, held_out = len(samples.x), None
    epochs, averaging = -(-steps // n), Averaging.later_third(steps, n)
    order = torch.cat([shuffled(n, generator) for _ in range(epochs)])[:steps]
    cut = averaging.steps + int(k.FORMED_SHARE * (steps - averaging.steps))
    held = order[cut : cut + _held_out_rows(setup, min(n, steps))].unique()
    if len(held):  # the rows of a stretch that lies ahead; their earlier turns go to other rows
        is_held = torch.zeros(n, dtype=torch.bool, device="cpu").index_fill_(0, held, True)
        early, others = is_held[order[:cut]].nonzero()[:, 0], (~is_held).nonzero()[:, 0]
        others = others[shuffled(len(others), generator)]
        order[early] = others[torch.arange(len(early), device="cpu") % len(others)]
    course = setup.course(samples, epochs)

    def stretches() -> Iterator[Stretch]:
        nonlocal held_out
        yield course, order[:cut]
        if len(held):
            held_out = _scores(setup, course, held), samples.pick(held)
        yield course, order[cut:]

    run_epochs([stretches()], averaging, report)
    return held_out


class Rereading:
    """Training on a source that is read anew in each epoch."""

    def __init__(
        self,
        setup: Setup,
        source: Source,
        known: Mapped | None,
        generator: torch.Generator | None,
        widen: Callable[[int], None],
    ) -> None:
        """`known` is of the source's first group. `widen` adds outputs to the model."""
        self._setup, self._source, self._known = setup, source, known
        self._generator, self._widen, self._width = generator, widen, 0
        self._shares: Tensor | None = None  # of the classes, in the pool's first rows
        self._warned = False

    def _points(self) -> Iterator[Samples]:
        for samples in self._source.epoch():
            self._width, known, self._known = samples.x[0].numel(), self._known, None
            yield self._setup.points(samples, known)

    def _courses(self) -> Iterator[tuple[Course, Samples]]:
        for rows in mixed(self._points(), self._generator):
            outputs = self._setup.model.out_features
            self._widen(self._setup.task.outputs(rows.y, outputs) - outputs)
            if self._source.bounded and not rows.y.is_floating_point():
                self._watch_order(rows.y)
            yield self._setup._replace(width=self._width).course(rows), rows

    def _watch_order(self, labels: Tensor) -> None:
        shares = labels.bincount(minlength=self._setup.model.out_features) / len(labels)
        first = self._shares = shares if self._shares is None else self._shares
        noise = (len(shares) / min(len(labels), k.POOL_ROWS[0])) ** 0.5
        overlap = torch.minimum(first, shares[: len(first)]).sum()
        if overlap < k.MIXED_OVERLAP - noise and not self._warned:
            self._warned = True
            checks.warn(
                "The loader's classes come in turn, too far apart to be mixed without caching, so "
                "the head will forget the early ones. Shuffle the loader, or pass cache=True."
            )

    def _epochs(self, count: int) -> Iterator[Iterator[Stretch]]:
        return (((course, None) for course, _ in self._courses()) for _ in range(count))

    def go_on(self, epochs: int, report: Report) -> None:
        run_epochs(self._epochs(epochs), Averaging.last_epoch(epochs), report)

    def begin(self, epochs: int, report: Report) -> HeldOut | None:
        """Only the first epoch's rows are surely new, so the last of them are held out."""
        held_out, rows = None, self._source.rows

        def first_epoch() -> Iterator[Stretch]:
            nonlocal held_out
            seen = 0
            for course, samples in self._courses():
                seen += course.steps
                order = torch.arange(course.steps, device="cpu")
                held = 0 if self._setup.copies else _held_out_rows(self._setup, seen)
                cut = max(course.steps - held, course.steps // 2)
                yield course, order[:cut]
                if cut < course.steps:
                    held_out = _scores(self._setup, course, order[cut:]), samples.pick(order[cut:])
                yield course, order[cut:]

        run_epochs([first_epoch()], Averaging(steps=(rows or 0) // 4), report)
        if epochs > 1:
            self._setup.model.restart_average()
            run_epochs(
                self._epochs(epochs - 1), Averaging(epochs - 1 - max(epochs // 3, 1)), report
            )
        return held_out
