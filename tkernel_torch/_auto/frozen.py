"""What `TKernelHead.freeze` returns. Older pickles name this module."""

from types import SimpleNamespace
from typing import Any

from torch import Tensor

from .._sgd.frozen import Frozen
from .._sgd.state import State
from .._storage.migrations import FORMAT_VERSION, migrate
from .calibration import Calibration
from .diagnostics.mismatch import require_same_scale
from .inference import InferenceMixin, InferenceState
from .messages import UsageWarnings
from .state import load_schema, load_stats, save_schema, save_stats
from .validation.tasks import TASKS

_OWN_ATTRIBUTES = "_task", "_stats", "_schema", "_in_features", "_warnings", "_checks_scale"


class FrozenHead(Frozen, InferenceMixin):
    """A snapshot of a head, with its prediction methods. It cannot learn."""

    def __init__(self, model: State, like: Tensor, head: InferenceState) -> None:
        super().__init__(model, like, head.chain, head.calibration, head.in_features)
        self._task, self._stats, self._schema = head.task, head.stats, head.schema
        self._in_features, self._warnings = head.in_features, UsageWarnings()
        self._checks_scale = head.checks_scale

    def _inference_state(self) -> InferenceState:
        assert self.gain is not None
        assert self.offset is not None
        return InferenceState(
            task=self._task,
            calibration=Calibration(gain=self.gain, offset=self.offset),
            stats=self._stats,
            schema=self._schema,
            chain=self._modules.get("input_map"),
            in_features=self._in_features,
            warnings=self._warnings,
            checks_scale=self._checks_scale,
        )

    def _outputs_and_state(self, x: Tensor) -> tuple[Tensor, InferenceState]:
        return super().forward(x), self._inference_state()

    def forward(self, x: Tensor) -> Tensor:
        x = self._schema.read_inputs(x, self._modules.get("input_map"), self._in_features)
        if self._checks_scale:
            require_same_scale(x, self._stats)
        return super().forward(x)

    def __getstate__(self) -> dict[str, Any]:
        entries = save_stats(self._stats) | {
            "task": self._task.name,
            "names": save_schema(self._schema),
            "in_features": self._in_features,
            "checks_pixels": self._checks_scale,
        }
        state = {k: v for k, v in super().__getstate__().items() if k not in _OWN_ATTRIBUTES}
        return state | {"_known": (FORMAT_VERSION, entries)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({k: v for k, v in state.items() if k != "_known"})
        saved = SimpleNamespace(**migrate("FrozenHead", *state["_known"]))
        self._task, self._stats = TASKS[saved.task], load_stats(saved, self.coefficients.dtype)
        self._schema, self._in_features = load_schema(saved.names), saved.in_features
        self._warnings, self._checks_scale = UsageWarnings(), saved.checks_pixels
