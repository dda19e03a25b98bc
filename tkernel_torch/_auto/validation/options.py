"""A head's arguments, checked once."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import Tensor

from ..._data.inputs import row_width
from ..._math.products import PRECISIONS
from ..._torch import checks
from ..hyperparameters import checked_settings
from .tasks import TASKS, Task


class Options(NamedTuple):
    """Files and pickles hold these by their field names."""

    task: Task
    in_features: int | None
    ignore_index: int
    effort: float
    warmup: int
    memory: int
    validate: bool
    precision: str
    settings: dict[str, Any]  # hyperparameters that the user has fixed
    refitted: list[str] | None  # submodules of the input map that the head fits; None if no map
    open_outputs: bool  # whether the first targets decide the number of outputs

    @classmethod
    def of(
        cls,
        *,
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
        open_outputs: bool = False,
    ) -> "Options":
        kind = TASKS[checks.one_of("task", task, TASKS)]
        return cls(
            task=kind,
            in_features=(
                None if in_features is None else checks.whole_number("in_features", in_features, 1)
            ),
            ignore_index=checks.whole_number("ignore_index", ignore_index, -(2**63)),
            effort=checks.real_number("effort", effort, 0),
            warmup=checks.whole_number("warmup", warmup, 1),
            memory=checks.whole_number("memory", memory, 0),
            validate=checks.flag("validate", validate),
            precision=checks.one_of("precision", precision, PRECISIONS),
            settings=checked_settings({} if settings is None else settings, kind.losses),
            refitted=refitted,
            open_outputs=checks.flag("open_outputs", open_outputs),
        )

    def describe(self) -> dict[str, Any]:
        """As the JSON values that `of` takes."""
        return self._asdict() | {"task": self.task.name}

    @property
    def for_model(self) -> dict[str, Any]:
        """The arguments that are passed on to `TKernelSGD`."""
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
