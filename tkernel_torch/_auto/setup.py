"""A model with settings from data, and its first training."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .._data.samples import Samples
from .._sgd.engine import Course
from .._sgd.epochs import Averaging, Stretch, run_epochs, shuffled
from .._sgd.model import TKernelSGD
from .._storage.model import engine_of
from . import constants as k
from .budget import Budget
from .choice import Choice
from .rule import choose
from .tasks import Task

Watch = Callable[[TKernelSGD, int], object]  # gets the model and the number of its new steps


class Setup(NamedTuple):
    """A model, and how callers' samples become its steps."""

    model: TKernelSGD
    choice: Choice
    weight_scale: float
    offset: Tensor

    def course(self, samples: Samples, epochs: int = 1) -> Course:
        """Checked `samples`, ready to be learned."""
        x, y, weight = _for_model(samples, self.weight_scale, self.offset)
        engine = engine_of(self.model)
        return engine.prepare(engine.batch(x, y, weight, True), epochs, known_targets=True)

    def update(self, samples: Samples) -> Tensor:
        return engine_of(self.model).update(self.course(samples))


def _for_model(samples: Samples, weight_scale: float, offset: Tensor) -> Samples:
    x, y, weight = samples
    steps = (weight / weight_scale).clamp(k.SMALLEST_STEP, k.LARGEST_STEP) * (weight > 0)
    return Samples(x, y - offset.to(y.device) if len(offset) else y, steps)


def set_up(
    samples: Samples,
    task: Task,
    budget: Budget,
    like: Tensor,
    generator: torch.Generator,
    search: bool = True,
) -> tuple[Setup, float]:
    """An untrained model for `samples` of positive weight, and the gain that its trial had."""
    weight = samples.weight.cpu().double()
    weight_scale = (weight.square().sum() / weight.sum()).item()
    offset = task.offset(samples.y, weight).to(like.dtype).to(like.device)
    verdict = choose(_for_model(samples, weight_scale, offset), task, budget, generator, search)
    model = verdict.choice.model(budget.outputs, like, verdict.whitening)
    return Setup(model, verdict.choice, weight_scale, offset), verdict.gain


def train(
    setup: Setup, samples: Samples, task: Task, steps: int, generator: torch.Generator, watch: Watch
) -> tuple[Tensor, Samples] | None:
    """Take `steps` steps over reshuffled epochs, and average the later ones.

    On a large set, a few rows wait until the mean has begun to form and has been scored on them.
    Those are returned after their scores.
    """
    n, held_out = len(samples.x), None
    epochs, averaging = -(-steps // n), Averaging.later_third(steps, n)
    order = torch.cat([shuffled(n, generator) for _ in range(epochs)])[:steps]
    cut = averaging.steps + int(k.FORMED_SHARE * (steps - averaging.steps))
    held = order[:0]
    if min(n, steps) >= k.LEAST_FOR_HOLDING_OUT and task.calibrates:
        # The rows of a stretch that lies ahead; their earlier turns go to other rows.
        count = min(k.CALIBRATION_ROWS, int(k.CALIBRATION_SHARE * min(n, steps)))
        held, everything = order[cut : cut + count].unique(), torch.arange(n, device="cpu")
        early = torch.isin(order[:cut], held).nonzero()[:, 0]
        others = everything[~torch.isin(everything, held)]
        others = others[shuffled(len(others), generator)]
        order[early] = others[torch.arange(len(early), device="cpu") % len(others)]
    course = setup.course(samples, epochs)

    def stretches() -> Iterator[Stretch]:
        nonlocal held_out
        yield course, order[:cut]
        if len(held):
            rows = samples.pick(held)
            held_out = setup.model(rows.x), rows
        yield course, order[cut:]

    run_epochs([stretches()], averaging, lambda taken: watch(setup.model, taken))
    return held_out
