"""The exact blocked form of single-sample SGD, shared by every learner.

With f the current iterate and G the Gram matrix of a block, the prediction that sample i meets is
f(x_i) + sum over j < i of G_ij c_j. So the steps c of a whole block follow from one evaluation
of f and a B x B recurrence, and are then added to f together.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._torch.memory import keep_scratch
from .batched import Explicit, Mean, take_batched_steps
from .losses import Loss, Squared

AllReduce = Callable[[Tensor], Callable[[], Tensor]]  # returns a function that waits for the result
Updates = Sequence[tuple[Tensor, Tensor]]  # pairs of coefficients and (B, C) steps c to add


class Block(Protocol):
    """B points, with whatever a basis has precomputed for them."""

    def evaluate(self, coefficients: Tensor) -> Tensor:
        """The (B, C) values of a function at the rows, differentiable in the rows."""

    def add(self, updates: Updates) -> None:
        """For each of one or two (coefficients, c), add sum_i c_i K(x_i, .) in place."""

    def gram(self) -> Tensor:
        """K(x_i, x_j) as a new (B, B) tensor. Only the part below the diagonal is ever read."""


class Expansion(Protocol):
    """A way to hold functions as coefficients."""

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Block]]:
        """The (n, d) rows `x`, cut into blocks of the length that suits learning."""


def solve_block(
    loss: Loss, gram: Tensor | None, start: Tensor, y: Tensor, gamma: Tensor
) -> tuple[Tensor, Tensor]:
    """`loss.solve`, where a single sample needs no Gram matrix."""
    if gram is None or len(y) == 1:
        return gamma * loss.residual(start, y), start
    return loss.solve(gram, start, y, gamma)


def take_steps(
    basis: Expansion,
    loss: Loss,
    x: Tensor,
    y: Tensor,
    gamma: Tensor,
    iterate: Tensor,
    mean: Mean,
    all_reduce: AllReduce | None = None,
) -> Tensor:
    """Take one step per row, in place, and return the (n, C) predictions made before each.

    x: (n, d). y: (n, C). gamma: (n, 1) step sizes.
    mean: coefficients that receive each step too, and the (n, 1) share of it that they get.
    all_reduce: starts summing partial evaluations, if `iterate` is only a shard.
    """
    keep_scratch()
    batched = isinstance(loss, Squared) and all_reduce is None and len(x) > 256
    if batched and isinstance(basis, Explicit) and basis.gram_from_features:
        return take_batched_steps(basis, x, y, gamma, iterate, mean)
    predictions = []
    for rows, block in basis.blocks(x):
        p = block.evaluate(iterate)
        wait = all_reduce and all_reduce(p)  # the Gram matrix is made while the sum is under way
        gram = block.gram() if len(p) > 1 else None
        c, p = solve_block(loss, gram, wait() if wait else p, y[rows], gamma[rows])
        block.add([(iterate, c)] if mean is None else [(iterate, c), (mean[0], c * mean[1][rows])])
        predictions.append(p)
    return joined(predictions)


def joined(parts: list[Tensor]) -> Tensor:
    """`torch.cat`, which does not copy a single part."""
    return parts[0].contiguous() if len(parts) == 1 else torch.cat(parts).contiguous()
