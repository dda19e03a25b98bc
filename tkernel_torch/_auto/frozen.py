"""A head's snapshot. Users' pickles name this module and its class."""

from types import SimpleNamespace
from typing import Any

from torch import Tensor

from .._sgd.frozen import Frozen
from .._sgd.state import State
from .._storage.migrations import FORMAT_VERSION, migrate
from .calibration import Calibration
from .inference import InferenceMixin, InferenceState
from .input_stats import InputStats
from .messages import UsageWarnings
from .validation.schema import Schema
from .validation.tasks import TASKS


class FrozenHead(Frozen, InferenceMixin):
    def __init__(self, state: State, like: Tensor, known: InferenceState) -> None:
        super().__init__(state, like, known.chain, known.readout, known.in_features)
        self._known = known.task.name, known.profile, known.names, known.in_features
        self._notices = UsageWarnings()

    def _knowledge(self) -> InferenceState:
        task, profile, names, width = self._known
        readout = Calibration._make([self.gain, self.offset])
        return InferenceState(
            TASKS[task],
            readout,
            profile,
            names,
            self._modules.get("input_map"),
            width,
            self._notices,
        )

    def _answered(self, x: Tensor) -> tuple[Tensor, InferenceState]:
        return self(x), self._knowledge()

    def forward(self, x: Tensor) -> Tensor:
        plain = type(x) is Tensor and x.ndim == 2 and x.is_floating_point()
        return super().forward(x if plain else self._as_inputs(x))

    def __getstate__(self) -> dict[str, Any]:
        task, profile, names, width = self._known
        entries = profile.saved() | {"task": task, "names": names.saved(), "in_features": width}
        state = {k: v for k, v in super().__getstate__().items() if k != "_notices"}
        return state | {"_known": (FORMAT_VERSION, entries)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        saved = SimpleNamespace(**migrate("FrozenHead", *state["_known"]))
        profile = InputStats.read(saved, self.coefficients.dtype)
        self._known, self._notices = (
            (saved.task, profile, Schema.read(saved.names), saved.in_features),
            UsageWarnings(),
        )
