"""Any basis of coefficients, plus linear functions of further coordinates."""

from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

from .._math.kernel import Kernel
from .._math.products import add_product, wide_product
from .._math.recursion import Block, Updates
from .base import Basis, cheapest_rows
from .dense import DenseBasis, DenseExpansion

Parts = Callable[[Tensor], tuple[Tensor, Tensor]]


class WithLinear(Basis[None]):
    """A sum of kernels is a kernel. The linear rows come first, so that growth still appends."""

    def __init__(self, inner: Basis, kernel: Kernel) -> None:
        super().__init__(kernel, inner.outputs, inner.shard, inner.on_cpu)
        self.inner, self.size = inner, inner.size + kernel.linear
        self.name, self.defers_updates = inner.name, inner.defers_updates
        self._shape = tuple(inner.zeros(torch.empty(0, device="meta")).shape)

    @staticmethod
    def count(d: int, degree: int) -> int:
        """The linear part has `kernel.linear` functions, whatever `d` and `degree` are."""
        return 0

    def parts(self, coefficients: Tensor) -> tuple[Tensor, Tensor]:
        """Views of the (linear, C) matrix, and of the inner basis's coefficients."""
        cut = self.kernel.linear * self.outputs
        return coefficients[:cut].view(-1, self.outputs), coefficients[cut:].view(self._shape)

    def at(self, x: Tensor) -> Block:
        d = self.kernel.d
        return _SumBlock(self.kernel, self.parts, self.inner.at(x[:, :d]), x[:, d:])

    def block_factory(self) -> Callable[[Tensor], Block]:
        at, parts, d = self.inner.block_factory(), cache(self.parts), self.kernel.d
        return lambda x: _SumBlock(self.kernel, parts, at(x[:, :d]), x[:, d:])

    def block_rows(self, like: Tensor) -> int:
        on_cpu = cheapest_rows(self.size * self.outputs, self.kernel.width, self.outputs) // 16 * 16
        return min(self.inner.block_rows(like), on_cpu if like.is_cpu else 2048)

    def _make_tables(self, like: Tensor) -> None:
        self.inner.tables(like)

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.kernel.linear * self.outputs + torch.Size(self._shape).numel())

    def pack(self, canonical: Tensor) -> Tensor:
        linear, rest = canonical.tensor_split([self.kernel.linear])
        return torch.cat([linear.flatten(), self.inner.pack(rest).flatten()])

    def unpack(self, coefficients: Tensor) -> Tensor:
        linear, rest = self.parts(coefficients)
        return torch.cat([linear, self.inner.unpack(rest)])

    def sentinel(self, coefficients: Tensor) -> Tensor:
        return coefficients[: self.outputs]


class DenseWithLinear(DenseExpansion, Basis[Tensor]):
    """The same for so few functions that calls cost more than sums. All are built as one matrix."""

    def __init__(self, inner: DenseBasis, kernel: Kernel) -> None:
        super().__init__(kernel, inner.outputs, inner.shard, inner.on_cpu)
        self.inner, self.name = inner, inner.name
        self.size = self.full_size = inner.size + kernel.linear

    count = staticmethod(WithLinear.count)

    def _make_tables(self, like: Tensor) -> Tensor:
        linear = like.new_full((self.kernel.linear, 1), self.kernel.linear_weight)
        return torch.cat([linear, self.inner.tables(like).weights])

    def all_features(self, x: Tensor) -> Tensor:
        first, rest = x.split_with_sizes([self.kernel.d, self.kernel.linear], 1)
        return torch.cat([rest.T, self.inner.all_features(first)])

    def weigh(self, features: Tensor) -> Tensor:
        return features * self.tables(features)


class _SumBlock:
    def __init__(self, kernel: Kernel, parts: Parts, inner: Block, x: Tensor) -> None:
        self._weight, self._parts, self._inner, self._x = kernel.linear_weight, parts, inner, x

    def evaluate(self, coefficients: Tensor) -> Tensor:
        linear, rest = self._parts(coefficients)
        return self._inner.evaluate(rest) + wide_product(self._x, linear)

    def add(self, updates: Updates) -> None:
        parts = [(*self._parts(coefficients), c) for coefficients, c in updates]
        self._inner.add([(rest, c) for _, rest, c in parts])
        for linear, _, c in parts:
            add_product(linear, self._x.T, c, self._weight)

    def gram(self) -> Tensor:
        return self._inner.gram().addmm_(self._x, self._x.T, alpha=self._weight)
