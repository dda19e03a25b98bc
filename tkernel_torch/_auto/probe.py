"""A stream's latest rows, as held-out rows.

Their own steps are kernel sections with known amounts, so they can be taken out of the model's
values again. That leaves what the mean and the last iterate would have said of unseen rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples
from .._storage.model import engine_of
from .._torch import checks
from .._torch.guards import exactly
from .._torch.transfer import fetch
from . import constants as k
from .engine import HeadEngine
from .usual import errors_of, radii


class Tallies(NamedTuple):
    """The head's buffers of these names."""

    counts: Tensor
    arrived: Tensor
    strays: Tensor
    scores: Tensor
    scored: Tensor


class Probe(NamedTuple):
    rows: Samples  # on the model's device; the rest is on the CPU
    truth: Samples  # without inputs, and in the model's units
    values: Tensor  # (2, n, C): of the mean, and of the last iterate
    errors: Tensor  # (3, n): their weighted squared errors, and their squared distance
    radii: Tensor  # (n,)
    outside: Tensor  # for each column, the share of rows well outside its bounds
    tallies: Tallies  # which come along, to save a wait

    @property
    def variance(self) -> float:
        """The error of a model that knows only the rows' mean target."""
        y = self.truth.y - self.truth.y.mean(0)
        return y.clamp_(-k.TAME_TARGETS, k.TAME_TARGETS).square_().sum(1).mean().item()

    @classmethod
    def of(cls, head: HeadEngine, count: int) -> "Probe":
        """Of the latest `count` rows, at one wait for the device."""
        setup, rows, online = head.setup, head.latest(count), head.online[-count:]
        spacing = 1 + k.REPLAYS * (head.progress.replays > 0)
        engine, points = engine_of(setup.model), setup.points(rows, seen=True).x
        _, y, weight = setup.for_model(rows).to(points)
        kernel, mean = engine.space.expansion().kernel, engine.values_at(points)
        amounts = (
            engine.loss.residual(online, y) * weight[:, None] * engine.settings.step_size(kernel)
        )
        ages = torch.arange(len(y), 0, -1, dtype=y.dtype, device=y.device)[:, None]
        shares = ages.mul_(spacing / engine.space.averaged).clamp_(max=1)

        def unlearned() -> Tensor:
            gram = kernel.between(points, points)
            return torch.stack([mean - gram @ (amounts * shares), online - gram.tril(-1) @ amounts])

        found = (
            exactly(y.device, unlearned),
            radii(points, setup.choice),
            head.inputs.outside(rows.x),
        )
        tallies = (getattr(head, name) for name in Tallies._fields)
        y, weight, values, squares, outside, *rest = fetch(y, weight, *found, *tallies)
        if not values.isfinite().all():
            raise checks.diverged()
        truth = Samples(y[:, :0], y, weight)
        return cls(
            rows,
            truth,
            values,
            errors_of(engine.loss, values, truth),
            squares,
            outside,
            Tallies(*rest),
        )
