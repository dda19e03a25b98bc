"""What the targets mean: how they are read, how a trial is scored, how outputs are presented."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._data.inputs import as_tensor
from . import constants as k
from .temperature import fit_gain


class Task(ABC):
    """A head presents gain * value + offset, where its model learns the targets less the offset."""

    name: ClassVar[str]
    fewest_outputs = 1
    first_gain = 1.0
    calibrates = False  # whether the gain is fitted on held-out rows
    sharp_loss: str | None = None  # worth a trial beside the squared loss

    def read(self, y: Any, outputs: int) -> tuple[Tensor, int]:
        """A caller's targets as a tensor, and the outputs that they need."""
        return as_tensor(y, "y"), outputs

    def outputs(self, y: Tensor, known: int) -> int:
        """The outputs that checked targets need."""
        return known

    def offset(self, y: Tensor, weight: Tensor) -> Tensor:
        """What the model does not have to learn; empty for nothing."""
        return torch.zeros(0, device="cpu")

    @abstractmethod
    def trial_targets(self, y: Tensor, outputs: int) -> Tensor:
        """The (n, C) float32 values that a trial learns."""

    @abstractmethod
    def score(
        self, values: Tensor, y: Tensor, targets: Tensor, weight: Tensor | None
    ) -> tuple[float, float]:
        """The best gain for held-out `values`, and their loss with it."""


class Multiclass(Task):
    name = "multiclass"
    fewest_outputs, first_gain, calibrates, sharp_loss = 2, k.DEFAULT_GAIN, True, "cross_entropy"

    def read(self, y: Any, outputs: int) -> tuple[Tensor, int]:
        labels = as_tensor(y, "y")
        if labels.is_floating_point() and labels.numel():
            raise TypeError(
                f"The head takes integer class labels, but y holds {labels.dtype}. Pass y.long() "
                'or y.argmax(1); to regress, build the head with task="regression".'
            )
        needed = self.outputs(labels, outputs)
        if needed > 2 * outputs + 100:
            raise ValueError(
                f"y holds the label {needed - 1}, far past the head's {outputs} classes. "
                "Number the classes from 0, or call add_outputs() if there really are so many."
            )
        return labels.long(), needed

    def outputs(self, y: Tensor, known: int) -> int:
        return max(int(y.max()) + 1, known) if y.numel() else known

    def trial_targets(self, y: Tensor, outputs: int) -> Tensor:
        return y.new_zeros(len(y), outputs, dtype=torch.float32).scatter_(1, y[:, None], 1)

    def score(
        self, values: Tensor, y: Tensor, targets: Tensor, weight: Tensor | None
    ) -> tuple[float, float]:
        return fit_gain(values, y, weight)


class Regression(Task):
    name = "regression"

    def offset(self, y: Tensor, weight: Tensor) -> Tensor:
        weight = weight.cpu().double()
        return weight @ y.cpu().double() / weight.sum()

    def trial_targets(self, y: Tensor, outputs: int) -> Tensor:
        centred = y.double() - y.double().mean(0)
        return (centred / centred.square().mean(0).sqrt().clamp(min=1e-300)).float()

    def score(
        self, values: Tensor, y: Tensor, targets: Tensor, weight: Tensor | None
    ) -> tuple[float, float]:
        errors = (values - targets).square().mean(1)
        error = errors.mean() if weight is None else errors @ weight / weight.sum()
        return 1.0, k.ERROR_FLOOR + error.item()


TASKS: dict[str, Task] = {task.name: task for task in (Multiclass(), Regression())}
