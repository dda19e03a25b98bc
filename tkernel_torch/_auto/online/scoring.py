"""Validation scores from a stream's latest rows, although the model has already learned them.

Each row's step added a known multiple of a kernel section, which can be subtracted again. That
leaves what the mean said of the row before it had learned it. Scoring many rows at once is cheaper
than scoring each call's. So they wait for a review, or a checkpoint, which keeps only the scores.
"""

from collections.abc import Callable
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
from ..weights import step_factors

WINDOW = 512  # steps between two reviews of a stream
SCORED_ROWS = 128  # the last of each window


class WindowScores(NamedTuple):
    """On the CPU, and without padding rows."""

    scores: ValidationScores  # of the mean iterate
    last_values: Tensor  # (n, C) of the last iterate
    radii: Tensor  # (n,)
    out_of_range: Tensor  # (width,) `InputStats.out_of_range`

    @classmethod
    def empty(cls, dtype: torch.dtype) -> "WindowScores":
        scores = ValidationScores.empty(dtype)
        return cls(
            scores, last_values=scores.values, radii=scores.values, out_of_range=scores.values
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "WindowScores":
        return WindowScores(
            ValidationScores._make(map(function, self.scores)), *map(function, self[1:])
        )

    def after(self, earlier: "WindowScores") -> "WindowScores":
        if earlier.scores.size == 0 or self.scores.size == 0:
            return self if self.scores.size else earlier
        return WindowScores(
            scores=ValidationScores._make(
                map(torch.cat, zip(earlier.scores, self.scores, strict=True))
            ),
            last_values=torch.cat([earlier.last_values, self.last_values]),
            radii=torch.cat([earlier.radii, self.radii]),
            out_of_range=earlier.out_of_range + self.out_of_range,
        )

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
    predictor: Predictor,
    window: SampleBuffer,
    count: int,
    spacing: int = 1,
    *extra: Tensor,
    held_out: bool = False,
) -> tuple[WindowScores, list[Tensor]]:
    """Score the latest `count` rows, whose steps lay `spacing` apart, waiting for the device once.

    Each row gets the values from just before its own step, and so the same whenever it is scored.
    If `held_out`, the steps of all these rows are undone, for a fair contest with another model.
    Any `extra` tensors are brought to the CPU in the same wait.
    """
    if (count := min(count, len(window.values))) == 0:
        return WindowScores.empty(predictor.like.dtype), [tensor.cpu() for tensor in extra]
    engine, rows, online = predictor.engine, window.latest(count), window.values[-count:]
    points, steps = predictor.points(rows), predictor.as_steps(rows)
    y, kernel = steps.targets(predictor.outputs), engine.space.expansion().kernel
    mean, gamma = engine.values_at(points), engine.settings.step_size(kernel)
    coefficients = engine.loss.residual(online, y) * steps.weight[:, None] * gamma
    ages = torch.arange(len(y), 0, -1, dtype=y.dtype, device=y.device)[:, None]
    later = ages.mul_(spacing / engine.space.averaged)  # the share of the mean from each row on

    def before_own_steps() -> Tensor:
        gram = kernel.between(points, points)
        if held_out:
            steps_in_mean = gram @ (coefficients * later.clamp(max=1))
            return torch.stack([mean - steps_in_mean, online - gram.tril(-1) @ coefficients], 1)
        earlier = (mean - later * online - gram.triu() @ (coefficients * later)) / (1 - later)
        # The mean may have restarted since. Replayed steps are unknown, and must not outweigh it.
        earlier = earlier.where(later < (1 - 1e-6 if spacing == 1 else 0.5), online)
        return torch.stack([earlier, online], 1)

    values, radii = in_full_precision(y.device, before_own_steps), predictor.params.radii(points)
    given, distances, *per_row = to_host(
        rows.weight, predictor.distances(rows.x), rows.x, y, values, radii, *extra
    )
    real = given > 2 * PADDING_WEIGHT
    x, y, values, radii = (part[real] for part in per_row[:4])
    if not values.isfinite().all():
        raise checks.diverged()
    # Outlier targets take no step, but keep their weight here, so that a lasting jump shows.
    weight = step_factors(given[real], predictor.weight_scale, predictor.params.step)
    return WindowScores(
        scores=ValidationScores(values[:, 0], y, weight, distances[real[: len(distances)]]),
        last_values=values[:, 1],
        radii=radii,
        out_of_range=predictor.stats.out_of_range(x.flatten(1)),
    ), per_row[4:]
