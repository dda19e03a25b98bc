"""What `TKernelHead.freeze` returns. Older pickles name this module."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .._sgd.frozen import Frozen
from .._sgd.state import State
from .._storage.migrations import FORMAT_VERSION, migrate
from .._torch import checks
from .calibration import Calibration
from .diagnostics.input_stats import require_same_scale
from .inference import InferenceMixin, InferenceState
from .state import load_schema, load_stats, save_schema, save_stats
from .validation.tasks import TASKS


class FrozenHead(Frozen, InferenceMixin):
    """A snapshot of a head, with its prediction methods. It cannot learn."""

    def __init__(self, model: State, like: Tensor, head: InferenceState) -> None:
        super().__init__(model, like, head.chain, head.calibration, head.in_features)
        self._known = head[:-3]  # all but the calibration, the map and the model, which it holds

    def _inference_state(self) -> InferenceState:
        calibration = Calibration(self.get_buffer("gain"), self.get_buffer("offset"))
        return InferenceState(*self._known, calibration, self.input_map, self._checked_forward)

    def _checked_forward(self, x: Tensor) -> Tensor:
        checks.checked(lambda: checks.require_finite(torch.atleast_2d(x), "x"), validate=True)
        return super().forward(x)

    def forward(self, x: Tensor) -> Tensor:
        _, stats, schema, in_features, checks_scale = self._known
        x = schema.read_inputs(x, self._modules.get("input_map"), in_features)
        if checks_scale:
            require_same_scale(x, stats)
        return super().forward(x)

    def __getstate__(self) -> dict[str, Any]:
        task, stats, schema, in_features, checks_scale = self._known
        entries = save_stats(stats) | {"task": task.name, "names": save_schema(schema)}
        entries |= {"in_features": in_features, "checks_pixels": checks_scale}
        return super().__getstate__() | {"_known": (FORMAT_VERSION, entries)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        saved = SimpleNamespace(**migrate("FrozenHead", *state["_known"]))
        stats, schema = load_stats(saved, self.coefficients.dtype), load_schema(saved.names)
        self._known = TASKS[saved.task], stats, schema, saved.in_features, saved.checks_pixels
