"""Short trials on held-out training rows.

A trial is the method itself on a few thousand rows, in kernel form with the Gram matrix kept, so
that further epochs cost the same at any degree. So few rows cannot judge very many classes. But
one-vs-rest outputs are independent, so there a trial learns many more rows for a few of them.
"""

import math
from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._bases import BASES, Basis, Shard, build
from ..._bases.revisited import Revisited
from ..._data.batch import Rows
from ..._data.samples import Samples
from ..._math.losses import LOSSES
from ..._math.products import product
from ..._math.robust import copy_groups, firsts
from ..._sgd.epochs import Averaging, run_epochs
from ..._sgd.iterates import Iterates
from ..._torch.guards import exactly
from ..._torch.memory import require_memory
from ..._torch.transfer import fetch, move
from ..calibration import Readout
from ..inputs.tasks import Task
from ..measures import squared_errors
from ..settings import Choice
from . import constants as k
from .budget import Budget, within
from .columns import Columns

_SPAN_ROWS = 4096  # between which Ctrl-C is heard


class Outcome(NamedTuple):
    loss: float
    choice: Choice  # with its best number of epochs
    readout: Readout | None = None
    values: Tensor | None = None  # at the held-out rows
    losses: Tensor | None = None  # of each of them


class Fold:
    """A lesson on `rows`, to be scored at the points `held`. Without a basis, in kernel form."""

    def __init__(self, choice: Choice, rows: Samples, held: Tensor, basis: str | None) -> None:
        self._rows, self._held, self.steps = rows, held, len(rows.x)
        kernel = choice.kernel(rows.x.shape[1] - choice.components - 2)
        zeros = torch.zeros_like(rows.y)
        self._basis: Basis | Revisited
        if basis is None:
            self._basis = Revisited(kernel, rows.x)
            self._held = self._basis.sections(held)
        else:
            size = 16 * zeros.shape[1] * BASES[basis].count(kernel.d, kernel.degree)
            require_memory(size, "A trial of these settings", "Lower degree or components.")
            self._basis = build(basis, kernel, zeros.shape[1], Shard(), zeros.is_cpu)
            zeros = self._basis.zeros(zeros)
        self._loss = choice.make_loss()
        self._gamma = choice.gamma()
        self._iterates = Iterates(zeros)

    def learn(self, order: Tensor | None, average: bool) -> Iterator[Tensor]:
        """`order` is that of whole passes, and only its length counts."""
        passes = 1 if order is None else len(order) // self.steps
        rows = self._rows if passes == 1 else self._rows._replace(x=self._rows.x[:, :0]).pick(order)
        span = len(rows.x) if isinstance(self._basis, Revisited) else _SPAN_ROWS
        for x, y, weight in zip(*(part.split(span) for part in rows), strict=True):
            arguments = self._basis, self._loss, Rows(x, y, weight, len(x)), self._gamma
            yield exactly(x.device, partial(self._iterates.take_steps, *arguments))

    def values_after(self, epochs: int) -> Tensor:
        """The held-out values of the mean over `epochs` more epochs."""
        self._iterates.restart_average()
        # Short passes go several to a call, which costs more than their arithmetic.
        together = max(_SPAN_ROWS // self.steps, 1) if isinstance(self._basis, Revisited) else 1
        order = torch.arange(self.steps, device="cpu").repeat(epochs)
        run_epochs([[(self, part) for part in order.split(together * self.steps)]], Averaging())
        basis, held, mean = self._basis, self._held, self._iterates.coefficients(average=True)
        if isinstance(basis, Revisited):
            return exactly(mean.device, lambda: product(held, mean))
        parts = map(basis.function(mean), held.split(basis.block_rows(held)))
        return exactly(mean.device, lambda: torch.cat(list(parts)))


def _slots(classes: Tensor, groups: Tensor | None, count: int) -> Tensor:
    """Deal the rows out to `count` slots, class by class. Copies of a row stay together."""
    slots = torch.empty_like(classes)
    slots[classes.argsort(stable=True)] = torch.arange(len(classes), device="cpu") % count
    return slots if groups is None else firsts(groups).argsort().argsort()[groups] % count


class Trials:
    """`sample` is shuffled. Only its inputs may be off the CPU. `counts` are of all the rows."""

    def __init__(
        self, sample: Samples, columns: Columns, task: Task, budget: Budget, counts: Tensor
    ) -> None:
        self.columns, self.task, self.budget, self.counts = columns, task, budget, counts
        self.record: list[dict[str, Any]] = []
        self.spent, self.bound = 0.0, math.inf  # the latter on the targets
        many, count = len(counts) > k.MANY_CLASSES, len(sample.x)
        self.long = many and count > 2 * budget.trial_rows and budget.pinned_basis != "kernel"
        fitted = min(budget.trial_rows, math.ceil(k.LEARNED_SHARE * count))
        rows = self.rows = count if self.long else min(count, 2 * fitted)
        slots = k.LONG_SLOTS if self.long else round(rows / max(rows - fitted, 1))
        groups = copy_groups(sample.x, sample.y)
        self.copies, (_, y, weight) = groups is not None, sample.pick(slice(rows))

        classes = torch.zeros(rows, dtype=torch.int64, device="cpu")
        judged = classes == 0
        if len(counts):
            classes = sample.pick(slice(rows)).classes()
            outputs = torch.arange(len(counts), device="cpu")
            if many:  # the classes of the first rows, which are a fair draw
                wanted = math.ceil(k.JUDGED_ROWS * slots * len(counts) / rows)
                outputs = classes.new_tensor(list(dict.fromkeys(classes.tolist())))
                outputs = outputs[: within(k.JUDGED_CLASSES, wanted)]
                judged, self.counts = torch.isin(classes, outputs), counts[outputs]
            y = y[:, outputs] if y.is_floating_point() else y[:, None] == outputs
        self._y, self._weight, self._judged = y.float(), weight.float(), judged
        self._on_device = [move(part, sample.x.device, torch.float32) for part in (y, weight)]
        self.sweeps = sample.x.is_cpu  # whether a loss that takes calls for each step is bearable

        slot = _slots(classes, None if groups is None else groups[:rows], slots)
        folds = 1 if self.long else min(math.ceil(k.HELD_OUT_ROWS * slots / rows), slots)
        masks = (judged & (slot == i) for i in range(folds))
        self._held = [mask for mask in masks if 0 < mask.sum() < rows]
        self.fitted = rows - (int(self._held[0].sum()) if self._held else 0)
        # Whether a held-out row's class is usually unknown to the trial.
        self.unseen_classes = len(counts) > 0 and classes.bincount()[classes].median().item() < 2

    @property
    def possible(self) -> bool:
        return bool(self._held)

    @cached_property
    def truth(self) -> Samples:
        """The held-out rows, in the order of a trial's values."""
        rows = torch.cat([held.nonzero()[:, 0] for held in self._held])
        y = self._y[rows]
        return Samples(y[:, :0], y, self._weight[rows])

    def errors(self, outcome: Outcome) -> Tensor | None:
        if outcome.values is None or outcome.values.shape[1] != self.budget.outputs:
            return None
        return squared_errors(outcome.choice.make_loss(), outcome.values, self.truth)

    def keeps_pace(self, choice: Choice) -> bool:
        """Whether a trial must get just as far as the model will, which will use its readout."""
        small = self.budget.rows < k.LEAST_FOR_HOLDING_OUT and choice.step < k.SETTLING_STEP
        return small and self.task.calibrates

    def folds(self, choice: Choice) -> list[Fold]:
        if self.keeps_pace(choice):
            step = choice.step * self.budget.rows / self.fitted
            choice = choice._replace(step=min(step, k.SETTLING_STEP))
        y, weight = self._on_device
        rows = Samples(
            self.columns.points(choice, self.rows), y.clamp(-self.bound, self.bound), weight
        )
        basis = self.budget.basis(choice) if self.long else None
        # Where the outputs compete, other classes' rows have no place.
        joint = LOSSES[choice.loss].joint
        return [
            Fold(
                choice,
                rows.pick(~held & (self._judged | (not joint))),
                rows.pick(held).x,
                None if joint else basis,
            )
            for held in self._held
        ]

    def judge(self, choice: Choice, values: Tensor) -> Outcome:
        truth = self.truth._replace(y=self.truth.y.clamp(-self.bound, self.bound))
        readout, losses = exactly(
            values.device, lambda: self.task.score(values, truth, self.counts)
        )
        if readout is not None and len(self.counts) not in (0, self.budget.outputs):
            readout = Readout.of(readout.gain.mean().item())  # all that holds for the other classes
        loss = (losses * truth.weight).sum().item() / truth.weight.sum().item()
        return Outcome(loss if math.isfinite(loss) else math.inf, choice, readout, values, losses)

    def __call__(self, choice: Choice, epochs: int | None = None) -> Outcome:
        """Score after 1, 2, 4, ... epochs with the mean over the later half, or after `epochs`."""
        folds, allowed = self.folds(choice), max(self.budget.most_epochs(choice), 1)
        most, patience = (min(allowed, k.LONG_EPOCHS), 1) if self.long else (allowed, k.PATIENCE)
        if self.long:  # a trial is costly, and a quadratic one of the squared loss most of all
            allowed = allowed if LOSSES[choice.loss].joint else most
            most = (
                min(most, k.LONG_EPOCHS // 2)
                if choice.degree > 1 and choice.loss == "squared"
                else most
            )
        best, done, stale = Outcome(math.inf, choice), 0, 0
        stages = [1, *(2**n for n in range(int(math.log2(most))))]
        if epochs is not None:
            stages = [n for n in (min(epochs, most) // 2, -(-min(epochs, most) // 2)) if n]
        ready: list[Tensor] = []
        for stage, more in enumerate(stages, 1):
            if not ready:  # the stages that are sure to be needed are scored together, at one wait
                sure = len(stages) if epochs is not None else patience - stale + (stage == 1)
                coming = stages[stage - 1 : stage - 1 + sure]
                ready = fetch(*(torch.cat([f.values_after(n) for f in folds]) for n in coming))
            values, done = ready.pop(0), done + more
            if epochs is not None and stage < len(stages):
                continue
            # The last stage may stand for a few more epochs.
            new = self.judge(
                choice._replace(epochs=epochs or (allowed if stage == len(stages) else done)),
                values,
            )
            best, stale = (
                (new, 0) if new.loss < k.WORTH_MORE_EPOCHS * best.loss else (best, stale + 1)
            )
            if stale == patience:
                break
        pairs = len(folds) * self.fitted * self.rows
        self.spent += self.budget.trial_cost(choice, pairs, done)
        if math.isfinite(best.loss):
            tried = best.choice._replace(basis=self.budget.basis(best.choice))
            self.record.append({**tried._asdict(), "held_out_loss": best.loss})
        return best
