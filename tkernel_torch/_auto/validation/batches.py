"""Where a caller's batch is checked, once. Later code takes its values as good."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._data.inputs import as_inputs, as_tensor, row_width
from ..._data.samples import PADDING_WEIGHT, Samples
from ..._torch.transfer import move, to_host
from .options import Options
from .tasks import OUTLIER_TARGET

_GLANCED_NUMBERS = 2**24  # a larger batch is checked in chunks, and left where it lies
_TAME = 1e15  # up to here nothing overflows on its way to the sphere


class ValidatedBatch(NamedTuple):
    """Checked rows for `update`."""

    samples: Samples
    steps: np.ndarray | None = None  # which rows are steps. None: all, and nothing is special
    unweighted: bool = False

    @property
    def plain(self) -> bool:
        """Whether they lie on the model's device, and have no new class and no wild target."""
        return self.steps is None

    def take(self, rows: slice) -> "ValidatedBatch":
        steps = None if self.steps is None else self.steps[rows]
        return ValidatedBatch(self.samples.take(rows), steps, self.unweighted)

    def only_steps(self, rows: Any) -> Any:
        """Of its samples, or of a tensor with a row for each."""
        if self.steps is None or self.steps.all():
            return rows
        index = torch.from_numpy(self.steps.nonzero()[0])
        return rows.take(index) if isinstance(rows, Samples) else rows[move(index, rows.device)]


