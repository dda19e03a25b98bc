"""A head's model, with all that turns user data into its steps and its values into outputs."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor, nn

from .._data.samples import PADDING_WEIGHT, Samples, select_columns
from .._sgd.engine import Engine
from .._sgd.model import TKernelSGD
from .._sgd.space import FunctionSpace
from .._storage.model import engine_of
from .._torch import checks
from .._torch.transfer import move, to_host
from ..maps import Stereographic
from ..maps import _chain as chains
from ..maps._asinh import AsinhScaler
from .calibration import MIN_VALIDATION_ROWS, Calibration, ValidationScores
from .diagnostics.input_stats import InputStats
from .hyperparameters import Hyperparameters
from .validation.tasks import MIN_TARGET_LIMIT, Task
from .weights import MIN_STEP, step_factors


def split_map(chain: Any) -> tuple[nn.Sequential, nn.Sequential]:
    """A head's whole map, as the part that gives the features and the part from there on."""
    cut = -2 if isinstance(chain[-1], Stereographic) else -1
    return chain[:cut], chain[cut:]


class Predictor(NamedTuple):
    """The model learns in place, under its own lock. Any other change makes a new predictor."""

    model: TKernelSGD
    calibration: Calibration
    task: Task
    params: Hyperparameters
    has_map: bool  # whether the model's map starts with a copy of the user's `input_map`
    weight_scale: float = 1.0  # the sample weight that takes a step of size `params.step`
    target_limit: float = MIN_TARGET_LIMIT  # in deviations; a row beyond it is passed over
    trials: tuple[dict[str, Any], ...] = ()
    stats: InputStats = InputStats()

    @property
    def engine(self) -> Engine:
        return engine_of(self.model)

    @property
    def like(self) -> Tensor:
        return self.engine.space.like

    @property
    def outputs(self) -> int:
        return self.engine.space.outputs

    @property
    def chain(self) -> Any:
        """The `nn.Sequential` from inputs to the sphere."""
        return self.engine.chain

    @property
    def user_map(self) -> nn.Module | None:
        return self.chain[0] if self.has_map else None

    def with_model_changed(self, change: Callable[[FunctionSpace], None]) -> "Predictor":
        """Apply `change` to a copy of the model."""
        engine = engine_of(model := copy.copy(self.model))
        engine.write(lambda: change(engine.space))
        return self._replace(model=model)

    def select_outputs(self, index: Tensor) -> "Predictor":
        """Keep the outputs at `index`, a rising vector on the CPU. A trailing -1 adds an output.

        A new class starts as unlikely as the rarest one, and any new output has the mean gain.
        """
        (gain, offset), stats = self.calibration, self.stats
        least = offset.min() if self.task.is_classification else None
        offset = select_columns(offset, index, least)
        gain = select_columns(gain, index, gain.mean())
        stats = stats._replace(classes=stats.classes and stats.classes.select_outputs(index))
        if index[-1] < 0:  # a new output has no residuals yet
            stats = stats._replace(residuals=stats.residuals.new_empty(0))
        else:
            stats = stats._replace(residuals=select_columns(stats.residuals, index), score=None)
        changed = self.with_model_changed(lambda space: space.rearrange(outputs=index))
        return changed._replace(calibration=Calibration(gain, offset), stats=stats)

    def evaluated(
        self, scores: ValidationScores, distances: Tensor, calibration: Calibration
    ) -> "Predictor":
        """With this calibration, and the diagnostics that validation `scores` give under it.

        `distances` are those of their first rows.
        """
        (values, targets, _), is_classes = scores, self.task.is_classification
        count = len(distances) * (len(distances) >= MIN_VALIDATION_ROWS)
        errors = None if is_classes else values - targets
        stats = self.stats.with_scores(values[:count], distances[:count], errors)
        score = self.task.score(calibration.to(values)(values) if is_classes else values, targets)
        stats = stats._replace(score=score).to(self.like.dtype)
        return self._replace(stats=stats, calibration=calibration.to(self.like))

    def scores_of(self, values: Tensor, steps: Samples) -> ValidationScores:
        """Pair (n, C) `values` with labels, or with the targets and factors of `as_steps`."""
        targets = steps.y if steps.y.is_floating_point() else self.as_steps(steps.y, None)[0]
        return ValidationScores(*to_host(values, targets, steps.weights()))

    def features(self, x: Tensor, weight: Tensor | None = None, *, check: bool = False) -> Tensor:
        """The (n, width) vectors that `ClassStats` describes, for inputs `x` of this `weight`."""
        if not self.has_map:
            x, (_, scaler, *_) = move(x, self.like.device, self.like.dtype).flatten(1), self.chain
            return scaler(x) if isinstance(scaler, AsinhScaler) else x
        features = chains.apply_in_chunks(split_map(self.chain)[0], x, self.like)
        if weight is not None:  # it may turn an ignored row's zeros into NaN
            is_real = (weight > 2 * PADDING_WEIGHT)[:, None]
            features = features.where(is_real | features.isfinite(), 0)
        if check and chains.has_custom_modules(self.user_map):
            checks.checked(lambda: checks.require_finite(features, "input_map(x)"), validate=True)
        return features

    def points_of(self, features: Tensor) -> Tensor:
        """From features to the sphere, on the model's device."""
        return chains.apply_in_chunks(split_map(self.chain)[1], features, self.like)

    def step_factors(self, weight: Tensor) -> Tensor:
        return step_factors(weight, self.weight_scale, self.params.step)

    def as_steps(self, y: Tensor, factors: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """(n, C) targets in the model's units, and step `factors` that pass over outliers."""
        if not y.is_floating_point():
            return self.engine.one_hot(move(y, self.like.device)), factors
        if self.task.is_classification:
            return nn.functional.pad(y, (0, self.outputs - y.shape[1])), factors
        y = self.task.to_model_units(y, self.calibration)
        limit = self.params.clip or self.target_limit
        factors = y.new_ones(y.shape[0]) if factors is None else factors
        outliers = move(y.abs().amax(1) > self.target_limit, factors.device)
        return y.clamp_(-limit, limit), factors.where(~outliers, factors.clamp(max=MIN_STEP))
