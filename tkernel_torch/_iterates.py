"""The state of an online learner: its last iterate and the exact mean of all its iterates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import _checks as checks
from ._bases import Basis
from ._guards import PRECISE, GuardedModule, lasting, writing
from ._math.losses import Loss
from ._math.recursion import Join, take_steps

COEFFICIENTS = ("iterate", "settled", "recent")
_LEAST_UNSETTLED = 1024


class Rows(NamedTuple):
    """Consecutive samples on the learner's device."""

    x: Tensor  # (n, d)
    y: Tensor  # (n, C)
    weight: Tensor | None  # (n,)
    steps: int  # fewer than n when rows of weight zero are passed over


class Iterates(GuardedModule):
    """Coefficients of the last iterate and of the mean, and the counts that go with them.

    A float32 mean stalls once 1/n nears the rounding error, so it is kept in two levels:

        mean = settled_share * settled + recent

    `recent` takes the latest iterates, each divided by the number averaged, and so stays small
    enough to feel one more. It is emptied into `settled` about every n^(2/3) steps, which
    balances the two levels' rounding errors at about n^(1/3) roundings.
    """

    iterate: Tensor
    settled: Tensor
    recent: Tensor
    settled_share: Tensor  # a buffer, so that the mean can be read from the buffers alone

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__()
        if dtype is None:
            dtype = torch.float64 if torch.get_default_dtype() == torch.float64 else torch.float32
        if dtype not in PRECISE:
            raise ValueError(
                f"dtype={dtype} cannot hold exact steps. Use torch.float32 or torch.float64; "
                "half-precision inputs are accepted either way."
            )
        for name in (*COEFFICIENTS, "settled_share"):
            shape = (0,) if name in COEFFICIENTS else ()
            zeros = lasting(lambda shape=shape: torch.zeros(shape, device=device, dtype=dtype))  # type: ignore[misc]
            self.register_buffer(name, zeros, persistent=False)
        lasting(lambda: self._set_counts(0, 1, 1))

    @property
    def samples_seen(self) -> int:
        """The number of steps taken."""
        return self._steps

    def restart_average(self) -> None:
        """Start the mean afresh from the current iterate, leaving the earlier ones out."""
        writing(self.iterate.device, self._restart_average)

    def _restart_average(self) -> None:
        self.settled.copy_(self.iterate)
        self.recent.zero_()
        self._set_counts(self._steps, 1, 1)

    def _set_counts(self, steps: int, averaged: int, settled: int) -> None:
        self._steps, self._averaged, self._settled_count = steps, averaged, settled
        self.settled_share.fill_(settled / averaged)

    def _replace(self, make: Callable[[str], Tensor]) -> None:
        """Swap in new coefficient buffers, once all of them exist."""
        for name, tensor in [(name, make(name)) for name in COEFFICIENTS]:
            setattr(self, name, tensor)

    def _coefficients(self, average: bool, keep: bool) -> Tensor:
        """The function to evaluate; if `keep`, safe from later steps, as a backward pass needs."""
        if average:
            return torch.addcmul(self.recent, self.settled, self.settled_share)
        return self.iterate.clone() if keep else self.iterate

    def _require_finite(self, basis: Basis) -> None:
        checks.require(checks.all_finite(basis.probe(self.iterate)), checks.diverged)

    def _take_steps(
        self,
        basis: Any,
        loss: Loss,
        rows: Rows,
        gamma0: float,
        t: float,
        average: bool = True,
        join: Join | None = None,
    ) -> Tensor:
        """Learn `rows` with steps gamma0 n^-t, and return the predictions made on the way.

        Without `average` the mean's work is skipped, and it restarts at the last iterate.
        Call this through `writing`.
        """
        step, gamma = self._step_sizes(rows, gamma0, t)
        mean = self._open_mean(step, rows.steps) if average else None
        predictions = take_steps(basis, loss, rows.x, rows.y, gamma, self.iterate, mean, join)
        self._steps += rows.steps
        if average:
            self._close_mean(rows.steps)
        else:
            self._restart_average()
        return predictions

    def _step_sizes(self, rows: Rows, gamma0: float, t: float) -> tuple[Tensor, Tensor]:
        """As (n, 1) columns: each row's step, counted from 1, and its size."""
        x, _, weight, steps = rows
        if weight is None or steps == len(x):
            step = torch.arange(1, steps + 1, dtype=x.dtype, device=x.device)[:, None]
        else:
            step = (weight > 0).cumsum(0).clamp_(min=1).to(x.dtype)[:, None]
        gamma = (step + self._steps).pow_(-t).mul_(gamma0) if t else torch.full_like(step, gamma0)
        return step, gamma if weight is None else gamma.mul_(weight[:, None])

    def _open_mean(self, step: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Average in `steps` copies of the iterate; returns where to add what share of each step.

        Each new iterate is the present one plus the steps up to its own.
        """
        averaged = self._averaged + steps
        self.recent.lerp_(self.iterate, steps / averaged)
        return self.recent, (steps + 1 - step).div_(averaged)

    def _close_mean(self, steps: int) -> None:
        averaged, settled = self._averaged + steps, self._settled_count
        if averaged - settled >= max(_LEAST_UNSETTLED, averaged ** (2 / 3)):
            self.settled.add_(self.recent.sub_(self.settled, alpha=1 - settled / averaged))
            self.recent.zero_()
            settled = averaged
        self._set_counts(self._steps, averaged, settled)