class BatchValidator(NamedTuple):
    options: Options
    width: int | None  # of a row, once the head has seen one
    outputs: int
    like: Tensor

    def opened_for(self, x: Tensor, y: Any) -> "BatchValidator":
        """With as many outputs as a head's first targets have."""
        y, rows = as_tensor(y, "y"), self.options.leading_shape(x)
        if y.ndim > len(rows) and (y.shape[-1] > 1 or not self.options.task.has_classes):
            return self._replace(outputs=y.shape[-1])
        if not self.options.task.has_classes or y.is_floating_point() or y.numel() == 0:
            return self
        # So many classes cannot be a mistake: they have a row each.
        return self._replace(outputs=max(self.outputs, min(int(y.max()) + 1, y.numel())))

    def flat(self, x: Any, y: Any, weight: Any = None) -> list[Tensor]:
        """[x, y] or [x, y, weight] with one axis of rows. No value is looked at."""
        options, outputs = self.options, self.outputs
        x, y = (t.detach() if t.requires_grad else t for t in (as_inputs(x), as_tensor(y, "y")))
        rows = options.leading_shape(x)
        if y.shape[: len(rows)] != rows:
            raise ValueError(
                f"x has rows of shape {rows}, but y has shape {tuple(y.shape)}. "
                "Pass one target per row."
            )
        by_position = x.ndim > 2 and y.shape[: x.ndim - 1] == x.shape[:-1] and y[:1].numel() > 1
        if options.in_features is None and by_position and y.shape[1:] != (outputs,):
            raise ValueError(
                f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}, but this head flattens each "
                f"row. For a target at each position, build it with in_features={x.shape[-1]}."
            )
        keeps_shape = options.in_features is None and options.refitted is not None  # for its map
        if (x.ndim, len(rows)) != (2, 1) and not keeps_shape:
            x = x.reshape(math.prod(rows), math.prod(x.shape[len(rows) :]))
        parts = [x, options.task.shaped(y, rows, outputs)]
        if weight is None:
            return parts
        weight = as_tensor(weight, "weight").detach()
        if weight.shape != rows:
            raise ValueError(
                f"x has rows of shape {rows}, but weight has shape {tuple(weight.shape)}. "
                "Pass one weight per row."
            )
        return [*parts, weight.reshape(-1)]

    def checked(self, parts: list[Tensor]) -> Samples:
        """What `flat` gave, with labels and weights on the host, where they are looked at often.

        Rows that are passed over may hold anything, and get the weight 0.
        """
        x, y, *given = parts
        task, weight = self.options.task, given[0].cpu() if given else None
        y = y if y.is_floating_point() else y.cpu()
        if not y.is_floating_point() and (ignored := y == self.options.ignore_index).any():
            weight = (y.new_ones(len(y)) if weight is None else weight).masked_fill(ignored, 0)
        if weight is not None and (dropped := weight == 0).any():
            y = _blanked(y, dropped)
            huge = ~(x.flatten(1).abs().amax(1) < torch.finfo(torch.float32).max ** 0.25)
            if (unfit := huge.cpu() & dropped).any():
                x = _blanked(x, unfit)
        if len(y):
            task.check(y, weight, self.outputs)
        return Samples.read(x, y, weight, self.width, task.outputs(y, self.outputs), self.like)

    def arrival(
        self, parts: list[Tensor], for_model: Callable[[Tensor], Tensor], grows: bool = False
    ) -> ValidatedBatch:
        """What `flat` gave, for `update`. Most batches need one look at their values, or none.

        `for_model` takes targets to the model's units. If it `grows`, the model has fewer outputs.
        """
        (x, y, *given), device, dtype = parts, self.like.device, self.like.dtype
        if (
            x.shape[0]
            and not grows
            and not (self.options.validate and x.numel() > _GLANCED_NUMBERS)
        ):
            row_width(x, self.width, takes_images=True)
            x, y = move(x, device, dtype), move(y, device, dtype if y.is_floating_point() else None)
            weight = move(given[0], device, dtype) if given else None
            if not self.options.validate:
                return ValidatedBatch(self._on_trust(x, y, weight))
            if self._all_is_well(x, y, weight, for_model):
                weight = x.new_ones(x.shape[0]) if weight is None else weight
                return ValidatedBatch(Samples(x, y, weight), None, not given)
        samples = self.checked(parts)
        return ValidatedBatch(samples, samples.weight.numpy() > 0)

    def _on_trust(self, x: Tensor, y: Tensor, weight: Tensor | None) -> Samples:
        """Without a look, rows to pass over and labels beyond the outputs become padding."""
        passed, ignored = None if weight is None else weight <= 0, self.options.ignore_index
        weight = x.new_ones(x.shape[0]) if weight is None else weight
        if not y.is_floating_point():
            known = y.clamp(0, self.outputs - 1)
            unknown = (y != known) | (y == ignored) if 0 <= ignored < self.outputs else y != known
            y, passed = known, unknown if passed is None else passed | unknown
        if passed is None:
            return Samples(x, y, weight)
        y = _blanked(y, passed) if y.is_floating_point() else y
        return Samples(_blanked(x, passed), y, weight.masked_fill(passed, PADDING_WEIGHT))

    def _all_is_well(
        self, x: Tensor, y: Tensor, weight: Tensor | None, for_model: Callable[[Tensor], Tensor]
    ) -> bool:
        """At one wait for the device. If not, the full check says what is wrong or special."""
        task, ignored = self.options.task, self.options.ignore_index
        ranges: list[tuple[Tensor, float, float]] = [(x, -_TAME, _TAME)]
        if task.calibrates:
            ranges.append(task.limits(y, self.outputs))
        else:
            ranges.append((for_model(y), -OUTLIER_TARGET, OUTLIER_TARGET))
        if weight is not None:
            ranges.append((weight, 2 * PADDING_WEIGHT, _TAME))
        if 0 <= ignored < self.outputs and not y.is_floating_point():
            ranges.append(((y == ignored).long(), 0, 0))
        ends = [end for values, *_ in ranges for end in values.aminmax()]
        found = [end.item() for end in (ends if x.is_cpu else to_host(*ends))]
        return all(
            least <= low and high <= most  # which NaN fails
            for (_, least, most), low, high in zip(ranges, found[::2], found[1::2], strict=True)
        )


def _blanked(rows: Tensor, which: Tensor) -> Tensor:
    return rows.masked_fill(move(which, rows.device).view(-1, *[1] * (rows.ndim - 1)), 0)
