"""All that `forward` needs, and how callers' rows become its model's steps."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._data.samples import Samples
from .._sgd.engine import Engine, PreparedBatch
from .._sgd.model import TKernelSGD
from .._sgd.pending import SHORT_BATCH
from .._storage.model import engine_of
from .._torch import checks
from .._torch.guards import in_full_precision, no_autocast
from .._torch.transfer import move
from ..maps import Stereographic
from ..maps import _chain as chains
from .calibration import FEWEST_SCORES, Calibration
from .hyperparameters import Hyperparameters
from .input_stats import InputStats
from .validation.batches import ValidatedBatch
from .validation.tasks import OUTLIER_TARGET, Task
from .weights import LARGEST_STEP, SMALLEST_STEP, as_steps, positive_steps

# In deviations. A target that is cut off here still shows as a change, and overflows nothing.
_FARTHEST_TARGET = 1e6


def feature_links(chain: nn.Module | None) -> tuple[nn.Module, nn.Module]:
    """A head's chain of maps in two: up to the features that its profile knows, and the rest."""
    assert isinstance(chain, nn.Sequential)
    cut = -2 if isinstance(chain[-1], Stereographic) else -1
    return chain[:cut], chain[cut:]


class Predictor(NamedTuple):
    """Its model learns in place, under its own lock. All else changes by making a new one."""

    model: TKernelSGD
    readout: Calibration
    task: Task
    choice: Hyperparameters
    has_map: bool  # whether the first link of the model's map stands for the head's `input_map`
    weight_scale: float = 1.0  # the weight of a row that takes the chosen step
    trials: tuple[dict[str, Any], ...] = ()
    profile: InputStats = InputStats.unknown()

    @property
    def engine(self) -> Engine:
        return engine_of(self.model)

    @property
    def like(self) -> Tensor:
        return self.engine.space.like

    @property
    def input_map(self) -> nn.Module | None:
        return self.model.get_submodule("input_map.0") if self.has_map else None

    @property
    def robust(self) -> bool:
        """Whether it was set up for wild targets."""
        return not self.task.calibrates and (self.choice.loss == "huber" or self.choice.clip > 0)

    def widened(self, outputs: int) -> "Predictor":
        """New classes are as unlikely as the rarest, and new values have the mean gain."""
        if (more := outputs - self.model.out_features) <= 0:
            return self
        self.engine.require_room(outputs)
        model, (gain, offset) = copy.copy(self.model), self.readout
        model.add_outputs(more)
        fillers = gain.mean(), offset.min() if self.task.calibrates else offset.new_zeros(())
        parts = (
            torch.cat([old, filler.expand(more)]) if old.ndim else old
            for old, filler in zip(self.readout, fillers, strict=True)
        )
        errors = self.profile.errors  # a new output has shown none yet
        profile = self.profile._replace(errors=errors[:0, :0].flatten() if len(errors) else errors)
        return self._replace(model=model, readout=Calibration(*parts), profile=profile)

    def narrowed(self, kept: Tensor) -> "Predictor":
        """With only the outputs at these places."""
        model, errors = copy.copy(self.model), self.profile.errors
        engine_of(model).write(
            lambda: engine_of(model).space.keep_outputs(move(kept, self.like.device))
        )
        readout = Calibration(
            *(part[move(kept, part.device)] if part.ndim else part for part in self.readout)
        )
        profile = self.profile._replace(errors=errors[:, kept] if len(errors) else errors, score=())
        return self._replace(model=model, readout=readout, profile=profile)

    def corrected(self, points: Tensor, amounts: Tensor) -> "Predictor":
        """With these `amounts` of the kernel's sections at `points` added to its model."""
        model = copy.copy(self.model)
        engine_of(model).write(lambda: engine_of(model).space.add_sections(points, amounts))
        return self._replace(model=model)

    def calibrated(self, values: Tensor, truth: Samples, counts: Tensor) -> "Predictor":
        """For the model's `values` at rows that it has not learned, and its classes' `counts`."""
        if not self.task.calibrates:
            return self
        readout = in_full_precision(
            values.device, lambda: self.task.score(values, truth, counts)[0]
        )
        if readout is None:
            return self
        return self.scored(readout, values, truth)._replace(readout=readout.to(self.like))

    def scored(self, readout: Calibration, values: Tensor, truth: Samples) -> "Predictor":
        """With its accuracy on such rows. Like them, this copy of its `readout` lies on the CPU."""
        outputs, y = readout.to(values)(values), truth.y
        right = (
            outputs.argmax(1) == y.argmax(1)
            if self.task.has_classes
            else (outputs > 0) == (y > 0.5)
        )
        return self._replace(profile=self.profile._replace(score=(right.double().mean().item(),)))

    def profiled(self, values: Tensor, truth: Samples, distances: Tensor) -> "Predictor":
        """With what such rows say of normal ones. `distances` are those of the first of them."""
        task, y, profile = self.task, truth.y, self.profile
        if len(distances) >= FEWEST_SCORES:
            largest = values[: len(distances)].amax(1) * task.calibrates
            profile = profile._replace(signs=torch.stack([largest, distances.to(largest)], 1))
        if not task.calibrates:
            errors, variance = (values - y).abs(), (y - y.mean(0)).square().mean().item()
            score = 1 - errors.square().mean().item() / (variance or 1)
            profile = profile._replace(errors=errors.sort(0).values, score=(score,))
        return self._replace(profile=profile.to(self.like.dtype))

    def distances(self, x: Tensor) -> Tensor:
        """Of these inputs' features from the centre, if the head knows where that is."""
        if not self.profile.cloud.known or len(x) == 0:
            return self.like.new_empty(0)
        return self.profile.cloud.distances(
            chains.apply_in_chunks(feature_links(self.model.input_map)[0], x, self.like)
        )

    def in_model_units(self, y: Tensor) -> Tensor:
        return self.task.for_model(y, self.readout)

    def steps(self, samples: Samples) -> Samples:
        """With targets in the model's units, and with weights as factors on its step."""
        x, y, weight = samples
        if not self.task.calibrates:
            limit = self.choice.clip or _FARTHEST_TARGET
            y = self.in_model_units(y).clamp_(-limit, limit)
        elif y.is_floating_point() and y.shape[1] < self.model.out_features:
            y = samples.targets(self.model.out_features)
        return Samples(x, y, as_steps(weight, self.weight_scale, self.choice.step))

    def truth(self, samples: Samples) -> Samples:
        """The same without inputs, and with (n, C) targets."""
        rows = self.steps(samples)
        return Samples(
            rows.weight[:, None][:, :0], rows.targets(self.model.out_features), rows.weight
        )

    def without_wild_targets(self, samples: Samples) -> Samples:
        """With next to no weight on the wildest targets, which even Huber's loss heeds."""
        if not self.robust:
            return samples
        wild = self.in_model_units(samples.y).abs().amax(1) > OUTLIER_TARGET
        least = SMALLEST_STEP * self.weight_scale
        return samples._replace(
            weight=samples.weight.masked_fill(wild.to(samples.weight.device), least)
        )

    def points(self, samples: Samples, check: bool = False) -> Tensor:
        """The rows as the kernel sees them, on the model's device."""
        assert self.model.input_map is not None
        points = chains.apply_in_chunks(self.model.input_map, samples.x, self.like)
        if self.has_map:  # which may give anything for the zeros of a row that is passed over
            points = samples.with_padding_as(points, points.shape[1] ** -0.5)
        if check:
            checks.checked(lambda: checks.require_finite(points, "input_map(x)"), True)
        return points

    def values(self, samples: Samples) -> Tensor:
        """The mean's, before the readout."""
        return self.engine.values_at(self.points(samples))

    def prepared(self, samples: Samples, width: int | None, epochs: int = 1) -> PreparedBatch:
        """Checked `samples`, ready to be learned. With a `width`, they are the points of rows."""
        engine, rows = self.engine, self.steps(samples)
        if width is None:
            return engine.prepare(engine.batch(*rows, True), epochs, "targets", self.has_map)
        return engine.prepare(engine.mapped(*rows, width), epochs, "all")

    def learner(self, arrival: ValidatedBatch) -> Callable[[], Tensor]:
        """Check what is left to check. The function then learns, and gives the model's values."""
        engine, samples = self.engine, arrival.samples
        (x, y, _), rows = samples, samples.x.shape[0]
        check = (
            engine.settings.validate and self.has_map and chains.has_custom_modules(self.input_map)
        )
        if arrival.unweighted and not check:
            with no_autocast(x.device):
                points = checks.checked(lambda: engine.chain(x), False)  # type: ignore[misc]
        else:
            points = self.points(samples, check or not arrival.plain)
        if not arrival.plain or rows > SHORT_BATCH or not engine.needs_no_planning(rows):
            batch = engine.mapped(*self.steps(samples._replace(x=points)), x[0].numel())
            prepared = engine.prepare(batch, 1, "all" if arrival.plain else "targets")
            return lambda: engine.update(prepared)
        if y.is_floating_point():
            return lambda: engine.step(points, *self.steps(samples)[1:])
        if arrival.unweighted:
            factor = min(1 / self.weight_scale, max(LARGEST_STEP / self.choice.step, 1))
            return lambda: engine.step(points, engine.one_hot(y), factor)
        weight = positive_steps(samples.weight, self.weight_scale, self.choice.step)
        return lambda: engine.step(points, engine.one_hot(y), weight)
