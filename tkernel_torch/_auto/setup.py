"""A model with settings from data, and how callers' samples become its steps."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._data.batch import chunk_rows
from .._data.samples import Samples
from .._sgd.engine import Course
from .._sgd.model import TKernelSGD
from .._sgd.waiting import SHORT_BATCH
from .._storage.model import engine_of
from .._torch import checks
from .._torch.guards import exactly, no_autocast, without_grad
from .._torch.memory import require_memory
from .._torch.transfer import move
from . import constants as k
from .calibration import Readout
from .choice import Choice
from .tasks import Task


class Mapped(NamedTuple):
    """What an input map gave for some rows, so that it need not see them again."""

    rows: Tensor
    features: Tensor


class Setup(NamedTuple):
    model: TKernelSGD
    choice: Choice
    weight_scale: float
    readout: Readout
    counts: Tensor  # of the classes' rows
    trials: list[dict[str, Any]]
    task: Task
    input_map: nn.Module | None  # the first link of the model's own
    copies: bool = False  # whether the first rows had exact copies
    errors: Tensor | None = None  # on held-out rows, as `usual.errors_of` measures them
    radii: Tensor | None = None  # of rows like those to come
    width: int | None = None  # if it is given `points` and not rows: the width of the rows

    def for_model(self, samples: Samples) -> Samples:
        """With (n, C) targets in the model's units, and with weights as factors on the step."""
        rows = self._scaled(samples)
        return rows._replace(y=rows.targets(self.model.out_features))

    def _scaled(self, samples: Samples) -> Samples:
        rows = scaled(samples, self.weight_scale, self.task, self.readout)
        if self.task.calibrates or not (clip := self.choice.clip):
            return rows
        return rows._replace(y=rows.y.clamp(-clip, clip))

    def in_own_units(self, values: Tensor, other: "Setup") -> Tensor:
        """The `values` of another model."""
        if self.task.calibrates:
            return values
        return self.task.for_model(other.readout(values), self.readout)

    def course(self, samples: Samples, epochs: int = 1, known: str = "targets") -> Course:
        """Checked `samples`, ready to be learned. `known` is as in `Engine.prepare`."""
        x, y, weight = self._scaled(samples)
        y = samples._replace(y=y).targets(self.model.out_features) if y.is_floating_point() else y
        engine = engine_of(self.model)
        batch = (
            engine.batch(x, y, weight, True)
            if self.width is None
            else engine.mapped(x, y, weight, self.width)
        )
        return engine.prepare(batch, epochs, known, roomy=self.input_map is not None)

    def calibrated_on(self, values: Tensor, rows: Samples) -> "Setup":
        """With the readout that suits the model's `values` at `rows`, which it has not learned."""
        values = pad(values, (0, self.model.out_features - values.shape[1])).cpu()
        rows, counts = Samples(values[:, :0], rows.y.cpu(), rows.weight.cpu()), self.counts.cpu()
        counts = pad(counts, (0, values.shape[1] - len(counts))) if len(counts) else counts
        readout = exactly(values.device, lambda: self.task.score(values, rows, counts)[0])
        return self._replace(readout=(readout or self.readout).to(engine_of(self.model).space.like))

    def without_errors(self, samples: Samples) -> Samples:
        """With next to no weight on the wildest targets, which even Huber's loss heeds."""
        if self.choice.loss != "huber" and not self.choice.clip:
            return samples
        wild = self.task.for_model(samples.y, self.readout).abs().amax(1) > k.WILD_TARGET
        least = k.SMALLEST_STEP * self.weight_scale
        return samples._replace(
            weight=samples.weight.masked_fill(wild.to(samples.weight.device), least)
        )

    def update(self, samples: Samples) -> Tensor:
        return engine_of(self.model).update(self.course(samples))

    def take_steps(self, samples: Samples, unweighted: bool) -> Tensor:
        """`update` for rows on the model's device that are all steps. It never waits."""
        engine, (x, y, _) = engine_of(self.model), samples
        if x.shape[0] > SHORT_BATCH or not engine.is_settled(x.shape[0]):
            return engine.update(self.course(samples, known="all"))
        with no_autocast(x.device):
            points = checks.checked(lambda: engine.chain(x), False)  # type: ignore[misc]
        if y.is_floating_point():
            return engine.step(points, *self.for_model(samples)[1:])
        weight = samples.weight
        factor = min(1 / self.weight_scale, k.LARGEST_STEP)
        return engine.step(
            points, engine.one_hot(y), factor if unweighted else _steps(weight, self.weight_scale)
        )

    def points(self, samples: Samples, known: Mapped | None = None, seen: bool = False) -> Samples:
        """`samples` as the kernel sees them, on the model's device. If `seen`, they were good."""
        like, chain, count = engine_of(self.model).space.like, self.model.input_map, len(samples.x)
        assert isinstance(chain, nn.Sequential)
        if known is None:
            return samples._replace(x=through(chain, samples.x, like, not seen))
        done = through(chain[1:], known.features, like, False)
        require_memory(
            count * done[0].nbytes, "The mapped rows", "Pass a loader, with cache=False."
        )
        rest = torch.ones(count, dtype=torch.bool, device="cpu").index_fill_(0, known.rows, False)
        first, *others = move(torch.cat([known.rows, rest.nonzero()[:, 0]]), like.device).split(
            [len(done), count - len(done)]
        )
        points = done.new_empty(count, done.shape[1]).index_copy_(0, first, done)
        step = chunk_rows(known.features.shape[1], like) * (1 if like.is_cpu else 4)
        for rows in others[0].split(step) if count > len(done) else ():
            x = samples.x.index_select(0, rows.to(samples.x.device))
            points.index_copy_(0, rows, through(chain, x, like, False))
        checks.checked(lambda: checks.require_finite(points, "input_map(x)"), True)
        return samples._replace(x=points)


def through(chain: nn.Module, x: Tensor, like: Tensor, check: bool = True) -> Tensor:
    """`chain(x)` as flat rows, in chunks on the model's device."""

    def run() -> Tensor:
        with no_autocast(like.device):
            parts = x.split(chunk_rows(x[0].numel(), like))
            return torch.cat([chain(move(part, like.device, like.dtype)) for part in parts])

    rows = without_grad(lambda: checks.checked(run, False))
    if rows.ndim < 2 or len(rows) != len(x):
        raise ValueError(
            f"input_map turned shape {tuple(x.shape)} into {tuple(rows.shape)}, but must give "
            "features for each row. Make it keep the first axis."
        )
    if check:
        checks.checked(lambda: checks.require_finite(rows, "input_map(x)"), True)
    return rows.flatten(1).to(like.dtype)


def _steps(weight: Tensor, weight_scale: float) -> Tensor:
    return (weight / weight_scale).clamp_(k.SMALLEST_STEP, k.LARGEST_STEP)


def scaled(samples: Samples, weight_scale: float, task: Task, readout: Readout) -> Samples:
    """With targets in a model's units, and with weights as factors on its step."""
    x, y, weight = samples
    return Samples(x, task.for_model(y, readout), _steps(weight, weight_scale) * (weight > 0))
