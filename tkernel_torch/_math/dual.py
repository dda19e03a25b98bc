"""SGD in kernel form on rows whose Gram matrix is known, for a batch of F problems at once.

With the squared loss, a whole epoch is one block of the exact recursion, and costs one triangular
solve. The search's trials, small fits and `teach` all run so.
"""

from collections.abc import Iterator
from itertools import cycle, islice, product

import torch
from torch import Tensor

from .kernel import Kernel
from .losses import Loss, Squared

_GRAM_NUMBERS = 2**18  # built at a time on a CPU, so that the kernel's passes stay in the cache


def gram_matrices(kernel: Kernel, x: Tensor, z: Tensor | None = None) -> Tensor:
    """The (F, m, n) kernel between (F, m, d) and (F, n, d) points.

    Without `z` it is that of `x` with itself, of which only the lower triangle is filled in.
    """
    others = x if z is None else z
    result = x.new_empty(len(x), x.shape[1], others.shape[1])
    step = max(_GRAM_NUMBERS // others.shape[1], min(x.shape[2], 256)) if x.is_cpu else x.shape[1]
    for fold, first in product(range(len(x)), range(0, x.shape[1], step)):
        rows, columns = slice(first, first + step), slice(first + step if z is None else None)
        result[fold, rows, columns] = kernel.between(x[fold, rows], others[fold, columns])
    return result


def evaluate(gram: Tensor, coefficients: Tensor) -> Tensor:
    """`gram @ coefficients`, with the thin matrix first, which is several times as fast."""
    return (coefficients.mT.contiguous() @ gram.mT).mT


def _epochs(
    gram: Tensor, peak: float, y: Tensor, gamma: Tensor, loss: Loss, coefficients: Tensor
) -> Iterator[tuple[Tensor, bool]]:
    """Each epoch's steps, which the caller adds to `coefficients`, and whether they ran backwards.

    Under the squared loss, an epoch's steps s solve (D + L) s = y - f(x), where D = 1 / gamma and
    L lies below the diagonal. That leaves the errors (2 D - peak) s - (D + L^T) s. So an epoch in
    the opposite order needs no product with the Gram matrix (Eisenstat, 1981).
    """
    while not isinstance(loss, Squared):
        values = evaluate(gram.tril_(-1), coefficients) + evaluate(gram.mT, coefficients)
        start = torch.add(values, coefficients, alpha=peak).contiguous()
        yield loss.solve(gram.clone(), start, y, gamma)[0], False
    gram.diagonal(0, 1, 2).copy_(1 / gamma[..., 0])
    steps, factors = torch.linalg.solve_triangular(gram, y, upper=False), 2 / gamma - peak
    for backwards in cycle([False, True]):
        yield steps, backwards
        matrix = gram if backwards else gram.mT
        steps = torch.linalg.solve_triangular(matrix, factors * steps, upper=not backwards) - steps


def averaged_coefficients(
    gram: Tensor, peak: float, y: Tensor, gamma: Tensor, loss: Loss, stages: list[int]
) -> Iterator[Tensor]:
    """Run SGD in stages, and yield the (F, m, C) dual coefficients of each stage's mean iterate.

    Args:
        gram: (F, m, m). Only the part below its diagonal is read, and the rest is overwritten.
        peak: The kernel's value on the diagonal.
        y: (F, m, C) targets.
        gamma: (F, m, 1) step sizes.
        stages: The epochs in each stage.
    """
    rows, coefficients = y.shape[1], torch.zeros_like(y)
    forwards = torch.arange(rows, 0, -1, dtype=y.dtype, device=y.device)[:, None]
    later_iterates = {False: forwards, True: rows + 1 - forwards}
    epochs = _epochs(gram, peak, y, gamma, loss, coefficients)
    for count in stages:
        total = coefficients.clone()
        for steps, backwards in islice(epochs, count):
            total.add_(coefficients, alpha=rows).addcmul_(steps, later_iterates[backwards])
            coefficients += steps
        yield total.div_(count * rows + 1)
