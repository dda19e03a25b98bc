"""FALKON (Rudi, Carratino and Rosasco, 2017): Nystrom ridge regression by conjugate gradients."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ...._bases.sections import Pairwise


def falkon(
    x: Tensor, y: Tensor, kernel: Pairwise, centres: int, penalty: float, steps: int = 20
) -> Callable[[Tensor], Tensor]:
    """Fit (n, 1) targets. The rows come in random order, so the first ones are the centres."""
    x, y, n = x.double(), y.double(), len(x)
    z = x[:centres]
    identity = torch.eye(len(z), dtype=x.dtype)
    across = torch.cat([kernel(rows, z) for rows in x.split(4096)])
    t = torch.linalg.cholesky(kernel(z, z) + 1e-13 * len(z) * identity, upper=True)
    a = torch.linalg.cholesky(t @ t.T / len(z) + penalty * identity, upper=True)

    def solve(matrix: Tensor, v: Tensor, transposed: bool = False) -> Tensor:
        return solve_triangular(matrix.T if transposed else matrix, v, upper=not transposed)

    def system(beta: Tensor) -> Tensor:
        """The preconditioned matrix times `beta`; in the penalty's term T cancels."""
        v = solve(a, beta)
        data = solve(t, across.T @ (across @ solve(t, v)), transposed=True) / n
        return solve(a, data + penalty * v, transposed=True)

    residual = solve(a, solve(t, across.T @ y, transposed=True), transposed=True) / n
    beta, direction, size = torch.zeros_like(residual), residual, residual.square().sum()
    enough = 1e-24 * size
    for _ in range(steps):
        if size <= enough:
            break
        image = system(direction)
        length = size / (direction * image).sum()
        beta, residual = beta + length * direction, residual - length * image
        size, before = residual.square().sum(), size
        direction = residual + size / before * direction
    alpha = solve(t, solve(a, beta))
    return lambda points: kernel(points.double(), z) @ alpha
