"""The squared loss's recursion for explicit features, with many blocks prepared in one call.

With few features a block is so cheap that the calls cost more than the arithmetic. Whatever does
not depend on the iterate f is therefore batched over blocks. Shapes: K blocks of B samples, D
features, C outputs. Samples come last, which is the layout that the triangular solver works in.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .losses import solve_unit_lower

# Coefficients that receive each step too, and the (n, 1) share of it that they get.
Mean = tuple[Tensor, Tensor] | None


class Explicit(ABC):
    """K(x, x') = sum over j of w_j phi_j(x) phi_j(x'), with features that are built whole."""

    gram_from_features = True  # whether they are so few that a Gram matrix is best made from them

    @abstractmethod
    def all_features(self, x: Tensor) -> Tensor:
        """The (D, n) values of the phi_j."""

    @abstractmethod
    def weigh(self, features: Tensor) -> Tensor:
        """The features times their w_j, in a new tensor: the coefficients of K(x, .)."""

    @abstractmethod
    def block_rows(self, like: Tensor) -> int:
        """How many rows to build features for at a time."""


def _solve(gram: Tensor, phi: Tensor, psi: Tensor, y: Tensor, f: Tensor) -> Tensor:
    """The (K, C, B) errors, in three calls per block. The steps are added to `f`."""
    errors = []
    blocks = (part.unbind() for part in (gram, phi.mT, psi, y.mT))
    for g, features, sections, target in zip(*blocks, strict=True):
        errors.append(solve_unit_lower(g, torch.addmm(target, features, f, beta=-1)))
        f.addmm_(sections, errors[-1], alpha=-1)
    return torch.stack(errors).mT


def take_batched_steps(
    basis: Explicit, x: Tensor, y: Tensor, gamma: Tensor, iterate: Tensor, mean: Mean
) -> Tensor:
    """`recursion.take_steps` for the squared loss."""
    block = (128 if len(iterate) <= 128 else 64) if x.is_cpu else 1024
    block = min(block, basis.block_rows(x))
    chunk = basis.block_rows(x) // block * block

    def in_blocks(columns: Tensor) -> Tensor:
        """(m, n) as (K, m, B); the padding takes steps of size zero."""
        if missing := -columns.shape[1] % block:
            columns = torch.nn.functional.pad(columns, (0, missing))
        return columns.unflatten(1, (-1, block)).transpose(0, 1)

    predictions = []
    for first in range(0, len(x), chunk):
        rows = slice(first, first + chunk)
        features = basis.all_features(x[rows])
        sections = basis.weigh(features).mul_(gamma[rows].T)
        phi, psi = in_blocks(features), in_blocks(sections)
        errors = _solve((psi.mT @ phi).mT, phi, psi, in_blocks(y[rows].T), iterate)
        errors = errors.mT.flatten(0, 1)[: features.shape[1]]
        if mean is not None:
            mean[0].addmm_(sections, errors * mean[1][rows], alpha=-1)
        predictions.append(y[rows] + errors)
    return torch.cat(predictions)
