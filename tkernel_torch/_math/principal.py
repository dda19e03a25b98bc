"""Principal axes of a data matrix, and the partial whitening that they give."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._torch.guards import exactly, interruptible
from .products import product

_CHUNK_NUMBERS = 2**22
_SLOW_WIDTH = 1000  # from here a decomposition can take a second or more


class Axes(NamedTuple):
    """In float64 on the CPU, by falling variance, without the null directions."""

    mean: Tensor  # (width,)
    variances: Tensor  # (rank,)
    directions: Tensor  # (width, rank)

    def projection(self, components: int | None, power: float) -> Tensor:
        """The (width, k) matrix that whitens centred rows to a mean squared norm of 1."""
        variances = self.variances[:components]
        if len(variances) == 0:  # all rows are equal, and go to the origin
            return self.mean.new_zeros(len(self.mean), 1)
        gains = (variances / variances[0]) ** (-power / 2)
        gains /= (variances * gains**2).sum().sqrt()
        return self.directions[:, :components] * gains


def _eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if len(matrix) < _SLOW_WIDTH:
        return torch.linalg.eigh(matrix)
    return interruptible(lambda: torch.linalg.eigh(matrix))


def principal_axes(x: Tensor) -> Axes:
    """The axes of the finite (rows, width) matrix `x`."""
    rows, width = x.shape
    dtype = torch.promote_types(x.dtype, torch.float32)
    chunks = x.split(max(_CHUNK_NUMBERS // width, 1))

    def host(tensor: Tensor) -> Tensor:
        return tensor.cpu().double()

    # Measured from the first row, constant columns are exactly zero and offsets cost no digits.
    origin = x[0].to(dtype)
    shift, spread = host(torch.zeros_like(origin)), torch.finfo(dtype).tiny
    for chunk in chunks:
        moved = chunk.to(dtype) - origin
        shift += host(moved.sum(0)) / rows
        spread = max(spread, moved.abs_().max().item())
    mean = host(origin) + shift
    offset = shift.to(dtype).to(x.device)

    def centred(chunk: Tensor) -> Tensor:
        return (chunk.to(dtype) - origin).sub_(offset).div_(spread)

    def inner(z: Tensor) -> Tensor:
        return host(exactly(x.device, lambda: product(z.T.contiguous(), z)))

    if rows < width:  # the smaller Gram matrix has the same spectrum
        z = centred(x)
        values, vectors = _eigh(inner(z.T) / rows)
    else:
        moments = mean.new_zeros(width, width)
        for chunk in chunks:
            moments += inner(centred(chunk))
        values, vectors = _eigh(moments / rows)

    # Null directions hold only the rounding of the products and of the data themselves.
    eps = torch.finfo(dtype).eps
    varying = mean[shift != 0] / spread
    floor = 8 * eps * values[-1] + (eps * varying).square().sum() / 4
    keep = (values > max(floor.item(), 1e-13 * values[-1].item(), 0.0)).nonzero()[:, 0].flip(0)
    values, vectors = values[keep], vectors[:, keep]
    if rows < width:
        vectors = host(z).T @ vectors / (rows * values).sqrt()
    if len(keep):  # eigenvectors have no sign of their own; fix one, so that runs agree
        vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    return Axes(mean, values * spread**2, vectors)
