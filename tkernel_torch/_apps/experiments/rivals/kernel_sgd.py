"""Averaged kernel SGD (Dieuleveut and Bach, 2016), through the same blocked recursion as ours."""

from typing import Any

import torch
from torch import Tensor

from ...._bases.sections import Pairwise, Sections
from ...._data.batch import Rows
from ...._math.losses import Squared
from ...._sgd.iterates import Iterates


class KernelSGD:
    def __init__(
        self, kernel: Pairwise, gamma0: float, t: float, outputs: int = 1, dtype: Any = None
    ) -> None:
        self.kernel, self.gamma0, self.t, self.outputs = kernel, gamma0, t, outputs
        self.points = torch.zeros(0, dtype=dtype or torch.float32, device="cpu")
        self._iterates = Iterates(self.points)

    def update(self, x: Tensor, y: Tensor) -> Tensor:
        rows = Rows(x.to(self.points), y.to(self.points), None, len(x))
        self.points = torch.cat([self.points, rows.x])
        self._iterates.convert(lambda old: torch.cat([old, torch.zeros_like(rows.y)]))
        sections = Sections(self.points, self.kernel)
        return self._iterates.take_steps(sections, Squared(), rows, self.gamma0, self.t)

    def __call__(self, x: Tensor) -> Tensor:
        sections = Sections(self.points, self.kernel)
        mean = self._iterates.coefficients(average=True)
        return torch.cat([sections.at(rows).evaluate(mean) for rows in x.to(mean).split(500)])
