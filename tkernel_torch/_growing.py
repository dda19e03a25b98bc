"""Iterates whose buffers grow with the degree and follow a basis's layout."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ._bases import BASES, Basis
from ._guards import lasting
from ._iterates import Iterates
from ._math.kernel import Kernel
from ._peers import Peers


class GrowingIterates(Iterates):
    """Until the inputs' dimension is known there is no basis, and the buffers have size zero.

    The methods that change buffers must be called through `writing`.
    """

    def __init__(self, device: torch.device | str | None, dtype: torch.dtype | None) -> None:
        super().__init__(device, dtype)
        self._basis: Basis | None = None
        self._peers = Peers()

    def _new_basis(self, name: str, kernel: Kernel, outputs: int) -> Basis:
        basis = BASES[name].build(kernel, outputs, self._peers.shard, self.iterate.is_cpu)
        basis.tables(self.iterate)  # now, since a traced `forward` cannot build them
        return basis

    def _start(self, name: str, kernel: Kernel, outputs: int) -> None:
        """Become the zero function."""
        basis = self._new_basis(name, kernel, outputs)
        self._replace(lambda _: basis.zeros(self.iterate))
        self._basis = basis
        self._set_counts(0, 1, 1)

    def _rearrange(self, kernel: Kernel, outputs: int) -> None:
        """Keep the same functions in a basis with more degrees or outputs, or another layout."""
        old = self._basis
        assert old is not None
        new = self._new_basis(old.name, kernel, outputs)

        def convert(name: str) -> Tensor:
            rows = old.unpack(getattr(self, name))
            return new.pack(
                torch.nn.functional.pad(rows, (0, outputs - old.outputs, 0, new.size - old.size))
            )

        self._replace(convert)
        self._basis = new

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
