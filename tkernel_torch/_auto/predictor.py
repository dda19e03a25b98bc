"""A head's model, with all that turns user data into its steps and its values into outputs."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._data.samples import Samples, appending, select_columns
from .._sgd.engine import Engine, PreparedBatch
from .._sgd.model import TKernelSGD
from .._sgd.pending import SHORT_BATCH
from .._sgd.space import FunctionSpace
from .._storage.model import engine_of
from .._torch import checks
from .._torch.guards import in_full_precision, no_autocast
from .._torch.transfer import move, to_host
from ..maps import Stereographic
from ..maps import _chain as chains
from .calibration import Calibration
from .diagnostics.class_stats import UNLABELLED, ClassStats
from .diagnostics.input_stats import InputStats
from .hyperparameters import Hyperparameters
from .scores import MIN_VALIDATION_ROWS, ValidationScores
from .validation.tasks import OUTLIER_TARGET, Task
from .validation.validator import ValidatedBatch
from .weights import MAX_STEP, MIN_STEP, positive_step_factors, step_factors

_STATS_ROWS = 4096


class SplitMap(NamedTuple):
    to_features: nn.Module  # from inputs to the features that `InputStats.classes` describes
    to_sphere: nn.Module  # from there to the sphere


def split_map(chain: nn.Module | None) -> SplitMap:
    """Cut the whole input map of a head's model before its whitening."""
    assert isinstance(chain, nn.Sequential)
    cut = -2 if isinstance(chain[-1], Stereographic) else -1
    return SplitMap(to_features=chain[:cut], to_sphere=chain[cut:])


