"""Validation scores from a stream's latest rows, although the model has already learned them.

Each row's step added a known multiple of a kernel section, which can be subtracted again. That
leaves what the mean and the last iterate would have said of unseen rows.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._data.samples import PADDING_WEIGHT
from ..._math.losses import Loss
from ..._torch import checks
from ..._torch.guards import in_full_precision
from ..._torch.transfer import to_host
from ..buffer import SampleBuffer
from ..hyperparameters import HUBER_DELTA
from ..predictor import Predictor
from ..scores import ValidationScores

WINDOW = 512  # steps between two reviews of a stream
SCORED_ROWS = 128  # the last of each window


class WindowScores(NamedTuple):
    """On the CPU, and without padding rows."""

    scores: ValidationScores  # of the mean iterate
    last_values: Tensor  # (n, C) of the last iterate
    x: Tensor  # (n, width)
    radii: Tensor  # (n,)

    @property
    def baseline_error(self) -> float:
        """The squared error of predicting the rows' mean target."""
        y = self.scores.targets - self.scores.targets.mean(0)
        return y.clamp_(-HUBER_DELTA, HUBER_DELTA).square_().sum(1).mean().item()

    def errors(self, loss: Loss) -> Tensor:
        """(3, n): the squared errors of the mean and of the last iterate, and their squared gap."""
        mean, last = (
            loss.residual(values, self.scores.targets).clamp_(-HUBER_DELTA, HUBER_DELTA)
            for values in (self.scores.values, self.last_values)
        )
        weight = self.scores.weight / self.scores.weight.mean()
        return torch.stack([mean, last, mean - last]).square_().sum(-1) * weight


def score_window(
    predictor: Predictor, window: SampleBuffer, count: int, spacing: int, extra: Tensor
) -> tuple[WindowScores, Tensor]:
    """Score the latest `count` rows, whose steps lay `spacing` apart, waiting for the device once.

    `extra` is any tensor, and is brought to the CPU in the same wait.
    """
    engine, rows, online = predictor.engine, window.latest(count), window.values[-count:]
    points, steps = predictor.points(rows), predictor.as_steps(rows)
    y, kernel = steps.targets(predictor.outputs), engine.space.expansion().kernel
    mean, gamma = engine.values_at(points), engine.settings.step_size(kernel)
    coefficients = engine.loss.residual(online, y) * steps.weight[:, None] * gamma
    ages = torch.arange(len(y), 0, -1, dtype=y.dtype, device=y.device)[:, None]
    share_of_mean = ages.mul_(spacing / engine.space.averaged).clamp_(max=1)

    def without_own_steps() -> Tensor:
        gram = kernel.between(points, points)
        both = mean - gram @ (coefficients * share_of_mean), online - gram.tril(-1) @ coefficients
        return torch.stack(both, 1)

    values, radii = in_full_precision(y.device, without_own_steps), predictor.params.radii(points)
    given_weight, distances, extra, *per_row = to_host(
        rows.weight, predictor.distances(rows.x), extra, rows.x, y, steps.weight, values, radii
    )
    real = given_weight > 2 * PADDING_WEIGHT
    x, y, weight, values, radii = (part[real] for part in per_row)
    if not values.isfinite().all():
        raise checks.diverged()
    scores = ValidationScores(
        values=values[:, 0], targets=y, weight=weight, distances=distances[real[: len(distances)]]
    )
    return WindowScores(scores=scores, last_values=values[:, 1], x=x.flatten(1), radii=radii), extra
