"""EigenPro 3 (Abedsoltan, Belkin and Pandit, 2023): preconditioned SGD, projected onto centres."""

import torch
from torch import Tensor, nn

from ...._bases.sections import Pairwise
from ...._math.products import product


class EigenPro(nn.Module):
    """`subsample` gives the preconditioner, which flattens the top `top` eigenvalues."""

    centres: Tensor
    alpha: Tensor

    def __init__(
        self, kernel: Pairwise, centres: Tensor, subsample: Tensor, top: int, outputs: int
    ) -> None:
        super().__init__()
        self.kernel, self.subsample = kernel, subsample
        self.register_buffer("centres", centres)
        self.register_buffer("alpha", centres.new_zeros(len(centres), outputs))
        gram = kernel(subsample, subsample)
        values, vectors = (part.flip(-1) for part in torch.linalg.eigh(gram))
        self.beta = gram.diagonal().max().item()
        self.batch_rows = max(int(self.beta * len(subsample) / values[top]), 1)
        self.vectors = vectors[:, :top].contiguous()
        gains = 1 / values[:top] - values[top] / values[:top] ** 2
        self.correction = kernel(centres, subsample) @ (self.vectors * gains)
        among = torch.cat([kernel(rows, centres) for rows in centres.split(512)])
        among.diagonal().add_(100 * torch.finfo(among.dtype).eps * self.beta)
        self.factor = torch.linalg.cholesky(among)

    def update(self, x: Tensor, y: Tensor) -> None:
        for rows, targets in zip(x.split(self.batch_rows), y.split(self.batch_rows), strict=True):
            h = torch.zeros_like(self.alpha)
            spread = self.alpha.new_zeros(len(self.subsample), y.shape[1])
            for part, wanted in zip(rows.split(512), targets.split(512), strict=True):
                across = self.kernel(part, self.centres)
                g = (product(across, self.alpha) - wanted).T.contiguous()
                h += product(g, across).T
                spread += product(g, self.kernel(part, self.subsample)).T
            h -= self.correction @ (self.vectors.T @ spread)
            half = torch.linalg.solve_triangular(self.factor, h / (2 * self.beta), upper=False)
            self.alpha -= torch.linalg.solve_triangular(self.factor.T, half, upper=True)

    def forward(self, x: Tensor) -> Tensor:
        parts = [product(self.kernel(rows, self.centres), self.alpha) for rows in x.split(512)]
        return torch.cat(parts)
