"""What every basis provides."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._guards import lasting
from .._math.kernel import Kernel

# The most that one temporary may take. A block has only a few alive at a time.
SCRATCH_BYTES = 30 * 2**20
# glibc returns freed memory to the system, to be faulted in again page by page for the next
# block, until it has once seen a larger allocation freed. Show it one; no page is touched.
np.empty(SCRATCH_BYTES + 2**20, np.uint8)


class Shard(NamedTuple):
    """Which part of the coefficients a process holds."""

    rank: int = 0
    world: int = 1


def rows_within(numbers_per_row: int, like: Tensor, on_cpu: int, on_accelerator: int) -> int:
    """The preferred number of rows for `like`'s device, or fewer if scratch memory says so."""
    fitting = SCRATCH_BYTES // (max(numbers_per_row, 1) * like.element_size())
    rows = min(on_cpu if like.is_cpu else on_accelerator, fitting)
    return rows // 16 * 16 or max(rows, 1)


class Expansion(ABC):
    """How to compute with `outputs` functions, given their coefficients of `size` features."""

    size: int
    outputs: int

    @abstractmethod
    def features(self, x: Tensor) -> Any:
        """Whatever `evaluate` and `add` need to know of the (B, d) rows `x`."""

    @abstractmethod
    def evaluate(self, features: Any, coefficients: Tensor) -> Tensor:
        """The (B, C) values of a function at those rows, differentiable in the rows."""

    @abstractmethod
    def add(self, features: Any, updates: Sequence[tuple[Tensor, Tensor]]) -> None:
        """For each (coefficients, c), add sum_i c_i K(x_i, .) in place; c is (B, C)."""

    @abstractmethod
    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Any, Tensor | None]]:
        """Cut `x` into blocks: their rows, features and Gram matrix (None for a single row)."""

    @abstractmethod
    def block_rows(self, like: Tensor) -> int:
        """How many rows to hand to `features` at a time."""


class Basis(ABC):
    """How functions in the truncated kernel's space are stored, at one degree.

    Coefficients are held by the caller, in a layout that the basis chooses. `unpack` turns them
    into the canonical (size, outputs) matrix, whose rows keep their places as the degree grows.
    Most bases are their own `Expansion`.
    """

    size: int  # on this shard
    name: ClassVar[str]
    delays: ClassVar[bool] = False  # whether `add` costs far more than evaluating the kernel
    keeps_points: ClassVar[bool] = False  # whether each step adds its own basis function

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        self.kernel, self.outputs, self.shard, self.on_cpu = kernel, outputs, shard, on_cpu
        self._tables: tuple[Any, Any] = (None, None)

    @classmethod
    def build(cls, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> "Basis":
        return cls(kernel, outputs, shard, on_cpu)

    @staticmethod
    @abstractmethod
    def count(d: int, degree: int) -> int:
        """The number of basis functions, over all shards."""

    @staticmethod
    def highest(d: int) -> float:
        """The degree past which the basis leaves the range of float64."""
        return math.inf

    @classmethod
    def concern(cls, kernel: Kernel, dtype: torch.dtype) -> str | None:
        """Why this basis would give poor results for `kernel`, if it would."""
        return None

    def over(self, points: Tensor, points_per_degree: tuple[int, ...]) -> Expansion:
        """The expansion to compute with, given the points that were kept."""
        assert isinstance(self, Expansion)
        return self

    def owners(self) -> np.ndarray:
        """The rank that holds each canonical row. It must not change as the degree grows."""
        return np.arange(self.count(self.kernel.d, self.kernel.degree)) % self.shard.world

    def _make_tables(self, like: Tensor) -> Any:
        """Index and weight tensors on `like`'s device, from tables built in NumPy."""
        return None

    def tables(self, like: Tensor) -> Any:
        key = (like.device, like.dtype)
        if self._tables[0] != key:
            if torch.compiler.is_compiling():  # traced tensors must not outlive the trace
                return self._make_tables(like)
            self._tables = (key, lasting(lambda: self._make_tables(like)))
        return self._tables[1]

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_tables": (None, None)}

    def zeros(self, like: Tensor) -> Tensor:
        return like.new_zeros(self.size, self.outputs)

    def pack(self, canonical: Tensor) -> Tensor:
        return canonical

    def unpack(self, coefficients: Tensor) -> Tensor:
        return coefficients

    def probe(self, coefficients: Tensor) -> Tensor:
        """A few coefficients that cannot stay finite once a step was not."""
        return coefficients[:1]


def table(array: np.ndarray, like: Tensor) -> Tensor:
    """`array` on `like`'s device, and in its dtype unless it holds indices."""
    dtype = like.dtype if array.dtype.kind == "f" else torch.int64
    return torch.from_numpy(np.ascontiguousarray(array)).to(dtype).to(like.device)


def in_double(x: Tensor) -> Tensor:
    """`x` in float64, on the CPU if its device has no such type."""
    return (x.cpu() if x.device.type == "mps" else x).double()
