"""A head's arguments, checked once, and the reading of a caller's batch under them."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._data.inputs import as_inputs, as_tensor, row_width
from .._data.samples import Samples
from .._math.products import PRECISIONS
from .._torch import checks
from .choice import checked_settings
from .tasks import TASKS, Task


class Options(NamedTuple):
    task: Task
    in_features: int | None
    ignore_index: int
    effort: float
    warmup: int
    memory: int
    validate: bool
    precision: str
    settings: dict[str, Any]  # those that are pinned
    refitted: list[str] | None  # the links of the input map that the head fits; None if no map

    @classmethod
    def of(
        cls,
        task: str,
        effort: float,
        warmup: int,
        in_features: int | None = None,
        ignore_index: int = -100,
        settings: Mapping[str, Any] | None = None,
        refitted: list[str] | None = None,
        memory: int = 0,
        validate: bool = True,
        precision: str = "highest",
    ) -> "Options":
        kind = TASKS[checks.one_of("task", task, TASKS)]
        return cls(
            kind,
            None if in_features is None else checks.whole_number("in_features", in_features, 1),
            checks.whole_number("ignore_index", ignore_index, -(2**63)),
            checks.real_number("effort", effort, 0),
            checks.whole_number("warmup", warmup, 1),
            checks.whole_number("memory", memory, 0),
            checks.flag("validate", validate),
            checks.one_of("precision", precision, PRECISIONS),
            checked_settings({} if settings is None else settings, kind.losses),
            refitted,
        )

    def describe(self) -> dict[str, Any]:
        """As the JSON values that `of` takes."""
        return self._asdict() | {"task": self.task.name}

    @property
    def of_model(self) -> dict[str, Any]:
        return {"validate": self.validate, "precision": self.precision}

    def leading_shape(self, x: Tensor) -> tuple[int, ...]:
        """The axes of `x` that count its rows."""
        if self.in_features is None:
            row_width(x, None, takes_images=True)
            return tuple(x.shape[:1])
        if x.shape[-1] != self.in_features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but its last size must be in_features="
                f"{self.in_features}. Move the features last, or leave in_features out to have "
                "each row flattened."
            )
        return tuple(x.shape[:-1])

    def flat(self, x: Any, y: Any, weight: Any, outputs: int) -> list[Tensor]:
        """[x, y] or [x, y, weight] with one axis of rows. No value is looked at."""
        x, y = (t.detach() if t.requires_grad else t for t in (as_inputs(x), as_tensor(y, "y")))
        rows = self.leading_shape(x)
        if y.shape[: len(rows)] != rows:
            raise ValueError(
                f"x has rows of shape {rows}, but y has shape {tuple(y.shape)}. "
                "Pass one target per row."
            )
        by_position = x.ndim > 2 and y.shape[: x.ndim - 1] == x.shape[:-1]
        if (
            self.in_features is None
            and by_position
            and y.shape[1:] != (outputs,)
            and y[:1].numel() > 1
        ):
            raise ValueError(
                f"x has shape {tuple(x.shape)} and y {tuple(y.shape)}, but this head flattens each "
                f"row. For a target at each position, build it with in_features={x.shape[-1]}."
            )
        if (x.ndim, len(rows)) != (2, 1) and (
            self.in_features is not None or self.refitted is None
        ):
            x = x.reshape(math.prod(rows), math.prod(x.shape[len(rows) :]))
        parts = [x, self.task.shaped(y, rows, outputs)]
        if weight is None:
            return parts
        weight = as_tensor(weight, "weight").detach()
        if weight.shape != rows:
            raise ValueError(
                f"x has rows of shape {rows}, but weight has shape {tuple(weight.shape)}. "
                "Pass one weight per row."
            )
        return [*parts, weight.reshape(-1)]

    def samples(
        self, parts: list[Tensor], width: int | None, outputs: int, like: Tensor
    ) -> Samples:
        """What `flat` gave, checked. Rows that are passed over may hold anything."""
        x, y, weight = (*parts, None)[:3]
        assert x is not None and y is not None  # noqa: PT018
        if not y.is_floating_point() and (ignored := y == self.ignore_index).any():
            weight = torch.ones(len(y), device=y.device) if weight is None else weight
            weight = weight.masked_fill(ignored.to(weight.device), 0)
        if weight is not None and (dropped := weight == 0).any():
            y = y.masked_fill(dropped.to(y.device).view(-1, *[1] * (y.ndim - 1)), 0)
            huge = ~(x.flatten(1).abs().amax(1) < torch.finfo(torch.float32).max ** 0.25)
            if (blanked := huge & dropped.to(x.device)).any():
                x = x.masked_fill(blanked.view(-1, *[1] * (x.ndim - 1)), 0)
        if len(y):
            self.task.check(y, weight, outputs)
        return Samples.read(x, y, weight, width, self.task.outputs(y, outputs), like)
