"""A stream's latest rows, as held-out rows.

Their own steps are kernel sections with known amounts, so they can be taken out of the model's
values again. That leaves what the mean and the last iterate would have said of unseen rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import PADDING_WEIGHT, Samples
from ..._torch import checks
from ..._torch.guards import in_full_precision
from ..._torch.transfer import to_host
from ..hyperparameters import HUBER_DELTA
from ..measures import radii, squared_errors
from ..predictor import Predictor
from .window import Window

PROBED = 128  # the last steps of a window, which are scored


class WindowScores(NamedTuple):
    """On the CPU, and without padding."""

    x: Tensor  # (n, width)
    truth: Samples  # as `Predictor.truth` gives it
    values: Tensor  # (2, n, C): of the mean, and of the last iterate
    errors: Tensor  # (3, n): their weighted squared errors, and their squared distance
    radii: Tensor  # (n,)
    distances: Tensor  # (n,), as `Predictor.distances` gives them

    @property
    def variance(self) -> float:
        """The error of a model that knows only the rows' mean target."""
        y = self.truth.y - self.truth.y.mean(0)
        return y.clamp_(-HUBER_DELTA, HUBER_DELTA).square_().sum(1).mean().item()


def probe(
    predictor: Predictor, window: Window, count: int, spacing: int, *along: Tensor
) -> tuple[WindowScores, list[Tensor]]:
    """The latest `count` rows, which lay `spacing` steps apart, at one wait for the device.

    The tensors `along` come to the CPU in the same wait.
    """
    engine, rows, online = predictor.engine, window.latest(count), window.online[-count:]
    points, (_, y, weight) = predictor.points(rows), predictor.truth(rows)
    kernel, mean = engine.space.expansion().kernel, engine.values_at(points)
    amounts = engine.loss.residual(online, y) * weight[:, None] * engine.settings.step_size(kernel)
    ages = torch.arange(len(y), 0, -1, dtype=y.dtype, device=y.device)[:, None]
    shares = ages.mul_(spacing / engine.space.averaged).clamp_(max=1)

    def unlearned() -> Tensor:
        gram = kernel.between(points, points)
        return torch.stack([mean - gram @ (amounts * shares), online - gram.tril(-1) @ amounts], 1)

    found = (
        rows.x.flatten(1),
        y,
        weight,
        in_full_precision(y.device, unlearned),
        radii(points, predictor.choice),
    )
    given, distances, *parts = to_host(rows.weight, predictor.distances(rows.x), *found, *along)
    real = given > 2 * PADDING_WEIGHT
    x, y, weight, values, squares = (part[real] for part in parts[: len(found)])
    if not values.isfinite().all():
        raise checks.diverged()
    truth, values = Samples(y[:, :0], y, weight), values.transpose(0, 1)
    errors = squared_errors(engine.loss, values, truth) if len(y) else values[..., 0]
    distances = distances[real[: len(distances)]]
    return WindowScores(x, truth, values, errors, squares, distances), parts[len(found) :]
