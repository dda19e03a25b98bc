"""The kernel form: a function as a weighted sum of kernel sections at the samples seen."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from torch import Tensor

from .._math.kernel import SINGLE_PRECISION_DEGREE, Kernel
from .._math.products import product
from .._math.recursion import Block, Updates
from .._torch.guards import is_tracing
from .base import Basis, Shard, in_double

Pairwise = Callable[[Tensor, Tensor], Tensor]


class Sections:
    """One coefficient row for each row of `points`, for any kernels.

    `earlier` lists the kernels of the first points, each with its number of points; the rest
    use `current`. Rows whose sections are added must be the last of `points`.
    """

    def __init__(
        self, points: Tensor, current: Pairwise, earlier: Sequence[tuple[Pairwise, int]] = ()
    ) -> None:
        self.points, self.current, self.earlier = points, current, earlier
        self.size = points.shape[0]

    def at(self, x: Tensor, known: int | None = None) -> Block:
        """With `known`, only so many of the first points count."""
        return _SectionBlock(self, x, self.size if known is None else known, self.size)

    def block_rows(self, like: Tensor) -> int:
        return 256 if like.is_cpu else 1024

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        step = self.block_rows(x)
        for first in range(0, len(x), step):
            rows, known = x[first : first + step], self.size - len(x) + first
            yield slice(first, first + step), _SectionBlock(self, rows, known, known + len(rows))


class _SectionBlock:
    def __init__(self, basis: Sections, x: Tensor, known: int, end: int) -> None:
        """Only the first `known` coefficients can be non-zero; the rows' own stop at `end`."""
        self._basis, self._x, self._known, self._end = basis, x, known, end

    def evaluate(self, coefficients: Tensor) -> Tensor:
        x, basis = self._x, self._basis
        total, first = x[:, :0] @ coefficients[:0], 0
        for pairwise, count in [*basis.earlier, (basis.current, None)]:
            end = self._known if count is None else first + count
            pieces = [(first, end)]
            if not is_tracing():  # pieces that stay in the cache
                step = (2**18 if x.is_cpu else 2**22) // max(len(x), 1)
                pieces = [(a, min(a + step, end)) for a in range(first, end, step)]
            for a, b in pieces:
                total = total + product(pairwise(x, basis.points[a:b]), coefficients[a:b])
            first = end
        return total

    def add(self, updates: Updates) -> None:
        for coefficients, c in updates:
            coefficients[self._end - len(c) : self._end] += c

    def gram(self) -> Tensor:
        return self._basis.current(self._x, self._x)


def _zonal(kernel: Kernel, x: Tensor, z: Tensor) -> Tensor:
    if kernel.degree <= SINGLE_PRECISION_DEGREE or kernel.linear or kernel.flat:
        return kernel.between(x, z)
    a, b = (torch.nn.functional.normalize(in_double(rows)) for rows in (x, z))
    return kernel(a @ b.T).to(x.dtype).to(x.device)


class KernelForm(Sections, Basis[list[Kernel]]):
    """The paper's Algorithm 1. It has no functions of its own: `over` supplies the samples."""

    name = "kernel"
    keeps_points = True

    def __init__(self, kernel: Kernel, outputs: int, shard: Shard, on_cpu: bool) -> None:
        Basis.__init__(self, kernel, outputs, shard, on_cpu)
        Sections.__init__(self, torch.empty(0, device="cpu"), partial(_zonal, kernel))

    @staticmethod
    def count(d: int, degree: int) -> int:
        return 0

    def _make_tables(self, like: Tensor) -> list[Kernel]:
        """The lowest kernels, whose exact arithmetic a trace could not do."""
        return [self.kernel.truncated(k) for k in range(min(self.kernel.degree, 5))]

    def over(self, points: Tensor, points_per_degree: tuple[int, ...]) -> Basis:
        low = self.tables(points)
        earlier = [
            (partial(_zonal, low[k] if k < len(low) else self.kernel.truncated(k)), count)
            for k, count in enumerate(points_per_degree[:-1])
            if count
        ]
        form = KernelForm(self.kernel, self.outputs, self.shard, self.on_cpu)
        Sections.__init__(form, points, form.current, earlier)
        return form

    def sentinel(self, coefficients: Tensor) -> Tensor:
        return coefficients[-1:]
