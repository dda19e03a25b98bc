"""Steps that wait, in kernel form, to be added to the coefficients together.

Adding to a large basis rewrites all of it, twice, whether for one sample or for sixty. So the
steps of very short batches wait beside the coefficients as kernel sections. The function that
the two make together is exact at every moment.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._bases import Basis
from .._data.batch import Rows
from .._math.losses import Loss
from .._math.recursion import solve_block
from .._torch.module import Part
from .iterates import Iterates, step_sizes

_SHORT_BATCH = 16
_MOST_WAITING = 64
_LEAST_COEFFICIENTS = 200_000


class _Sections(NamedTuple):
    """The newest step comes last, after rows of zeros. Shapes are fixed, for `torch.compile`."""

    x: Tensor  # (_MOST_WAITING, d)
    c: Tensor  # (_MOST_WAITING, C)
    steps: Tensor  # how many wait
    averaged: Tensor  # iterates in the mean without them


class Waiting(Part):
    """Whatever changes or exports the coefficients of `iterates` calls `catch_up` first."""

    def __init__(self, iterates: Iterates) -> None:
        super().__init__(iterates.home)
        self.iterates = iterates
        self.drop()

    def drop(self) -> None:
        self.steps = 0
        self._sections: _Sections | None = None

    def suits(self, basis: Basis, rows: Rows) -> bool:
        return (
            basis.delays
            and rows.steps == len(rows.x) <= _SHORT_BATCH
            and self.iterates.iterate.numel() >= _LEAST_COEFFICIENTS
        )

    def take_steps(self, basis: Basis, loss: Loss, rows: Rows, gamma0: float, t: float) -> Tensor:
        """Like `Iterates.take_steps`, but only reading the coefficients."""
        x, n, iterates = rows.x, rows.steps, self.iterates
        gamma = step_sizes(rows, iterates.steps + self.steps, gamma0, t)[1]
        if self.steps + n > _MOST_WAITING:
            self.catch_up(basis)
        old = self._sections or _Sections(
            x.new_zeros(_MOST_WAITING, x.shape[1]),
            x.new_zeros(_MOST_WAITING, basis.outputs),
            x.new_zeros(()),
            x.new_full((), iterates.averaged),
        )
        points = torch.cat([old.x[n:], x])
        earlier, gram = basis.kernel.between(x, points).split([_MOST_WAITING - n, n], dim=1)
        start = basis.at(x).evaluate(iterates.iterate).addmm(earlier, old.c[n:])
        c, predictions = solve_block(loss, gram, start, rows.y, gamma)
        self._sections = _Sections(points, torch.cat([old.c[n:], c]), old.steps + n, old.averaged)
        self.steps += n
        return predictions

    def catch_up(self, basis: Basis) -> None:
        if self._sections is None:
            return
        x, c = (part[-self.steps :] for part in self._sections[:2])
        step = torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device)[:, None]
        mean, share = self.iterates.open_mean(step, len(x))
        for rows, block in basis.blocks(x):
            block.add([(self.iterates.iterate, c[rows]), (mean, c[rows] * share[rows])])
        self.iterates.close_mean(len(x))
        self.drop()

    def function(self, basis: Basis, average: bool) -> Callable[[Tensor], Tensor]:
        """The mean or the last iterate as it is now, waiting steps included."""
        coefficients = self.iterates.coefficients(average)
        if self._sections is None:
            return lambda rows: basis.at(rows).evaluate(coefficients)
        x, c, steps, averaged = self._sections
        if average:
            total = averaged + steps
            coefficients.lerp_(self.iterates.iterate, steps / total)
            ages = torch.arange(_MOST_WAITING, 0, -1, dtype=c.dtype, device=c.device)
            c = c * ages[:, None] / total
        return lambda rows: (
            basis.at(rows).evaluate(coefficients).addmm(basis.kernel.between(rows, x), c)
        )
