"""Cross-validation folds, and the method run on all of them at once.

A trial uses the kernel form with a precomputed Gram matrix. With the squared loss, a whole epoch
is then one block of the exact recursion: one product and one triangular solve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._math.kernel import Kernel
from ..._math.losses import Loss, Squared
from ..._torch.transfer import move
from ..holdout import fold_numbers

_TRAIN_SHARE = 0.75  # of a small set, which gives four folds
_VALIDATION_ROWS = 1200  # wanted over all folds, to tell losses apart that differ by 2%
_MAX_COST = 1.3  # of all folds together, relative to a single fold of the largest size
_GRAM_NUMBERS = 2**18  # built at a time on a CPU, so that the kernel's passes stay in the cache


class Folds(NamedTuple):
    rows: Tensor  # (n,) indices of the sample's rows that are used
    train: Tensor  # (F, m) indices into `rows`
    validation: Tensor  # (F, h) likewise

    @classmethod
    def of(cls, rows: Tensor, classes: Tensor, groups: Tensor | None, max_train: int) -> "Folds":
        """Stratified folds of the first of `rows`. `classes` and `groups` cover all rows."""
        train_rows = min(max_train, math.ceil(_TRAIN_SHARE * len(rows)))
        rows = rows[: train_rows + _VALIDATION_ROWS]
        splits = max(round(len(rows) / max(len(rows) - train_rows, 1)), 2)
        fold_of = fold_numbers(classes[rows], None if groups is None else groups[rows], splits)
        wanted = round(_VALIDATION_ROWS * splits / len(rows))
        affordable = int(_MAX_COST * max_train**2 / (train_rows * len(rows)))
        masks = [fold_of == fold for fold in range(min(wanted, affordable, splits) or 1)]
        masks = [mask for mask in masks if 0 < mask.sum() < len(rows)]

        def indices(masks: list[Tensor]) -> Tensor:
            shortest = min((int(mask.sum()) for mask in masks), default=0)
            return torch.stack([mask.nonzero()[:shortest, 0] for mask in masks] or [rows[:0]])

        return cls(rows=rows, train=indices([~mask for mask in masks]), validation=indices(masks))


def gram_matrices(kernel: Kernel, x: Tensor, z: Tensor) -> Tensor:
    """The (F, m, n) kernel between (F, m, d) and (F, n, d) points."""
    result = x.new_empty(len(x), x.shape[1], z.shape[1])
    step = max(_GRAM_NUMBERS // z.shape[1], x.shape[2]) if x.is_cpu else x.shape[1]
    for fold, (rows, others) in enumerate(zip(x, z, strict=True)):
        for first in range(0, len(rows), step):
            result[fold, first : first + step] = kernel.between(rows[first : first + step], others)
    return result


def evaluate(gram: Tensor, coefficients: Tensor) -> Tensor:
    """`gram @ coefficients`, with the thin matrix first, which is several times as fast."""
    return (coefficients.mT.contiguous() @ gram.mT).mT


def averaged_coefficients(
    gram: Tensor, peak: float, y: Tensor, gamma: Tensor, loss: Loss, stages: list[int]
) -> Iterator[Tensor]:
    """Run SGD in stages, and yield the (F, m, C) dual coefficients of each stage's mean iterate.

    Args:
        gram: (F, m, m). Its diagonal is overwritten.
        peak: The kernel's value on the diagonal.
        y: (F, m, C) targets.
        gamma: (F, m, 1) step sizes.
        stages: The epochs in each stage.
    """
    rows, coefficients = y.shape[1], torch.zeros_like(y)
    later_iterates = move(torch.arange(rows, 0, -1, device="cpu")[:, None], y.device, y.dtype)
    # The steps c of an epoch solve (1 / gamma + strictly_lower(gram)) c = y - f(x).
    diagonal = 1 / gamma if isinstance(loss, Squared) else torch.full_like(gamma, peak)
    gram.diagonal(0, 1, 2).copy_(diagonal[..., 0])
    excess = diagonal - peak
    for epochs in stages:
        total = coefficients.clone()
        for _ in range(epochs):
            values = evaluate(gram.mT, coefficients)
            if isinstance(loss, Squared):
                errors = torch.addcmul(y, excess, coefficients).sub_(values)
                steps = torch.linalg.solve_triangular(gram, errors, upper=False)
            else:
                steps = loss.solve(gram.clone(), values.contiguous(), y, gamma)[0]
            total.add_(coefficients, alpha=rows).addcmul_(steps, later_iterates)
            coefficients += steps
        yield total.div_(epochs * rows + 1)
