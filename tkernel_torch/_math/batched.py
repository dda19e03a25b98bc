"""The squared loss's recursion for explicit features, with many blocks prepared in one call.

With few features a block is so cheap that the calls cost more than the arithmetic. Whatever does
not depend on the iterate f is therefore batched over blocks. Shapes: K blocks of B samples, D
features, C outputs. Samples come last, which is the layout that the triangular solver works in.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from .losses import solve_unit_lower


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


def _solve_batched(gram: Tensor, phi: Tensor, psi: Tensor, y: Tensor, f: Tensor) -> Tensor:
    """The (K, C, B) errors, from one batched solve and one small product per block.

    A block's errors are V f + U, where [V U] solves its system for [features -y]. So the block
    is an affine map of f. Building these maps costs D^2 per sample.
    """
    size = phi.shape[1]
    solved = solve_unit_lower(gram, torch.cat([phi, -y], dim=1).mT).mT
    identity = torch.eye(solved.shape[1], size, dtype=f.dtype, device=f.device)
    affine = torch.baddbmm(identity, solved, psi.mT, alpha=-1)[:-1]
    starts = [f.T]
    for keep, gain in zip(affine[:, :size].unbind(), affine[:, size:].unbind(), strict=True):
        starts.append(torch.addmm(gain, starts[-1], keep))
    errors = torch.baddbmm(solved[:, size:], torch.stack(starts), solved[:, :size])
    f -= (psi @ errors.mT).sum(0)
    return errors


def _solve_sequentially(gram: Tensor, phi: Tensor, psi: Tensor, y: Tensor, f: Tensor) -> Tensor:
    """The same, in three calls per block."""
    errors = []
    for g, features, sections, target in zip(
        *(t.unbind() for t in (gram, phi.mT, psi, y.mT)), strict=True
    ):
        errors.append(solve_unit_lower(g, torch.addmm(target, features, f, beta=-1)))
        f.addmm_(sections, errors[-1], alpha=-1)
    return torch.stack(errors).mT


def _plan(size: int, outputs: int, on_cpu: bool) -> tuple[int, bool]:
    """The block length, and whether to solve all blocks in one batched call.

    A CPU works through a batched solve one block at a time, and is faster with only C columns.
    """
    if on_cpu:
        return 128 if size <= 128 else 64, False
    return (256, True) if size + outputs <= 512 else (1024, False)


def take_batched_steps(
    basis: Explicit,
    x: Tensor,
    y: Tensor,
    gamma: Tensor,
    iterate: Tensor,
    mean: tuple[Tensor, Tensor] | None,
) -> Tensor:
    """`recursion.take_steps` for the squared loss."""
    block, together = _plan(len(iterate), y.shape[1], x.is_cpu)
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
        solve = _solve_batched if together else _solve_sequentially
        errors = solve((psi.mT @ phi).mT, phi, psi, in_blocks(y[rows].T), iterate)
        errors = errors.mT.flatten(0, 1)[: features.shape[1]]
        if mean is not None:
            mean[0].addmm_(sections, errors * mean[1][rows], alpha=-1)
        predictions.append(y[rows] + errors)
    return torch.cat(predictions)
