"""What every basis provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._math.kernel import Kernel
from .._math.recursion import Block
from .._torch.guards import atomic_no_grad, is_transformed, needs_no_grad
from .._torch.memory import scratch_bytes
from .._torch.transfer import move

Tables = TypeVar("Tables")


class Shard(NamedTuple):
    """Which part of the coefficients a process holds."""

    rank: int = 0
    world: int = 1


def rows_within(numbers_per_row: int, like: Tensor, on_cpu: int, on_accelerator: int) -> int:
    """The preferred number of rows for `like`'s device, or fewer if scratch memory says so."""
    fitting = scratch_bytes(like) // (max(numbers_per_row, 1) * like.element_size())
    rows = min(on_cpu if like.is_cpu else on_accelerator, fitting)
    return rows // 16 * 16 or max(rows, 1)


def cheapest_rows(coefficients: int, width: int, outputs: int) -> int:
    """A block's length on a CPU. More rows run faster products, but cost more in its Gram matrix,
    which is of points of this `width`, and in its solve."""
    return min(max(int(13 * math.sqrt(coefficients / (width + outputs))), 128), 768)


class Basis(ABC, Generic[Tables]):
    """How functions in the truncated kernel's space are stored, at one degree.

    A step adds a multiple of the function K(x, .), which is called the kernel's section at x.

    Coefficients are held by the caller, in a layout that the basis chooses. `unpack` turns them
    into the canonical (size, outputs) matrix, whose rows keep their places as the degree grows.
    `tests/bases/` checks every basis against this contract.
    """

    size: int  # on this shard
    name: str
    defers_updates = False  # whether `add` costs far more than evaluating the kernel
    keeps_points: ClassVar[bool] = False  # whether each step adds its own basis function

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        self.kernel, self.outputs, self.shard, self.on_cpu = kernel, outputs, shard, on_cpu
        self._tables: dict[tuple[torch.device, torch.dtype], Tables] = {}

    @classmethod
    def build(cls, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> "Basis":
        return cls(kernel, outputs, shard, on_cpu)

    @staticmethod
    @abstractmethod
    def count(d: int, degree: int) -> int:
        """The number of basis functions, over all shards."""

    @abstractmethod
    def at(self, x: Tensor) -> Block:
        """The (B, d) unit vectors `x`, ready to evaluate functions at and to add sections at."""

    def block_factory(self) -> Callable[[Tensor], Block]:
        """A faster `at` without derivatives. Each block reuses the last one's scratch memory."""
        return self.at

    def function(self, coefficients: Tensor) -> Callable[[Tensor], Tensor]:
        """The function with these coefficients, from (B, d) points to (B, C) values."""
        at = self.at if is_transformed() else self.block_factory()

        def values(x: Tensor) -> Tensor:
            return (at if needs_no_grad(x, coefficients) else self.at)(x).evaluate(coefficients)

        return values

    @abstractmethod
    def block_rows(self, like: Tensor) -> int:
        """How many rows to hand to `at` at a time."""

    def cuts(self, x: Tensor) -> list[slice]:
        """The rows of `x` in blocks of about equal length."""
        step = math.ceil(len(x) / math.ceil(len(x) / self.block_rows(x)))
        step += -step % 16 if step > 16 else 0
        return [slice(first, first + step) for first in range(0, len(x), step)]

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        at = self.block_factory()
        return ((rows, at(x[rows])) for rows in self.cuts(x))

    def sum_of_sections(self, x: Tensor, amounts: Tensor) -> Tensor:
        """The coefficients of the sum of amounts_i K(x_i, .), for (n, C) `amounts`."""
        total = self.zeros(amounts)
        for rows, block in self.blocks(x) if len(x) else ():
            block.add([(total, amounts[rows])])
        return total

    @staticmethod
    def max_degree(d: int) -> float:
        """The degree past which the basis leaves the range of float64."""
        return math.inf

    @classmethod
    def accuracy_warning(cls, kernel: Kernel, dtype: torch.dtype) -> str | None:
        """Why this basis would give poor results for `kernel`, if it would."""
        return None

    def over(self, points: Tensor, points_per_degree: tuple[int, ...]) -> "Basis":
        """This basis with the samples that it keeps, if any. Sections go to the last of them."""
        return self

    def owners(self) -> np.ndarray:
        """The rank that holds each canonical row. It must not change as the degree grows."""
        return np.arange(self.count(self.kernel.d, self.kernel.degree)) % self.shard.world

    @abstractmethod
    def _make_tables(self, like: Tensor) -> Tables:
        """Index and weight tensors on `like`'s device, from tables built in NumPy."""

    def tables(self, like: Tensor) -> Tables:
        known, key = self._tables, (like.device, like.dtype)
        if key not in known:
            if is_transformed():  # such tensors must not outlive the trace
                return self._make_tables(like)
            known = self._tables = {key: atomic_no_grad(lambda: self._make_tables(like))}
        return known[key]

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.size, self.outputs)

    def pack(self, canonical: Tensor) -> Tensor:
        return canonical

    def unpack(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def sentinel(self, coefficients: Tensor) -> Tensor:
        """A few coefficients that any non-finite step spoils, for a cheap test of divergence."""
        return coefficients[:1]


def table(array: np.ndarray, like: Tensor) -> Tensor:
    """`array` on `like`'s device, and in its dtype unless it holds indices."""
    dtype = like.dtype if array.dtype.kind == "f" else torch.int64
    return move(torch.from_numpy(np.ascontiguousarray(array)), like.device, dtype)


def in_double(x: Tensor) -> Tensor:
    """`x` in float64, on the CPU if its device has no such type."""
    return (x.cpu() if x.device.type == "mps" else x).double()
