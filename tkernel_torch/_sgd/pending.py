"""Deferred updates: steps that are kept in kernel form, to be added to the coefficients together.

An update rewrites every coefficient of the iterate and of the mean, whether for one sample or for
hundreds. So the steps of short batches are buffered as multiples of K(x_i, .). Coefficients and
buffer together are the exact function at every moment.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases import Basis
from .._data.batch import Rows
from .._math.losses import Loss
from .._math.recursion import Block, solve_block
from .._torch.guards import is_tracing
from .._torch.module import Component
from .iterates import Iterates, step_sizes

SHORT_BATCH = 128
_PENDING_ROWS = (256, 512)  # as many as cost this share of an evaluation, within these bounds
_PENDING_COST_SHARE = 0.35
_LEAST_COEFFICIENTS = 20_000


class _Sections(NamedTuple):
    """Shapes are fixed and counts are tensors, for `torch.compile`. Rows are written only once."""

    x: Tensor  # (capacity, d)
    c: Tensor  # (capacity, C)
    steps: Tensor  # how many rows are in use
    averaged: Tensor  # iterates in the mean without them
    # These two keep their scratch memory from one buffer to the next.
    evaluation_blocks: Callable[[Tensor], Block]
    update_blocks: Callable[[Tensor], Block]


class PendingUpdates(Component):
    """Whatever changes or exports the coefficients of `iterates` calls `flush` first."""

    def __init__(self, iterates: Iterates) -> None:
        super().__init__(iterates.module_state)
        self.iterates = iterates
        self.drop()

    def drop(self) -> None:
        self.steps = 0
        self._sections: _Sections | None = None

    def accepts(self, basis: Basis, rows: Rows) -> bool:
        is_large = basis.defers_updates and basis.size * basis.outputs >= _LEAST_COEFFICIENTS
        return is_large and rows.steps == rows.x.shape[0] <= SHORT_BATCH

    def _allocate(self, basis: Basis, like: Tensor, full: _Sections | None) -> _Sections:
        width, outputs = basis.kernel.width, basis.outputs
        rows = int(_PENDING_COST_SHARE * basis.size * outputs / (width + outputs)) // 128 * 128
        rows = min(max(rows, _PENDING_ROWS[0]), _PENDING_ROWS[1])
        counts = like.new_zeros(()), like.new_full((), self.iterates.averaged)
        factories = full[-2:] if full else (basis.block_factory(), basis.block_factory())
        x, c = like.new_zeros(rows, width), like.new_zeros(rows, outputs)
        return _Sections(x, c, *counts, *factories)

    def take_steps(self, basis: Basis, loss: Loss, rows: Rows, gamma0: float, t: float) -> Tensor:
        """Like `Iterates.take_steps`, but only reading the coefficients."""
        x, n = rows.x, rows.steps
        gamma = step_sizes(rows, self.iterates.steps + self.steps, gamma0, t)
        if (old := self._sections) is None or self.steps + n > old.x.shape[0]:
            self.flush(basis)
            old = self._allocate(basis, x, old)
        first, end = self.steps, self.steps + n
        old.x[first:end] = x
        start, gram = old.evaluation_blocks(x).evaluate(self.iterates.iterate), None
        if n > 1:
            earlier, gram = basis.kernel.between(x, old.x[:end]).split_with_sizes([first, n], 1)
        elif first:
            earlier = basis.kernel.between(x, old.x[:first])
        start = start.addmm(earlier, old.c[:first]) if first else start
        old.c[first:end], predictions = solve_block(loss, gram, start, rows.y, gamma)
        self._sections, self.steps = old._replace(steps=x.new_full((), end)), end
        return predictions

    def flush(self, basis: Basis) -> None:
        if self._sections is None:
            return
        x, c = (part[: self.steps] for part in self._sections[:2])
        mean, share = self.iterates.open_mean(Rows(x, c, None, self.steps))
        for rows in basis.cuts(x):
            block = self._sections.update_blocks(x[rows])
            block.add([(self.iterates.iterate, c[rows]), (mean, c[rows] * share[rows])])
        self.iterates.close_mean(len(x))
        self.drop()

    def function(self, basis: Basis, average: bool) -> Callable[[Tensor], Tensor]:
        """The mean or the last iterate as it is now, pending steps included."""
        coefficients = self.iterates.coefficients(average)
        without_them = basis.function(coefficients)
        if self._sections is None:
            return without_them
        x, c, steps, averaged, *_ = self._sections
        if not is_tracing():
            x, c = x[: self.steps].clone(), c[: self.steps]
        ages = (steps - torch.arange(c.shape[0], dtype=c.dtype, device=c.device)).relu()[:, None]
        if average:
            coefficients.lerp_(self.iterates.iterate, steps / (averaged + steps))
        c = c * (ages / (averaged + steps) if average else ages.sign())
        return lambda rows: without_them(rows).addmm(basis.kernel.between(rows, x), c)
