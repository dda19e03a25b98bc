"""The state of an online learner: its last iterate and the exact mean of all its iterates."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._data.batch import Rows
from .._math.losses import Loss
from .._math.recursion import AllReduce, Block, Expansion, take_steps
from .._storage.records import damaged
from .._torch.guards import atomic_no_grad
from .._torch.module import BufferAttribute, Component, ModuleState

COEFFICIENTS = ("iterate", "settled", "recent")
BUFFERS = (*COEFFICIENTS, "settled_share")
_MIN_RECENT_STEPS = 1024


@dataclass
class IterateState:
    """`Iterates`, and the width of the inputs that they were learned from."""

    in_features: int  # 0 if not known
    steps: int
    mean_count: int
    settled_count: int
    iterate: Tensor  # these three: (basis functions, outputs), in canonical order
    settled: Tensor
    recent: Tensor

    @property
    def outputs(self) -> int:
        return self.iterate.shape[1]

    def coefficients(self, average: bool) -> Tensor:
        share = self.settled_count / self.mean_count
        return torch.add(self.recent, self.settled, alpha=share) if average else self.iterate

    def check(self) -> None:
        shape = self.iterate.shape
        if len(shape) != 2 or shape[1] == 0 or not shape == self.settled.shape == self.recent.shape:
            raise damaged("its coefficient matrices differ in shape")
        if not 1 <= self.settled_count <= self.mean_count <= self.steps + 1:
            raise damaged("its counts contradict each other")
        if not all(getattr(self, name).is_floating_point() for name in COEFFICIENTS):
            raise damaged("its coefficients are not floats")


def enlarged(matrix: Tensor, rows: int) -> Tensor:
    """A copy with so many more `rows` of zeros."""
    return torch.cat([matrix, matrix.new_zeros(rows, matrix.shape[1])])


def _step_numbers(rows: Rows) -> Tensor:
    """Each row's step, counted from 1, as an (n, 1) column."""
    x, _, weight, steps = rows
    if weight is None or steps == x.shape[0]:
        return torch.arange(1, steps + 1, dtype=x.dtype, device=x.device)[:, None]
    return (weight > 0).cumsum(0).clamp_(min=1).to(x.dtype)[:, None]


def step_sizes(rows: Rows, done: int, gamma0: float, t: float) -> Tensor:
    """The (n, 1) sizes of the rows' steps, after `done` others."""
    x, weight = rows.x, rows.weight
    if t:
        gamma = (_step_numbers(rows) + done).pow_(-t).mul_(gamma0)
    else:
        gamma = x.new_full((x.shape[0], 1), gamma0)
    return gamma if weight is None else gamma.mul_(weight[:, None])


