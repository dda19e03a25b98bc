"""Steps that wait, in kernel form, to be added to the coefficients together.

Adding to a large basis rewrites all of it, twice, whether for one sample or for sixty. So the
steps of very short batches wait beside the coefficients as kernel sections. The function that
the two make together is exact at every moment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ._bases import Basis
from ._guards import writing
from ._iterates import Iterates, Rows
from ._math.losses import Loss
from ._math.recursion import solve_block

_SHORT_BATCH = 16
_MOST_WAITING = 64
_LEAST_COEFFICIENTS = 200_000


class _Waiting(NamedTuple):
    """The newest step comes last, after rows of zeros. Shapes are fixed, for `torch.compile`."""

    x: Tensor  # (_MOST_WAITING, d)
    c: Tensor  # (_MOST_WAITING, C)
    steps: Tensor  # how many wait
    averaged: Tensor  # iterates in the mean without them


class DelayedIterates(Iterates):
    """Whatever changes or exports the coefficients calls `_catch_up` first."""

    _basis: Basis | None = None
    _waiting: _Waiting | None = None
    _waiting_steps = 0

    def _drop_waiting(self) -> None:
        self._waiting, self._waiting_steps = None, 0

    def _worth_delaying(self, rows: Rows) -> bool:
        return (
            rows.steps == len(rows.x) <= _SHORT_BATCH
            and self.iterate.numel() >= _LEAST_COEFFICIENTS
        )

    def _delay_steps(self, basis: Any, loss: Loss, rows: Rows, gamma0: float, t: float) -> Tensor:
        """Like `_take_steps`, but only reading the coefficients."""
        x, n, gamma = rows.x, rows.steps, self._step_sizes(rows, gamma0, t)[1]
        if self._waiting_steps + n > _MOST_WAITING:
            self._catch_up()
        old = self._waiting or _Waiting(
            x.new_zeros(_MOST_WAITING, x.shape[1]),
            x.new_zeros(_MOST_WAITING, basis.outputs),
            x.new_zeros(()),
            x.new_full((), self._averaged),
        )
        points = torch.cat([old.x[n:], x])
        earlier, gram = basis.kernel(x @ points.T).split([_MOST_WAITING - n, n], dim=1)
        start = basis.evaluate(basis.features(x), self.iterate).addmm(earlier, old.c[n:])
        c, predictions = solve_block(loss, gram, start, rows.y, gamma)
        self._waiting = _Waiting(points, torch.cat([old.c[n:], c]), old.steps + n, old.averaged)
        self._waiting_steps += n
        self._steps += n
        return predictions

    def _catch_up(self) -> None:
        if self._waiting is not None:
            writing(self.iterate.device, self._add_waiting)

    def _add_waiting(self) -> None:
        assert self._waiting is not None
        basis: Any = self._basis
        x, c = (part[-self._waiting_steps :] for part in self._waiting[:2])
        step = torch.arange(1, len(x) + 1, dtype=x.dtype, device=x.device)[:, None]
        mean, share = self._open_mean(step, len(x))
        size = basis.block_rows(x)
        for block, amounts, part in zip(
            x.split(size), c.split(size), share.split(size), strict=True
        ):
            basis.add(basis.features(block), [(self.iterate, amounts), (mean, amounts * part)])
        self._close_mean(len(x))
        self._drop_waiting()

    def _function(self, basis: Any, average: bool, keep: bool) -> Callable[[Tensor], Tensor]:
        """The mean or the last iterate, waiting steps included, as a function of a block."""
        coefficients = self._coefficients(average, keep)
        if self._waiting is None:
            return lambda block: basis.evaluate(basis.features(block), coefficients)
        x, c, steps, averaged = self._waiting
        if average:
            total = averaged + steps
            coefficients.lerp_(self.iterate, steps / total)
            c = (
                c
                * torch.arange(_MOST_WAITING, 0, -1, dtype=c.dtype, device=c.device)[:, None]
                / total
            )
        return lambda block: basis.evaluate(basis.features(block), coefficients).addmm(
            basis.kernel(block @ x.T), c
        )

    def _restart_average(self) -> None:
        self._catch_up()
        super()._restart_average()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._catch_up()
        return super()._apply(fn, recurse)

    def __getstate__(self) -> dict[str, Any]:
        self._catch_up()
        return super().__getstate__()
