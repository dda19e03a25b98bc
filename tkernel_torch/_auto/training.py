"""Training with chosen settings, while holding some rows out long enough to calibrate on them."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _fitting as fitting
from .._model import TKernelSGD

_HELD_OUT = 2000
_LEAST_FOR_HOLDING_OUT = 5000  # below this, the trials saw most rows and calibrate well


class HeldOut(NamedTuple):
    rows: Tensor
    scores: Tensor


def train(
    model: TKernelSGD,
    x: Tensor,
    y: Tensor,
    weight: Tensor | None,
    steps: int,
    generator: torch.Generator,
    watch: Callable[[TKernelSGD, int], None],
) -> HeldOut | None:
    """Take `steps` steps over reshuffled epochs, and average the later ones.

    On a large set, a few rows wait until the mean has begun to form and has been scored on them.
    `watch` is called with the model and the number of new steps, as they are taken.
    """
    n = len(x)
    epochs = -(-steps // n)

    def shuffled(rows: Tensor) -> Tensor:
        return rows[torch.randperm(len(rows), generator=generator, device="cpu")]

    everything = torch.arange(n, device="cpu")
    order = torch.cat([shuffled(everything) for _ in range(epochs)])[:steps]
    averaged = min(n * max(epochs // 3, 1), steps - steps // 4)
    start = steps - averaged
    cut, held = start + averaged // 4, everything[:0]
    if min(n, steps) >= _LEAST_FOR_HOLDING_OUT and not y.is_floating_point():
        # The rows of a stretch that lies ahead; their earlier turns go to other rows.
        held = order[cut : cut + min(_HELD_OUT, min(n, steps) // 10)].unique()
        early = torch.isin(order[:cut], held).nonzero()[:, 0]
        others = shuffled(everything[~torch.isin(everything, held)])
        order[early] = others[torch.arange(len(early), device="cpu") % len(others)]

    batch, plan = fitting.prepare(model, x, y, weight, epochs)
    assert plan is not None

    def run(rows: Tensor, average: bool) -> None:
        for span in model._learn(batch, plan, rows, average):
            watch(model, len(span))

    run(order[:start], False)
    run(order[start:cut], True)
    result = HeldOut(held, model(x[held.to(x.device)])) if len(held) else None
    run(order[cut:], True)
    return result
