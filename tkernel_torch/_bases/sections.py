"""The kernel form: a function as a weighted sum of kernel sections at the samples seen."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._math.kernel import SINGLE_PRECISION_DEGREE, Kernel
from .._math.products import product
from .base import Basis, Expansion, in_double

Pairwise = Callable[[Tensor, Tensor], Tensor]


class Sections(Expansion):
    """One coefficient row for each row of `points`, for any kernels.

    `earlier` lists the kernels of the first points, each with its number of points; the rest
    use `current`. The rows handed to `blocks` must be the last of `points`.
    """

    def __init__(
        self,
        points: Tensor,
        outputs: int,
        current: Pairwise,
        earlier: Sequence[tuple[Pairwise, int]] = (),
    ) -> None:
        self.points, self.outputs, self.size = points, outputs, points.shape[0]
        self._current, self._earlier = current, earlier

    def features(self, x: Tensor) -> tuple[Tensor, int]:
        """The rows, and how many of the points come before them."""
        return x, self.size

    def block_rows(self, like: Tensor) -> int:
        return 256 if like.is_cpu else 1024

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Any, Tensor | None]]:
        step = self.block_rows(x)
        for first in range(0, len(x), step):
            block = x[first : first + step]
            gram = self._current(block, block) if len(block) > 1 else None
            yield slice(first, first + step), (block, self.size - len(x) + first), gram

    def evaluate(self, features: tuple[Tensor, int], coefficients: Tensor) -> Tensor:
        x, known = features
        total, first = x[:, :0] @ coefficients[:0], 0
        for pairwise, count in [*self._earlier, (self._current, None)]:
            end = known if count is None else first + count
            pieces = [(first, end)]
            if not torch.compiler.is_compiling():  # pieces that stay in the cache
                step = (2**18 if x.is_cpu else 2**22) // max(len(x), 1)
                pieces = [(a, min(a + step, end)) for a in range(first, end, step)]
            for a, b in pieces:
                total = total + product(pairwise(x, self.points[a:b]), coefficients[a:b])
            first = end
        return total

    def add(self, features: tuple[Tensor, int], updates: Sequence[tuple[Tensor, Tensor]]) -> None:
        for coefficients, c in updates:
            coefficients[features[1] : features[1] + len(c)] += c


def _zonal(kernel: Kernel, x: Tensor, z: Tensor) -> Tensor:
    if kernel.degree <= SINGLE_PRECISION_DEGREE:
        return kernel(product(x, z.T))
    a, b = (torch.nn.functional.normalize(in_double(rows)) for rows in (x, z))
    return kernel(a @ b.T).to(x.dtype).to(x.device)


class KernelForm(Basis):
    """The paper's Algorithm 1. It has no functions of its own: `over` supplies the samples."""

    name = "kernel"
    keeps_points = True
    size = 0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._low = [self.kernel.truncated(k) for k in range(min(self.kernel.degree, 5))]

    @staticmethod
    def count(d: int, degree: int) -> int:
        return 0

    def over(self, points: Tensor, points_per_degree: tuple[int, ...]) -> Sections:
        earlier = [
            (
                partial(_zonal, self._low[k] if k < len(self._low) else self.kernel.truncated(k)),
                points_per_degree[k],
            )
            for k in range(self.kernel.degree)
            if points_per_degree[k]
        ]
        return Sections(points, self.outputs, partial(_zonal, self.kernel), earlier)

    def probe(self, coefficients: Tensor) -> Tensor:
        return coefficients[-1:]
