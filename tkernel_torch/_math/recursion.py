"""The exact blocked form of single-sample SGD, shared by every learner.

With f the current iterate and G the Gram matrix of a block, the prediction that sample i meets is
f(x_i) + sum over j < i of G_ij c_j. So the steps c of a whole block follow from one evaluation
of f and a B x B recurrence, and are then added to f together.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from .losses import Loss, Squared
from .small import Explicit, take_batched_steps

Join = Callable[[Tensor], Callable[[], Tensor]]  # returns a function that waits for the result


class Representation(Protocol):
    """What the recursion asks of a basis."""

    def blocks(self, x: Tensor) -> Iterator[tuple[slice, Any, Tensor | None]]: ...

    def evaluate(self, features: Any, coefficients: Tensor) -> Tensor: ...

    def add(self, features: Any, updates: Sequence[tuple[Tensor, Tensor]]) -> None: ...


def solve_block(
    loss: Loss, gram: Tensor | None, start: Tensor, y: Tensor, gamma: Tensor
) -> tuple[Tensor, Tensor]:
    """`loss.solve`, where a single sample needs no Gram matrix."""
    if gram is None or len(y) == 1:
        return gamma * loss.residual(start, y), start
    return loss.solve(gram, start, y, gamma)


def take_steps(
    basis: Representation,
    loss: Loss,
    x: Tensor,
    y: Tensor,
    gamma: Tensor,
    iterate: Tensor,
    mean: tuple[Tensor, Tensor] | None,
    join: Join | None = None,
) -> Tensor:
    """Take one step per row, in place, and return the (n, C) predictions made before each.

    x: (n, d). y: (n, C). gamma: (n, 1) step sizes.
    mean: coefficients that receive each step too, and the (n, 1) share of it that they get.
    join: starts summing partial evaluations, if `iterate` holds only some of the coefficients.
    """
    if isinstance(basis, Explicit) and isinstance(loss, Squared) and join is None and len(x) > 256:
        return take_batched_steps(basis, x, y, gamma, iterate, mean)
    predictions = []
    blocks = basis.blocks(x)
    block = next(blocks, None)
    while block is not None:
        (rows, features, gram), block = block, None
        p = basis.evaluate(features, iterate)
        if join is not None:  # the next block is prepared while the sum is under way
            wait = join(p)
            block = next(blocks, None)
            p = wait()
        c, p = solve_block(loss, gram, p, y[rows], gamma[rows])
        updates = [(iterate, c)]
        if mean is not None:
            updates.append((mean[0], c * mean[1][rows]))
        basis.add(features, updates)
        predictions.append(p)
        block = block or next(blocks, None)
    return torch.cat(predictions)
