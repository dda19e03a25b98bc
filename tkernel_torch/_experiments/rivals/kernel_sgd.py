"""Averaged kernel SGD (Dieuleveut and Bach, 2016), through the same blocked recursion as ours."""

import torch
from torch import Tensor

from ..._bases.sections import Pairwise, Sections
from ..._iterates import Iterates, Rows
from ..._math.losses import Squared


class KernelSGD(Iterates):
    def __init__(
        self,
        kernel: Pairwise,
        gamma0: float,
        t: float,
        outputs: int = 1,
        dtype: torch.dtype = torch.float32,
    ) -> None:
        super().__init__("cpu", dtype)
        self.kernel, self.gamma0, self.t, self.outputs = kernel, gamma0, t, outputs
        self.points = self.iterate.clone()

    def update(self, x: Tensor, y: Tensor) -> Tensor:
        rows = Rows(x.to(self.iterate), y.to(self.iterate), None, len(x))
        self.points = torch.cat([self.points, rows.x])
        self._replace(lambda name: torch.cat([getattr(self, name), torch.zeros_like(rows.y)]))
        return self._take_steps(self._sections(), Squared(), rows, self.gamma0, self.t)

    def forward(self, x: Tensor) -> Tensor:
        sections, mean = self._sections(), self._coefficients(average=True, keep=False)
        return torch.cat(
            [sections.evaluate(sections.features(rows), mean) for rows in x.to(mean).split(500)]
        )

    def _sections(self) -> Sections:
        return Sections(self.points, self.outputs, self.kernel)
