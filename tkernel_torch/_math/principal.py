"""Principal axes of a data matrix, and the partial whitening that they give."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._torch.guards import in_full_precision, interruptible
from .._torch.transfer import move, to_host
from .products import product

_CHUNK_NUMBERS = {True: 2**22, False: 2**25}  # by whether on a CPU
_SPARE_AXES, _ROUNDS = 16, 2
# From here a decomposition can take a second or more. Smaller ones stay on the host, since loading
# a card's solver takes longer than they do.
_SLOW_WIDTH = 1000


class PrincipalAxes(NamedTuple):
    """In float64 on the CPU, by falling variance, without the null directions."""

    mean: Tensor  # (width,)
    variances: Tensor  # (rank,)
    directions: Tensor  # (width, rank)
    residual_variance: float = 0.0  # the variance along axes that were not sought

    def gains(self, components: int | None, power: float) -> Tensor:
        """The factors on the first components that whiten rows to a mean squared norm of 1."""
        variances = self.variances[:components]
        gains = (variances / variances[:1]) ** (-power / 2)
        return gains / (variances * gains**2).sum().sqrt()

    def projection(self, components: int | None, power: float) -> Tensor:
        """The (width, k) matrix that whitens centred rows."""
        if len(self.variances) == 0:  # all rows are equal, and go to the origin
            return self.mean.new_zeros(len(self.mean), 1)
        return self.directions[:, :components] * self.gains(components, power)


def _eigh(matrix: Tensor, device: torch.device) -> tuple[Tensor, Tensor]:
    if len(matrix) < _SLOW_WIDTH:
        return torch.linalg.eigh(matrix)
    if device.type == "cuda":
        values, vectors = torch.linalg.eigh(move(matrix, device))
        return values.cpu(), vectors.cpu()
    return interruptible(lambda: torch.linalg.eigh(matrix))


def _worth_approximating(rank: int, count: int) -> bool:
    return rank > max(_SLOW_WIDTH, 2 * count) or rank > max(_SLOW_WIDTH / 2, 4 * count)


def _leading_subspace(z: Tensor, count: int) -> Tensor:
    """An orthonormal (width, a few more than `count`) basis near the top axes of centred rows.

    This is subspace iteration (Halko, Martinsson and Tropp, 2011), from sums of the rows with
    random signs, each row in one sum.
    """
    size = count + _SPARE_AXES
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(z) // size, size, 1))
    groups = z[: signs.size].view(-1, size, z.shape[1]).transpose(0, 1)
    sums = (move(torch.from_numpy(signs).permute(1, 2, 0), z.device, z.dtype) @ groups)[:, 0]
    for turn in range(_ROUNDS):
        basis = move(torch.linalg.qr(sums.cpu().T)[0], z.device)
        if turn + 1 < _ROUNDS:
            sums = product(product(z, basis).T.contiguous(), z)
    return basis


def principal_axes(x: Tensor, count: int | None = None, *, centre: bool = True) -> PrincipalAxes:
    """The axes of the finite (rows, width) matrix `x`, about its mean or else about zero.

    If only `count` are needed and all would be slow, these are found approximately. Along the
    directions found, the variances are exact and uncorrelated all the same.
    """
    rows, width = x.shape
    dtype = torch.promote_types(x.dtype, torch.float32)
    chunks = x.split(max(_CHUNK_NUMBERS[x.is_cpu] // width, 1))

    def host(tensor: Tensor) -> Tensor:
        return tensor.cpu().double()

    # Measured from the first row, constant columns are exactly zero and offsets cost no digits.
    origin = x[0].to(dtype) * centre
    moved = (chunk.to(dtype) - origin for chunk in chunks)
    first, *parts = to_host(origin, *(torch.stack([m.sum(0), m.abs_().amax(0)]) for m in moved))
    sums, sizes = torch.stack(parts).double().unbind(1)
    shift, spread = sums.sum(0) * centre / rows, max(sizes.max().item(), torch.finfo(dtype).tiny)
    mean, offset = first.double() + shift, move(shift, x.device, dtype)

    def centred(chunk: Tensor) -> Tensor:
        return (chunk.to(dtype) - origin).sub_(offset).div_(spread)

    def inner(z: Tensor) -> Tensor:
        return host(in_full_precision(x.device, lambda: product(z.T.contiguous(), z)))

    def turned(matrix: Tensor, vectors: Tensor) -> Tensor:
        if matrix.is_cpu:
            return matrix.double() @ vectors
        return host(in_full_precision(x.device, lambda: matrix @ move(vectors, x.device, dtype)))

    subspace, total = None, 0.0
    if count is not None and _worth_approximating(min(rows, width), count):
        z = centred(x)
        total = torch.linalg.vector_norm(z, dim=1).square().mean().item()
        subspace = in_full_precision(x.device, lambda: _leading_subspace(z, count))
        along = in_full_precision(x.device, lambda: product(z, subspace))
        values, vectors = _eigh(inner(along) / rows, x.device)
        values, vectors = values[-count:], turned(subspace, vectors[:, -count:])
    elif rows < width:  # the smaller Gram matrix has the same spectrum
        z = centred(x)
        values, vectors = _eigh(inner(z.T) / rows, x.device)
    else:
        moments = mean.new_zeros(width, width)
        for chunk in chunks:
            moments += inner(centred(chunk))
        values, vectors = _eigh(moments / rows, x.device)

    # Null directions hold only the rounding of the products and of the data themselves.
    eps = torch.finfo(dtype).eps
    varying = mean[shift != 0] / spread
    floor = 8 * eps * values[-1] + (eps * varying).square().sum() / 4
    keep = (values > max(floor.item(), 1e-13 * values[-1].item(), 0.0)).nonzero()[:, 0].flip(0)
    values, vectors = values[keep], vectors[:, keep]
    if rows < width and subspace is None:
        vectors = turned(z.T, vectors) / (rows * values).sqrt()
    if len(keep):  # eigenvectors have no sign of their own; fix one, so that runs agree
        vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
    residual_variance = max(total - values.sum().item(), 0.0) if len(values) == count else 0.0
    return PrincipalAxes(mean, values * spread**2, vectors, residual_variance * spread**2)
