"""Iterates whose buffers grow with the degree and follow a basis's layout."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._bases import BASES, Basis
from ._bases.base import Expansion
from ._delayed import DelayedIterates
from ._guards import lasting
from ._iterates import Rows
from ._math.kernel import Kernel
from ._math.losses import Loss
from ._peers import Peers


class GrowingIterates(DelayedIterates):
    """Until the inputs' dimension is known there is no basis, and the buffers have size zero.

    The methods that change buffers must be called through `writing`.
    """

    points: Tensor  # the samples, if the basis keeps them

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__(device, dtype)
        self._peers = Peers()
        self._points_per_degree: tuple[int, ...] = ()
        self.register_buffer(
            "points", lasting(lambda: self.iterate.new_zeros(0, 0)), persistent=False
        )

    def _new_basis(self, name: str, kernel: Kernel, outputs: int, like: Tensor) -> Basis:
        basis = BASES[name].build(kernel, outputs, self._peers.shard, like.is_cpu)
        basis.tables(like)  # now, since a traced `forward` cannot build them
        return basis

    def _start(self, name: str, kernel: Kernel, outputs: int) -> None:
        """Become the zero function."""
        basis = self._new_basis(name, kernel, outputs, self.iterate)
        self._replace(lambda _: basis.zeros(self.iterate))
        self._basis = basis
        self._drop_waiting()
        self.points = self.iterate.new_zeros(0, kernel.d)
        self._points_per_degree = (0,) * (kernel.degree + 1) if basis.keeps_points else ()
        self._set_counts(0, 1, 1)

    def _rearrange(self, kernel: Kernel, outputs: int) -> None:
        """Keep the same functions in a basis with more degrees or outputs, or another layout."""
        self._catch_up()
        old = self._basis
        assert old is not None
        new = self._new_basis(old.name, kernel, outputs, self.iterate)

        def convert(name: str) -> Tensor:
            rows = old.unpack(getattr(self, name))
            return new.pack(pad(rows, (0, outputs - old.outputs, 0, new.size - old.size)))

        self._replace(convert)
        self._basis = new
        if new.keeps_points:
            self._points_per_degree += (0,) * (kernel.degree - old.kernel.degree)

    def _expansion(self) -> Expansion:
        assert self._basis is not None
        return self._basis.over(self.points, self._points_per_degree)

    def _advance(self, loss: Loss, rows: Rows, gamma0: float, t: float, average: bool) -> Tensor:
        """`_take_steps` in the current basis, first making room if it keeps its samples."""
        assert self._basis is not None
        join = self._peers.start_join if self._peers.shard.world > 1 else None
        if self._basis.delays and average and join is None and self._worth_delaying(rows):
            return self._delay_steps(self._basis, loss, rows, gamma0, t)
        self._catch_up()
        if not self._basis.keeps_points:
            return self._take_steps(self._basis, loss, rows, gamma0, t, average, join)
        kept, points = len(self.points), torch.cat([self.points, rows.x])
        self._replace(lambda name: pad(getattr(self, name), (0, 0, 0, len(rows.x))))
        self.points = points
        *lower, top = self._points_per_degree
        self._points_per_degree = (*lower, top + rows.steps)
        predictions = self._take_steps(self._expansion(), loss, rows, gamma0, t, average)
        if rows.weight is not None and rows.steps < len(rows.x):
            keep = pad(rows.weight > 0, (kept, 0), value=True)
            self._replace(lambda name: getattr(self, name)[keep])
            self.points = points[keep]
        return predictions

    def _follow_device(self) -> None:
        basis = self._basis
        if basis is not None and basis.on_cpu != self.iterate.is_cpu:
            lasting(lambda: self._rearrange(basis.kernel, basis.outputs))
        elif basis is not None:
            basis.tables(self.iterate)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        # The share is known exactly, whatever `fn` did to it.
        lasting(lambda: self._set_counts(self._steps, self._averaged, self._settled_count))
        self._follow_device()
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._follow_device()
