"""A head's arguments, checked once."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..._data.inputs import row_width
from ..._math.products import PRECISIONS
from ..._torch import checks
from ..hyperparameters import checked_settings
from .tasks import TASKS


@dataclass
class Options:
    """Files and pickles hold these by their field names."""

    task: Any  # its name, which becomes the `Task`
    effort: float
    warmup: int
    in_features: int | None = None
    ignore_index: int = -100
    memory: int = 0
    validate: bool = True
    precision: str = "highest"
    settings: Any = field(default_factory=dict)  # hyperparameters that the user has fixed
    refitted: list[str] | None = None  # submodules of the input map that the head fits, if any
    open_outputs: bool = False  # whether the first targets decide the number of outputs

    def __post_init__(self) -> None:
        self.task = TASKS[checks.one_of("task", self.task, TASKS)]
        self.warmup = checks.whole_number("warmup", self.warmup, 1)
        self.memory = checks.whole_number("memory", self.memory, 0)
        self.ignore_index = checks.whole_number("ignore_index", self.ignore_index, -(2**63))
        self.in_features = checks.optional_number("in_features", self.in_features, 1)
        self.effort = checks.real_number("effort", self.effort, 0)
        self.validate = checks.flag("validate", self.validate)
        self.precision = checks.one_of("precision", self.precision, PRECISIONS)
        given = {} if self.settings is None else self.settings
        self.settings = checked_settings(given, self.task.losses)

    def describe(self) -> dict[str, Any]:
        """As the JSON values that build it."""
        return vars(self) | {"task": self.task.name}

    def leading_shape(self, x: Tensor) -> tuple[int, ...]:
        """The axes of `x` that count its rows."""
        if self.in_features is None:
            row_width(x, None, takes_images=True)
        elif x.shape[-1] != self.in_features:
            raise ValueError(
                f"x has shape {tuple(x.shape)}, but its last size must be in_features="
                f"{self.in_features}. Move the features last, or leave in_features out to have "
                "each row flattened."
            )
        return tuple(x.shape[: -1 if self.in_features else 1])
