"""A sample dealt into folds, and the method run on all of them at once.

A trial is the kernel form with its Gram matrix kept. With the squared loss a whole epoch is one
block of the exact recursion, so it takes one product and one triangular solve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import Samples
from ..._math.kernel import Kernel
from ..._math.losses import Loss, Squared
from ..._math.robust import duplicate_groups, first_of_each_group
from ..._torch.transfer import move

_LEARNED_SHARE = 0.75  # of a small set, which is then tried in four folds
_PAIRS = 1.3  # times the square of a large trial's rows: the most that further folds may cost
_HELD_ROWS = 1200  # wanted over all folds, to tell losses 2% apart
_GRAM_NUMBERS = 2**18  # built at a time on a CPU, so that the kernel's passes stay in the cache


class Folds(NamedTuple):
    rows: Tensor  # (n,) the sample's rows that they use
    learned: Tensor  # (F, m) places among those
    held: Tensor  # (F, h)
    copies: bool  # whether rows repeat, so that held-out ones took their copies with them

    @classmethod
    def of(cls, sample: Samples, rows: Tensor, classes: Tensor, most: int) -> "Folds":
        """Of the first of `rows`, class by class. Each learns up to `most`."""
        fitted = min(most, math.ceil(_LEARNED_SHARE * len(rows)))
        rows = rows[: fitted + _HELD_ROWS]
        count = max(round(len(rows) / max(len(rows) - fitted, 1)), 2)
        groups, slots = duplicate_groups(sample.x, sample.y), torch.empty_like(rows)
        slots[classes[rows].argsort(stable=True)] = torch.arange(len(rows), device="cpu") % count
        if groups is not None:
            slots = first_of_each_group(groups[rows]).argsort().argsort()[groups[rows]] % count
        wanted = range(
            min(
                round(_HELD_ROWS * count / len(rows)),
                int(_PAIRS * most**2 / (fitted * len(rows))),
                count,
            )
            or 1
        )
        masks = [mask for i in wanted if 0 < (mask := slots == i).sum() < len(rows)]

        def places(masks: list[Tensor]) -> Tensor:
            least = min((int(mask.sum()) for mask in masks), default=0)
            return torch.stack([mask.nonzero()[:least, 0] for mask in masks] or [rows[:0]])

        return cls(rows, places([~mask for mask in masks]), places(masks), groups is not None)


def gram(kernel: Kernel, x: Tensor, z: Tensor) -> Tensor:
    """The (F, m, n) kernel between (F, m, d) and (F, n, d) points."""
    result = x.new_empty(len(x), x.shape[1], z.shape[1])
    step = max(_GRAM_NUMBERS // z.shape[1], x.shape[2]) if x.is_cpu else x.shape[1]
    for fold, (rows, others) in enumerate(zip(x, z, strict=True)):
        for first in range(0, len(rows), step):
            result[fold, first : first + step] = kernel.between(rows[first : first + step], others)
    return result


def values(gram: Tensor, amounts: Tensor) -> Tensor:
    """`gram @ amounts`, with the thin matrix first, which is several times as fast."""
    return (amounts.mT.contiguous() @ gram.mT).mT


def means(
    gram: Tensor, peak: float, y: Tensor, gamma: Tensor, loss: Loss, stages: list[int]
) -> Iterator[Tensor]:
    """The (F, m, C) amounts of each stage's mean over its epochs. `gram` loses its diagonal.

    y: (F, m, C). gamma: (F, m, 1). `peak` is the kernel's value on the diagonal.
    """
    rows, amounts = y.shape[1], torch.zeros_like(y)
    ages = move(torch.arange(rows, 0, -1, device="cpu")[:, None], y.device, y.dtype)
    # The steps c of an epoch solve (1 / gamma + strictly_lower(gram)) c = y - f(x).
    diagonal = 1 / gamma if isinstance(loss, Squared) else torch.full_like(gamma, peak)
    gram.diagonal(0, 1, 2).copy_(diagonal[..., 0])
    excess = diagonal - peak
    for epochs in stages:
        total = amounts.clone()
        for _ in range(epochs):
            if isinstance(loss, Squared):
                errors = torch.addcmul(y, excess, amounts).sub_(values(gram.mT, amounts))
                steps = torch.linalg.solve_triangular(gram, errors, upper=False)
            else:
                steps = loss.solve(gram.clone(), values(gram.mT, amounts).contiguous(), y, gamma)[0]
            total.add_(amounts, alpha=rows).addcmul_(steps, ages)
            amounts += steps
        yield total.div_(epochs * rows + 1)
