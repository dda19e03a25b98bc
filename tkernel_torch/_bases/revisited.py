"""The kernel form for a fixed set of points that is learned again and again."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .._math.kernel import Kernel
from .._math.products import product
from .._math.recursion import Block, Updates
from .._torch.guards import exactly

_BLOCK_ROWS = {True: 256, False: 4096}  # by whether on a CPU


class Revisited:
    """One coefficient row for each point. Their Gram matrix is kept, so it needs no inputs."""

    def __init__(self, kernel: Kernel, points: Tensor) -> None:
        self._kernel, self._points = kernel, points
        gram, count, step = self.sections(points), len(points), _BLOCK_ROWS[points.is_cpu]
        cuts = (slice(a, min(a + step, count)) for a in range(0, count, step))
        self._blocks = [(rows, _KnownBlock(gram[rows], rows)) for rows in cuts]

    def sections(self, x: Tensor) -> Tensor:
        """K(x_i, point j)."""

        def part(rows: Tensor) -> Tensor:
            return exactly(x.device, lambda: self._kernel.between(rows, self._points))

        return torch.cat([part(rows) for rows in x.split(_BLOCK_ROWS[x.is_cpu])])

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        """Of all the points in turn, as many times over as the length of `x` says."""
        for start in range(0, len(x), len(self._points)):
            for rows, block in self._blocks:
                yield slice(start + rows.start, start + rows.stop), block


class _KnownBlock:
    def __init__(self, sections: Tensor, rows: slice) -> None:
        self._sections, self._rows, self._gram = sections, rows, sections[:, rows]

    def evaluate(self, coefficients: Tensor) -> Tensor:
        return product(self._sections, coefficients)

    def add(self, updates: Updates) -> None:
        for coefficients, c in updates:
            coefficients[self._rows].add_(c)

    def gram(self) -> Tensor:
        return self._gram.clone()