class Iterates(Component):
    """Coefficients of the last iterate and of the mean, and the counts that go with them.

    A float32 mean stalls once 1/n nears the rounding error, so it is kept in two levels:

        mean = settled_share * settled + recent

    `recent` takes the latest iterates, each divided by the number averaged, and so stays small
    enough to feel one more. It is emptied into `settled` about every n^(2/3) steps, which
    balances the two levels' rounding errors at about n^(1/3) roundings.

    In a module, whatever changes it must be called through `ModuleState.write`.
    """

    iterate, settled, recent = BufferAttribute(), BufferAttribute(), BufferAttribute()
    settled_share = BufferAttribute()  # so that the mean can be read from the buffers alone

    def __init__(self, zeros: Tensor, module_state: ModuleState | None = None) -> None:
        super().__init__(module_state or ModuleState({}, {}))
        atomic_no_grad(lambda: self.start(lambda _: zeros.clone()))

    def start(self, make: Callable[[str], Tensor], counts: tuple[int, ...] = (0, 1, 1)) -> None:
        """Take the coefficients that `make` gives for each name, and these `counts`."""
        self.replace(make)
        self.settled_share = self.iterate.new_ones(())
        self.set_counts(*counts)

    def replace(self, make: Callable[[str], Tensor]) -> None:
        """Swap in new coefficient buffers, once all of them exist."""
        self.module_state.buffers.update({name: make(name) for name in COEFFICIENTS})

    def convert(self, change: Callable[[Tensor], Tensor]) -> None:
        self.replace(lambda name: change(self.module_state.buffers[name]))

    @property
    def counts(self) -> tuple[int, int, int]:
        return self.steps, self.averaged, self._settled_count

    def set_counts(self, steps: int, averaged: int, settled: int) -> None:
        self.steps, self.averaged, self._settled_count = steps, averaged, settled
        self.settled_share.fill_(settled / averaged)

    def saved(self, width: int | None, canonical: Callable[[Tensor], Tensor]) -> IterateState:
        coefficients = (canonical(self.module_state.buffers[name]) for name in COEFFICIENTS)
        return IterateState(width or 0, *self.counts, *coefficients)

    def restore(self, saved: IterateState, laid_out: Callable[[Tensor], Tensor]) -> None:
        counts = saved.steps, saved.mean_count, saved.settled_count
        self.start(lambda name: laid_out(getattr(saved, name)), counts)

    def coefficients(self, average: bool) -> Tensor:
        """A copy of the mean or of the last iterate, which later steps leave alone."""
        if average:
            return torch.addcmul(self.recent, self.settled, self.settled_share)
        return self.iterate.clone()

    def restart_average(self) -> None:
        self.settled.copy_(self.iterate)
        self.recent.zero_()
        self.set_counts(self.steps, 1, 1)

    def discount_average(self, count: int, share: float = 0.0) -> None:
        """Let the mean stand for only `count` iterates, so that later ones weigh more in it.

        It first moves `share` of the way to the last iterate. All of it is then in `settled`.
        """
        torch.addcmul(self.recent, self.settled, self.settled_share, out=self.settled)
        if share:
            self.settled.lerp_(self.iterate, share)
        self.recent.zero_()
        self.set_counts(self.steps, count, count)

    def take_steps(
        self,
        basis: Expansion,
        loss: Loss,
        rows: Rows,
        gamma0: float,
        t: float = 0.0,
        average: bool = True,
        all_reduce: AllReduce | None = None,
    ) -> Tensor:
        """Learn `rows` with steps gamma0 n^-t, and return the predictions made on the way.

        Without `average` the mean's work is skipped, and it restarts at the last iterate.
        """
        if average and all_reduce is None and rows.steps == rows.x.shape[0] == 1:
            size = gamma0 * (self.steps + 1) ** -t
            return self._take_one(next(basis.blocks(rows.x))[1], loss, rows, size)
        gamma = step_sizes(rows, self.steps, gamma0, t)
        mean = self.open_mean(rows) if average else None
        predictions = take_steps(basis, loss, rows.x, rows.y, gamma, self.iterate, mean, all_reduce)
        if average:
            self.close_mean(rows.steps)
        else:
            self.steps += rows.steps
            self.restart_average()
        return predictions

    def _take_one(self, block: Block, loss: Loss, rows: Rows, size: float) -> Tensor:
        """A single step. The mean is updated from the new iterate, which saves a product."""
        iterate, gamma = self.iterate, size if rows.weight is None else size * rows.weight
        prediction = block.evaluate(iterate)
        block.add([(iterate, loss.residual(prediction, rows.y).mul_(gamma))])
        self.recent.lerp_(iterate, 1 / (self.averaged + 1))
        self.close_mean(1)
        return prediction

    def open_mean(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """Begin to add these rows' iterates to the mean. `close_mean` ends that.

        Each new iterate is the present one plus the steps up to its own. This adds the first part.
        It returns the buffer that the steps must be added to, and the (n, 1) factors on them.
        """
        steps, averaged = rows.steps, self.averaged + rows.steps
        self.recent.lerp_(self.iterate, steps / averaged)
        return self.recent, _step_numbers(rows).sub_(steps + 1).div_(-averaged)

    def close_mean(self, steps: int) -> None:
        """Count `steps` steps, once they have been added."""
        averaged, settled = self.averaged + steps, self._settled_count
        if averaged - settled >= max(_MIN_RECENT_STEPS, averaged ** (2 / 3)):
            self.settled.add_(self.recent.sub_(self.settled, alpha=1 - settled / averaged))
            self.recent.zero_()
            settled = averaged
        self.set_counts(self.steps + steps, averaged, settled)