class Predictor(NamedTuple):
    """The model learns in place, under its own lock. Any other change makes a new predictor."""

    model: TKernelSGD
    calibration: Calibration
    task: Task
    params: Hyperparameters
    has_map: bool  # whether the model's map starts with a copy of the user's `input_map`
    weight_scale: float = 1.0  # the sample weight that takes a step of size `params.step`
    target_limit: float = OUTLIER_TARGET  # in deviations; a row beyond it is passed over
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
        return self.model.out_features

    @property
    def chain(self) -> nn.Module:
        """The whole map from inputs to the sphere."""
        assert self.model.input_map is not None
        return self.model.input_map

    @property
    def user_map(self) -> nn.Module | None:
        return self.model.get_submodule("input_map.0") if self.has_map else None

    def with_model_changed(self, change: Callable[[FunctionSpace], None]) -> "Predictor":
        """Apply `change` to a copy of the model."""
        engine = engine_of(model := copy.copy(self.model))
        engine.write(lambda: change(engine.space))
        return self._replace(model=model)

    def select_outputs(self, index: Tensor) -> "Predictor":
        """Keep the outputs at `index`, a rising vector on the CPU. A trailing -1 adds an output.

        A new class starts as unlikely as the rarest one, and any new output has the mean gain.
        """
        self.engine.require_room(len(index))
        gain, offset = self.calibration
        new_offset = offset.min() if self.task.is_classification else None
        calibration = Calibration(
            gain=select_columns(gain, index, gain.mean()),
            offset=select_columns(offset, index, new_offset),
        )
        stats = self.stats._replace(
            classes=self.stats.classes and self.stats.classes.select_outputs(index)
        )
        if index[-1] < 0:  # a new output has no residuals yet
            stats = stats._replace(residuals=stats.residuals.new_empty(0))
        else:
            stats = stats._replace(residuals=select_columns(stats.residuals, index), score=None)
        changed = self.with_model_changed(lambda space: space.rearrange(outputs=index))
        return changed._replace(calibration=calibration, stats=stats)

    def with_outputs_for(self, y: Tensor) -> "Predictor":
        """With any further outputs that the checked targets `y` need."""
        more = self.task.num_outputs(y, self.outputs) - self.outputs
        return self.select_outputs(appending(self.outputs, more)) if more else self

    def calibrated(self, scores: ValidationScores, class_counts: Tensor) -> "Predictor":
        """With the calibration and the diagnostics that validation `scores` give."""
        calibration, _ = in_full_precision(
            scores.values.device, lambda: self.task.fit_calibration(scores, class_counts)
        )
        if calibration is None:
            return self.evaluated(scores, self.calibration)
        return self.evaluated(scores, calibration)._replace(calibration=calibration.to(self.like))

    def evaluated(self, scores: ValidationScores, calibration: Calibration) -> "Predictor":
        """With only the diagnostics. `calibration` is its own, but may still be on the CPU."""
        stats = self.stats._replace(score=self.task.score(scores, calibration))
        if (count := len(scores.distances)) >= MIN_VALIDATION_ROWS:
            largest = scores.values[:count].amax(1) * self.task.is_classification
            stats = stats._replace(
                reference=torch.stack([largest, scores.distances.to(largest)], 1)
            )
        if not self.task.is_classification:
            stats = stats._replace(residuals=(scores.values - scores.targets).abs().sort(0).values)
        return self._replace(stats=stats.to(self.like.dtype))

    def scores_of(self, values: Tensor, samples: Samples) -> ValidationScores:
        """Pair the model's (n, C) `values` with the targets of `samples`, on the CPU."""
        steps = self.as_steps(samples)
        values, targets, weight = to_host(values, steps.targets(self.outputs), steps.weight)
        values = pad(values, (0, self.outputs - values.shape[1]))  # outputs may have been added
        return ValidationScores(values=values, targets=targets, weight=weight)

    def features(self, x: Tensor) -> Tensor:
        """The (n, width) vectors that `ClassStats` describes, for inputs `x`."""
        return chains.apply_in_chunks(split_map(self.chain).to_features, x, self.like)

    def points_of(self, features: Tensor) -> Tensor:
        return chains.apply_in_chunks(split_map(self.chain).to_sphere, features, self.like)

    def distances(self, x: Tensor) -> Tensor:
        """`ClassStats.distances` of inputs; empty if the head has no statistics."""
        if self.stats.classes is None or len(x) == 0:
            return self.like.new_empty(0)
        return self.stats.classes.distances(self.features(x))

    def labels(self, samples: Samples) -> Tensor:
        """Each row's class in `ClassStats`, on the CPU."""
        if self.task.is_multiclass:
            return samples.classes().cpu()
        return torch.full((len(samples.x),), UNLABELLED, device="cpu")

    def including(self, samples: Samples) -> "Predictor":
        """With statistics that describe these rows too, or a few thousand of them."""
        rows, stats = samples.without_padding().subsample(_STATS_ROWS), self.stats
        if len(rows.x) == 0:
            return self
        features, labels = self.features(rows.x), self.labels(rows)
        if stats.classes is None:
            classes = ClassStats.of(features, labels, one_unit=self.has_map)
            return self._replace(stats=InputStats.of(classes, rows.x.cpu(), self.like.dtype))
        stats = stats._replace(classes=stats.classes.including(features, labels))
        return self._replace(stats=stats.widened_to(rows.x.to(self.like.dtype)))

    def to_model_units(self, y: Tensor) -> Tensor:
        return self.task.to_model_units(y, self.calibration)

    def as_steps(self, samples: Samples) -> Samples:
        """With targets in the model's units, and weights as factors on its step size."""
        y, weight = samples.y, step_factors(samples.weight, self.weight_scale, self.params.step)
        if not self.task.is_classification:
            y, limit = self.to_model_units(y), self.params.clip or self.target_limit
            outliers = move(y.abs().amax(1) > self.target_limit, weight.device)
            y, weight = y.clamp_(-limit, limit), weight.where(~outliers, weight.clamp(max=MIN_STEP))
        elif y.is_floating_point() and y.shape[1] < self.outputs:
            y = samples.targets(self.outputs)
        return Samples(x=samples.x, y=y, weight=weight)

    def targets(self, samples: Samples) -> Tensor:
        """(n, C) targets in the model's units."""
        return self.as_steps(samples).targets(self.outputs)

    def points(self, samples: Samples, *, check: bool = False) -> Tensor:
        """The (n, d) inputs after the whole map, on the model's device."""
        points = chains.apply_in_chunks(self.chain, samples.x, self.like)
        if self.has_map:  # which may turn the zeros of an ignored row into NaN
            points = samples.with_padding_as(points, points.shape[1] ** -0.5)
        if check:
            checks.checked(lambda: checks.require_finite(points, "input_map(x)"), validate=True)
        return points

    def values(self, samples: Samples) -> Tensor:
        """The (n, C) uncalibrated values of the mean iterate."""
        return self.engine.values_at(self.points(samples))

    def prepare(self, samples: Samples, input_width: int | None, epochs: int = 1) -> PreparedBatch:
        """Make checked `samples` ready to be learned.

        If `input_width` is given, `samples.x` holds the `points` of inputs of that width.
        """
        engine, (x, y, weight) = self.engine, self.as_steps(samples)
        if input_width is not None:
            return engine.prepare(engine.mapped(x, y, weight, input_width), epochs, checked="all")
        batch = engine.batch(x, y, weight, known_finite=True)
        return engine.prepare(batch, epochs, checked="targets", cache_mapped=self.has_map)

    def prepare_points(
        self, points: Samples, input_width: int, *, all_steps: bool
    ) -> Callable[[], Tensor]:
        """`prepare_update` for mapped rows. With `all_steps`, no weight is zero."""
        mapped = self.engine.mapped(*self.as_steps(points), input_width)
        prepared = self.engine.prepare(mapped, checked="all" if all_steps else "targets")
        return lambda: self.engine.update(prepared)

    def prepare_update(self, batch: ValidatedBatch) -> Callable[[], Tensor]:
        """Run all that can still fail. The function that is returned learns the batch, and gives
        the model's value at each row before its step."""
        engine, samples = self.engine, batch.samples
        x, y, rows = samples.x, samples.y, samples.x.shape[0]
        check = engine.settings.validate and chains.has_custom_modules(self.user_map)
        if batch.unweighted and not check:
            with no_autocast(x.device):
                points = checks.checked(lambda: self.chain(x), validate=False)
        else:
            points = self.points(samples, check=check or not batch.is_routine)
        if not batch.is_routine or rows > SHORT_BATCH or not engine.needs_no_planning(rows):
            return self.prepare_points(
                samples._replace(x=points), x[0].numel(), all_steps=batch.is_routine
            )
        if y.is_floating_point():
            steps = self.as_steps(samples)
            return lambda: engine.step(points, steps.y, steps.weight)
        if batch.unweighted:
            factor = min(1 / self.weight_scale, max(MAX_STEP / self.params.step, 1))
            return lambda: engine.step(points, engine.one_hot(y), factor)
        weight = positive_step_factors(samples.weight, self.weight_scale, self.params.step)
        return lambda: engine.step(points, engine.one_hot(y), weight)
